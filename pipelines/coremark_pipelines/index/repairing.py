"""Verify the index against the catalog's features, repair it, and remove pages from both."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_core import matching  # its names load late, so an idle `embed` starts without numba
from coremark_core.arrays import Ints
from coremark_core.matching.versions import Segment
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import StorageError
from coremark_pipelines.index.building import DESCRIBED_PAGES, described_again, grow_index
from coremark_pipelines.index.segment_list import FOLDER, MANIFEST, DamagedIndex, IndexManifest
from coremark_pipelines.index.tiers import check_file, rewrite, run_calls
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import remove_rows
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import TableFile

PAGE_ENTRIES = 1_000  # about what a page has, for judging the size of a piece of work
_NO_IDS = np.zeros(0, "V16")


def verify_index(catalog: Catalog, runner: Runner) -> list[str]:
    """Return a sentence for each fault in the index or in the pages' features. Nothing is changed.

    An index that is deleted, of an earlier version or behind a killed job is no fault: scans make up for it.
    """
    faults, damaged = _verify(catalog, runner)
    if damaged:
        faults.append(f"The features of {_pages(len(damaged))} are damaged, such as {damaged[0]}.")
    return faults


def repair_index(catalog: Catalog, runner: Runner, page_ids: Iterable[str] = ()) -> None:
    """Bring the index up to date, and build it again if it has a fault. The caller holds the lock.

    The features of `page_ids`, and any that are damaged, are made again from the pages' references.
    """
    faults, damaged = _verify(catalog, runner)
    again = sorted({*page_ids, *damaged})
    if faults or again:
        (catalog.folder / FOLDER / MANIFEST).remove()
    if damaged:
        remove_rows(catalog.features, partial(_among, damaged), runner, ["page_id"])
    groups = [again[first : first + DESCRIBED_PAGES] for first in range(0, len(again), DESCRIBED_PAGES)]
    calls = [partial(_store_features, catalog, group) for group in groups]
    run_calls(calls, 25 * PAGE_ENTRIES * len(again), runner, "describe pages again")
    grow_index(catalog, runner)


def remove_pages(catalog: Catalog, page_ids: Collection[str], runner: Runner) -> None:
    """Remove pages from the features and from the index, so that no file holds anything of them.

    The caller holds the lock, and calls this again after a kill. A page's entries lie all over its segment,
    so each segment that has one of the pages is written again whole.
    """
    if not page_ids:
        return
    manifest = IndexManifest.of(catalog)
    if manifest.caught_up:
        grow_index(catalog, runner)  # removing rows compacts the table, which only indexed files may undergo
    else:
        (manifest.folder / MANIFEST).remove()
    remove_rows(catalog.features, partial(_among, sorted(page_ids)), runner, ["page_id"])
    manifest, unwanted = IndexManifest.of(catalog), _as_array(page_ids)
    dropped = {
        each: np.flatnonzero(np.isin(_ids(manifest.folder, each), unwanted)).tolist()
        for each in manifest.segments
    }
    if affected := [[each] for each, rows in dropped.items() if rows]:
        rewrite(manifest, affected, runner, dropped)
        manifest.write()
    manifest.sweep()
    grow_index(catalog, runner)


def _verify(catalog: Catalog, runner: Runner) -> tuple[list[str], list[str]]:
    """Return the faults of the index, and the pages whose features are damaged."""
    files = catalog.features.listing()
    size = sum(file.size for file in files) // 16
    read = run_calls(
        [partial(_check_features, catalog, file) for file in files], size, runner, "check the features"
    )
    damaged = sorted(page_id for each in read if each for page_id in each[1])
    try:
        manifest = IndexManifest.of(catalog)
    except DamagedIndex as error:
        return [error.fault], damaged
    checks = [
        partial(check_file, manifest.folder / name) for each in manifest.segments for name in each.files
    ]
    faults = [
        DamagedIndex(*each).fault for each in run_calls(checks, size, runner, "check the index") if each
    ]
    if faults or None in read:
        return faults, damaged
    indexed = np.concatenate([_NO_IDS, *(_ids(manifest.folder, each) for each in manifest.segments)])
    known = [(file, each[0]) for file, each in zip(files, read, strict=True) if each]
    due = [
        ids for file, ids in known if file.name in manifest.done or (manifest.caught_up and not file.is_new)
    ]
    if len(lacking := np.setdiff1d(np.concatenate([_NO_IDS, *due]), indexed)):
        faults.append(
            f"The index lacks {_pages(len(lacking))} of the catalog, such as {bytes(lacking[0]).hex()}."
        )
    if len(strange := np.setdiff1d(indexed, np.concatenate([_NO_IDS, *(ids for _, ids in known)]))):
        faults.append(
            f"The index holds {_pages(len(strange))} without features, such as {bytes(strange[0]).hex()}."
        )
    return faults, damaged


def _check_features(catalog: Catalog, file: TableFile) -> tuple[Ints, list[str]] | None:
    """Return a file's pages, and those whose features are damaged. The table's own check reports the rest."""
    try:
        rows = catalog.features.read_file(file)
    except StorageError:
        return None
    page_ids, blobs = rows["page_id"].to_pylist(), rows["features"].to_pylist()
    return _as_array(page_ids), [
        each for each, blob in zip(page_ids, blobs, strict=True) if not matching.sound(blob)
    ]


def _store_features(catalog: Catalog, page_ids: list[str]) -> None:
    catalog.features.append(
        [{"page_id": each, "features": blob} for each, blob in described_again(catalog, page_ids)]
    )


def _ids(folder: Location, segment: Segment) -> Ints:
    try:
        return matching.read_page_ids((folder / segment.pages_file).read())
    except (FileNotFoundError, matching.FormatError) as error:
        raise DamagedIndex(folder / segment.pages_file, error) from None


def _as_array(page_ids: Iterable[str]) -> Ints:
    return np.frombuffer(bytes.fromhex("".join(page_ids)), _NO_IDS.dtype)


def _among(page_ids: list[str], rows: pa.Table) -> pa.ChunkedArray:
    return pc.is_in(rows["page_id"], pa.array(page_ids, pa.string()))


def _pages(count: int) -> str:
    return f"{count:,} page" + "s" * (count != 1)
