"""S3, with the requests that s3fs makes too many of, or waits too long for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import fsspec

from coremark_pipelines.storage.stores import Info, Store
from coremark_pipelines.storage.threads import THREADS

PAGE_KEYS = 1_000  # the most that S3 lists or deletes in one request
_DIRECTORY_BUCKETS = ("--x-s3", "--xa-s3")  # how their names end, and those of their access points

Attempt = Callable[[Callable[[], Any]], Any]


class S3Store(Store):
    """A bucket or an access point, on Amazon's service or another."""

    @property
    def fs(self) -> Any:
        """The s3fs file system. The user's own fsspec configuration takes precedence."""
        theirs = fsspec.config.conf.get("s3", {})
        return fsspec.filesystem(
            "s3",
            use_listings_cache=False,
            max_concurrency=theirs.get("max_concurrency", 1),  # with more, each read first asks for the size
            config_kwargs={"max_pool_connections": 2 * THREADS} | theirs.get("config_kwargs", {}),
        )

    def given_path(self) -> str:
        path = self.url.partition("://")[2].rstrip("/")
        if "@" in path.partition("/")[0]:
            raise ValueError("S3's credentials belong in the usual AWS settings, and not in the URL")
        return path

    def label(self, path: str) -> str:
        return f"s3://{path}"

    def is_file(self, path: str) -> bool:
        """Ask only for the object. s3fs would go on to look for a folder."""
        bucket, key = self._split(path)
        return bool(key and self.fs.call_s3("head_object", Bucket=bucket, Key=key))

    def make_folder(self, path: str) -> None:
        """S3 has no folders, and s3fs would make a bucket of a mistyped name."""

    def is_sorted(self, folder: str) -> bool:
        """Tell whether the bucket lists its keys in order, and so can begin a listing anywhere."""
        return not self._split(folder)[0].endswith(_DIRECTORY_BUCKETS)

    def keys(self, folder: str, attempt: Attempt, after: str, deep: bool) -> Iterator[tuple[str, Info]]:
        """Yield the names under a folder that sort after `after`, in order, each with S3's details.

        Unless `deep`, a subfolder is given once, with a closing slash and no details, and in no order.
        """
        if self.is_sorted(folder):
            return self._pages(folder, attempt, after, deep)
        everything = self._pages(folder, attempt, "", deep)
        return iter(sorted((each for each in everything if each[0] > after), key=lambda each: each[0]))

    def remove_many(self, paths: Sequence[str]) -> bool:
        """Delete objects of one bucket in one request, and tell whether that worked. Not every server can."""
        bucket = self._split(paths[0])[0]
        objects = [{"Key": path[len(bucket) + 1 :]} for path in paths]
        try:
            answer = self.fs.call_s3(
                "delete_objects", Bucket=bucket, Delete={"Objects": objects, "Quiet": True}
            )
        except Exception:
            return False
        return not answer.get("Errors")

    def _pages(self, folder: str, attempt: Attempt, after: str, deep: bool) -> Iterator[tuple[str, Info]]:
        """fsspec's `find` holds every key in memory, and its `ls` asks often about an empty folder."""
        bucket, key = self._split(folder)
        prefix = f"{key}/" if key else ""
        request = {"Bucket": bucket, "Prefix": prefix}
        request |= ({"StartAfter": prefix + after} if after else {}) | ({} if deep else {"Delimiter": "/"})
        while True:
            page = attempt(partial(self._list, request))
            yield from ((item["Prefix"][len(prefix) :], {}) for item in page.get("CommonPrefixes", ()))
            items = page.get("Contents", ())
            yield from ((name, item) for item in items if (name := item["Key"][len(prefix) :]))
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _list(self, request: dict[str, str]) -> Any:
        return self.fs.call_s3("list_objects_v2", **request)

    def _split(self, path: str) -> tuple[str, str]:
        """Return a path's bucket and key. An access point's ARN has a slash of its own."""
        bucket = self.fs.split_path(path)[0] if path.startswith("arn:") else path.partition("/")[0]
        return bucket, path[len(bucket) + 1 :]
