"""What is known of one suspect, and the findings that say what was damaged or not looked into."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from coremark_pipelines.containers import Position
from coremark_pipelines.containers.members import Unopened
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.salvage import Damage
from coremark_pipelines.results import Finding, Status
from coremark_pipelines.tracing.examining import PageReading
from coremark_pipelines.tracing.recording import Recorded

Findings = tuple[Recorded, ...]

_NOTHING_IN_REST = "nothing was found in what is left of it, so get a whole copy"
_NO_TEXT = "no frame of the film shows anything like text"


class ReadPage(NamedTuple):
    """A page that has been read."""

    reading: PageReading
    damage: Damage | None = None
    dismissed: tuple[bytes, float] | None = None  # if nothing matched: its query's features and least extent


@dataclass(frozen=True, slots=True)
class SuspectResult:
    """The findings of a file or of one member of it. Many results may share them, so they hold no path."""

    member: str | None
    sha256: str | None
    found: Findings

    def searched_in(self, catalog: str | None) -> SuspectResult:
        """Give the scan's first catalog to the findings that name nobody, and so have none of their own."""
        found = (
            replace(it, finding=replace(it.finding, catalog=it.finding.catalog or catalog))
            for it in self.found
        )
        return replace(self, found=shared(tuple(found)))


def result_at(position: Position, sha256: str | None, found: Findings) -> SuspectResult:
    """Return a document's findings for one place where it lies, with the damage of the containers there."""
    if position.damage:
        damage = Damage(position.damage, lost=False)
        found = tuple(each if each.finding.damaged else _damaged(each, damage) for each in found)
    # An id serves only to find evidence. Without it, the findings of most pictures are equal.
    found = tuple(each if each.finding.reader else Recorded(each.finding, "") for each in found)
    return SuspectResult(position.member, sha256, shared(found))


@lru_cache(maxsize=256)
def shared(found: Findings) -> Findings:
    """Return one object for findings that are equal, so that a million icons take little memory."""
    return found


def refusal(cause: NotADocument | DocumentError) -> Findings:
    """Return the one finding of something that was not scanned."""
    status = Status.SKIPPED if isinstance(cause, NotADocument) else Status.ERROR
    return (Recorded(Finding(status, reason=str(cause), unopened=isinstance(cause, Unopened)), ""),)


def with_damage(found: Iterable[Recorded], damages: Mapping[int | None, Damage]) -> Findings:
    """Note each page's damage in its findings. A finding without a page gets that of any."""
    first = next(iter(damages.values()), None)
    pairs = ((each, damages.get(each.finding.page) if each.finding.page else first) for each in found)
    return tuple(_damaged(each, damage) if damage else each for each, damage in pairs)


def _damaged(recorded: Recorded, damage: Damage) -> Recorded:
    finding, status, reason = recorded.finding, recorded.finding.status, recorded.finding.reason
    if damage.lost and status == Status.NOT_FOUND:  # the leak may lie in the part that is lost
        status, reason = Status.ERROR, _NOTHING_IN_REST
    reason = "; ".join(filter(None, [f"the file is damaged: {damage.what}", reason]))
    return replace(recorded, finding=replace(finding, status=status, reason=reason, damaged=True))


def of_film(found: Sequence[Recorded], times: Mapping[int, float]) -> list[Recorded]:
    """Keep the strongest finding for each page and recipient among a film's frames, and give it its time."""
    traced = {each.finding.page_id for each in found if each.finding.status == Status.TRACED}
    best: dict[object, Recorded] = {}
    for each in sorted(found, key=lambda each: (each.finding.log10_p or 0, -(each.finding.carriers or 0))):
        finding = each.finding
        outdone = finding.status == Status.RECOGNIZED and finding.page_id in traced and not finding.strokes_of
        if finding.status != Status.NOT_FOUND and not outdone:
            timed = replace(each, finding=replace(finding, seconds=times.get(finding.page or 0)))
            best.setdefault((finding.status, finding.page_id, finding.mark_id, finding.strokes_of), timed)
    if not best:
        return [
            Recorded(Finding(Status.NOT_FOUND, reason=found[0].finding.reason if found else _NO_TEXT), "")
        ]
    return sorted(best.values(), key=lambda each: each.finding.page or 0)
