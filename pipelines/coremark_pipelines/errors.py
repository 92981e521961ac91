"""Exit statuses, and the errors that stop a whole job. One bad file never raises: it gets a row."""

from __future__ import annotations

import re
from enum import IntEnum

# In a URL: a password, the user of a web server, which may be a token, and a web server's query.
_SECRETS = (
    (re.compile(r"(://[^/:@\s]*):[^/\s]*@"), r"\1@"),
    (re.compile(r"(https?://)[^/\s]*@"), r"\1"),
    (re.compile(r"""(https?://[^\s?]*)\?[^\s'"]*"""), r"\1"),
)


class ExitCode(IntEnum):
    """What a command's exit status means."""

    FINISHED = 0
    SOME_FAILED = 1
    COULD_NOT_RUN = 2
    INTERRUPTED = 130


class CoreMarkError(Exception):
    """The error of a job that cannot run, or cannot go on. The message gives the cause and the fix."""

    exit_code = ExitCode.COULD_NOT_RUN


class StorageError(CoreMarkError):
    """A location cannot be read or written: a full disk, wrong credentials or an unreachable server."""


class DamagedError(StorageError):
    """A file of a catalog or of results is missing, or is not as it was written."""


class Fenced(CoreMarkError):
    """A `forget` or an upgrade began after the catalog was opened, so the job must open it again."""


class ClusterError(CoreMarkError):
    """The Dask cluster cannot be reached, was lost, or is not fit for the job."""


class SourceError(CoreMarkError):
    """The document that an `Issuer` was asked for cannot be marked. In a job, it would get a row."""


class SourceNotFound(SourceError):
    """There is no such file."""


class UnsupportedSource(SourceError):
    """The file is not a PDF or a picture, and is not converted into one."""


class AlreadyMarkedSource(SourceError):
    """The document is itself someone's copy."""


class UnmarkableSource(SourceError):
    """No page of the document can be marked, or a mark did not read back."""


def describe(error: BaseException) -> str:
    """Return an exception as one line, fit for a `reason` column."""
    text = without_secrets(" ".join(str(error).split()))
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def without_secrets(text: str) -> str:
    """Return a text in which no URL has a password or a token."""
    for secret, rest in _SECRETS if "://" in text else ():
        text = secret.sub(rest, text)
    return text
