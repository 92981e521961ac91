"""The report on a catalog: how much of the archive is marked, and what needs a look."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark.reports.charts import Distribution, distribution
from coremark.reports.listing import Listing
from coremark.reports.rendering import moment, render
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.storage.manifest import read_manifest
from coremark_pipelines.storage.tables import NEW, Table

SAMPLED_CHARACTERS = 20_000_000  # about this many shape the distributions; more would not change them
LONGEST_CORE = 4095  # pixels; any longer one is counted as this

# The states of a page or a copy that need a look, the worst first.
PROBLEMS = {
    "error": "failed",
    "bare": "no page marked",
    "unverified": "did not read back",
    "unmarked": "unmarked",
    "pooled": "weak: pooled only",
    "catalog": "needs the catalog",
    "warning": "warning",
    "skipped": "skipped",
}


@dataclass
class Holding:
    """What one recipient has."""

    copies: int = 0
    marked: int = 0  # pages
    unmarked: int = 0
    last: datetime | None = None


@dataclass
class _Survey:
    """Totals that grow a batch of rows at a time, since a catalog need not fit in memory."""

    counts: Counter[str] = field(default_factory=Counter)
    holdings: dict[str, Holding] = field(default_factory=lambda: defaultdict(Holding))
    problems: dict[str, Listing] = field(default_factory=lambda: defaultdict(_problem_listing))
    refused: set[tuple[str, str]] = field(default_factory=set)
    last_copied: set[tuple[str, str]] = field(default_factory=set)

    def add_pages(self, rows: pa.Table) -> None:
        status, first = pc.field("status"), pc.field("page") == 1
        marked, unmarked = status == CopyStatus.MARKED, status == CopyStatus.UNMARKED
        self.counts["documents"] += len(rows.filter(first))
        self.counts["blind"] += len(rows.filter(marked & (pc.field("readable") == "blind")))
        self.counts["carriers"] += pc.sum(rows.filter(marked)["carriers"]).as_py() or 0
        self._note("bare", rows.filter(first & (pc.field("marked_pages") == 0)), whole_file=True)
        self._note("unmarked", rows.filter(unmarked))
        for readable in ("pooled", "catalog"):
            self._note(readable, rows.filter(marked & (pc.field("readable") == readable)))
        self._refusals(rows)

    def add_copies(self, rows: pa.Table) -> None:
        first = rows.filter(pc.field("page") == 1)
        sums = [("pages", "count"), ("pages", "sum"), ("marked_pages", "sum"), ("time", "max")]
        for row in first.group_by("recipient").aggregate(sums).to_pylist():
            holding = self.holdings[row["recipient"]]
            holding.copies += row["pages_count"]
            holding.marked += row["marked_pages_sum"]
            holding.unmarked += row["pages_sum"] - row["marked_pages_sum"]
            holding.last = max(holding.last or row["time_max"], row["time_max"])
        if len(first):
            # Rows are sorted by source, so only a neighbouring batch can have counted a document already.
            copied = set(zip(first["source_root"].to_pylist(), first["source"].to_pylist(), strict=True))
            self.counts["copied"] += len(copied - self.last_copied)
            self.last_copied = copied
        self.counts["copies"] += len(first)
        self.counts["verified"] += len(
            first.filter((pc.field("unverified_pages") == 0) & (pc.field("marked_pages") > 0))
        )
        self._refusals(rows)
        weak = first.filter(pc.field("unverified_pages") > 0)
        reason = pc.binary_join_element_wise("the copy for", weak["recipient"], " ")
        self._note("unverified", pa.table({"source": weak["source"], "reason": reason}), whole_file=True)
        warned = first.filter(pc.field("warning").is_valid()).group_by(["source", "warning"]).aggregate([])
        self._note("warning", warned.rename_columns({"warning": "reason"}), whole_file=True)

    def _refusals(self, rows: pa.Table) -> None:
        """List a file once, though `analyze`, `embed` and each recipient may all have a row for it."""
        for row in rows.filter(pc.field("status").isin([CopyStatus.ERROR, CopyStatus.SKIPPED])).to_pylist():
            status, file = row["status"], (row["source_root"], row["source"])
            if file not in self.refused:
                self.refused.add(file)
                self.counts[status] += 1
                self.problems[status].extend(
                    [(row["source"], None, PROBLEMS[status], None, row["reason"])], 1
                )

    def _note(self, problem: str, rows: pa.Table, *, whole_file: bool = False) -> None:
        def listed() -> Iterator[tuple[object, ...]]:
            for row in rows.to_pylist():
                page, carriers = (None, None) if whole_file else (row["page"], row.get("carriers"))
                yield row["source"], page, PROBLEMS[problem], carriers, row["reason"]

        self.counts[problem] += len(rows)
        self.problems[problem].extend(listed(), len(rows))


def catalog_report(catalog: Catalog) -> str:
    """Return the report as HTML."""
    survey = _Survey()
    shared = ["source", "source_root", "page", "status", "reason", "marked_pages"]
    for rows in _current(catalog.pages, [*shared, "readable", "carriers"]):
        survey.add_pages(rows)
    for rows in _current(
        catalog.copies, [*shared, "recipient", "pages", "unverified_pages", "warning", "time"]
    ):
        survey.add_copies(rows)
    problems = _problem_listing()
    for problem in PROBLEMS:
        problems.extend(survey.problems[problem].rows, survey.problems[problem].total)
    characters, lengths, thicknesses = _cores(catalog.characters)
    return render(
        "catalog.html",
        folder=str(catalog.folder),
        key_id=(read_manifest(catalog.folder) or {}).get("key_id"),
        unfinished=bool(catalog.pages.files(NEW) or catalog.copies.files(NEW)),
        counts=survey.counts,
        problems=problems,
        recipients=_recipients(catalog, survey.holdings),
        characters=characters,
        sampled=characters >= SAMPLED_CHARACTERS,
        lengths=lengths,
        thicknesses=thicknesses,
    )


def _problem_listing() -> Listing:
    return Listing(("Source", "Page", "State", "Carriers", "Why"), numeric=(1, 3))


def _current(table: Table, columns: Sequence[str]) -> Iterator[pa.Table]:
    """Yield a table's rows. An unfinished job leaves superseded ones, which take a whole read to drop."""
    return iter([table.read(columns)]) if table.files(NEW) else table.batches(columns)


def _recipients(catalog: Catalog, holdings: dict[str, Holding]) -> Listing:
    def row(name: str, mark_id: int) -> tuple[object, ...]:
        holding = holdings[name]
        counts = (f"{count:,}" for count in (holding.copies, holding.marked, holding.unmarked))
        return name, mark_id, *counts, holding.last and moment(holding.last)

    known = catalog.recipients.read(["recipient", "mark_id"]).to_pylist()
    headings = ("Recipient", "Mark id", "Copies", "Marked pages", "Unmarked pages", "Latest copy")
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
