"""Search an index that no worker can hold: describe a round of suspects, then bring them to each shard.

Each shard is then loaded about once a round, not once a suspect. This only saves time: a page that fails
here is left out, and the task that reads it searches the shards itself, or reports the failure.
"""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

from coremark_core.matching import Candidate, Query, describe_suspect, merge_candidates
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Done, Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.scan.steps import (
    SHORT_PAGES,
    LongFile,
    OnePage,
    Opener,
    ScanContext,
    WholeFile,
    group,
    weight,
)
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import Location

ROUND_FILES = 1_000  # searching a shard for this many takes far longer than loading it

_Page = tuple[str, int]  # a file's name, and a page of it


def search_round(scan: ScanContext, entries: Sequence[Entry], runner: Runner) -> list[WholeFile]:
    """Return a step for each file, with the candidates of its pages."""
    assert scan.index is not None
    bundles = list(_describe(scan, entries, runner))
    searches = [(shard, bundle) for shard in scan.index.shards for bundle in bundles]
    found: dict[str, dict[int, list[Candidate]]] = defaultdict(dict)
    for outcome in runner.run(_search_shards, scan, searches, needs=[scan.results.manifest]):
        if isinstance(outcome, Failed):  # going on would report this shard's pages as not ours
            raise CoreMarkError(f"Cannot search the index shard {outcome.item[0]}: {outcome.reason}.")
        for (name, page), candidates in outcome.result.items():
            found[name][page] = merge_candidates([found[name].get(page, []), candidates])
    for bundle in bundles:
        scan.staging.drop(bundle)
    return [WholeFile(entry, found[entry.name]) for entry in entries]


def _describe(scan: ScanContext, entries: Sequence[Entry], runner: Runner) -> Iterator[str]:
    backlog: Backlog[WholeFile | OnePage] = Backlog(map(WholeFile, entries), weight, group)
    for outcome in runner.run(_describe_pages, scan, backlog, needs=[scan.suspects, scan.results.manifest]):
        if isinstance(outcome, Done):
            bundle, long_files = outcome.result
            backlog.push([page for file in long_files for page in file.split({})])
            if bundle:
                yield bundle


def _describe_pages(
    scan: ScanContext, steps: Iterator[WholeFile | OnePage]
) -> tuple[str | None, list[LongFile]]:
    """Stage the queries of a shard's pages as one bundle. Return its name, and the files that are long."""
    queries: dict[_Page, Query] = {}
    long_files = []
    with Opener(scan) as opener:
        for step in steps:
            with suppress(NotADocument, DocumentError):
                source = opener.open(step)
                count = source.document.page_count
                if isinstance(step, WholeFile) and count > SHORT_PAGES:
                    long_files.append(LongFile(step.entry, source.sha256, count))
                    continue
                for page in [step.page] if isinstance(step, OnePage) else range(1, count + 1):
                    heartbeat()
                    queries[step.entry.name, page] = describe_suspect(source.document.view(page - 1))
    if not queries:
        return None, long_files
    bundle = f"queries {secrets.token_hex(16)}"
    scan.staging.put(bundle, queries)
    return bundle, long_files


def _search_shards(
    scan: ScanContext, searches: Iterator[tuple[Location, str]]
) -> dict[_Page, list[Candidate]]:
    assert scan.index is not None
    found: dict[_Page, list[Candidate]] = {}
    for location, bundle in searches:
        shard = scan.index.load(location)
        for page, query in scan.staging.get(bundle).items():
            found[page] = merge_candidates([found.get(page, []), shard.search(query)])
    return found
