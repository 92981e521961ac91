"""Tell which of the suspects that showed no page may show one that the catalog has gained since.

A scan keeps the windows that it has looked up for each page that it dismisses. The next scan indexes those,
and searches them for each new page of the catalog. So no suspect is decoded again unless one fits it.

Each set of pages that the results were checked against is a *generation*, and a finding says which one it
was made in.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from coremark_core.matching import PageIndex
from coremark_core.matching.candidates import FRAGMENT_EXTENT
from coremark_core.matching.reference import read_reference, square_pixels
from coremark_core.matching.versions import is_view
from coremark_pipelines.results import Results, schemas
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.tracing.catalogs import Catalogs

# A new page costs about as much for each file of windows as dismissing one suspect does.
MOST_NEW_PAGES = schemas.DISMISSED.part_rows // 2
ID_BYTES = 16
_ONLY_ROW = "latest"


@dataclass(frozen=True)
class Generation:
    """What the results know of the catalogs' pages."""

    number: int = 0
    digest: str = ""  # it changes whenever the pages may have
    oldest: int = 0  # the suspects of earlier generations have not been checked against all later pages
    fitted: Mapping[str, int] = field(default_factory=dict)  # by hash: the last in which a new page fitted

    def has_cleared(self, sha256: str | None, since: int) -> bool:
        """Tell whether no page that came after a generation fits a suspect that was dismissed in it."""
        return since >= max(self.oldest, self.fitted.get(sha256 or "", 0))


def last_generation(results: Results) -> Generation:
    """Return the generation of the last scan into these results."""
    rows = results.table(schemas.GENERATION).read(["number", "digest", "oldest", "fitted", "fitted_in"])
    for row in rows.to_pylist():
        fitted = dict(zip(row["fitted"], row["fitted_in"], strict=True))
        return Generation(row["number"], row["digest"], row["oldest"], fitted)
    return Generation()


def next_generation(
    results: Results, last: Generation, digest: str, catalogs: Catalogs, runner: Runner
) -> Generation:
    """Search the dismissed suspects for the pages that are new since `last`, and record the outcome."""
    table, number = results.table(schemas.GENERATION), last.number + 1
    pages = np.unique(np.concatenate([each.index.page_ids() for each in catalogs.members]))
    files = [file for file in results.table(schemas.DISMISSED).parts() if file.rows != 0]
    known = b"".join(table.read(["page_ids"])["page_ids"].to_pylist()) if files else pages.tobytes()
    gained = (each.tobytes().hex() for each in np.setdiff1d(pages, np.frombuffer(known, pages.dtype)))
    new = [page_id for page_id in gained if not is_view(page_id)]
    now = Generation(number, digest, number)
    if len(new) <= MOST_NEW_PAGES:
        fitted, context = dict(last.fitted), (results, catalogs, new)
        for outcome in runner.run(_search_shard, context, files if new else [], needs=[results.manifest]):
            if isinstance(outcome, Failed):
                break
            fitted |= dict.fromkeys(outcome.result, number)
        else:
            now = Generation(number, digest, last.oldest, fitted)
    row = vars(now) | {"fitted": list(now.fitted), "fitted_in": list(now.fitted.values())}
    table.append([row | {"name": _ONLY_ROW, "page_ids": pages.tobytes()}])
    return now


def _search_shard(context: tuple[Results, Catalogs, Sequence[str]], files: Iterator[TableFile]) -> set[str]:
    """Return the hashes of the suspects, in some files of windows, that any of the new pages fits."""
    results, catalogs, page_ids = context
    fitted = set()
    for file in files:
        rows = results.table(schemas.DISMISSED).read_file(file).to_pylist()
        by_id = {f"{number:x}".rjust(2 * ID_BYTES, "f"): row for number, row in enumerate(rows, 1 << 32)}
        index = PageIndex.of([(name, row["features"]) for name, row in by_id.items()])
        for page_id in page_ids:
            heartbeat()
            for reference in map(read_reference, catalogs.references([page_id]).values()):
                picture = square_pixels(reference.picture, reference.aspect)
                for found in index.search_all(picture, least_extent=FRAGMENT_EXTENT).candidates:
                    if found.extent >= by_id[found.page_id]["least_extent"]:
                        fitted.add(by_id[found.page_id]["suspect_page"].partition("-")[0])
    return fitted
