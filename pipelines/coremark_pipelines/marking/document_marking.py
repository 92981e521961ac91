"""Take one document from its file to its copies. `embed` and `Issuer` both do it here.

A long file goes through the same stages as any other, but its pages are shared among workers.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from coremark_core.keys import Recipient
from coremark_pipelines.documents import Document, DocumentError
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.marking.intake import Source
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import Copy, DocumentFacts, FailedCopy, Marker, PageFacts
from coremark_pipelines.marking.page_marking import analyse_page
from coremark_pipelines.marking.screening import refuse_own_copy, screen_file, screen_page
from coremark_pipelines.marking.settings import carriers_needed
from coremark_pipelines.marking.staging import Spool, spooling
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.sources import require_read_whole


class NothingToMark(DocumentError):
    """No page of the source can be marked, and unmarked copies are not wanted."""


def mark_document(
    marker: Marker, journal: Journal, source: Source, recipients: Sequence[Recipient], *, leads: bool = True
) -> Iterator[Copy | FailedCopy]:
    """Catalog a source, and yield each recipient's copy. Raises DocumentError or NotADocument.

    The caller hands each copy to the journal, and lets it out only when the journal has been flushed.
    Of several calls for one source, the one that `leads` records and counts its pages.
    """
    with spooling() as spool:
        with screened(marker, journal, source):
            pages = mark_pages(marker, journal, source, range(source.document.page_count), recipients, spool)
        document = record_document(marker, journal, source, pages, leads=leads)
        source.kept.save(journal)
        yield from make_copies(marker, journal, source, document, recipients, spool)


@contextmanager
def screened(marker: Marker, journal: Journal, source: Source) -> Iterator[None]:
    """Refuse a file that is an issued copy. However the block ends, record all that the file can show."""
    if source.screened:
        yield
        return
    try:
        refuse_own_copy(marker, source)
        yield
    except CoreMarkError:
        raise
    except Exception:
        screen_file(marker, journal, source, pages_catalogued=False)
        raise
    screen_file(marker, journal, source, pages_catalogued=True)
    source.keep_conversion(journal)


def mark_pages(
    marker: Marker,
    journal: Journal,
    source: Source,
    indices: range,
    recipients: Sequence[Recipient],
    spool: Spool,
) -> list[PageFacts]:
    """Analyse pages once, catalog them, and put them into the spool encoded for each recipient."""
    pages = []
    for index in indices:
        heartbeat()
        page = source.kept.get(index) or analyse_page(marker, source.document, index)
        journal.look_up(page.analysis.page_id)  # the answer is on its way meanwhile
        if not source.screened:
            screen_page(marker, journal, source, page)
        markings = page.markings(marker, journal, [each.name for each in recipients], source.marking)
        journal.add_second_markings(source.origin, markings.second)
        for recipient in recipients:
            heartbeat()
            assert marker.key is not None
            spool.keep(recipient.name, page.encode(marker.key, recipient, markings.of(recipient.name)))
        page.catalogue(journal)
        pages.append(page.facts(markings))
        source.kept.add(page, just_screened=not source.screened)
    require_read_whole(source.file)
    return pages


def record_document(
    marker: Marker, journal: Journal, source: Source, pages: Sequence[PageFacts], *, leads: bool
) -> DocumentFacts:
    """Record where a source's pages stand. Raises NothingToMark if no copies may be made."""
    warning = _warning(marker, source, pages)
    document = DocumentFacts(
        source.origin, source.sha256, tuple(pages), warning, source.handling.convert, source.left_out
    )
    if leads or not source.screened:
        journal.add_document(document, leads=leads)
    if marker.policy.strict and not document.marked_pages:
        raise NothingToMark(f"withheld by --strict: no page can carry a mark ({pages[0].reason})")
    return document


def make_copies(
    marker: Marker,
    journal: Journal,
    source: Source,
    document: DocumentFacts,
    recipients: Sequence[Recipient],
    spool: Spool,
) -> Iterator[Copy | FailedCopy]:
    """Join each recipient's encoded pages into a copy."""
    unchecked: Document | None = source.document  # an outside decoder compares one copy with its source
    for recipient in recipients:
        heartbeat()
        try:
            content = source.document.assemble(spool.parts(recipient.name))
            require_read_whole(source.file)
            copy = Copy(
                document.for_recipient(recipient.name),
                recipient,
                content,
                hashlib.sha256(content).hexdigest(),
            )
            if marker.policy.verify:
                from coremark_pipelines.marking.read_back import read_back  # it loads the readers

                copy, unchecked = read_back(marker, copy, journal.reference, unchecked), None
        except CoreMarkError:
            raise
        except Exception as error:
            yield FailedCopy(recipient, error)
        else:
            yield copy


def _warning(marker: Marker, source: Source, pages: Sequence[PageFacts]) -> str | None:
    """Return what the owner should know of a file that was marked, such as text that bears no mark."""
    warnings = list(source.document.warnings)
    if partly := [page for page in pages if page.caveat]:
        others = f" (and {len(partly) - 1:,} more)" if len(partly) > 1 else ""
        warnings.append(f"page {partly[0].page}{others}: {partly[0].caveat}")
    if len({page.marking.notice is None for page in pages if not page.blank}) > 1:
        warnings.append("only some of its pages have a notice: pass --notice again")
    colluders = max(page.marking.colluders for page in pages)
    # A page that is repeated has the same fingerprint each time, so it counts once.
    carriers = sum({page.page_id: page.carriers for page in pages if page.readable}.values())
    if colluders > 1 and 0 < carriers < (needed := carriers_needed(colluders, marker.audience)):
        warnings.append(
            f"too few carriers for {colluders} colluders: the document has {carriers:,} carriers, "
            f"and naming one of them takes about {needed:,}"
        )
    return "; ".join(warnings) or None
