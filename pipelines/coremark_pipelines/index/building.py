"""Turn the pages that the index lacks into segments, on the workers."""

from __future__ import annotations

import hashlib
import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from coremark_core import matching  # its names load late, so an idle `embed` starts without numba
from coremark_core.matching.versions import INDEX_VERSION, Segment
from coremark_pipelines.catalog import Catalog, CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index.segment_list import IndexManifest
from coremark_pipelines.index.tiers import merge_tiers
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.compaction import compact_only
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import TableFile, new_id
from coremark_pipelines.storage.threads import concurrently, streaming

SEGMENT_PAGES = 2_000  # that one task indexes from their features
DESCRIBED_PAGES = 250  # that one task describes from their references, which takes far longer
DRIVER_PAGES = 500  # up to here, indexing features takes less time than asking a worker to
HELD_PAGES = 64  # up to here, a search keeps the features that the index lacks in memory: about 2 MB
SAVE_SECONDS = 5.0  # between writes of the manifest: a kill loses no more finished work than this

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Build:
    """Pages that become one segment: those in some files of features, or some that are described anew."""

    labels: tuple[str, ...]  # what the manifest records as done
    pages: int
    files: tuple[str, ...] = ()
    first: int | None = None  # the one file is outdated: describe its pages from this one on
    page_ids: tuple[str, ...] = ()
    name: str = field(default_factory=new_id)


def grow_index(catalog: Catalog, runner: Runner, *, lazily: bool = False) -> None:
    """Index the catalog's new pages and compact its features, unless another job holds the lease.

    If `lazily`, nothing is written for so few pages that `complete_index` can hold them in memory.
    """
    files, manifest = catalog.features.listing(), IndexManifest.of(catalog)
    if _is_complete(manifest, files) or (lazily and fit_in_memory(missing_builds(catalog, files, manifest))):
        return
    if catalog.is_maintaining:
        _grow(catalog, files, manifest, runner)
        return
    with catalog.maintaining(runner, wait=False) as held:
        if held:  # another job may have grown it just now
            _grow(catalog, catalog.features.parts(), IndexManifest.of(catalog), runner)


def fit_in_memory(builds: Sequence[Build]) -> bool:
    """Tell whether these builds have so few pages, with features at hand, that a search needs no files."""
    return sum(each.pages for each in builds) <= HELD_PAGES and all(each.first is None for each in builds)


def _is_complete(manifest: IndexManifest, files: Sequence[TableFile]) -> bool:
    return manifest.caught_up and not manifest.done and not any(file.is_new for file in files)


def _grow(catalog: Catalog, files: list[TableFile], manifest: IndexManifest, runner: Runner) -> None:
    build_segments(catalog, manifest, missing_builds(catalog, files, manifest), runner)
    merge_tiers(manifest, runner)
    manifest.caught_up, manifest.revision = True, catalog.log.next_revision()
    manifest.write()
    manifest.sweep()
    compact_only(catalog.features, [file.name for file in files], runner, index=manifest.revision)
    manifest.done.clear()
    manifest.write()


def index_state(catalog: CatalogSnapshot) -> str:
    """Return a digest that changes whenever the set of pages that a search can find does."""
    return digest([str(INDEX_VERSION), *catalog.features.files()])


def digest(names: Iterable[str]) -> str:
    """Return a short name that stands for these names."""
    return hashlib.blake2b("/".join(names).encode(), digest_size=12).hexdigest()


def missing_builds(
    catalog: CatalogSnapshot,
    files: Sequence[TableFile],
    manifest: IndexManifest,
    also_done: Iterable[str] = (),
) -> list[Build]:
    """Return builds for the files of features that an index lacks."""
    done = manifest.done.union(also_done)
    files = [file for file in files if (file.is_new or not manifest.caught_up) and file.name not in done]
    outdated = [file for file in files if not file.states_rows]  # version 0.1.0 wrote them
    builds = []
    counts = concurrently(lambda file: len(catalog.features.keys(file)), outdated)
    for file, count in zip(outdated, counts, strict=True):
        for first in range(0, count, DESCRIBED_PAGES):
            if (label := f"{file.name}@{first}") not in done:
                builds.append(Build((label,), min(count - first, DESCRIBED_PAGES), (file.name,), first))
    groups: list[list[TableFile]] = []
    filled = SEGMENT_PAGES
    for file in files:
        if file.rows and file.states_rows:
            if filled + file.rows > SEGMENT_PAGES:
                groups.append([])
                filled = 0
            groups[-1].append(file)
            filled += file.rows
    for group in groups:
        names = tuple(file.name for file in group)
        builds.append(Build(names, sum(file.rows or 0 for file in group), names))
    return builds


