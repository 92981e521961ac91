"""The report on a scan's results."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark.reports import Heading, Selection
from coremark.reports.examination import SCANS_SHOWN, review_names, scans_of
from coremark.reports.exhibits import Exhibits
from coremark.reports.rendering import Listing, position, render, suspect_name
from coremark_core.attribution import RULES
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.results import Reader, Results, SealCheck, Status
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.manifest import read_manifest
from coremark_pipelines.storage.tables import Row

NAMED_SHOWN = 50  # recipients in the verdict; the list of findings has them all
FILE_EXHIBITS = 3  # for one file and recipient, unless it is asked for by path: a whole book may have leaked

_FILE = ["path", "suspect_root"]
# What can be said of a page, from the most to the least. A lead is a name that rests on a mark id alone.
_LEAD = "lead"
_RESULTS = [Status.TRACED.value, _LEAD, *(status.value for status in Status if status != Status.TRACED)]
_TESTED = _RESULTS[: _RESULTS.index(Status.ERROR)]
_ORDER = ("rank", "log10_p", *_FILE, "member", "finding_id")


@dataclass(frozen=True)
class Findings:
    """A folder's findings, with the further columns `result`, its `rank`, and `who` is named."""

    results: Results
    selection: Selection
    everything: pa.Table
    selected: pa.Table  # the strongest first

    @classmethod
    def read(cls, results: Results, selection: Selection) -> Findings:
        rows = results.findings.read()
        is_lead = pc.and_(pc.equal(rows["status"], Status.TRACED), pc.equal(rows["reader"], Reader.BLIND))
        rows = rows.append_column("result", pc.if_else(is_lead.fill_null(False), _LEAD, rows["status"]))
        rows = rows.append_column("rank", pc.index_in(rows["result"], pa.array(_RESULTS)))
        # One folder can hold scans of several catalogs, in which one number is two people.
        parts = rows["mark_id"].cast(pa.string()), rows["recipient"].fill_null("")
        rows = rows.append_column("who", pc.binary_join_element_wise(*parts, " "))
        selected = _select(rows, selection).sort_by([(name, "ascending") for name in _ORDER])
        return cls(results, selection, rows, selected)


@dataclass(frozen=True)
class Named:
    """Someone whom files were traced to, or give a lead to."""

    best: Row  # their strongest finding
    files: int  # with a result of that kind
    exhibit: int | None  # that finding's number


def findings_report(findings: Findings, seal: SealCheck, heading: Heading) -> str:
    """Return the report as HTML."""
    selected, folder = findings.selected, findings.results.folder
    shown = _worth_showing(selected, findings.selection)
    exhibits = Exhibits(findings.results, findings.everything)
    numbers = {row["finding_id"]: number for number, row in reversed(list(enumerate(shown, 1)))}
    naming = selected.filter(pc.field("status") == Status.TRACED)
    withheld = selected.filter(pc.field("strokes_of").is_valid())
    scans = scans_of(selected)
    return render(
        "findings.html",
        heading=heading,
        folder=str(folder),
        key_id=(read_manifest(folder) or {}).get("key_id"),
        unfinished=not seal.finished,
        seal=seal,
        selection=findings.selection,
        counts=_count_files(selected),
        **_chance_of_a_wrong_name(findings.everything),
        named=_named(naming, numbers),
        people=Counter(naming.group_by(["result", "who"]).aggregate([])["result"].to_pylist()),
        not_shown=len(naming) - sum(row["status"] == Status.TRACED for row in shown),
        withheld=len(withheld),
        exhibits=[exhibits.of(row) for row in shown],
        rules=RULES,
        withheld_by=Counter(withheld["reason_code"].to_pylist()),
        reviews=review_names(selected),
        scans=scans,
        scans_shown=SCANS_SHOWN,
        with_catalog=any(scan.catalogs for scan in scans),
        unopened=_unopened(selected),
        listing=_all_findings(selected),
    )


def broken_seal_report(folder: Location, seal: SealCheck, heading: Heading) -> str:
    """Return the page that stands in for a report. It reads no row, since any of them may be forged."""
    return render(
        "broken.html", heading=heading, folder=str(folder), key_id=None, unfinished=False, seal=seal
    )


def _chance_of_a_wrong_name(everything: pa.Table) -> dict[str, float | None]:
    """Whatever is selected, every suspect that was scanned was a chance to name someone wrongly."""
    examined = everything.filter(pc.field("result").isin(_TESTED) | pc.field("damaged"))
    chances = examined.group_by([*_FILE, "member"]).aggregate([("max_p", "max")])["max_p_max"]
    bound = min(1.0, pc.sum(chances).as_py() or 0.0)
    return {
        "tested": len(chances),
        "log10_bound": math.log10(bound) if bound else None,
        "log10_max_p": math.log10(pc.max(chances).as_py()) if bound else None,
    }


