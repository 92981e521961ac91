"""From the pixels of one suspect document to its findings: search, read, decide and record."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from coremark_core.arrays import Grey
from coremark_pipelines.scan.examining import examine_page
from coremark_pipelines.scan.finding_pages import find_pages
from coremark_pipelines.scan.host import Host
from coremark_pipelines.scan.reading import PageReading, read_page
from coremark_pipelines.scan.recording import Recorded, Recorder
from coremark_pipelines.scan.steps import ScanContext
from coremark_pipelines.scan.verdict import decide


def read_suspect_page(scan: ScanContext, page: int, grey: Grey) -> PageReading:
    """Look one page up, measure it, and compare it with the related pages of the catalog.

    The pages of a long document are read by different workers, so a reading must survive pickling.
    """
    reading = read_page(page, grey, scan.rules.key, scan.rules.blind, find_pages(scan, grey))
    return examine_page(reading, grey, scan.related, scan.rules) if scan.related else reading


def trace_document(
    scan: ScanContext,
    sha256: str,
    readings: Callable[[], Iterable[PageReading]],
    recorder: Recorder,
    label: str,
    host: Host,
) -> list[Recorded]:
    """Decide on all pages of one document together, record the evidence, and return the findings.

    `sha256` is the hash of the document's own bytes. Each call of `readings` yields its pages in order.
    `label` only goes into the finding ids. The findings do not say where the document lay, because
    they also serve every other suspect with the same bytes.
    """
    verdicts = decide(readings(), scan.related, scan.rules, sha256, host)
    return recorder.record((scan.basis, sha256, label), verdicts, readings())
