"""The report on a catalog: what needs action, who holds what, and how much of the archive is marked."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark.reports import Heading
from coremark.reports.charts import Distribution, distribution
from coremark.reports.rendering import Listing, moment, render
from coremark_core.arrays import Mask
from coremark_pipelines.catalog import CatalogSnapshot, refuse_if_old
from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.storage.tables import NEW, Table
from coremark_pipelines.upkeep.history import CopyState, IssuedCopy, every_copy, withdrawn_documents

SAMPLED_CHARACTERS = 20_000_000  # about this many shape the distributions; more would not change them
LONGEST_CORE = 4095  # pixels; any longer one is counted as this
NAMES_SHOWN = 3  # of the people who hold only an outdated version of a document


@dataclass(frozen=True)
class Action:
    """A kind of problem, in the words of the report."""

    state: str  # in the table
    noun: str  # what is counted
    meaning: str
    remedy: str  # commands stand between backticks


# The worst come first. Each is counted and listed under its name here.
ACTIONS = {
    "bare": Action(
        "no page marked",
        "document",
        "No page is marked, so a leak cannot be traced.",
        "Decide whether the copies may go out. `embed --strict` withholds them.",
    ),
    "error": Action(
        "failed", "file", "No copy was written.", "Mend the file as its reason says, and run `embed` again."
    ),
    "unverified": Action(
        "did not read back",
        "copy",
        "The mark did not read back, so a leak may not be traced.",
        "Try a higher `--strength` before you hand it out.",
    ),
    "withdrawn": Action(
        "withdrawn",
        "document",
        "It has left the archive, and its copies are still in the recipients' folders.",
        "Remove them with `embed --prune` before you send the folders.",
    ),
    "outdated": Action(
        "outdated",
        "document",
        "It has changed, and some people were given only an earlier version.",
        "Run `embed` for them, if they should have the present one.",
    ),
    "skipped": Action(
        "skipped",
        "file",
        "It is in nobody's folder.",
        "If it must go out, use `embed --convert`, or export it as PDF.",
    ),
    "left_out": Action(
        "converted in part",
        "document",
        "Its PDF lacks something that the original has.",
        "Look at a copy before you send it.",
    ),
    "warning": Action(
        "warning", "warning", "The copy was written.", "Read it, and decide whether it may go out."
    ),
    "unmarked": Action(
        "unmarked",
        "page",
        "It is the same in every copy, in a document whose other pages are marked.",
        "Check that it holds nothing that must be traceable.",
    ),
    "pooled": Action(
        "weak",
        "page",
        "It has too little text to name anyone by itself.",
        "Expect to trace it only together with other pages.",
    ),
}


@dataclass
class Holding:
    """What one recipient was given."""

    states: Counter[str] = field(default_factory=Counter)  # copies
    last: datetime | None = None


@dataclass
class _Survey:
    """Totals that grow a batch of rows at a time, since a catalog's pages need not fit in memory."""

    withdrawn: set[tuple[str, str]]  # their pages are not counted, and need no action
    counts: Counter[str] = field(default_factory=Counter)  # of pages and documents
    states: Counter[str] = field(default_factory=Counter)  # of copies
    holdings: dict[str, Holding] = field(default_factory=lambda: defaultdict(Holding))
    problems: dict[str, Listing] = field(default_factory=lambda: defaultdict(_problem_listing))
    seen: set[tuple[str | None, ...]] = field(default_factory=set)

    def add_pages(self, rows: pa.Table) -> None:
        rows = rows.filter(~self._is_withdrawn(rows))
        first, bare = pc.field("page") == 1, pc.field("marked_pages") == 0
        marked = rows.filter(pc.field("status") == CopyStatus.MARKED)
        unmarked = rows.filter(pc.field("status") == CopyStatus.UNMARKED)
        self.counts.update(marked["readable"].to_pylist())
        self.counts["unmarked"] += len(unmarked)
        self.counts["documents"] += len(rows.filter(first))
        self.counts["carriers"] += pc.sum(marked["carriers"]).as_py() or 0
        self._note("bare", rows.filter(first & bare))
        converted = rows.filter(first & pc.field("left_out").is_valid())
        self._note("left_out", pa.table({"source": converted["source"], "reason": converted["left_out"]}))
        self._note("unmarked", unmarked.filter(~bare), pages=True)
        self._note("pooled", marked.filter(pc.field("readable") == "pooled"), pages=True)
        self._note_refusals(rows)

    def add_latest_copies(self, rows: pa.Table) -> None:
        gone = self._is_withdrawn(rows)
        for row in rows.filter(gone).filter(pc.field("page") == 1).to_pylist():  # a pruned copy has no page
            self._note_once("withdrawn", row["source_root"], row["source"], "its copies have not been pruned")
        rows = rows.filter(~gone)
        first = rows.filter(pc.field("page") == 1)
        verified = (pc.field("unverified_pages") == 0) & (pc.field("marked_pages") > 0)
        self.counts["verified"] += len(first.filter(verified))
        weak = first.filter(pc.field("unverified_pages") > 0)
        reason = pc.binary_join_element_wise("the copy for", weak["recipient"], " ")
        self._note("unverified", pa.table({"source": weak["source"], "reason": reason}))
        warned = first.filter(pc.field("warning").is_valid())
        for row in warned.group_by(["source_root", "source", "warning"]).aggregate([]).to_pylist():
            self._note_once("warning", row["source_root"], row["source"], row["warning"])
        self._note_refusals(rows)

    def add_history(self, copies: Iterable[IssuedCopy]) -> None:
        """Count every copy that was ever written. The table `copies` has only the latest of each."""
        for (root, source), group in groupby(copies, lambda copy: (copy.source_root, copy.source)):
            holders: dict[str, set[str]] = defaultdict(set)
            for copy in group:
                holding = self.holdings[copy.recipient]
                holding.states[copy.state] += 1
                holding.last = max(holding.last or copy.issued, copy.issued)
                self.states[copy.state] += 1
                holders[copy.state].add(copy.recipient)
            self.counts["copied"] += 1
            if (root, source) in self.withdrawn:
                continue
            self.counts["present and copied"] += 1
            if behind := sorted(holders[CopyState.SUPERSEDED] - holders[CopyState.CURRENT]):
                more = f" and {len(behind) - NAMES_SHOWN:,} more" * (len(behind) > NAMES_SHOWN)
                reason = f"only an earlier version went to {', '.join(behind[:NAMES_SHOWN])}{more}"
                self._note_once("outdated", root, source, reason)

    def _is_withdrawn(self, rows: pa.Table) -> Mask:
        if not self.withdrawn:
            return np.zeros(len(rows), bool)
        documents = zip(rows["source_root"].to_pylist(), rows["source"].to_pylist(), strict=True)
        return np.array([document in self.withdrawn for document in documents], bool)

    def _note_refusals(self, rows: pa.Table) -> None:
        for row in rows.filter(pc.field("status").isin([CopyStatus.ERROR, CopyStatus.SKIPPED])).to_pylist():
            self._note_once(row["status"], row["source_root"], row["source"], row["reason"])

    def _note_once(self, problem: str, root: str, source: str, reason: str) -> None:
        """List a file once, though `analyze`, `embed` and each recipient may all have a row for it."""
        case = (problem, root, source, reason if problem == "warning" else None)
        if case not in self.seen:
            self.seen.add(case)
            self.problems[problem].extend([(source, None, ACTIONS[problem].state, reason)], 1)

    def _note(self, problem: str, rows: pa.Table, *, pages: bool = False) -> None:
        def listed() -> Iterator[tuple[object, ...]]:
            for row in rows.to_pylist():
                yield row["source"], row["page"] if pages else None, ACTIONS[problem].state, row["reason"]

        self.problems[problem].extend(listed(), len(rows))


