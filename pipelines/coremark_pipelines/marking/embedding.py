"""The jobs `analyze` and `embed`, from top to bottom."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from itertools import chain, islice

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog, Receipt, refuse_if_old
from coremark_pipelines.compat.unviewed_sources import record_earlier_quotations
from coremark_pipelines.conversion import with_advice
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.sniff import HEAD_BYTES, sniff
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.marking.corrections import (
    Listing,
    record_withdrawals,
    settle,
    stale_copies,
    withdrawn_sources,
)
from coremark_pipelines.marking.delivery import deliver
from coremark_pipelines.marking.driver import Driver
from coremark_pipelines.marking.plan import Planner
from coremark_pipelines.marking.screening import with_quotation_finder
from coremark_pipelines.marking.settings import Policy, require_tools
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import FileTask, MarkingContext
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.progress import Progress, counting
from coremark_pipelines.recipients import Enrolment, ListEntry, RecipientList, Register, preview
from coremark_pipelines.recipients.entries import Kind
from coremark_pipelines.runner.backlog import LOOKAHEAD
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location, keep_apart
from coremark_pipelines.upkeep.tidying import tidy


@dataclass(frozen=True, kw_only=True)
class EmbedRequest:
    """All that the user has asked of `embed`."""

    source: Location
    output: Location
    catalog: Location
    key: Key
    listed: RecipientList
    same_person: Sequence[str]
    new_person: Sequence[str]
    policy: Policy
    opening: OpenOptions
    prune: bool = False
    delivery: Location | None = None  # the folder for the ZIP files


def run_analyze(
    source: Location,
    folder: Location,
    policy: Policy,
    opening: OpenOptions,
    runner: Runner,
    key: Key | None = None,
) -> MarkingSummary:
    """Catalog every page of a source in `folder`. With the key, an `Issuer` can use it."""
    tree = Tree.at(source)
    keep_apart(folder, "catalog", source, "source")
    keep_apart(source, "source", folder, "catalog")
    with _opened(folder, key, policy, (), runner) as catalog:
        job = MarkingContext(
            catalog=catalog,
            opening=opening,
            key=key,
            makes_copies=False,
            keeps_analyses=key is not None,
            conversion_seconds=runner.execution.timeout,
            policy=policy,
            source=tree.folder,
        )
        summary, _ = _mark_what_is_missing(job, tree, runner)
        tidy(catalog, runner)
    return summary


def run_embed(request: EmbedRequest, runner: Runner) -> MarkingSummary:
    """Write each recipient's copy of every document of a source."""
    tree = _checked_source(request)
    with _opened(request.catalog, request.key, request.policy, request.listed.entries, runner) as catalog:
        refuse_if_old(catalog)
        receipt = Receipt.open(request.output, catalog)
        with catalog.enrolling():
            register = Register.read(catalog, request.key)
            enrolment = _enrol(request, register, runner.progress)
            register.record(enrolment)
        job = replace(
            _job(request, tree, catalog, enrolment),
            receipt=receipt,
            conversion_seconds=runner.execution.timeout,
        )
        record_earlier_quotations(catalog, request.key, job.opening, runner, job.source)
        with _writing_to(request.output):
            summary, listing = _mark_what_is_missing(job, tree, runner)
        withdrawn = withdrawn_sources(job, listing)
        record_withdrawals(job, listing, withdrawn)
        stale = stale_copies(job, listing, withdrawn, register.folders, sure=request.prune)
        settle(job, stale, summary, prune=request.prune)
        tidy(catalog, runner)
        if request.delivery:
            summary.deliveries = deliver(job, tree, request.delivery, _addresses(enrolment), runner)
    return _with_recipients(summary, request, enrolment)


def preview_embed(request: EmbedRequest, progress: Progress) -> MarkingSummary:
    """Say what `run_embed` would do, and write nothing. Of each source, only the first bytes are read."""
    tree = _checked_source(request)
    exists = Catalog(request.catalog).manifest.exists()
    catalog = Catalog.open(request.catalog, request.key) if exists else Catalog(request.catalog)
    if exists:
        refuse_if_old(catalog, request.output)
    register = Register.read(catalog, request.key)
    enrolment = _enrol(request, register, progress)
    job, summary = _job(request, tree, catalog, enrolment), MarkingSummary()
    planner, replaced = Planner(job, tree, summary, progress), set()
    for task in planner:
        if (missing := len(task.recipients) - len(task.hashes)) and _would_open(job, task, summary):
            summary.copies_planned += missing
            summary.planned.add(task.entry.label, "replaces a copy" if task.replaces else "new")
            replaced.update([task.entry.label] if task.replaces else [])
    names, listing = {each.name for each in job.recipients}, planner.listing
    stale = stale_copies(job, listing, withdrawn_sources(job, listing), register.folders, sure=False)
    left = (copy for copy in stale if copy.source not in replaced or copy.recipient not in names)
    settle(job, left, summary, prune=False)
    return _with_recipients(summary, request, enrolment)