def build_segments(
    catalog: CatalogSnapshot, manifest: IndexManifest, builds: list[Build], runner: Runner
) -> None:
    """Add a segment to the manifest for each build. The caller writes the manifest when it is ready."""
    total, finished, saved = sum(build.pages for build in builds), 0, time.monotonic()
    for build, segment in _run(catalog, manifest.folder, builds, runner):
        manifest.segments.append(segment)
        manifest.done.update(build.labels)
        finished += build.pages
        runner.progress.stage("Indexing", finished, total)
        if time.monotonic() - saved > SAVE_SECONDS:
            manifest.write()
            saved = time.monotonic()
    if builds:
        _log.info("Indexed %d pages in %s", total, manifest.folder)


def described_again(catalog: CatalogSnapshot, page_ids: Iterable[str]) -> Iterator[tuple[str, bytes]]:
    """Yield each page's id with features that are made from its reference."""

    def fetch(page_id: str) -> tuple[str, bytes | None]:
        with suppress(FileNotFoundError):
            return page_id, catalog.read_kept(catalog.reference_place(page_id))
        return page_id, None

    for page_id, reference in streaming(fetch, page_ids):
        heartbeat()
        file = catalog.reference_file(page_id)
        if reference is None:
            catalog.refuse_if_issued(page_id)
        try:
            yield page_id, matching.features_from(reference)
        except matching.FormatError as error:
            raise CoreMarkError(f"Cannot use the catalog's reference {file}: {error}") from None


def _run(
    catalog: CatalogSnapshot, folder: Location, builds: list[Build], runner: Runner
) -> Iterator[tuple[Build, Segment]]:
    weights = (each.pages * (1 if each.files and each.first is None else 25) for each in builds)
    if sum(weights) <= DRIVER_PAGES:
        yield from _build_all((catalog, folder), iter(builds))
        return
    runner.progress.stage("Indexing", 0, sum(build.pages for build in builds))
    for outcome in runner.run(_build_all, (catalog, folder), builds, needs=[catalog.manifest], secret=False):
        if isinstance(outcome, Failed):  # going on would report these pages as not ours
            raise CoreMarkError(f"Cannot build the index in {folder}: {outcome.reason}.")
        yield from outcome.result


def _build_all(
    context: tuple[CatalogSnapshot, Location], builds: Iterator[Build]
) -> list[tuple[Build, Segment]]:
    catalog, folder = context
    built = []
    for build in builds:
        try:
            pages = features_of(catalog, build)
        except FileNotFoundError:
            raise CatalogChanged from None
        segment, files = matching.build_segment(build.name, sorted(pages.items()))
        concurrently(lambda file: (folder / file[0]).write(file[1], durable=True), files.items())
        built.append((build, segment))
    return built


def features_of(catalog: CatalogSnapshot, build: Build) -> dict[str, bytes]:
    """Return the features of a build's pages, by page id. Any that cannot be used are made again."""
    if build.first is not None:
        page_ids = catalog.features.keys(build.files[0])[build.first : build.first + DESCRIBED_PAGES]
        return dict(described_again(catalog, page_ids))
    pages: dict[str, bytes] = {}
    for rows in streaming(catalog.features.read_file, build.files):
        pages.update(zip(rows["page_id"].to_pylist(), rows["features"].to_pylist(), strict=True))
    unusable = [page_id for page_id, blob in pages.items() if not matching.usable(blob)]
    return pages | dict(described_again(catalog, [*unusable, *build.page_ids]))


class CatalogChanged(CoreMarkError):
    """A file of features was compacted after it was listed."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "Another job keeps adding to the catalog. Run the same command again when it has ended."
        )