def catalog_report(catalog: CatalogSnapshot, heading: Heading) -> str:
    """Return the report as HTML."""
    refuse_if_old(catalog)
    survey = _Survey(withdrawn_documents(catalog))
    shared = ["source", "source_root", "page", "status", "reason", "marked_pages"]
    for rows in _current(catalog.pages, [*shared, "readable", "carriers", "left_out"]):
        survey.add_pages(rows)
    for rows in _current(catalog.copies, [*shared, "recipient", "unverified_pages", "warning"]):
        survey.add_latest_copies(rows)
    survey.add_history(every_copy(catalog))
    totals = {name: survey.problems[name].total for name in ACTIONS}
    problems = _problem_listing()
    for name, total in totals.items():
        problems.extend(survey.problems[name].rows, total)
    characters, lengths, thicknesses = _cores(catalog.characters)
    return render(
        "catalog.html",
        heading=heading,
        folder=str(catalog.folder),
        key_id=catalog.key_id,
        state=catalog.digest if catalog.sealed else None,
        unfinished=bool(catalog.copies.files(NEW)),  # an `Issuer` always leaves new files in the others
        counts=survey.counts,
        states=survey.states,
        totals=totals,
        actions=ACTIONS,
        problems=problems,
        recipients=_recipients(catalog, survey.holdings),
        characters=characters,
        sampled=characters >= SAMPLED_CHARACTERS,
        lengths=lengths,
        thicknesses=thicknesses,
    )


def _problem_listing() -> Listing:
    return Listing(("Source", "Page", "State", "Why"), numeric=(1,))


def _current(table: Table, columns: Sequence[str]) -> Iterator[pa.Table]:
    """Yield a table's rows. An unfinished job leaves superseded ones, which take a whole read to drop."""
    return iter([table.read(columns)]) if table.files(NEW) else table.batches(columns)


def _recipients(catalog: CatalogSnapshot, holdings: dict[str, Holding]) -> Listing:
    def row(name: str, mark_id: int) -> tuple[object, ...]:
        states, last = holdings[name].states, holdings[name].last
        counts = (states.total(), states[CopyState.CURRENT], states.total() - states[CopyState.CURRENT])
        return name, mark_id, *(f"{count:,}" for count in counts), last and moment(last)

    known = catalog.recipients.read(["recipient", "mark_id"]).to_pylist()
    headings = ("Recipient", "Mark id", "Copies", "Current", "Earlier", "Latest copy")
    listing = Listing(headings, numeric=(1, 2, 3, 4))
    listing.extend((row(each["recipient"], each["mark_id"]) for each in known), len(known))
    return listing


def _cores(characters: Table) -> tuple[int, Distribution | None, Distribution | None]:
    """Return how many characters were counted, and the distributions of core length and thickness."""
    counts = {name: np.zeros((2, LONGEST_CORE + 1), np.int64) for name in ("core_length", "core_thickness")}
    seen = 0
    for rows in characters.batches([*counts, "selected"]):
        selected = rows["selected"].to_numpy()
        for name, count in counts.items():
            pixels = np.rint(rows[name].to_numpy()).clip(0, LONGEST_CORE).astype(np.intp)
            count += [np.bincount(each, minlength=LONGEST_CORE + 1) for each in (pixels, pixels[selected])]
        seen += len(rows)
        if seen >= SAMPLED_CHARACTERS:
            break
    lengths, thicknesses = (distribution(every, carrying) for every, carrying in counts.values())
    return seen, lengths, thicknesses
