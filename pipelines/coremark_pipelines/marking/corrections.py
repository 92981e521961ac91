"""Find the copies in OUTPUT whose source has been withdrawn or corrected, and remove them if asked.

A file is removed only if its hash says that this catalog wrote it for that folder's recipient, from a source
that is no longer there in that version. It stays traceable.
"""

from __future__ import annotations

import logging
import os
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from coremark_pipelines.catalog.schemas import FIRST_PAGE, CopyStatus
from coremark_pipelines.conversion import is_convertible
from coremark_pipelines.marking.marker import copy_name
from coremark_pipelines.marking.summary import MarkingSummary, some_names
from coremark_pipelines.marking.work import MarkingContext
from coremark_pipelines.sources import file_hash
from coremark_pipelines.storage.listing import Entry, Tree, look_up, sizes
from coremark_pipelines.storage.location import Denied, Location, printable, real_name
from coremark_pipelines.storage.tables import Row, table_time

log = logging.getLogger(__name__)

BATCH_COPIES = 50_000  # whose rows are looked up at once
_COLUMNS = ["source", "source_root", "recipient", "output", "output_sha256", "source_sha256"]


class Listing:
    """What planning saw of the source, in eight bytes for most files."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.in_doubt: dict[str, Entry] = {}  # the files that have changed or failed since someone's copy
        self._hashes = array("q")
        self._unread: list[str] = []  # folders that could not be listed: nothing in them counts as withdrawn

    def add(self, entries: Sequence[Entry], in_doubt: Collection[str]) -> None:
        self._hashes.extend(hash(entry.label) for entry in entries)
        self._unread += [f"{entry.label}/" for entry in entries if entry.refusal]
        self.in_doubt |= {each.label: each for each in entries if each.label in in_doubt and not each.refusal}

    def absent(self, names: Sequence[str]) -> list[str]:
        """Return those of these sources that have left the folder. Of a single file, nothing can be said."""
        if self.tree.only:
            return []
        listed = np.isin(np.array([hash(name) for name in names], np.int64), np.array(self._hashes, np.int64))
        unread = tuple(self._unread)
        return [
            name for name, seen in zip(names, listed, strict=True) if not seen and not name.startswith(unread)
        ]


@dataclass(frozen=True, slots=True)
class StaleCopy:
    """A file in OUTPUT that is the copy of a source which is gone, or of an earlier version."""

    source: str
    withdrawn: bool
    recipient: str
    file: Location
    is_latest: bool  # the recipient's row in `copies` describes this file


def withdrawn_sources(job: MarkingContext, listing: Listing) -> list[str]:
    """Return the catalogued sources that have left the job's folder."""
    if listing.tree.only:
        return []
    where = (pc.field("page") == 1) & (pc.field("source_root") == str(job.source))
    rows = job.catalog.readers["pages"].stored(None, ["source", "source_root", "page"], where)
    absent = listing.absent(pc.unique(rows["source"]).to_pylist())
    # Another writer may have catalogued a file that came after the listing.
    return sorted(name for name in absent if not look_up(job.source, real_name(name)))


def record_withdrawals(job: MarkingContext, listing: Listing, withdrawn: Collection[str]) -> None:
    """Say in the catalog which sources have left their folder, and which have come back."""
    if listing.tree.only:
        return
    root, table = str(job.source), job.catalog.withdrawals
    rows = table.reader().select(
        None, ["source", "source_root", "withdrawn"], pc.field("source_root") == root
    )
    before, now = set(rows.filter(rows["withdrawn"])["source"].to_pylist()), set(withdrawn)
    back = set(listing.absent(sorted(before))) ^ before
    table.append(
        [
            {"source": name, "source_root": root, "withdrawn": name in now, "time": table_time()}
            for name in sorted((now - before) | back)
        ]
    )


