"""Keep a document's analysed pages for later copies: in memory, and in the catalog for other processes.

What the catalog keeps is only a cache. It is pickled, so it is loaded only if the key has signed it, and only
by the very code that wrote it. A source that has it has been screened with that key.
"""

from __future__ import annotations

import hashlib
import hmac
import pickle
import zlib
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import coremark_core
import coremark_pipelines
from coremark_pipelines.catalog import Place

if TYPE_CHECKING:
    from coremark_pipelines.marking.intake import Source
    from coremark_pipelines.marking.journal import Journal
    from coremark_pipelines.marking.marker import Marker
    from coremark_pipelines.marking.page_marking import AnalysedPage

FOLDER = "analyses"
_SIGNATURE_BYTES = 32
_OBJECT_BYTES = 100  # about what a small Python object takes


class KeptPages:
    """As many of a source's analysed pages as fit in so many bytes. Any others are analysed again."""

    def __init__(self, room: int = 0) -> None:
        self._room, self._pages = room, dict[int, "AnalysedPage"]()
        self._small: dict[
            int, AnalysedPage | None
        ] = {}  # not yet saved; None for a page that needs its pixels
        self.size = 0  # bytes

    def get(self, index: int) -> AnalysedPage | None:
        return self._pages.get(index)

    def add(self, marker: Marker, source: Source, page: AnalysedPage) -> None:
        """Keep a page that has been screened and catalogued, without its pictures if it can do without."""
        if marker.keeps_analyses and page.index not in self._pages:
            small = page.without_pictures()
            if not source.screened:
                self._small[page.index] = small
            self._hold(source, small or page, is_small=small is not None)

    def save(self, marker: Marker, journal: Journal, source: Source) -> None:
        """Have the catalog keep the pages that were added. The journal has all that screening found."""
        if pages := self._small:
            self._small, path = {}, f"{_prefix(marker, source)}{min(pages)}-{max(pages)}"
            content = zlib.compress(pickle.dumps(pages, pickle.HIGHEST_PROTOCOL), 1)
            signature = _signature(marker, path, content)
            # Two writers may differ in a byte, and must not overwrite each other's file.
            journal.add_kept(Place(source.sha256, f"{path}.{signature[:4].hex()}"), signature + content)

    def load(self, marker: Marker, source: Source) -> bool:
        """Take what the catalog keeps of a source, and tell whether that covers all of it."""
        prefix, catalog = _prefix(marker, source), marker.catalog
        files = {each.path.rpartition(".")[0]: each for each in catalog.kept_files(source.sha256)}
        covered: set[int] = set()
        for path in (path for path in files if path.startswith(prefix)):
            signed = catalog.read_kept(files[path])
            signature, content = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
            if hmac.compare_digest(signature, _signature(marker, path, content)):
                pages: dict[int, AnalysedPage | None] = pickle.loads(zlib.decompress(content))
                covered |= pages.keys()
                for page in pages.values():
                    if page and page.index not in self._pages:
                        self._hold(source, page, is_small=True)
        ids = {each.analysis.page_id for page in self._pages.values() for each in (page, *page.layers)}
        if len(covered) == source.document.page_count and marker.catalog.known_pages(ids) == ids:
            return True
        self._pages, self.size = {}, 0  # a page that has been forgotten since must get a new id
        return False

    def _hold(self, source: Source, page: AnalysedPage, *, is_small: bool) -> None:
        if self._room and self.size + (size := _bytes_of(page, set())) <= self._room:
            if is_small:
                source.document.adopt(page.index, page.page)
            self._pages[page.index], self.size = page, self.size + size


@cache
def code_digest() -> str:
    """Return what tells this release's analysis from that of any other."""
    digest = hashlib.sha256()
    for package in (coremark_core, coremark_pipelines):
        for file in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _prefix(marker: Marker, source: Source) -> str:
    """Screening files its rows under the source's name, so the same bytes under another name are new."""
    origin = source.origin
    what = (
        code_digest(),
        origin.root,
        origin.name,
        source.handling,
        source.conversion,
        marker.policy.allow_marked,
    )
    tag = hashlib.sha256(ascii(what).encode()).hexdigest()[:16]
    return f"{FOLDER}/{source.sha256[:2]}/{source.sha256}-{tag}-"


def _signature(marker: Marker, path: str, content: bytes) -> bytes:
    assert marker.key is not None
    return hmac.digest(marker.key.stream("kept analysis", path.encode(), 32), content, "sha256")


def _bytes_of(value: object, seen: set[int]) -> int:
    """Estimate the memory of one of our objects, most of which is in arrays."""
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | bytes):
        return value.nbytes if isinstance(value, np.ndarray) else len(value)
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
    else:
        parts = (
            getattr(value, "__dict__", {}).values() if type(value).__module__.startswith("coremark") else ()
        )
    return _OBJECT_BYTES + sum(_bytes_of(each, seen) for each in parts)
