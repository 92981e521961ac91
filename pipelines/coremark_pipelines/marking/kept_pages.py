"""Keep a document's analysed pages for later copies: in memory, and in the catalog for other processes.

What the catalog keeps is only a cache. It is pickled, so it is loaded only if the key has signed it, and only
by the very code that wrote it. A source that has it has been screened with that key.
"""

from __future__ import annotations

import hashlib
import hmac
import pickle
import zlib

import numpy as np

from coremark_pipelines.catalog import Place
from coremark_pipelines.documents import Document
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import Marker, code_digest
from coremark_pipelines.marking.page_marking import AnalysedPage
from coremark_pipelines.storage.threads import streaming

FOLDER = "analyses"
_SIGNATURE_BYTES = 32
_OBJECT_BYTES = 100  # about what a small Python object takes


class KeptPages:
    """As many of a source's analysed pages as fit in `room` bytes. Any others are analysed again."""

    def __init__(self, marker: Marker, document: Document, sha256: str, screened_as: object) -> None:
        """`screened_as` is all else that the analysis and the screening of these bytes depend on."""
        self._marker, self._document, self._sha256, self._screened_as = marker, document, sha256, screened_as
        self._pages: dict[int, AnalysedPage] = {}
        self._unsaved: dict[int, AnalysedPage | None] = {}  # None for a page that needs its pixels
        self.room = self.size = 0

    def get(self, index: int) -> AnalysedPage | None:
        return self._pages.get(index)

    def add(self, page: AnalysedPage, *, just_screened: bool) -> None:
        """Keep a page that has been screened and catalogued, without its pictures if it can do without."""
        if self._marker.keeps_analyses and page.index not in self._pages:
            small = page.without_pictures()
            if just_screened:
                self._unsaved[page.index] = small
            self._hold(small or page, is_small=small is not None)

    def save(self, journal: Journal) -> None:
        """Have the catalog keep the pages that were added. The journal has all that screening found."""
        if pages := self._unsaved:
            self._unsaved, path = {}, f"{self._prefix()}{min(pages)}-{max(pages)}"
            content = zlib.compress(pickle.dumps(pages, pickle.HIGHEST_PROTOCOL), 1)
            signature = self._signature(path, content)
            # Two writers may differ in a byte, and must not overwrite each other's file.
            journal.add_kept(Place(self._sha256, f"{path}.{signature[:4].hex()}"), signature + content)

    def load(self) -> bool:
        """Take what the catalog keeps of the source, and tell whether that covers all of it."""
        prefix, catalog = self._prefix(), self._marker.catalog
        files = {each.path.rpartition(".")[0]: each for each in catalog.kept_files(self._sha256)}
        paths, covered = [path for path in files if path.startswith(prefix)], set[int]()
        for path, signed in zip(
            paths, streaming(catalog.read_kept, map(files.__getitem__, paths)), strict=True
        ):
            signature, content = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
            if hmac.compare_digest(signature, self._signature(path, content)):
                pages: dict[int, AnalysedPage | None] = pickle.loads(zlib.decompress(content))
                covered |= pages.keys()
                for page in pages.values():
                    if page and page.index not in self._pages:
                        self._hold(page, is_small=True)
        ids = {each.analysis.page_id for page in self._pages.values() for each in (page, *page.layers)}
        if len(covered) == self._document.page_count and catalog.known_pages(ids) == ids:
            self._marker.known_pages.add(ids)
            return True
        self._pages, self.size = {}, 0  # a page that has been forgotten since must get a new id
        return False

    def _hold(self, page: AnalysedPage, *, is_small: bool) -> None:
        if self.room and self.size + (size := _bytes_of(page, set()) + page.page.cache_bytes) <= self.room:
            if is_small:
                self._document.adopt(page.index, page.page)
            self._pages[page.index], self.size = page, self.size + size

    def _prefix(self) -> str:
        tag = hashlib.sha256(ascii((code_digest(), self._screened_as)).encode()).hexdigest()[:16]
        return f"{FOLDER}/{self._sha256[:2]}/{self._sha256}-{tag}-"

    def _signature(self, path: str, content: bytes) -> bytes:
        assert self._marker.key is not None
        return hmac.digest(self._marker.key.stream("kept analysis", path.encode(), 32), content, "sha256")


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