def stale_copies(
    job: MarkingContext, listing: Listing, withdrawn: Sequence[str], folders: Mapping[str, str], *, sure: bool
) -> Iterator[StaleCopy]:
    """Yield the stale copies in the folders of all recipients, whether they are in this job or not.

    Unless the answer must be `sure`, a file that has a recorded copy's path and size is taken for that copy.
    """
    assert job.output is not None
    if not withdrawn and not listing.in_doubt:
        return
    existing = set(job.output.names())
    folders = {name: folder for name, folder in folders.items() if folder in existing}
    sources = iter({**dict.fromkeys(withdrawn), **listing.in_doubt}.items())
    while batch := dict(islice(sources, max(1, BATCH_COPIES // max(len(folders), 1)))):
        yield from _Batch(job, batch, sure).stale(folders)


def settle(job: MarkingContext, stale: Iterator[StaleCopy], summary: MarkingSummary, *, prune: bool) -> None:
    """Name the stale copies in the summary. With `prune`, remove them."""
    holders: defaultdict[tuple[str, bool], list[str]] = defaultdict(list)
    rows = []
    for copy in stale:
        holders[copy.source, copy.withdrawn].append(copy.recipient)
        if not prune:
            summary.copies_stale += 1
            continue
        copy.file.remove()
        _remove_empty_folders(copy.file, copy.source.count("/"))
        log.info("Removed %s.", copy.file)
        summary.copies_pruned += 1
        if copy.is_latest:
            reason = "its source was withdrawn" if copy.withdrawn else "its source was corrected"
            place = {"source": copy.source, "source_root": str(job.source), "recipient": copy.recipient}
            rows.append(place | {"status": CopyStatus.PRUNED, "reason": reason, "time": table_time()})
    job.catalog.copies.append(rows)
    for (source, withdrawn), names in holders.items():
        cases = summary.withdrawn if withdrawn else summary.superseded
        cases.add(source, f"{'removed for' if prune else 'still there for'} {some_names(names)}")


class _Batch:
    """Some sources that have changed, each with its entry, or with None if it has been withdrawn."""

    def __init__(self, job: MarkingContext, sources: Mapping[str, Entry | None], sure: bool) -> None:
        self._job, self._sources, self._sure, self._root = job, sources, sure, str(job.source)
        self._paths = {path: label for label, entry in sources.items() for path in _copy_names(label, entry)}
        self._labels = {*sources, *map(printable, self._paths)}  # `a.docx.pdf` may be a source of its own
        columns = [*_COLUMNS, "page", "source_stamp", "output_root", "output_bytes"]
        self._copies: defaultdict[str, list[Row]] = defaultdict(list)  # by path in OUTPUT
        self._present_hashes: dict[str, str | None] = {}
        for row in job.catalog.copies.reader().select(self._labels, columns, FIRST_PAGE).to_pylist():
            if row["output"]:
                self._copies[row["output"]].append(row)
                entry = sources.get(row["source"])
                if entry and (row["source_root"], row["source_stamp"]) == (self._root, entry.stamp):
                    self._present_hashes[entry.label] = row["source_sha256"]

    def stale(self, folders: Mapping[str, str]) -> Iterator[StaleCopy]:
        output = self._job.output
        assert output is not None
        for recipient, folder in folders.items():
            for name, size in sizes(output / folder, self._paths).items():
                source, file, path = self._paths[name], output / folder / name, printable(f"{folder}/{name}")
                rows = [row for row in self._copies[path] if row["output_root"] == str(output)]
                likely = [row for row in rows if row["output_bytes"] == size]
                if any(self._stands(row, source) for row in likely):
                    continue
                if (likely and not self._sure) or self._is_stale(file, path, source, recipient):
                    yield StaleCopy(source, self._sources[source] is None, recipient, file, bool(likely))

    def _is_stale(self, file: Location, path: str, source: str, recipient: str) -> bool:
        with file.open() as content:
            sha256 = file_hash(content)
        if rows := [
            row for row in (*self._copies[path], *self._issued[path]) if row["output_sha256"] == sha256
        ]:
            return not any(self._stands(row, source) for row in rows)
        # Any copy of a present version would be among those rows, so this can only be of an earlier one.
        return self._job.catalog.recipient_of_file(sha256) == recipient

    def _stands(self, row: Row, source: str) -> bool:
        """Tell whether a row is of the source as it is now, or of another source altogether."""
        if (row["source"], row["source_root"]) != (source, self._root):
            return True
        entry = self._sources[source]
        if entry and source not in self._present_hashes:
            try:
                with (self._job.source / entry.name).open() as content:
                    self._present_hashes[source] = file_hash(content)
            except (FileNotFoundError, Denied):
                self._present_hashes[source] = None
        return entry is not None and self._present_hashes[source] in (None, row["source_sha256"])

    @cached_property
    def _issued(self) -> defaultdict[str, list[Row]]:
        """Every copy of the catalogued versions, by path. `copies` has only each recipient's latest."""
        catalog, by_path = self._job.catalog, defaultdict(list)
        pages = catalog.pages.reader().select(self._labels, ["source", "source_root", "page_id", "readable"])
        marked = pages.filter(pc.field("readable").is_valid())
        firsts = marked.group_by(["source", "source_root"]).aggregate([("page_id", "min")])["page_id_min"]
        theirs = pc.field("source").isin(sorted(self._labels))
        for row in (
            catalog.issued.reader().stored(firsts.to_pylist(), ["page_id", *_COLUMNS], theirs).to_pylist()
        ):
            by_path[row["output"]].append(row)
        return by_path


def _copy_names(label: str, entry: Entry | None) -> list[str]:
    name = entry.name if entry else real_name(label)
    return [copy_name(name, converted=each) for each in {False, is_convertible(name)}]


def _remove_empty_folders(file: Location, levels: int) -> None:
    """A folder's name can tell as much as a file's."""
    for _ in range(0 if file.url else levels):
        file = file.parent
        try:
            os.rmdir(file.path)
        except OSError:
            return
