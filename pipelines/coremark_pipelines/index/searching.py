"""The index as a scan uses it: every catalogued page, whatever state a job left the index in."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import pyarrow.compute as pc

from coremark_core import matching  # its names load late, so an idle `embed` starts without numba
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index.building import (
    DESCRIBED_PAGES,
    Build,
    CatalogChanged,
    build_segments,
    digest,
    features_of,
    fit_in_memory,
    missing_builds,
)
from coremark_pipelines.index.segment_list import DamagedIndex, IndexManifest
from coremark_pipelines.index.tiers import merge_tiers
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from coremark_core.arrays import Grey, Ints
    from coremark_core.matching import Candidate, PageIndex, Query, SearchResult
    from coremark_core.matching.index import Selection

ATTEMPTS = 3  # at listing a catalog that another job is adding to
SLOW_PAGES = 1_000  # a scan that must index more says how to do that once and for all

_Value = TypeVar("_Value")
_log = logging.getLogger(__name__)


class Index:
    """The segments of a catalog, and of any pages that its own index lacks. It can be sent to workers."""

    def __init__(
        self,
        manifests: Sequence[IndexManifest],
        named: Index | None = None,
        held: Sequence[tuple[str, bytes]] = (),
    ) -> None:
        """`held` has the id and the features of each page that is in none of the segments."""
        self._manifests = [IndexManifest(each.folder, each.segments) for each in manifests]
        self._named, self._held = named, held
        self._opened: PageIndex | None = None

    def __reduce__(self) -> tuple[type[Index], tuple[object, ...]]:
        return Index, (self._manifests, self._named, self._held)

    def search(self, query: Query) -> list[Candidate]:
        """Return the likeliest pages for a suspect, the best first. If sources were named, only theirs."""
        if self._named is not None:
            return self._named._ask(lambda index: index.search(query, thorough=True))
        return self._ask(lambda index: index.search(query))

    def search_all(self, picture: Grey, select: Selection | None = None) -> SearchResult:
        """Return every catalogued page that may show a line or more of a clean picture."""
        return self._ask(lambda index: index.search_all(picture, select))

    def page_ids(self) -> Ints:
        """Return the id of every page and view, each as 16 bytes."""
        return self._ask(lambda index: index.page_ids())

    def _ask(self, question: Callable[[PageIndex], _Value]) -> _Value:
        from coremark_pipelines.index.ranges import RangeReader

        while True:
            manifests = self._manifests
            if (index := self._opened) is None:
                folders = {segment: each.folder for each in manifests for segment in each.segments}
                index = self._opened = matching.PageIndex(list(folders), RangeReader(folders), self._held)
            try:
                return question(index)
            except FileNotFoundError as error:  # another job merged segments; the new ones have their pages
                current = IndexManifest.read(manifests[0].folder)
                if current.segments == manifests[0].segments or not current.caught_up:
                    raise DamagedIndex(current.folder, f"{error.filename or error} is missing") from None
                self._manifests, self._opened = [current, *manifests[1:]], None
            except matching.FormatError as error:
                raise DamagedIndex(manifests[0].folder, error) from None


def complete_index(
    catalog: CatalogSnapshot, spare: Location, runner: Runner, sources: Sequence[str] = ()
) -> Index:
    """Return an index of every catalogued page, without writing to the catalog.

    Its own index lacks the latest pages of other writers and of a killed `embed`, or all pages if it was
    deleted or is of an earlier version. A few are held in memory, and more are indexed in the folder `spare`.
    With `sources`, suspects are searched for only among the pages of those documents or folders.
    """
    named = _index_of(catalog, _pages_of(catalog, sources), spare, runner) if sources else None
    for _ in range(ATTEMPTS):
        with suppress(CatalogChanged, FileNotFoundError):
            files = catalog.features.listing()  # before the manifest, which is written before they change
            own = IndexManifest.of(catalog)
            if fit_in_memory(builds := missing_builds(catalog, files, own)):
                held = {
                    page_id: blob for each in builds for page_id, blob in features_of(catalog, each).items()
                }
                return Index([own], named, sorted(held.items()))
            extra = IndexManifest.read(spare / "unindexed")
            builds = missing_builds(catalog, files, own, extra.done)
            if (pages := sum(build.pages for build in builds)) > SLOW_PAGES:
                _log.warning(
                    "The catalog's index lacks %s pages, which are indexed for this scan alone. "
                    "`coremark check --repair` or the next `coremark embed` adds them for good.",
                    f"{pages:,}",
                )
            return Index([own, _built(catalog, extra, builds, runner)], named)
    raise CatalogChanged


def _built(
    catalog: CatalogSnapshot, manifest: IndexManifest, builds: list[Build], runner: Runner
) -> IndexManifest:
    if builds:
        build_segments(catalog, manifest, builds, runner)
        merge_tiers(manifest, runner)
        manifest.write()
        manifest.sweep()
    return manifest


def _index_of(catalog: CatalogSnapshot, page_ids: list[str], spare: Location, runner: Runner) -> Index:
    manifest = IndexManifest.read(spare / f"named-{digest(page_ids)}")
    groups = (
        tuple(page_ids[first : first + DESCRIBED_PAGES]) for first in range(0, len(page_ids), DESCRIBED_PAGES)
    )
    builds = [
        Build(group[:1], len(group), page_ids=group) for group in groups if group[0] not in manifest.done
    ]
    return Index([_built(catalog, manifest, builds, runner)])


def _pages_of(catalog: CatalogSnapshot, sources: Sequence[str]) -> list[str]:
    """Return the pages of these documents or folders, in every version that was issued."""
    names = [source.replace("\\", "/").removeprefix("./").rstrip("/") for source in sources]
    chosen = pc.field("source").isin([*names, *sources])
    for name in names:
        chosen |= pc.starts_with(pc.field("source"), f"{name}/")
    tables = (
        each.reader().select(None, ["source", "page_id"], chosen) for each in (catalog.pages, catalog.issued)
    )
    rows = {
        (row["source"], row["page_id"]) for table in tables for row in table.to_pylist() if row["page_id"]
    }
    for source, name in zip(sources, names, strict=True):
        if not any(found in (name, source) or found.startswith(f"{name}/") for found, _ in rows):
            raise CoreMarkError(
                f"The catalog has no pages of a document or folder named {source!r}. Give --source the path "
                "that the document had inside the folder that was marked, as in the catalog's `pages` table."
            )
    return sorted({page_id for _, page_id in rows})