@contextmanager
def _opened(
    folder: Location, key: Key | None, policy: Policy, listed: Sequence[ListEntry], runner: Runner
) -> Iterator[Catalog]:
    """Start a job, unless its workers lack what the options need."""
    check = partial(require_tools, policy, "".join({letter for each in listed for letter in each.name}))
    with runner:
        if (runner.execution.client or runner.execution.scheduler) and (policy.convert or policy.notice):
            runner.map([check], "check the workers")
        else:
            check()
        with Catalog.adding(folder, key, runner) as catalog:
            yield catalog


def _would_open(job: MarkingContext, task: FileTask, summary: MarkingSummary) -> bool:
    """Tell from its first bytes whether a file is a document, and count it if it is none."""
    try:
        with job.open(task.entry, whole=False) as file:
            return task.handling.convert or bool(sniff(file.read(HEAD_BYTES), task.entry.label))
    except (NotADocument, DocumentError) as error:
        (summary.skipped if isinstance(error, NotADocument) else summary.failed).add(
            task.entry.label, str(with_advice(error, task.entry.label))
        )
        return False


def _enrol(request: EmbedRequest, register: Register, progress: Progress) -> Enrolment:
    """Find each listed person in the catalog, or a place for them, and show the user who they are."""
    enrolment = register.enrol(request.listed.entries, request.same_person, request.new_person)
    _check_folders(request, enrolment, register.folders)
    warnings = (f"Warning: {warning}" for warning in (*request.listed.warnings, *enrolment.warnings))
    for line in (*preview(request.listed, enrolment), *warnings):
        progress.note(line)
    return enrolment


def _job(request: EmbedRequest, tree: Tree, catalog: Catalog, enrolment: Enrolment) -> MarkingContext:
    return MarkingContext(
        catalog=catalog,
        opening=request.opening,
        key=request.key,
        policy=request.policy,
        audience=len(enrolment.recipients),
        source=tree.folder,
        output=request.output,
        recipients=enrolment.recipients,
        folders=enrolment.folders,
    )


def _with_recipients(summary: MarkingSummary, request: EmbedRequest, enrolment: Enrolment) -> MarkingSummary:
    summary.recipients = [each.name for each in enrolment.recipients]
    summary.recipient_warnings = [*request.listed.warnings, *enrolment.warnings]
    return summary


def _addresses(enrolment: Enrolment) -> list[str | None]:
    """Return each recipient's first address in the list, or else the catalog's if it has just one."""
    addresses: list[str | None] = []
    for entry, person in zip(enrolment.entries, enrolment.people, strict=True):
        listed, known = (
            [each.value for each in account.identifiers if each.kind is Kind.EMAIL]
            for account in (entry, person)
        )
        addresses.append(listed[0] if listed else known[0] if len(known) == 1 else None)
    return addresses


@contextmanager
def _writing_to(output: Location) -> Iterator[None]:
    output.make_folder()
    output.sweep()
    try:
        yield
    finally:
        output.sweep()


def _mark_what_is_missing(job: MarkingContext, tree: Tree, runner: Runner) -> tuple[MarkingSummary, Listing]:
    """Plan a task for each file that lacks copies, and have the workers call `mark_document` for it."""
    driver = Driver(job, runner)
    planner = Planner(job, tree, driver.summary, runner.progress)
    tasks = iter(planner)
    if first := list(islice(tasks, LOOKAHEAD)):
        has_issued = any(file.rows != 0 for file in job.catalog.readers["issued"].pin())
        job = with_quotation_finder(replace(job, has_issued=has_issued), runner)
        # Indexing needs it at the end, and the driver would now only wait for its workers.
        import_module("coremark_core.matching.segments")
        with (
            job.receipt.kept(job.catalog) if job.receipt else nullcontext(),
            counting(tree, runner.progress) if len(first) == LOOKAHEAD else nullcontext(),
        ):
            driver.mark(job, chain(first, tasks), tree)
    return driver.summary, planner.listing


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
    if request.delivery:
        keep_apart(request.delivery, "folder for delivery", source, "source")
        keep_apart(request.delivery, "folder for delivery", catalog, "catalog")
    info = output.info()
    if info and info["type"] != "directory":
        raise CoreMarkError(
            f"The output {output} is a file. Give a folder: it gets one inside for each recipient."
        )
    return tree


def _check_folders(request: EmbedRequest, enrolment: Enrolment, issued: dict[str, str]) -> None:
    """Refuse a recipient's folder that overlaps the source, the catalog or, through a link, another's."""
    source, output, recipients = request.source, request.output, enrolment.recipients
    folders = issued | {each.name: folder for each, folder in zip(recipients, enrolment.folders, strict=True)}
    places = {name: output / folder for name, folder in folders.items()}
    real = {name: place.resolved() for name, place in places.items()}
    linked = {name: place for name, place in real.items() if place.path != places[name].path}
    places |= linked
    for recipient in recipients:
        theirs, name = places[recipient.name], f"folder of {recipient.name}'s copies"
        others = places if recipient.name in linked else linked
        rivals = {f"folder of {each}'s copies": others[each] for each in others if each != recipient.name}
        for other, place in ({"source": source} | rivals).items():
            keep_apart(place, other, theirs, name)
            keep_apart(theirs, name, place, other)
        keep_apart(request.catalog, "catalog", theirs, name)
        if request.delivery:
            keep_apart(request.delivery, "folder for delivery", theirs, name)
