"""What a marking job did, in numbers and in the first few cases of each kind."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, fields

from coremark_pipelines.errors import ExitCode

EXAMPLES = 100  # cases of a kind that are kept; the tables have them all
_NAMES_SHOWN = 3
_LONGEST_REASON = 1_000  # characters, past which a file's further warnings are left to the tables
LEFT_OVER = "an earlier file of this name is still in OUTPUT: check it before you hand it out"


@dataclass
class Cases:
    """Files that need a person's attention."""

    examples: dict[str, str] = field(default_factory=dict)  # the reason, by file
    _seen: set[str] = field(default_factory=set, repr=False)

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, source: str, reason: str) -> None:
        """Count a file, once however many of its copies are affected."""
        self._seen.add(source)
        if len(self.examples) < EXAMPLES:
            self.examples.setdefault(source, reason)

    def __iadd__(self, other: Cases) -> Cases:
        for source, reason in other.examples.items():
            self.add(source, reason)
        self._seen |= other._seen
        return self


class _Warnings(Cases):
    """Cases of which one file may have several."""

    def add(self, source: str, reason: str) -> None:
        super().add(source, reason)
        earlier = self.examples.get(source, reason)
        if reason not in earlier and len(earlier) < _LONGEST_REASON:
            self.examples[source] = f"{earlier}; {reason}"


@dataclass(frozen=True)
class Delivery:
    """One recipient's ZIP file, as a row of the list for a mail merge."""

    recipient: str
    address: str | None
    file: str | None  # None if there is no copy to send
    sha256: str | None
    documents: int
    missing: int  # documents of the source that the file lacks, because they failed


@dataclass
class MarkingSummary:
    """The outcome of `analyze` or `embed`. Marked pages are counted only where this run worked."""

    files: int = 0  # all that were listed
    documents: int = 0  # worked on in this run
    documents_up_to_date: int = 0
    copies_written: int = 0
    copies_up_to_date: int = 0
    blind_pages: int = 0  # marked, and readable with the key alone
    catalog_pages: int = 0  # marked, and readable only with the catalog
    pooled_pages: int = 0  # marked, and readable only with the catalog and together with other pages
    unmarked_pages: int = 0  # in documents that were up to date too
    verified_pages: int = 0  # of all the copies written, with `verify`
    failed: Cases = field(default_factory=Cases)
    skipped: Cases = field(default_factory=Cases)
    unmarked: Cases = field(default_factory=Cases)  # documents without a single marked page
    unverified: Cases = field(default_factory=Cases)  # copies whose mark did not read back
    warnings: Cases = field(default_factory=_Warnings)
    quotations: Cases = field(default_factory=Cases)  # documents that quote a page that was issued earlier
    recipients: list[str] = field(default_factory=list)  # those of `embed`, as the catalog names them
    recipient_warnings: list[str] = field(default_factory=list)  # what to check about them, such as namesakes
    left_out: Cases = field(default_factory=Cases)  # converted documents whose PDF lacks something
    withdrawn: Cases = field(default_factory=Cases)  # sources that are gone, and had copies in the output
    superseded: Cases = field(default_factory=Cases)  # sources that had copies of an earlier version there
    copies_stale: int = 0  # of those two kinds, and still in the output
    copies_pruned: int = 0  # of those two kinds, and removed
    planned: Cases = field(default_factory=Cases)  # in a dry run, the documents that would get copies
    copies_planned: int = 0
    deliveries: list[Delivery] = field(default_factory=list)

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.failed or self.unverified else ExitCode.FINISHED

    def __iadd__(self, other: MarkingSummary) -> MarkingSummary:
        for name in (each.name for each in fields(self)):
            total = getattr(self, name)
            total += getattr(other, name)
            setattr(self, name, total)
        return self


def some_names(names: Collection[str]) -> str:
    """Return the first few of some recipients' names, for a message."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(sorted(names)[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
