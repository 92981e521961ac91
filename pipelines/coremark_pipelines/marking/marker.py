"""What marking needs to know, and the records that its stages hand on. It loads no codec and no kernel."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import coremark_core
import coremark_pipelines
from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog, Receipt
from coremark_pipelines.catalog.schemas import FIRST_PAGE, CopyStatus
from coremark_pipelines.marking.settings import HeldMarkings, Marking, Policy
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.worker import awaited
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import table_time
from coremark_pipelines.storage.threads import in_background
from coremark_pipelines.tracing.unsearched import Doubts

if TYPE_CHECKING:
    from coremark_pipelines.tracing.source_search import QuotationFinder

REMEMBERED_PAGES = 50_000
_REFUSED_BY_WINDOWS = re.compile(
    r"""[\x00-\x1f<>:"\\|?*] | [.\ ](?=/|$)
    | (?<![^/])(?=(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³])\ *(\.|/|$)).""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True, kw_only=True)
class Marker:
    """All that decides what a copy is. It can be sent to workers."""

    catalog: Catalog
    opening: OpenOptions
    key: Key | None = None  # without it, sources are only catalogued
    makes_copies: bool = True
    keeps_analyses: bool = False  # in the catalog, for copies on demand
    conversion_seconds: float = Execution.timeout  # for each file
    policy: Policy = field(default_factory=Policy)
    audience: int = 1  # how many people get each document, among whom a colluder would have to be named
    has_issued: bool = False  # whether the catalog may have earlier copies, whose markings are to be kept
    held_markings: HeldMarkings | None = None
    quotation_finder: QuotationFinder | None = None  # None if no copy has been issued yet
    began: datetime = field(default_factory=table_time)  # its sources hold no copy that is younger

    @cached_property
    def known_pages(self) -> KnownPages:
        """The pages that are in the catalog, as far as this process knows."""
        return KnownPages(self.catalog)

    @cached_property
    def doubts(self) -> Doubts:
        """The sources that earlier jobs could not search to their end."""
        return Doubts(self.catalog)

    def has_catalogued(self, origin: Origin) -> bool:
        """Tell whether an earlier job has taken in all the pages of this version of a file."""
        columns = ["source_root", "source_stamp", "page_id"]
        rows = self.catalog.readers["pages"].select([origin.name], columns, FIRST_PAGE).to_pylist()
        return any(
            row["page_id"] and (row["source_root"], row["source_stamp"]) == (origin.root, origin.stamp)
            for row in rows
        )


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a source came from, as the tables say it."""

    root: str
    name: str  # relative to `root`
    stamp: str  # it changes when the file does


@dataclass(frozen=True, slots=True)
class PageFacts:
    """What was found out about one page. A field that has a column's name is stored in that column."""

    page: int  # from 1
    page_id: str
    reason: str | None
    readable: str | None  # blind, catalog or pooled; None if the page cannot be marked
    method: str | None
    method_reason: str | None
    stand_in_fonts: str | None
    width: int
    height: int
    dpi_x: float | None
    dpi_y: float | None
    bilevel: bool
    text_height: float
    skew: float
    characters: int
    carriers: int
    length_threshold: float
    thickness_threshold: float
    caveat: str | None  # what on a marked page bears no mark
    blank: bool  # no suspect can be matched to a blank page, and an archive may repeat one a million times
    patches: bytes | None  # pictures of its annotations
    marking: Marking
    others: Mapping[str, PageFacts] = field(
        default_factory=dict
    )  # for those who keep another marking, by name
    layers: tuple[PageFacts, ...] = ()  # the text that it holds unseen, catalogued under ids of its own
    verified: bool | None = None  # whether the mark of one copy read back, if that was tried
    demoted: bool = False  # only its fingerprint read back, although it has a mark id

    @property
    def status(self) -> CopyStatus:
        return CopyStatus.MARKED if self.readable else CopyStatus.UNMARKED


@dataclass(frozen=True, slots=True)
class DocumentFacts:
    """What was found out about a source, which holds for all of its copies."""

    origin: Origin
    sha256: str
    pages: tuple[PageFacts, ...]
    warning: str | None
    converted: bool
    left_out: str | None  # what the conversion could not carry over

    def for_recipient(self, name: str) -> DocumentFacts:
        """Return the facts of one person's copy."""
        return replace(self, pages=tuple(page.others.get(name, page) for page in self.pages))

    @property
    def marked_pages(self) -> int:
        return sum(page.readable is not None for page in self.pages)


@dataclass(frozen=True, slots=True)
class Copy:
    """One finished copy. It must not leave before the journal has written its rows."""

    document: DocumentFacts  # with `verify`, its pages also say whether they read back from this copy
    recipient: Recipient
    content: bytes = field(repr=False)
    sha256: str


@dataclass(frozen=True, slots=True)
class FailedCopy:
    """A copy that could not be made, although the other recipients' may have been."""

    recipient: Recipient
    error: Exception


@dataclass(frozen=True, slots=True)
class Destination:
    """Where in OUTPUT a copy goes."""

    root: Location
    path: str  # the recipient's folder, and then the copy's name
    replaces: bool = False  # something may be there already
    receipt: Receipt | None = None

    @property
    def file(self) -> Location:
        return self.root / self.path

    def is_taken(self, catalog: Catalog, source: str, sha256: str = "") -> bool:
        """Tell whether another catalog's copy may lie there. A file with this digest is nobody's loss."""
        return bool(
            self.replaces and self.receipt and self.receipt.is_foreign(catalog, self.file, source, sha256)
        )


@cache
def code_digest() -> str:
    """Return what tells this release's analysis of a page from that of any other."""
    digest = hashlib.sha256()
    for package in (coremark_core, coremark_pipelines):
        for file in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def copy_name(name: str, *, converted: bool) -> str:
    """Return the path of a source's copy inside a recipient's folder."""
    name = f"{name}.pdf" if converted else name
    return portable_name(name) if os.name == "nt" else name


def portable_name(name: str) -> str:
    """Return a relative path that Windows accepts. What it would refuse is spelled as in a URL."""
    return _REFUSED_BY_WINDOWS.sub(lambda refused: f"%{ord(refused[0]):02X}", name)


class KnownPages:
    """The pages that have a reference. Each worker has its own, for the length of a job.

    It may miss a page that another worker has just added. Both then write the same rows, and compaction
    keeps one set of them.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._seen: Cache[str] = Cache(32 * REMEMBERED_PAGES, len)

    def ask(self, page_id: str) -> Future[bool] | None:
        """Start the request that `has` would have to make, if any."""
        if not self._catalog.folder.url or page_id in self._seen:
            return None
        return in_background(lambda: bool(self._catalog.known_pages([page_id])))

    def has(self, page_id: str, asked: Future[bool] | None = None) -> bool:
        """Tell whether a page has a reference."""
        if page_id in self._seen:
            return True
        found = awaited(asked) if asked else bool(self._catalog.known_pages([page_id]))
        if found:
            self.add([page_id])
        return found

    def add(self, page_ids: Iterable[str]) -> None:
        """Remember pages whose references have been written."""
        for page_id in page_ids:
            self._seen.put(page_id, page_id)
