"""Choose pages from all over an archive, opening only a few of its files."""

from __future__ import annotations

import hashlib
import heapq
import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.evaluation.sample_plan import Plan
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.results import Status
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.sources import opened
from coremark_pipelines.storage.listing import Entry, Tree
from coremark_pipelines.storage.location import Location

FILES_PER_PAGE = 200  # kept from the listing, in case few of the archive's files are documents
UNHASHED = "-"  # stands in for the hash of a file, which an evaluation has no use for


@dataclass(frozen=True)
class Sampling:
    """What the workers need in order to open the files."""

    folder: Location
    opening: OpenOptions


@dataclass(frozen=True)
class PageCount:
    """A file's number of pages, or the status and the reason why it has none."""

    entry: Entry
    pages: int = 0
    status: Status | None = None
    reason: str | None = None


def sample_pages(
    tree: Tree, plan: Plan, opening: OpenOptions, runner: Runner
) -> tuple[list[tuple[Entry, int]], list[PageCount]]:
    """Return the files and page indices of the sample, and the files that were drawn but could not be used.

    Every file has the same chance. A file gives a second page only when there are too few files.
    """

    def rank(entry: Entry) -> bytes:
        return hashlib.sha256(f"{plan.seed} {entry.label}".encode()).digest()

    waiting = heapq.nsmallest(FILES_PER_PAGE * plan.pages, tree, key=rank)
    surveys: list[PageCount] = []
    while waiting and sum(bool(survey.pages) for survey in surveys) < plan.pages:
        count = max(plan.pages, len(surveys))
        batch, waiting = waiting[:count], waiting[count:]
        context, secret = Sampling(tree.folder, opening), opening.password is not None
        for outcome in runner.run(survey_files, context, batch, needs=[tree.folder], secret=secret):
            if isinstance(outcome, Failed):
                surveys.append(PageCount(outcome.item, 0, Status.ERROR, outcome.reason))
            else:
                surveys += outcome.result
    surveys.sort(key=lambda survey: rank(survey.entry))
    rng = random.Random(plan.seed)
    drawn = [
        [(survey.entry, index) for index in rng.sample(range(survey.pages), min(survey.pages, plan.pages))]
        for survey in surveys
    ]
    in_turn = (page for page in chain.from_iterable(zip_longest(*drawn)) if page)
    chosen = sorted(islice(in_turn, plan.pages), key=lambda page: (page[0].name, page[1]))
    return chosen, [survey for survey in surveys if survey.status]


def survey_files(context: Sampling, entries: Iterator[Entry]) -> list[PageCount]:
    """Count each file's pages. This runs on a worker."""
    surveys = []
    for entry in entries:
        try:
            with opened(context.folder, entry, context.opening, UNHASHED) as source:
                surveys.append(PageCount(entry, source.document.page_count))
        except NotADocument as error:
            surveys.append(PageCount(entry, 0, Status.SKIPPED, str(error)))
        except DocumentError as error:
            surveys.append(PageCount(entry, 0, Status.ERROR, str(error)))
    return surveys
