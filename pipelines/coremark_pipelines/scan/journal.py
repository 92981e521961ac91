"""The outcomes of finished steps of unfinished files, so that a big container resumes where it stopped."""

from __future__ import annotations

from coremark_pipelines.scan.steps import ScanContext, Walk, Walked
from coremark_pipelines.storage.listing import Entry


class StepJournal:
    """Numbered files in the staging folder. Those of earlier runs are read when the journal is made."""

    def __init__(self, scan: ScanContext) -> None:
        self._staging = scan.staging
        # With other limits or another password, the same steps have other outcomes.
        password = scan.rules.key.stream("journal", (scan.opening.password or "").encode(), 8).hex()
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
