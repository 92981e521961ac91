"""The jobs `analyze` and `embed`, from top to bottom."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import chain, islice

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.catalog.schemas import marking_row
from coremark_pipelines.catalog.upgrade import upgrade
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import grow_index
from coremark_pipelines.marking.driver import Driver
from coremark_pipelines.marking.plan import Planner
from coremark_pipelines.marking.screening import with_quotation_finder
from coremark_pipelines.marking.settings import EarlierMarkings, Policy
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import MarkingContext
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.overlap import keep_apart
from coremark_pipelines.progress import Progress, counting
from coremark_pipelines.recipients import Enrolment, RecipientList, Register, preview
from coremark_pipelines.related.earlier_sources import record_earlier_quotations
from coremark_pipelines.runner.backlog import LOOKAHEAD
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact_all
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check


@dataclass(frozen=True, kw_only=True)
class EmbedRequest:
    """All that the user has asked of `embed`."""

    source: Location
    output: Location
    catalog: Location
    key: Key
    listed: RecipientList
    same_person: Sequence[str]
    policy: Policy
    opening: OpenOptions


def run_analyze(source: Location, folder: Location, opening: OpenOptions, runner: Runner) -> MarkingSummary:
    """Catalog every page of a source. `folder` is the catalog's."""
    tree = Tree.at(source)
    keep_apart(folder, "catalog", source, "source")
    keep_apart(source, "source", folder, "catalog")
    with Catalog.writing(folder, None) as (catalog, check_lock), runner:
        upgrade(catalog, runner)
        job = MarkingContext(source=tree.folder, catalog=catalog, opening=opening)
        summary = _mark_what_is_missing(job, tree, runner, check_lock)
        _index_and_compact(catalog, runner)
    return summary


def run_embed(request: EmbedRequest, runner: Runner) -> MarkingSummary:
    """Write each recipient's copy of every document of a source."""
    tree = _checked_source(request)
    with Catalog.writing(request.catalog, request.key.key_id) as (catalog, check_lock):
        job, recipient_warnings = _enrol(request, tree, catalog, runner.progress)
        earlier = EarlierMarkings(job)
        earlier.warn_before()
        with _writing_to(request.output), runner:
            upgrade(catalog, runner)
            record_earlier_quotations(catalog, request.key, job.opening, runner, job.source)
            summary = _mark_what_is_missing(job, tree, runner, check_lock)
            _index_and_compact(catalog, runner)
        earlier.warn_after(summary)
    summary.recipients, summary.recipient_warnings = (
        [each.name for each in job.recipients],
        recipient_warnings,
    )
    return summary


def _enrol(
    request: EmbedRequest, tree: Tree, catalog: Catalog, progress: Progress
) -> tuple[MarkingContext, list[str]]:
    """Find or record each listed person in the catalog. Return the job, and what to check about them."""
    register = Register.read(catalog, request.key)
    enrolment = register.enrol(request.listed.entries, request.same_person)
    _check_folders(enrolment, register.folders, request.source, request.output, request.catalog)
    warnings = [*request.listed.warnings, *enrolment.warnings]
    for line in (*preview(request.listed, enrolment), *(f"Warning: {warning}" for warning in warnings)):
        progress.note(line)
    register.record(enrolment)
    job = MarkingContext(
        catalog=catalog,
        opening=request.opening,
        key=request.key,
        policy=request.policy,
        audience=len(enrolment.recipients),
        source=tree.folder,
        output=request.output,
        recipients=tuple(enrolment.recipients),
        folders=enrolment.folders,
    )
    return job, warnings


@contextmanager
def _writing_to(output: Location) -> Iterator[None]:
    output.make_folder()
    output.sweep()
    try:
        yield
    finally:
        output.sweep()


def _mark_what_is_missing(
    job: MarkingContext, tree: Tree, runner: Runner, check_lock: Check
) -> MarkingSummary:
    """Plan a task for each file that lacks copies, and have the workers call `mark_document` for it."""
    driver = Driver(job, runner, check_lock)
    tasks = iter(Planner(job, tree, driver.summary, runner.progress))
    if first := list(islice(tasks, LOOKAHEAD)):
        job = with_quotation_finder(job, runner)
        job.known_pages.list_if_few()
        _record_settings(job)
        # Indexing needs it at the end, and the driver would now only wait for its workers.
        import_module("coremark_core.matching.segments")
        with counting(tree, runner.progress) if len(first) == LOOKAHEAD else nullcontext():
            driver.mark(job, chain(first, tasks), tree)
        check_lock()
    return driver.summary


def _record_settings(job: MarkingContext) -> None:
    rows = [marking_row(recipient.name, **job.policy.marking.columns()) for recipient in job.recipients]
    known = (
        job.catalog.readers["markings"].select([row["recipient"] for row in rows]).to_pylist() if rows else []
    )
    pairs = {(row["recipient"], row["settings"]) for row in known}
    job.catalog.markings.append([row for row in rows if (row["recipient"], row["settings"]) not in pairs])


def _index_and_compact(catalog: Catalog, runner: Runner) -> None:
    indexing = runner.in_background(partial(grow_index, catalog, runner))
    compact_all(catalog.compacted_tables, runner)
    indexing.result()


def _checked_source(request: EmbedRequest) -> Tree:
    """Refuse a request without recipients or with places that overlap, and return what is to be marked."""
    source, output, catalog = request.source, request.output, request.catalog
    if not request.listed.entries:
        raise CoreMarkError("There is no recipient. Give --recipient NAME or --recipients FILE.")
    tree = Tree.at(source)
    keep_apart(output, "output", source, "source")
    keep_apart(catalog, "catalog", source, "source")
    keep_apart(source, "source", catalog, "catalog")
    keep_apart(output, "output", catalog, "catalog")
    info = output.info()
    if info and info["type"] != "directory":
        raise CoreMarkError(
            f"The output {output} is a file. Give a folder: it gets one inside for each recipient."
        )
    return tree


def _check_folders(
    enrolment: Enrolment, issued: dict[str, str], source: Location, output: Location, catalog: Location
) -> None:
    """Refuse a recipient's folder that overlaps the source, the catalog or, through a link, another's."""
    recipients = enrolment.recipients
    folders = issued | {each.name: folder for each, folder in zip(recipients, enrolment.folders, strict=True)}
    places = {name: output / folder for name, folder in folders.items()}
    real = {name: os.path.realpath(place.path) for name, place in places.items() if not place.url}
    linked = {name: Location(path) for name, path in real.items() if path != places[name].path}
    places |= linked
    for recipient in recipients:
        theirs, name = places[recipient.name], f"folder of {recipient.name}'s copies"
        others = places if recipient.name in linked else linked
        rivals = {f"folder of {each}'s copies": others[each] for each in others if each != recipient.name}
        for other, place in ({"source": source} | rivals).items():
            keep_apart(place, other, theirs, name)
            keep_apart(theirs, name, place, other)
        keep_apart(catalog, "catalog", theirs, name)
