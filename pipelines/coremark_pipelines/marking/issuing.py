"""Make copies one at a time, for whoever asks, beside any number of other writers."""

from __future__ import annotations

import hashlib
import io
import logging
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import NoReturn

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog, refuse_if_old
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.refusals import check_file_bytes
from coremark_pipelines.errors import (
    AlreadyMarkedSource,
    CoreMarkError,
    Fenced,
    SourceError,
    SourceNotFound,
    UnmarkableSource,
    UnsupportedSource,
    describe,
)
from coremark_pipelines.marking.document_marking import NothingToMark, mark_document
from coremark_pipelines.marking.intake import Source
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import Copy, FailedCopy, Marker, Origin, copy_name, portable_name
from coremark_pipelines.marking.screening import AlreadyMarked, with_quotation_finder
from coremark_pipelines.marking.settings import (
    SOURCE_MARKING_COLUMNS,
    HeldMarkings,
    Policy,
    handlings,
    source_markings,
)
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.recipients import Enrolment, ListEntry, Register
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.location import Location, printable
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.tables import table_time
from coremark_pipelines.storage.threads import in_background
from coremark_pipelines.upkeep.tidying import tidy

log = logging.getLogger(__name__)

OPEN_FILE_BYTES = 2 << 20  # about what the decoders of an open document hold, beside its content
_ERRORS = {
    NotADocument: UnsupportedSource,
    AlreadyMarked: AlreadyMarkedSource,
    NothingToMark: UnmarkableSource,
}


@dataclass(frozen=True)
class PageOutcome:
    """What became of one page of a copy.

    Attributes:
        page: Its number, from 1.
        readable: What tracing it needs: "blind" for the key alone, "catalog", or "pooled" for the catalog
            and other pages. It is None if the page is not marked.
        reason: Why it is not marked or not readable with the key alone, or what on it bears no mark.
    """

    page: int
    readable: str | None
    reason: str | None


@dataclass(frozen=True)
class MarkedCopy:
    """One recipient's copy of one document, which the catalog has recorded.

    Attributes:
        content: The file.
        name: A name for it, without folders. That of a converted source ends in ".pdf".
        recipient: The name under which the catalog has the recipient, and which a finding will give.
        sha256: The hash of the file.
        pages: What became of each page.
        warnings: What `embed` would have put in its summary, such as what a conversion has left out.
    """

    content: bytes = field(repr=False)
    name: str
    recipient: str
    sha256: str
    pages: tuple[PageOutcome, ...] = field(repr=False)
    warnings: tuple[str, ...]

    @property
    def unmarked_pages(self) -> tuple[int, ...]:
        """The numbers of the pages that bear no mark, such as blank pages and photographs."""
        return tuple(each.page for each in self.pages if each.readable is None)


@dataclass(frozen=True)
class Request:
    """A source, and whom it is for."""

    origin: Origin
    size: int  # bytes
    read: Callable[[], bytes]
    entry: ListEntry
    same_person: Sequence[str] = ()
    new_person: Sequence[str] = ()


def stored_source(folder: Location, name: str) -> tuple[Origin, int, Callable[[], bytes]]:
    """Return the origin, the size and the reader of a file. It is read only if it is new or has changed."""
    entry = look_up(folder, name)
    if entry is None or entry.refusal:
        raise SourceNotFound(f"There is no file {folder / name}.")
    if entry.stamp.endswith(":"):  # a server that states no version: only the content shows a change
        origin, size, read = given_source((folder / name).read(), name)
        return replace(origin, root=str(folder)), size, read
    return Origin(str(folder), entry.label, entry.stamp), entry.size, (folder / name).read


def given_source(content: bytes, name: str) -> tuple[Origin, int, Callable[[], bytes]]:
    """Return the same for a file that lies nowhere. The tables give it an empty `source_root`."""
    stamp = f"{len(content)}:sha256-{hashlib.sha256(content).hexdigest()}"
    return Origin("", printable(name), stamp), len(content), lambda: content


