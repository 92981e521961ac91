"""Explain why a call to storage failed, and try a remote one again while the fault may be transient."""

from __future__ import annotations

import errno
import logging
import time
from collections.abc import Callable
from typing import TypeVar

import fsspec

from coremark_pipelines.errors import CoreMarkError, StorageError, describe, without_secrets

log = logging.getLogger(__name__)

RETRY_SECONDS = (0.5, 2.0, 8.0)  # pauses before a remote call is tried again, on top of the client's own
OUTAGE_SECONDS = 120.0  # a store that has answered before is tried for this long
_NAME_ERRORS = {errno.ENAMETOOLONG, errno.EISDIR, errno.ENOTDIR, errno.EEXIST, errno.EINVAL, errno.EILSEQ}
_CREDENTIAL_ERRORS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}
_EXPIRED = {"ExpiredToken", "TokenRefreshRequired", "RequestExpired"}

_Value = TypeVar("_Value")

_answering: set[str] = set()  # the URL schemes whose stores have answered this process
_warned: dict[str, float] = {}  # when an outage was last logged, by scheme


class BadName(StorageError):
    """This one path cannot be written, though others may be."""


class Denied(StorageError):
    """Access to this path was refused."""


class Changed(StorageError):
    """Another program wrote to this file while it was being read."""


def attempt(call: Callable[[], _Value], url: str, purpose: Callable[[], str]) -> _Value:
    """Return a call's result. `url` is empty for a local path. `purpose` completes the words "Cannot ..."."""
    pauses, start, scheme = list(RETRY_SECONDS) if url else [], time.monotonic(), url.partition("://")[0]
    while True:
        try:
            result = call()
            expect_answers(url)
            return result
        except (FileNotFoundError, MemoryError, CoreMarkError):
            raise
        except Exception as error:
            failure, now = _explain(error, bool(url), purpose()), time.monotonic()
            if _s3_code(error) in {*_EXPIRED, "400"}:  # the answer to HEAD has no body that could say why
                fsspec.get_filesystem_class("s3").clear_instance_cache()  # so the credentials are read again
        if type(failure) is not StorageError:
            raise failure
        if not pauses and scheme in _answering and now - start < OUTAGE_SECONDS:
            pauses.append(RETRY_SECONDS[-1])
            if _warned.get(scheme, start - 1) < start:
                _warned[scheme] = now
                log.warning("%s Trying again for up to %d s.", failure, OUTAGE_SECONDS - (now - start))
        if not pauses:
            raise failure
        time.sleep(pauses.pop(0))


def expect_answers(url: str) -> None:
    """Note that this kind of store is set up rightly, so that its silence is an outage to be waited out."""
    if url:
        _answering.add(url.partition("://")[0])


def _explain(error: Exception, remote: bool, purpose: str) -> StorageError:
    code = getattr(error, "errno", None)
    cause = error.strerror if isinstance(error, OSError) and error.strerror else describe(error)
    message = f"Cannot {purpose}: {without_secrets(cause).rstrip('.')}."
    if _s3_code(error) in _EXPIRED:  # no file is to blame, and new credentials may be on their way
        return StorageError(f"{message} Renew the credentials, then run the same command again.")
    if _s3_code(error) == "InvalidObjectState":
        return Denied(
            f"Cannot {purpose}: it is in an archive storage class, such as Glacier. Restore it first."
        )
    if code in {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}:
        return StorageError(f"{message} Make room, then run the same command again.")
    refused = isinstance(error, PermissionError) or getattr(error, "status", None) in {401, 403}
    if refused or type(error).__name__ in _CREDENTIAL_ERRORS:
        fix = "the credentials, and what they may access" if remote else "its permissions"
        return Denied(f"{message} Check {fix}.")
    # S3 clients also give EINVAL for the wrong region, which no name is to blame for.
    bad_name = code == errno.ENAMETOOLONG if remote else code in _NAME_ERRORS
    return BadName(message) if bad_name else StorageError(message)


def _s3_code(error: Exception) -> object:
    """Return S3's own name for a failure. s3fs turns several of them into one OSError."""
    response = getattr(error.__cause__ or error, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None