def _select(findings: pa.Table, selection: Selection) -> pa.Table:
    if selection.recipient is not None:
        findings = findings.filter(pc.field("recipient") == selection.recipient)
        if not len(findings):
            raise CoreMarkError(f"No finding names {selection.recipient!r}. Check the name's spelling.")
        # Such an extract may be shown to that person, who is not to learn who else was given the page.
        others = findings.schema.field("other_holders")
        nobody = pa.nulls(len(findings), others.type)
        findings = findings.set_column(findings.column_names.index(others.name), others, nobody)
    if (pattern := selection.path) is not None:
        paths = pc.unique(findings["path"]).to_pylist()
        # A name such as "scan[1].png" means itself, before it means a pattern.
        wanted = [pattern] if pattern in paths else [path for path in paths if fnmatchcase(path, pattern)]
        if not wanted:
            raise CoreMarkError(f"No suspect's path matches {pattern!r}. Paths are relative to SUSPECTS.")
        findings = findings.filter(pc.field("path").isin(wanted))
    return findings


def _files(findings: pa.Table) -> pa.Table:
    return findings.group_by(_FILE).aggregate([("rank", "min")])


def _count_files(findings: pa.Table) -> dict[str, int]:
    """Count each file under the best result of its pages, and those with any unread page as `failed`."""
    ranks = Counter(_files(findings)["rank_min"].to_pylist())
    failed = len(_files(findings.filter(pc.field("status") == Status.ERROR)))
    counts = {result: ranks[rank] for rank, result in enumerate(_RESULTS)}
    return counts | {"files": ranks.total(), "failed": failed}


def _worth_showing(findings: pa.Table, selection: Selection) -> list[Row]:
    """Return each recipient's strongest finding, then each file's, then others, then recognized pages."""
    traced, most = findings.filter(pc.field("status") == Status.TRACED), selection.exhibits
    seen: Counter[tuple[object, ...]] = Counter()
    turns = []
    for row, group in enumerate(zip(*(traced[name].to_pylist() for name in ("who", *_FILE)), strict=True)):
        seen.update([group[:1], group])
        if seen[group] <= FILE_EXHIBITS or selection.path is not None:
            turns.append((0 if seen[group[:1]] == 1 else seen[group], row))
    rows: list[Row] = traced.take(np.array([row for _, row in sorted(turns)[:most]], int)).to_pylist()
    # The pages of a pooled finding appear in its own exhibit.
    pooled = traced.filter(pc.field("page").is_null() & (pc.field("reader") == Reader.CATALOG))["path"]
    files = pc.unique(pooled)
    recognized = findings.filter((pc.field("status") == Status.RECOGNIZED) & ~pc.field("path").isin(files))
    # A withheld name needs explaining more than a page that proves nothing does.
    recognized = recognized.take(np.argsort(pc.is_null(recognized["strokes_of"]).to_numpy(), kind="stable"))
    return [*rows, *recognized[: most - len(rows)].to_pylist()]


def _named(naming: pa.Table, numbers: dict[str, int]) -> list[Named]:
    files = naming.group_by(["who", "result", *_FILE]).aggregate([])
    counts = Counter(zip(files["who"].to_pylist(), files["result"].to_pylist(), strict=True))
    claims = pc.binary_join_element_wise(naming["who"], naming["result"], " ")
    strongest = np.sort(np.unique(claims.to_numpy(), return_index=True)[1])
    rows = naming.take(strongest[:NAMED_SHOWN]).to_pylist()
    return [Named(row, counts[row["who"], row["result"]], numbers.get(row["finding_id"])) for row in rows]


def _unopened(findings: pa.Table) -> Listing:
    closed = findings.filter(pc.field("unopened")).select(["path", "member", "reason"])
    listing = Listing(("File", "Why, and what to do"))
    listing.extend(((suspect_name(row), row["reason"]) for row in closed.to_pylist()), len(closed))
    return listing


def _all_findings(findings: pa.Table) -> Listing:
    def cells(row: Row) -> tuple[object, ...]:
        name, mark_id, log10_p = row["recipient"], row["mark_id"], row["log10_p"]
        return (
            suspect_name(row),
            row["page"] if row["seconds"] is None else position(row),
            row["result"].replace("_", " "),
            f"mark id {mark_id}" if name is None and mark_id is not None else name,
            f"{row['source']}, page {row['source_page']}" if row["source_page"] else row["source"],
            None if log10_p is None else f"{log10_p:.1f}".replace("-", "−"),
            row["reason"],
        )

    names = ["path", "member", "page", "seconds", "result", "recipient", "mark_id", "log10_p", "reason"]
    batches = findings.select([*names, "source", "source_page"]).to_batches(10_000)
    listing = Listing(("Suspect", "Page", "Result", "Recipient", "Source", "log₁₀ p", "Note"), numeric=(1, 5))
    listing.extend((cells(row) for batch in batches for row in batch.to_pylist()), len(findings))
    return listing
