"""Read the pages of a suspect document, at once or through the staging folder, and conclude it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from coremark_core.arrays import Grey
from coremark_core.matching import Candidate, FormatError, Match, describe_suspect, match_pages
from coremark_core.matching.versions import is_view
from coremark_pipelines.containers.members import Unopened
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.model import Glance
from coremark_pipelines.documents.salvage import Damage, SuspectDocument
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.scan.outcomes import Findings, ReadPage, of_film, refusal, with_damage
from coremark_pipelines.scan.steps import Conclusion, OpenedSuspect, ScanContext
from coremark_pipelines.tracing.catalogs import Catalogs
from coremark_pipelines.tracing.examining import PageReading, Tracer, examine_page
from coremark_pipelines.tracing.recording import Recorder
from coremark_pipelines.tracing.verdicts import verdicts


def read(scan: ScanContext, document: OpenedSuspect, opened: SuspectDocument, index: int) -> ReadPage:
    """Decode and read one page, counted from 0."""
    heartbeat()
    number = document.page_number(index)
    try:
        return _read(scan.tracer, number, opened, index)
    except DocumentError as reason:
        return ReadPage(PageReading(number, error=str(reason)))


def _read(tracer: Tracer, number: int, opened: SuspectDocument, index: int) -> ReadPage:
    """Search for a page at a glance if its format offers one, and decode all of it only if that is needed."""
    view = cache(partial(opened.view, index))
    glanced = opened.glance(index) if tracer.catalog_share == 1 else None  # a blind read needs every pixel
    glance, damage = glanced or (Glance(view()[0], spotless=False), view()[1])
    query = describe_suspect(glance.grey, glance.spotless)
    candidates = tracer.catalogs.search(query) if tracer.catalogs else []
    pages = [each for each in candidates if not is_view(each.page_id)]
    matches = find_pages(tracer.catalogs, glance.grey, pages, lambda: view()[0]) if tracer.catalogs else []
    dismissed = (
        (query.features(), query.least_extent)
        if tracer.catalogs and not any(it.primary for it in matches)
        else None
    )
    if not matches and tracer.catalog_share == 1:
        return ReadPage(examine_page(tracer, number, glance.grey, []), damage, dismissed)
    grey, damage = view()
    zoom = np.divide(grey.shape, glance.grey.shape)
    views = [each.enlarged(*zoom) for each in candidates if is_view(each.page_id)]
    return ReadPage(examine_page(tracer, number, grey, matches, views), damage, dismissed)


def find_pages(
    catalogs: Catalogs, grey: Grey, candidates: list[Candidate], in_full: Callable[[], Grey]
) -> list[Match]:
    """Return the matches of the candidates that a search has found on `grey`, measured on the full view."""
    asked = []

    def reference(page_id: str) -> bytes:
        asked.append(page_id)
        return catalogs.reference(page_id)

    while True:
        try:
            return match_pages(grey, candidates, reference, in_full)
        except FileNotFoundError:  # its `embed` was killed before any copy of it was written
            candidates = [each for each in candidates if each.page_id != asked[-1]]
        except FormatError as error:
            raise CoreMarkError(f"Cannot use the catalog's reference {asked[-1]}: {error}") from None


def stage(
    scan: ScanContext, document: OpenedSuspect, opened: Callable[[], SuspectDocument], index: int
) -> str | None:
    """Read one page into the staging folder, and return its error if it had one."""
    name = _staged_name(document, index)
    if scan.staging.has(name):  # from a run that was cut short
        return None
    try:
        page = read(scan, document, opened(), index)
    except DocumentError as reason:
        return str(reason)
    if page.reading.error is None:
        scan.staging.put(name, page)
    return page.reading.error


def conclude_staged(scan: ScanContext, step: Conclusion, recorder: Recorder) -> Findings:
    """Conclude a document from its staged pages, without ever holding them all."""

    def pages() -> Iterator[ReadPage]:
        for index in range(step.document.pages):
            heartbeat()
            if index in step.errors:
                yield ReadPage(PageReading(step.document.page_number(index), error=step.errors[index]))
            else:
                yield scan.staging.get(_staged_name(step.document, index))

    return conclude(scan, step.document, pages, recorder)


def conclude(
    scan: ScanContext, document: OpenedSuspect, pages: Callable[[], Iterable[ReadPage]], recorder: Recorder
) -> Findings:
    """Return a document's findings, and give their evidence to `recorder`."""
    damages: dict[int | None, Damage] = {}
    kept: set[int] = set()

    def readings() -> Iterator[PageReading]:
        for reading, damage, dismissed in pages():
            if dismissed and reading.page not in kept:
                kept.add(reading.page)
                recorder.keep_dismissed(f"{document.sha256}-{reading.page}", *dismissed)
            if damage:
                damages[reading.page] = damage
            yield reading

    # The findings do not say where the document lay, because they serve every suspect with the same bytes.
    identity = str(scan.basis), document.sha256, document.label
    found = recorder.record(identity, verdicts(scan.tracer, readings, document.sha256))
    if document.frames is None:
        return with_damage(found, damages)
    found = of_film(found, dict(document.frames))
    if document.film_damage:
        damages = {each.finding.page: Damage(document.film_damage, lost=True) for each in found}
    unread = refusal(Unopened(document.film_unread)) if document.film_unread else ()
    return (*with_damage(found, damages), *unread)


def _staged_name(document: OpenedSuspect, index: int) -> str:
    return f"reading {document.page_number(index)} of {document.sha256}"