class _Document:
    """A source that stays open between requests, of which it serves one at a time."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.source: Source | None = None
        self.size = 0  # bytes


class Desk:
    """An open catalog and the documents that were asked for, until the next `forget`."""

    def __init__(
        self,
        folder: Location,
        key: Key,
        policy: Policy,
        opening: OpenOptions,
        cache_bytes: int,
        seconds: float,
    ) -> None:
        with ExitStack() as opened:
            self._runner = opened.enter_context(Runner(Execution(workers=0)))
            self._catalog = catalog = opened.enter_context(Catalog.adding(folder, key, self._runner))
            refuse_if_old(catalog)
            self._opened = opened.pop_all()
        self._held = HeldMarkings(catalog)
        self._marker = Marker(
            catalog=catalog,
            opening=opening,
            key=key,
            policy=policy,
            has_issued=True,
            held_markings=self._held,
            keeps_analyses=True,
            conversion_seconds=seconds,
        )
        self._register, self._people = (
            Register(key),
            (catalog.recipients, catalog.identifiers, catalog.retired),
        )
        self._seen = [list[TableFile]() for _ in self._people]  # the files of those tables that it has read
        self._room = cache_bytes
        self._recent: Cache[_Document] = Cache(cache_bytes, lambda document: document.size)
        self._in_use = weakref.WeakValueDictionary[Hashable, _Document]()
        self._lock, self._indexing = threading.Lock(), threading.Lock()
        self._tidying: Future[None] | None = None

    def issue(self, request: Request) -> MarkedCopy:
        """Make a copy, and return it once its record is durable. Raises Fenced if the desk has ended."""
        self._catalog.refresh()
        self._held.catch_up()
        enrolment = self._enrol(request)
        with self._lock:
            document = self._in_use.setdefault(request.origin, _Document())
        journal = Journal(self._marker)
        with document.lock:
            if document.source is None:
                copy = self._first_copy(document, request, enrolment, journal)
            else:
                copy = self._copy(self._marker, document.source, enrolment, journal, leads=False)
        journal.flush()
        self._recent.put(request.origin, document)
        self._tidy_in_background()
        return _described(copy, enrolment, journal.summary)

    def close(self) -> None:
        """Wait for the tidying that is under way, and let go of the documents."""
        with self._lock:
            tidying, self._recent = self._tidying, Cache(0, lambda document: document.size)
        if tidying:
            tidying.result()
        self._opened.close()

    def _enrol(self, request: Request) -> Enrolment:
        """Find the recipient. A new one's marks derive from the key and their entry, so all writers agree."""
        with self._lock:
            parts = [table.parts() for table in self._people]
            self._register.add(
                *(
                    table.rows_since(seen, table.format.columns.names).to_pylist()
                    for table, seen in zip(self._people, self._seen, strict=True)
                )
            )
            self._seen = parts
            return self._register.enrol(
                [request.entry], request.same_person, request.new_person, long_names=True
            )

    def _first_copy(
        self, document: _Document, request: Request, enrolment: Enrolment, journal: Journal
    ) -> Copy:
        """Open a source and make a copy. Later ones rest on its rows, so those are written here."""
        marker, origin = self._marker, request.origin
        with ExitStack() as opened:
            try:
                check_file_bytes(request.size, marker.opening.limits)
                (handling,) = handlings(
                    marker.policy, marker.catalog, origin.root, {origin.name: request.size}
                ).values()
                source = opened.enter_context(Source(marker, origin, io.BytesIO(request.read()), handling))
                copies = marker.catalog.readers["copies"].select([origin.name], SOURCE_MARKING_COLUMNS)
                source.marking = source_markings(copies, origin.root).get(origin.name)
                if not source.problem:
                    source.kept.room = self._room // 2
                    source.screened = source.kept.load()
            except Exception as error:
                if not isinstance(error, FileNotFoundError | Fenced):  # it stays in the archive, unsearched
                    refusal = Journal(replace(marker, began=table_time()))
                    refusal.add_unread(origin, str(error))
                    refusal.flush()
                _raise_typed(error, origin)
            if not source.screened:
                with self._indexing:
                    marker = with_quotation_finder(marker, self._runner)
            try:
                copy = self._copy(marker, source, enrolment, journal, leads=True)
            except SourceError:
                journal.flush()  # what a refused source can show is recorded all the same
                raise
            journal.flush()
            source.screened, document.source = True, source
            document.size = (
                OPEN_FILE_BYTES
                + request.size
                + source.content.seek(0, io.SEEK_END) * handling.convert
                + source.kept.size
            )
            weakref.finalize(document, opened.pop_all().close)
        return copy

    def _copy(
        self, marker: Marker, source: Source, enrolment: Enrolment, journal: Journal, *, leads: bool
    ) -> Copy:
        try:
            (copy,) = mark_document(marker, journal, source, enrolment.recipients, leads=leads)
            if isinstance(copy, FailedCopy):
                raise copy.error
            if lost := [page for page in copy.document.pages if page.verified is False]:
                raise NothingToMark(f"page {lost[0].page}: {lost[0].reason}")
        except Exception as error:
            _raise_typed(error, source.origin)
        journal.add_recipients(enrolment)
        name = copy_name(source.origin.name, converted=source.handling.convert)
        journal.add_copy(copy, f"{enrolment.folders[0]}/{name}")
        return copy

    def _tidy_in_background(self) -> None:
        with self._lock:
            if self._catalog.untidy and (self._tidying is None or self._tidying.done()):
                self._tidying = in_background(self._tidy)

    def _tidy(self) -> None:
        try:
            with Runner(Execution(workers=0)) as runner:
                tidy(self._catalog, runner, wait=False, final=False)
        except Fenced:
            pass  # the next request opens the catalog again
        except Exception as error:
            log.warning("The catalog could not be compacted, which is tried again later: %s", describe(error))


def _raise_typed(error: Exception, origin: Origin) -> NoReturn:
    if isinstance(error, CoreMarkError):
        raise error
    kind = next((public for own, public in _ERRORS.items() if isinstance(error, own)), SourceError)
    reason = str(error) if isinstance(error, DocumentError | NotADocument) else describe(error)
    raise (SourceNotFound if isinstance(error, FileNotFoundError) else kind)(
        f"{origin.name}: {reason}."
    ) from error


def _described(copy: Copy, enrolment: Enrolment, summary: MarkingSummary) -> MarkedCopy:
    document = copy.document
    name = portable_name(copy_name(document.origin.name.rpartition("/")[2], converted=document.converted))
    pages = tuple(PageOutcome(each.page, each.readable, each.reason) for each in document.pages)
    warning = summary.warnings.examples.get(document.origin.name, "")  # only a first copy has the document's
    said = [*enrolment.warnings, warning, *summary.quotations.examples.values(), document.left_out]
    said += [document.warning] if document.warning and document.warning not in warning else []
    return MarkedCopy(copy.content, name, copy.recipient.name, copy.sha256, pages, tuple(filter(None, said)))
