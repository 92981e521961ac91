"""The driver's account of unfinished files: which steps follow from an outcome, and when a file is done."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from coremark_pipelines.containers import Member, Position
from coremark_pipelines.containers.members import Unopened, too_many
from coremark_pipelines.containers.walk import nothing_in
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.options import Limits
from coremark_pipelines.progress import Progress
from coremark_pipelines.scan.outcomes import Findings, SuspectResult, refusal, result_at, shared
from coremark_pipelines.scan.steps import (
    Conclusion,
    LongDocument,
    OnePage,
    Outcome,
    ScanContext,
    Step,
    Walk,
    Walked,
    WalkPart,
    WalkStored,
)
from coremark_pipelines.storage.listing import Entry

# A container's parts are handed out a few at first, and two more for each that is done. Any number of workers
# soon have work, and yet each part knows how much of the file's limits the earlier ones have used up.
FIRST_PARTS = 16
MOST_STEPS = 20_000  # of one file at a time


@dataclass
class _File:
    entry: Entry
    seen_before: bool
    steps: int = 1  # that are handed out and not finished; a long document counts as one
    results: list[SuspectResult] = field(default_factory=list)
    parts: deque[tuple[int, tuple[Member, ...]]] = field(default_factory=deque)  # not yet handed out
    unpacked: int = 0
    share_left: float = 1.0  # of the file, in the progress


@dataclass
class _Long:
    places: list[tuple[_File, LongDocument]]
    pages_read: int = 0
    errors: dict[int, str] = field(default_factory=dict)


class StepJournal:
    """The outcomes of finished steps of unfinished files, so that a big container resumes where it stopped.

    They are numbered files in the staging folder. Those of earlier runs are read when the journal is made.
    """

    def __init__(self, scan: ScanContext) -> None:
        self._staging = scan.staging
        # With other limits or another password, the same steps have other outcomes.
        password = scan.tracer.keys[0].stream("journal", (scan.opening.password or "").encode(), 8).hex()
        self._name = f"journal of {scan.suspects} with {scan.opening.limits} and {password}"
        self._earlier: dict[object, Walked] = {}
        self._new: dict[Entry, dict[object, Walked]] = {}
        self._files = 0
        while self._staging.has(self._next_name):
            for entry, outcomes in self._staging.get(self._next_name).items():
                self._earlier |= {(entry, name): outcome for name, outcome in outcomes.items()}
            self._files += 1

    def recall(self, step: Walk) -> Walked | None:
        """Return the outcome of a step that a scan had finished before it was cut short."""
        return self._earlier.pop((step.entry, step.name), None)

    def note(self, step: Walk, outcome: Walked) -> None:
        """Take the outcome of a step whose evidence has been written."""
        self._new.setdefault(step.entry, {})[step.name] = outcome

    def forget(self, entry: Entry) -> None:
        """Drop the unwritten outcomes of a file whose rows are about to be written."""
        self._new.pop(entry, None)

    def flush(self) -> None:
        """Write the outcomes that are held."""
        new, self._new = self._new, {}
        if new:
            self._staging.put(self._next_name, new)
            self._files += 1

    @property
    def _next_name(self) -> str:
        return f"{self._name}, file {self._files}"


class FileAssembler:
    """Gathers the outcomes of steps into the results of whole files, and gives those to `finish`."""

    def __init__(
        self,
        limits: Limits,
        journal: StepJournal,
        progress: Progress,
        finish: Callable[[Entry, list[SuspectResult]], None],
    ) -> None:
        self._limits, self._journal, self._progress, self._finish = limits, journal, progress, finish
        self._files: dict[str, _File] = {}
        self._long: dict[object, _Long] = {}  # by the document's key, so that identical ones are read once

    def start(self, step: Walk) -> list[Step]:
        """Return the first steps of a file."""
        self._files[step.entry.name] = _File(step.entry, step.seen_before)
        return self._unless_journaled([step])

    def settle(self, step: Step, outcome: Outcome) -> list[Step]:
        """Take note of a finished step, and return those that follow from it."""
        if isinstance(step, Walk):
            assert isinstance(outcome, Walked)
            self._journal.note(step, outcome)
            return self._unless_journaled(self._walked(step, outcome))
        if isinstance(step, Conclusion):
            assert isinstance(outcome, tuple)
            return self._unless_journaled(self._concluded(step, outcome))
        assert outcome is None or isinstance(outcome, str)
        return self._page_read(step, outcome)

    def fail(self, step: Step, reason: str) -> list[Step]:
        """Take note of a step that raised, or that crashed or hung its worker."""
        if isinstance(step, OnePage):
            return self.settle(step, reason)
        if isinstance(step, Conclusion):
            return self.settle(step, refusal(DocumentError(reason)))
        if not step.crashed:  # one member must not take its siblings with it
            return [replace(step, crashed=reason)]
        positions: Iterable[Position] = step.positions if isinstance(step, WalkStored) else [Position()]
        if isinstance(step, WalkPart):
            positions = [Position(member.name) for member in step.part]
        results = [result_at(position, None, refusal(Unopened(reason))) for position in positions]
        return self._unless_journaled(self._walked(step, Walked(results)))

    def _unless_journaled(self, steps: list[Step]) -> list[Step]:
        waiting, left = deque(steps), []
        while waiting:
            step = waiting.popleft()
            if isinstance(step, Walk) and (outcome := self._journal.recall(step)):
                waiting.extend(self._walked(step, outcome))
            else:
                left.append(step)
        return left

    def _walked(self, step: Walk, outcome: Walked) -> list[Step]:
        file = self._files[step.entry.name]
        file.results += [
            SuspectResult(each.member, each.sha256, shared(each.found)) for each in outcome.results
        ]
        file.unpacked += outcome.unpacked
        file.parts.extend(enumerate(outcome.parts))
        if file.parts and len(file.results) > self._limits.max_members:
            file.parts.clear()
            file.results.append(result_at(Position(), None, refusal(too_many(self._limits))))
        wanted = FIRST_PARTS if outcome.parts else 2 if file.steps < MOST_STEPS else 1
        parts = [file.parts.popleft() for _ in range(min(wanted, len(file.parts)))]
        walks = [*outcome.staged, *(WalkPart(entry=file.entry, number=n, part=part) for n, part in parts)]
        pages = [page for long in outcome.long for page in self._await(file, long)]
        file.steps += len(outcome.long)
        return [*self._step_done(file, walks), *pages]

    def _await(self, file: _File, long: LongDocument) -> list[Step]:
        places = self._long.setdefault(long.document.key, _Long([])).places
        places.append((file, long))
        return [
            OnePage(long.document, long.file, n)
            for n in range(long.document.pages if len(places) == 1 else 0)
        ]

    def _page_read(self, step: OnePage, error: str | None) -> list[Step]:
        long, pages = self._long[step.document.key], step.document.pages
        if error is not None:
            long.errors[step.index] = error
        self._advance(long.places[0][0], 1 / (pages - long.pages_read + 1))
        long.pages_read += 1
        return [Conclusion(step.document, long.errors)] if long.pages_read == pages else []

    def _concluded(self, step: Conclusion, found: Findings) -> list[Step]:
        steps, document = [], step.document
        for file, long in self._long.pop(document.key).places:
            file.results.append(result_at(long.position, document.sha256, found))
            appendix = WalkStored(
                entry=file.entry,
                file=long.file,
                sha256=document.sha256,
                positions=(long.position,),
                pages_done=True,
            )
            steps += self._step_done(file, [appendix] if long.has_appendix else [])
        return steps

    def _step_done(self, file: _File, walks: list[Walk]) -> list[Step]:
        """Count one step of a file as finished, and return the walks that follow it."""
        file.steps += len(walks)
        self._advance(file, 1.0 if file.steps == 1 or file.results else 0.0)
        file.steps -= 1
        if not file.steps:
            del self._files[file.entry.name]
            self._journal.forget(file.entry)
            nothing = result_at(Position(), None, refusal(nothing_in("container")))
            self._finish(file.entry, list(dict.fromkeys(file.results)) or [nothing])
        used, members = file.unpacked, len(file.results)
        return [replace(each, unpacked=used, members=members, seen_before=file.seen_before) for each in walks]

    def _advance(self, file: _File, share_of_step: float) -> None:
        share = file.share_left * share_of_step / (file.steps + len(file.parts))
        file.share_left -= share
        self._progress.advance(share)
