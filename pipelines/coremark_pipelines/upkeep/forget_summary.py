"""What `forget` removes, as it tells its caller."""

from __future__ import annotations

from dataclasses import dataclass

from coremark_pipelines.errors import ExitCode


@dataclass(frozen=True)
class ForgetSummary:
    """A summary of what `forget` has removed or, if `forgotten` is false, of what it would remove."""

    forgotten: bool = False
    documents: tuple[str, ...] = ()  # each is the folder that it was read from, followed by its name
    recipients: tuple[str, ...] = ()
    pages: int = 0  # distinct pages that go, with the unused ones
    unused_pages: int = 0  # that no document has, because a job failed or a source has changed
    copies: int = 0  # marked copies that can no longer be traced
    shared_pages: int = 0  # of the documents' pages; they stay, because other documents have them too
    sharing_documents: tuple[str, ...] = ()  # those other documents; the first 100
    mentioning_documents: tuple[
        str, ...
    ] = ()  # that stay, with a recipient's name in their path; the first 100
    unreadable_forms: tuple[
        str, ...
    ] = ()  # that stay, with a picture that may show a forgotten form's values
    resumed: bool = False  # this is the work of an earlier `forget`, which was interrupted

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.unreadable_forms else ExitCode.FINISHED
