"""What `check` can find, in words, and the summary that it returns."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

from coremark_pipelines.errors import ExitCode

log = logging.getLogger(__name__)

EXAMPLES = 100  # that are kept for each kind of problem


@dataclass(frozen=True)
class Problem:
    """One kind of damage that `check` found, with the first cases of it and the way to mend it."""

    kind: str  # a fixed name for scripts, listed in `docs/upkeep.md`
    description: str
    remedy: str
    repairable: bool = False  # whether `repair` has a way to mend it
    count: int = 0
    examples: tuple[str, ...] = ()


@dataclass(frozen=True)
class CheckSummary:
    """The outcome of `check`. After a repair, it describes the catalog as it is now."""

    table_files: int = 0  # that were read
    references: int = 0
    copies: int = 0  # files in the recipients' folders that were hashed
    problems: tuple[Problem, ...] = ()
    repaired: tuple[Problem, ...] = ()  # found before the repair, and gone after it
    notes: tuple[str, ...] = ()  # worth knowing, but no damage
    digest: str | None = None  # of the catalog's whole state; None if it is of an earlier release
    public_key: str | None = None  # that it is sealed with, if it is

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.problems else ExitCode.FINISHED


class Problems:
    """The problems that a check has found so far, gathered by kind."""

    def __init__(self) -> None:
        self._found: dict[str, Problem] = {}

    def add(self, problem: Problem, cases: Iterable[str], count: int | None = None) -> None:
        """Record cases of a problem. `count` is their number, if only some of them are given."""
        cases = list(cases)
        for case in cases:
            log.info("Found %s: %s", problem.kind, case)
        if count := len(cases) if count is None else count:
            known = self._found.get(problem.kind, problem)
            examples = tuple(sorted({*known.examples, *cases})[:EXAMPLES])
            self._found[problem.kind] = replace(known, count=known.count + count, examples=examples)

    def found(self) -> tuple[Problem, ...]:
        """Return the problems, in the order in which they were first met."""
        return tuple(self._found.values())


_REPAIR = "Run `coremark check` again with --repair."
_RESTORE = "Restore the catalog from a backup."
_ACCEPT = (
    "--repair with --key rebuilds the rows that other tables still hold, and accepts the loss of the rest. "
    "If the lost rows could have withheld a name, the copies issued so far then name nobody."
)
_REMAKE = (
    "--repair makes them again from the source documents, if those are unchanged and still in their place."
)

DAMAGED_MANIFEST = Problem(
    "damaged_manifest",
    "The file that states the catalog's format and key is missing or damaged, so nothing else was checked.",
    "Restore it from a backup, of any age.",
)
UNFINISHED_FORGET = Problem(
    "unfinished_forget",
    "A `coremark forget` was interrupted, so nothing else was checked.",
    "Run `coremark forget` again, with only --catalog and --key, to finish it.",
)
UNFINISHED_REPAIR = Problem("unfinished_repair", "A repair was interrupted.", _REPAIR, repairable=True)
OLD_CATALOG = Problem(
    "old_catalog",
    "An output folder has seen a later state of this catalog. What it lacks could make a scan name the "
    "wrong person.",
    'Restore the latest backup. If there is none, see "After a restore" in docs/upkeep.md.',
)
DAMAGED_COMMIT = Problem(
    "damaged_commit",
    "Some commits, which list the catalog's files, are damaged or forged.",
    f"{_RESTORE} If you have none, move those files out of the catalog. Then {_ACCEPT}",
)
MISSING_COMMIT = Problem(
    "missing_commit",
    "Some commits are missing, so it cannot be told whether the catalog has all of its files.",
    f"{_RESTORE} If you have none, {_ACCEPT}",
    repairable=True,
)
STRAY_FILE = Problem(
    "stray_file",
    "Some files in the tables' folders were not written by a job on this catalog. CoreMark does not use "
    "their rows, but other tools would read them.",
    "Find out where they came from, and move them out of the catalog.",
)
UNSEALED = Problem(
    "unsealed",
    "Some or all of the catalog was written without the key, so it cannot be told who wrote it. An earlier "
    "release does that, and so do `analyze` and `check --repair` without --key.",
    "If you know that to be the cause, --repair with --key seals the catalog as it is, and so does `embed`.",
    repairable=True,
)
DAMAGED_TABLE = Problem(
    "damaged_table",
    "Some files of the catalog's tables are damaged.",
    f"{_RESTORE} If you have none, move those files out of the catalog. Then {_ACCEPT}",
)
MISSING_TABLE_FILE = Problem(
    "missing_table_file",
    "Some files of the catalog's tables are missing.",
    f"{_RESTORE} If you have none, {_ACCEPT}",
    repairable=True,
)
DAMAGED_SUMMARY = Problem(
    "damaged_summary",
    "Some files that only speed up the lookups in a table are damaged.",
    _REPAIR,
    repairable=True,
)
DAMAGED_REFERENCE = Problem(
    "damaged_reference",
    "The references (stored pictures) of some pages are damaged, so leaks of those pages cannot be traced.",
    f"{_RESTORE} Or else {_REMAKE}",
    repairable=True,
)
MISSING_REFERENCE = Problem(
    "missing_reference",
    "Some pages have no reference (stored picture), so a scan that meets one of them stops.",
    f"{_RESTORE} Or else {_REMAKE}",
    repairable=True,
)
DAMAGED_SOURCE_FILE = Problem(
    "damaged_source_file",
    "Some files that are kept for a source, such as its converted PDF or its analysis, are damaged or lost.",
    f"{_RESTORE} Or else --repair drops them, and the next job makes them again.",
    repairable=True,
)
MISSING_FEATURES = Problem(
    "missing_features", "Some pages have no features, so no scan finds them.", _REPAIR, repairable=True
)
MISSING_CHARACTERS = Problem(
    "missing_characters",
    "Some pages have no rows in the table `characters`. Tracing does not need them.",
    f"{_RESTORE} Or else {_REMAKE}",
    repairable=True,
)
MISSING_ISSUED = Problem(
    "missing_issued",
    "Some marked pages of copies are missing from the table `issued`, so leaks of them cannot be traced.",
    f"{_RESTORE} If you have none, --repair rebuilds these rows.",
    repairable=True,
)
DAMAGED_INDEX = Problem(
    "damaged_index", "The search index is damaged, so a scan may miss pages.", _REPAIR, repairable=True
)
SHARED_MARK_ID = Problem(
    "shared_mark_id",
    "Some mark ids belong to two recipients, or to a recipient and to one who was forgotten. "
    "A scan could name the wrong one.",
    "This happens when files of different catalogs, or of different backups, are mixed. Restore one backup "
    "as a whole, or forget these recipients.",
)
UNREAD = Problem(
    "unread",
    "Some files could not be checked.",
    "Check their permissions. If a worker ran out of memory or time, raise --memory-limit or --timeout.",
)
MISPLACED_COPY = Problem(
    "misplaced_copy",
    "Some copies lie in the folder of another recipient. A leak of one names the person it was made for, "
    "and not the person who got it.",
    "Delete them, and run the same `coremark embed` again to replace them. If one was already handed out, "
    "keep a record of who got it.",
)
UNKNOWN_COPY = Problem(
    "unknown_copy",
    "Some files in the recipients' folders are not the copies that the catalog records there. They were "
    "changed or added, or their document was forgotten, and a leak of them may not be traced.",
    "Delete them. Then run the same `coremark embed` again, to make the right copies where any belong.",
)
MISSING_COPY = Problem(
    "missing_copy",
    "Some copies that the catalog records are missing from the output folder.",
    "Run the same `coremark embed` again to make them.",
)
