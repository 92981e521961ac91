"""The report on a scan's results."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark.reports.exhibits import Exhibits
from coremark.reports.listing import Listing
from coremark.reports.options import Selection
from coremark.reports.rendering import render
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.results import Reader, Results, Status
from coremark_pipelines.storage.manifest import read_manifest
from coremark_pipelines.storage.tables import NEW, Row

NAMED_SHOWN = 50  # recipients in the verdict; the list of findings has them all
FILE_EXHIBITS = 3  # for one file and recipient, unless it is asked for by path: a whole book may have leaked

_FILE = ["path", "suspect_root"]
_STATUSES = pa.array([str(status) for status in Status])
_TESTED = (Status.TRACED, Status.RECOGNIZED, Status.NOT_FOUND)


@dataclass(frozen=True)
class Named:
    """Someone whom files were traced to."""

    best: Row  # their strongest finding
    files: int
    exhibit: int | None  # that finding's number


def results_report(results: Results, selection: Selection) -> str:
    """Return the report as HTML."""
    everything = results.findings.read()
    everything = everything.append_column("rank", pc.index_in(everything["status"], _STATUSES))
    # One folder can hold scans of several catalogs, in which one number is two people.
    parts = everything["mark_id"].cast(pa.string()), everything["recipient"].fill_null("")
    everything = everything.append_column("who", pc.binary_join_element_wise(*parts, " "))
    order = ["rank", "log10_p", *_FILE, "finding_id"]
    findings = _select(everything, selection).sort_by([(name, "ascending") for name in order])
    shown = _worth_showing(findings, selection)
    exhibits = Exhibits(results, everything)
    numbers = {row["finding_id"]: number for number, row in enumerate(shown, 1)}
    traced = findings.filter(pc.field("status") == Status.TRACED)
    listing = Listing(("Suspect", "Page", "Result", "Recipient", "Source", "log₁₀ p", "Note"), numeric=(1, 5))
    listing.extend(_listed(findings), len(findings))
    # Whatever is selected, every file that was scanned was a chance to name someone wrongly.
    files = _files(everything)
    tested = files.filter(pc.less(files["rank_min"], len(_TESTED)))
    bound = min(1.0, pc.sum(tested["max_p_max"]).as_py() or 0.0)
    return render(
        "results.html",
        folder=str(results.folder),
        key_id=(read_manifest(results.folder) or {}).get("key_id"),
        selection=selection,
        unfinished=bool(results.findings.files(NEW)),
        counts=_count_files(findings),
        tested=len(tested),
        log10_bound=math.log10(bound) if bound else None,
        log10_max_p=math.log10(pc.max(tested["max_p_max"]).as_py()) if bound else None,
        scanned=pc.min_max(findings["time"]).as_py(),
        roots=pc.unique(findings["suspect_root"]).to_pylist(),
        catalogs=pc.unique(findings["catalog"]).drop_null().to_pylist(),
        named=_named(traced, numbers),
        named_count=len(pc.unique(traced["who"])),
        not_shown=len(traced) - sum(row["status"] == Status.TRACED for row in shown),
        exhibits=[exhibits.of(row) for row in shown],
        listing=listing,
    )


def _select(findings: pa.Table, selection: Selection) -> pa.Table:
    if selection.recipient is not None:
        findings = findings.filter(pc.field("recipient") == selection.recipient)
        if not len(findings):
            raise CoreMarkError(f"No finding names {selection.recipient!r}. Check the name's spelling.")
    if (pattern := selection.path) is not None:
        paths = pc.unique(findings["path"]).to_pylist()
        # A name such as "scan[1].png" means itself, before it means a pattern.
        wanted = [pattern] if pattern in paths else [path for path in paths if fnmatchcase(path, pattern)]
        if not wanted:
            raise CoreMarkError(f"No suspect's path matches {pattern!r}. Paths are relative to SUSPECTS.")
        findings = findings.filter(pc.field("path").isin(wanted))
    return findings


def _files(findings: pa.Table) -> pa.Table:
    return findings.group_by(_FILE).aggregate([("rank", "min"), ("max_p", "max")])


def _count_files(findings: pa.Table) -> dict[str, int]:
    """Count each file under the best status of its pages, and those with any unread page as `failed`."""
    ranks = Counter(_files(findings)["rank_min"].to_pylist())
    failed = len(_files(findings.filter(pc.field("status") == Status.ERROR)))
    counts = {str(status): ranks[rank] for rank, status in enumerate(Status)}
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
    return [*rows, *recognized[: most - len(rows)].to_pylist()]


def _named(traced: pa.Table, numbers: dict[str, int]) -> list[Named]:
    files = Counter(traced.group_by(["who", *_FILE]).aggregate([])["who"].to_pylist())
    strongest = np.sort(np.unique(traced["who"].to_numpy(), return_index=True)[1])
    rows = traced.take(strongest[:NAMED_SHOWN]).to_pylist()
    return [Named(row, files[row["who"]], numbers.get(row["finding_id"])) for row in rows]


def _listed(findings: pa.Table) -> Iterator[tuple[object, ...]]:
    names = ("path", "page", "status", "recipient", "mark_id", "source", "source_page", "log10_p", "reason")
    for batch in findings.select(names).to_batches(10_000):
        columns = (column.to_pylist() for column in batch.columns)
        for path, page, status, name, mark_id, source, source_page, log10_p, reason in zip(
            *columns, strict=True
        ):
            yield (
                path,
                page,
                status.replace("_", " "),
                f"mark id {mark_id}" if name is None and mark_id is not None else name,
                f"{source}, page {source_page}" if source_page else source,
                None if log10_p is None else f"{log10_p:.1f}".replace("-", "−"),
                reason,
            )
