"""Build one index shard for each part of the catalog's features.

A part never changes, so a shard's name says what it holds, and no manifest can fall out of step.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from coremark_core import matching  # its names load late, so an idle `embed` starts without numba
from coremark_core.matching import INDEX_VERSION, SHARD_PAGES
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index.searching import Index, catalog_changed
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import PART, footer

FOLDER = "index"
DRIVER_PAGES = 100  # up to here, building takes less time than asking a worker to


@dataclass(frozen=True)
class _Build:
    """Files of the features table, and the shard that they become."""

    files: tuple[str, ...]
    shard: Location


def grow_index(catalog: Catalog, runner: Runner) -> None:
    """Bring the catalog's index up to date. The caller holds the lock."""
    compact(catalog.features)
    folder = catalog.folder / FOLDER
    wanted = {_shard_name(name): name for name in catalog.features.files(PART)}
    present = set(folder.names())
    missing = [part for name, part in wanted.items() if name not in present and _pages(catalog, part)]
    _build(catalog, [_Build((part,), folder / _shard_name(part)) for part in missing], runner)
    for name in present - wanted.keys():
        (folder / name).remove()


def index_state(catalog: Catalog) -> str:
    """Return a digest that changes whenever the set of pages that a search can find does."""
    return _digest(tuple(catalog.features.files()))


def complete_index(catalog: Catalog, spare: Location, runner: Runner, sources: Sequence[str] = ()) -> Index:
    """Return an index of every catalogued page, without writing to the catalog.

    Pages that a killed or running `embed` has not indexed get shards in the folder `spare`.
    """
    folder = catalog.folder / FOLDER
    files, present = catalog.features.files(), set(folder.names())
    shards = [folder / _shard_name(name) for name in files if _shard_name(name) in present]
    groups = _fill_shards(catalog, [name for name in files if _shard_name(name) not in present])
    extra = [_Build(group, spare / _shard_name(_digest(group))) for group in groups]
    _build(catalog, [build for build in extra if not build.shard.exists()], runner)
    return Index([*shards, *(build.shard for build in extra)])


def _shard_name(part: str) -> str:
    return f"{part.removesuffix('.parquet')}.v{INDEX_VERSION}.bin"


def _digest(files: tuple[str, ...]) -> str:
    return hashlib.blake2b("/".join(files).encode(), digest_size=12).hexdigest()


def _pages(catalog: Catalog, name: str) -> int:
    try:
        return int(footer(catalog.features, name)[0].num_rows)
    except FileNotFoundError:
        raise catalog_changed() from None


def _fill_shards(catalog: Catalog, files: list[str]) -> Iterator[tuple[str, ...]]:
    group: list[str] = []
    filled = 0
    for name in files:
        pages = _pages(catalog, name)
        if group and filled + pages > SHARD_PAGES:
            yield tuple(group)
            group, filled = [], 0
        if pages:
            group.append(name)
            filled += pages
    if group:
        yield tuple(group)


def _build(catalog: Catalog, builds: list[_Build], runner: Runner) -> None:
    if len(builds) == 1 and sum(_pages(catalog, name) for name in builds[0].files) <= DRIVER_PAGES:
        _build_shards(catalog, iter(builds))
        return
    for outcome in runner.run(_build_shards, catalog, builds, needs=[catalog.manifest], secret=False):
        if isinstance(outcome, Failed):  # going on would report this shard's pages as not ours
            raise CoreMarkError(f"Cannot build the index shard {outcome.item.shard}: {outcome.reason}.")


def _build_shards(catalog: Catalog, builds: Iterator[_Build]) -> None:
    for build in builds:
        features: dict[str, bytes] = {}
        try:
            for name in build.files:
                rows = catalog.features.read_file(name)
                features.update(zip(rows["page_id"].to_pylist(), rows["features"].to_pylist(), strict=True))
            shard = matching.build_shard(sorted(features.items()))
        except FileNotFoundError:
            raise catalog_changed() from None
        except matching.FormatError as error:
            raise CoreMarkError(f"Cannot use the features in {catalog.features.folder}: {error}") from None
        build.shard.write(shard, durable=True)
