"""`analyze` and `embed`: check what was asked for, lock the catalog, and run the job."""

from __future__ import annotations

import os
from collections.abc import Sequence

from coremark_core.keys import MAX_COLLUDERS, Key
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.marking.drive import drive
from coremark_pipelines.marking.settings import EarlierMarkings
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import MarkingContext, Policy
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.overlap import keep_apart
from coremark_pipelines.recipients import Enrolment, RecipientList, Register, preview
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location

WEAKEST, STRONGEST = 0.25, 3.0  # below, the mark is lost in rounding; above, strokes merge or break


def run_analyze(source: Location, folder: Location, opening: OpenOptions, runner: Runner) -> MarkingSummary:
    """Catalog every page of a source. `folder` is the catalog's."""
    tree = Tree.at(source)
    keep_apart(folder, "catalog", source, "source")
    keep_apart(source, "source", folder, "catalog")
    with Catalog.writing(folder, None) as (catalog, check_lock), runner:
        return drive(MarkingContext(tree.folder, catalog, opening), tree, runner, check_lock)


def run_embed(
    source: Location,
    output: Location,
    folder: Location,
    key: Key,
    listed: RecipientList,
    same_person: Sequence[str],
    policy: Policy,
    opening: OpenOptions,
    runner: Runner,
) -> MarkingSummary:
    """Write each recipient's copy of every document of a source. `folder` is the catalog's."""
    _check_policy(policy)
    if not listed.entries:
        raise CoreMarkError("There is no recipient. Give --recipient NAME or --recipients FILE.")
    tree = Tree.at(source)
    _check_places(source, output, folder)
    with Catalog.writing(folder, key.key_id) as (catalog, check_lock):
        register = Register.read(catalog, key)
        enrolment = register.enrol(listed.entries, same_person)
        _check_folders(enrolment, register.folders, source, output, folder)
        warnings = [*listed.warnings, *enrolment.warnings]
        for line in (*preview(listed, enrolment), *(f"Warning: {warning}" for warning in warnings)):
            runner.progress.note(line)
        register.record(enrolment)
        recipients = tuple(each.resisting(policy.colluders) for each in enrolment.recipients)
        job = MarkingContext(
            tree.folder, catalog, opening, key, output, recipients, enrolment.folders, policy
        )
        earlier = EarlierMarkings(job)
        earlier.warn_before()
        output.make_folder()
        output.sweep()
        try:
            with runner:
                summary = drive(job, tree, runner, check_lock)
        finally:
            output.sweep()
        earlier.warn_after(summary)
    summary.recipients, summary.recipient_warnings = [each.name for each in recipients], warnings
    return summary


def _check_policy(policy: Policy) -> None:
    if not WEAKEST <= policy.strength <= STRONGEST:
        raise CoreMarkError(f"The strength is a number from {WEAKEST:g} to {STRONGEST:g}.")
    if not isinstance(policy.colluders, int) or not 1 <= policy.colluders <= MAX_COLLUDERS:
        raise CoreMarkError(f"The number of colluders is a whole number from 1 to {MAX_COLLUDERS}.")


def _check_places(source: Location, output: Location, catalog: Location) -> None:
    keep_apart(output, "output", source, "source")
    keep_apart(catalog, "catalog", source, "source")
    keep_apart(source, "source", catalog, "catalog")
    keep_apart(output, "output", catalog, "catalog")
    info = output.info()
    if info and info["type"] != "directory":
        raise CoreMarkError(
            f"The output {output} is a file. Give a folder: it gets one inside for each recipient."
        )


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
