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
from coremark.reports.options import Selection
from coremark.reports.rendering import Listing, position, render, suspect_name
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
    order = ["rank", "log10_p", *_FILE, "member", "finding_id"]
    findings = _select(everything, selection).sort_by([(name, "ascending") for name in order])
    shown = _worth_showing(findings, selection)
    exhibits = Exhibits(results, everything)
    numbers = {row["finding_id"]: number for number, row in reversed(list(enumerate(shown, 1)))}
    traced = findings.filter(pc.field("status") == Status.TRACED)
    listing = Listing(("Suspect", "Page", "Result", "Recipient", "Source", "log₁₀ p", "Note"), numeric=(1, 5))
    listing.extend(_listed(findings), len(findings))
    # Whatever is selected, every suspect that was scanned was a chance to name someone wrongly.
    examined = everything.filter((pc.field("rank") < len(_TESTED)) | pc.field("damaged"))
    tested = examined.group_by([*_FILE, "member"]).aggregate([("max_p", "max")])
    closed = findings.filter(pc.field("unopened")).select(["path", "member", "reason"])
    unopened = Listing(("File", "Why, and what to do"))
    unopened.extend(((suspect_name(row), row["reason"]) for row in closed.to_pylist()), len(closed))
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
        unopened=unopened,
        withheld=len(findings) - findings["strokes_of"].null_count,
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
    return findings.group_by(_FILE).aggregate([("rank", "min")])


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
    # A withheld name needs explaining more than a page that proves nothing does.
    recognized = recognized.take(np.argsort(pc.is_null(recognized["strokes_of"]).to_numpy(), kind="stable"))
    return [*rows, *recognized[: most - len(rows)].to_pylist()]


def _named(traced: pa.Table, numbers: dict[str, int]) -> list[Named]:
    files = Counter(traced.group_by(["who", *_FILE]).aggregate([])["who"].to_pylist())
    strongest = np.sort(np.unique(traced["who"].to_numpy(), return_index=True)[1])
    rows = traced.take(strongest[:NAMED_SHOWN]).to_pylist()
    return [Named(row, files[row["who"]], numbers.get(row["finding_id"])) for row in rows]


def _listed(findings: pa.Table) -> Iterator[tuple[object, ...]]:
    names = ["path", "member", "page", "seconds", "status", "recipient", "mark_id", "log10_p", "reason"]
    for batch in findings.select([*names, "source", "source_page"]).to_batches(10_000):
        for row in batch.to_pylist():
            name, mark_id, log10_p = row["recipient"], row["mark_id"], row["log10_p"]
            yield (
                suspect_name(row),
                row["page"] if row["seconds"] is None else position(row),
                row["status"].replace("_", " "),
                f"mark id {mark_id}" if name is None and mark_id is not None else name,
                f"{row['source']}, page {row['source_page']}" if row["source_page"] else row["source"],
                None if log10_p is None else f"{log10_p:.1f}".replace("-", "−"),
                row["reason"],
            )
