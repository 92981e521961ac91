"""`analyze` and `embed`: check what was asked for, take the catalog, and drive the work."""

from __future__ import annotations

import os
from dataclasses import dataclass

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.marking.drive import drive
from coremark_pipelines.marking.journal import now
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import MarkingContext, Policy
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.overlap import keep_apart
from coremark_pipelines.recipients import RecipientError, folder_names, read_recipients
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location

WEAKEST, STRONGEST = 0.25, 3.0  # below, the mark is lost in rounding; above, strokes merge or break


@dataclass(frozen=True)
class Roster:
    """The recipients as the user gave them: names, the bytes of a list, or both."""

    names: list[str]
    listing: bytes | None = None
    encoding: str | None = None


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
    roster: Roster,
    policy: Policy,
    opening: OpenOptions,
    runner: Runner,
) -> MarkingSummary:
    """Write each recipient's copy of every document of a source. `folder` is the catalog's."""
    if not WEAKEST <= policy.strength <= STRONGEST:
        raise CoreMarkError(f"The strength is a number from {WEAKEST:g} to {STRONGEST:g}.")
    if not roster.names and roster.listing is None:
        raise CoreMarkError("There is no recipient. Give --recipient NAME or --recipients FILE.")
    tree = Tree.at(source)
    _check_places(source, output, folder)
    with Catalog.writing(folder, key.key_id) as (catalog, check_lock):
        recipients, folders = _enrol(catalog, key, roster, source, output)
        job = MarkingContext(tree.folder, catalog, opening, key, output, recipients, folders, policy)
        output.make_folder()
        output.sweep()
        try:
            with runner:
                return drive(job, tree, runner, check_lock)
        finally:
            output.sweep()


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


def _enrol(
    catalog: Catalog, key: Key, roster: Roster, source: Location, output: Location
) -> tuple[tuple[Recipient, ...], tuple[str, ...]]:
    """Return the recipients and their folders, and add the new ones to the catalog."""
    rows = catalog.recipients.read().to_pylist()
    known = [Recipient(row["recipient"], row["mark_id"]) for row in rows]
    issued = {row["recipient"]: row["folder"] for row in rows}
    try:
        recipients = read_recipients(key, roster.names, roster.listing, encoding=roster.encoding, known=known)
    except RecipientError as error:
        raise CoreMarkError(str(error)) from None
    folders = folder_names([recipient.name for recipient in recipients], issued)
    _check_folders(recipients, issued | folders, source, output, catalog.folder)
    catalog.recipients.append(
        [
            {"recipient": each.name, "mark_id": each.mark_id, "folder": folders[each.name], "time": now()}
            for each in recipients
            if each.name not in issued
        ]
    )
    return tuple(recipients), tuple(folders[recipient.name] for recipient in recipients)


def _check_folders(
    recipients: list[Recipient],
    folders: dict[str, str],
    source: Location,
    output: Location,
    catalog: Location,
) -> None:
    """Refuse a recipient's folder that overlaps the source, the catalog or, through a link, another's."""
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
