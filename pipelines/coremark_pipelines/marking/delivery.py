"""Pack each recipient's copies into one ZIP file, and list the files for a mail merge."""

from __future__ import annotations

import hashlib
import posixpath
import unicodedata
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.catalog.schemas import FIRST_PAGE, CopyStatus
from coremark_pipelines.conversion import is_convertible
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.marking.marker import copy_name, portable_name
from coremark_pipelines.marking.summary import Delivery
from coremark_pipelines.marking.work import MarkingContext
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import awaited, heartbeat
from coremark_pipelines.sources import file_hash
from coremark_pipelines.spreadsheet import csv_bytes
from coremark_pipelines.storage.file_objects import temporary_file
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location, printable
from coremark_pipelines.storage.threads import in_background

LIST_NAME = "delivery.csv"
HEADINGS = ("recipient", "address", "file", "sha256", "documents", "missing")
BATCH_FILES = 1_000
_CHUNK_BYTES = 1 << 20
_DATE = (1980, 1, 1, 0, 0, 0)  # the earliest that the format holds: the same copies give the same ZIP file


@dataclass(frozen=True, slots=True)
class _Member:
    name: str  # in the recipient's folder
    sha256: str


def deliver(
    job: MarkingContext, tree: Tree, folder: Location, addresses: Sequence[str | None], runner: Runner
) -> list[Delivery]:
    """Write a ZIP file for each recipient of a job that has ended, and then the list of them.

    A ZIP file holds the copies of the sources as they are now, and nothing else that lies in OUTPUT.
    """
    assert job.output is not None
    members, expected = _current_copies(job, tree)
    folder.make_folder()
    (folder / LIST_NAME).remove()  # or a job that is killed would leave the digests of other files
    files = [folder / f"{name}.zip" for name in job.folders]
    packing = [
        partial(_pack, job.output / name, members[recipient.name], file)
        for recipient, name, file in zip(job.recipients, job.folders, files, strict=True)
    ]
    digests = runner.map(packing, "pack the copies")
    deliveries = []
    for recipient, address, file, sha256 in zip(job.recipients, addresses, files, digests, strict=True):
        count = len(members[recipient.name])
        deliveries.append(
            Delivery(recipient.name, address, str(file) if sha256 else None, sha256, count, expected - count)
        )
    rows = [[getattr(each, heading) for heading in HEADINGS] for each in deliveries]
    (folder / LIST_NAME).write(csv_bytes(HEADINGS, rows))
    folder.sweep()
    return deliveries


def _current_copies(job: MarkingContext, tree: Tree) -> tuple[defaultdict[str, list[_Member]], int]:
    """Return each recipient's copies, and how many a complete pack has."""
    members: defaultdict[str, list[_Member]] = defaultdict(list)
    names = pa.array([None, *(each.name for each in job.recipients)], pa.string())
    where = FIRST_PAGE & (pc.field("source_root") == str(job.source)) & pc.field("recipient").isin(names)
    columns = ["source", "source_stamp", "recipient", "status", "output", "output_root", "output_sha256"]
    reader, entries, expected = job.catalog.copies.reader(), iter(tree), 0
    while batch := {entry.label: entry for entry in islice(entries, BATCH_FILES)}:
        expected += len(batch)
        for row in reader.select(batch, columns, where).to_pylist():
            entry = batch[row["source"]]
            if row["source_stamp"] != entry.stamp:
                continue
            expected -= row["status"] == CopyStatus.SKIPPED
            if row["output_root"] == str(job.output):
                converted = is_convertible(entry.name) and row["output"].endswith(".pdf")
                members[row["recipient"]].append(
                    _Member(copy_name(entry.name, converted=converted), row["output_sha256"])
                )
    return members, expected


def _pack(copies: Location, members: Sequence[_Member], target: Location) -> str | None:
    """Write one ZIP file, and return its hash. Someone who has no copy gets none."""
    target.remove()
    if not members:
        return None
    with temporary_file() as file:
        with zipfile.ZipFile(file, "w") as archive:
            for member, name in zip(members, _distinct_names(members), strict=True):
                info = zipfile.ZipInfo(name, _DATE)
                info.compress_type, info.external_attr, info.create_system = (
                    zipfile.ZIP_DEFLATED,
                    0o644 << 16,
                    3,
                )
                info.file_size = (copies / member.name).size()  # which decides whether it needs ZIP64
                with archive.open(info, "w") as packed:
                    _copy_checked(copies / member.name, member.sha256, packed)
        awaited(in_background(partial(target.write, file)))
        return file_hash(file)


def _copy_checked(copy: Location, sha256: str, packed: IO[bytes]) -> None:
    """Whoever was sent someone else's copy would leak under that person's name."""
    digest = hashlib.sha256()
    with copy.open() as file:
        while chunk := file.read(_CHUNK_BYTES):
            heartbeat()
            digest.update(chunk)
            packed.write(chunk)
    if digest.hexdigest() != sha256:
        raise CoreMarkError(
            f"{copy} is not the copy that was written there. Run the job again with --verify."
        )


def _distinct_names(members: Sequence[_Member]) -> Iterator[str]:
    """Yield names that unpack on Windows and macOS without one overwriting another."""
    taken: set[str] = set()
    for member in members:
        name = portable_name(printable(member.name))
        if (folded := unicodedata.normalize("NFC", name).casefold()) in taken:
            stem, extension = posixpath.splitext(name)
            name = f"{stem}~{hashlib.sha256(printable(member.name).encode()).hexdigest()[:8]}{extension}"
        taken.add(folded)
        yield name
