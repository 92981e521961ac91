"""The S3 requests that s3fs makes too many of, or waits too long for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import fsspec.config

from coremark_pipelines.storage.threads import THREADS

PAGE_KEYS = 1_000  # the most that S3 lists or deletes in one request


def options() -> dict[str, Any]:
    """Return options for s3fs. The user's own fsspec configuration takes precedence."""
    theirs = fsspec.config.conf.get("s3", {})
    return {
        "max_concurrency": theirs.get("max_concurrency", 1),  # with more, each read first asks for the size
        "config_kwargs": {"max_pool_connections": 2 * THREADS} | theirs.get("config_kwargs", {}),
    }


def keys(
    fs: Any, folder: str, attempt: Callable[[Callable[[], Any]], Any], after: str = "", *, deep: bool = True
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the names under a folder that sort after `after`, each with S3's details, page by page.

    Unless `deep`, a subfolder is given once, with a closing slash and no details. fsspec's `find` returns
    only when it has every key in memory, and its `ls` asks several times about a folder that is empty.
    """
    bucket, _, key = folder.partition("/")
    prefix = f"{key}/" if key else ""
    request = {"Bucket": bucket, "Prefix": prefix}
    request |= ({"StartAfter": prefix + after} if after else {}) | ({} if deep else {"Delimiter": "/"})
    while True:
        page = attempt(partial(fs.call_s3, "list_objects_v2", **request))
        yield from ((item["Prefix"][len(prefix) :], {}) for item in page.get("CommonPrefixes", ()))
        yield from ((name, item) for item in page.get("Contents", ()) if (name := item["Key"][len(prefix) :]))
        if not page.get("IsTruncated"):
            return
        request["ContinuationToken"] = page["NextContinuationToken"]


def head(fs: Any, path: str) -> dict[str, Any]:
    """Return an object's details, or raise FileNotFoundError. s3fs would go on to look for a folder."""
    bucket, _, key = path.partition("/")
    return dict(fs.call_s3("head_object", Bucket=bucket, Key=key))


def delete(fs: Any, paths: Sequence[str]) -> bool:
    """Delete objects of one bucket in one request, and tell whether that worked. Not every server can."""
    objects = [{"Key": path.partition("/")[2]} for path in paths]
    request = {"Bucket": paths[0].partition("/")[0], "Delete": {"Objects": objects, "Quiet": True}}
    try:
        return not fs.call_s3("delete_objects", **request).get("Errors")
    except Exception:
        return False
