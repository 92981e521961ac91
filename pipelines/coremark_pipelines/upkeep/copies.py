"""Compare the files in the recipients' folders with the copies that the catalog records."""

from __future__ import annotations

import json
import logging
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.sources import file_hash
from coremark_pipelines.storage.listing import Entry, Tree
from coremark_pipelines.storage.location import Denied, Location
from coremark_pipelines.storage.threads import concurrently
from coremark_pipelines.upkeep.comparison import HashComparison
from coremark_pipelines.upkeep.problems import MISPLACED_COPY, MISSING_COPY, UNKNOWN_COPY, UNREAD, Problems
from coremark_pipelines.upkeep.rules import TableColumns
from coremark_pipelines.upkeep.sets import row_hashes
from coremark_pipelines.upkeep.tasks import Part, batches, on_workers

log = logging.getLogger(__name__)

TABLES = {"copies", "issued", "outputs", "recipients"}  # that this needs to be undamaged
_BATCH_BYTES = 64 << 20  # files that are larger together are read one after another
_CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # file managers leave these


class _File(NamedTuple):
    recipient: str  # whose folder it is in
    path: str  # as the column `output` gives it
    sha256: str | None  # None if it cannot be read


class CopyCheck:
    """The check of one output folder. Give its `comparisons` the catalog's tables, and then `run` it."""

    def __init__(self, output: Location) -> None:
        self._output = output
        # An earlier version of a copy passes too: it is the recipient's own, and is still traced.
        known = [TableColumns(table, ("output", "output_sha256")) for table in ("copies", "issued")]
        self._unknown = HashComparison([], known)
        self._written_here = HashComparison(
            [TableColumns("copies", ("output",), where=("output_root", str(output)))]
        )
        self._written = HashComparison([TableColumns("copies", ("output",))])
        self._roots = HashComparison([TableColumns("copies", ("output_root",))])
        self.comparisons = (self._unknown, self._written_here, self._written, self._roots)
        self.notes: list[str] = []

    def run(self, catalog: Catalog, parts: Sequence[Part], runner: Runner, problems: Problems) -> int:
        """Hash the files, record what is wrong with them, and return their number."""
        count = 0

        def failed(item: tuple[str, str, list[Entry]], reason: str) -> None:
            problems.add(UNREAD, [f"{self._output / item[1] / entry.name}: {reason}" for entry in item[2]])

        with tempfile.TemporaryFile("w+") as spool:  # so that no file has to be hashed twice
            for files in on_workers(
                runner, _hashed, self._output, self._listed(catalog), self._output, failed
            ):
                hashes = _hashes(files)
                self._unknown.difference.add(hashes)
                paths = row_hashes(pa.table({"output": [file.path for file in files]}))
                self._written_here.difference.subtract(paths)
                self._written.difference.subtract(paths)
                print(json.dumps([files, hashes.tolist()]), file=spool)
                count += len(files)
                runner.progress.advance(len(files))
            spool.seek(0)
            unknown = set(self._unknown.missing.tolist())
            for line in spool if unknown else ():
                pairs = zip(*json.loads(line), strict=True)
                _explain([_File(*file) for file, digest in pairs if digest in unknown], catalog, problems)
        if expected := self._expected():
            problems.add(MISSING_COPY, expected.examples(parts, runner), len(expected.missing))
        return count

    def _listed(self, catalog: Catalog) -> Iterator[tuple[str, str, list[Entry]]]:
        """Walk each recipient's folder by itself, because it may be a link."""
        for row in catalog.recipients.read(["recipient", "folder"]).to_pylist():
            folder = self._output / row["folder"]
            info = folder.info()
            for entries in batches(Tree(folder)) if info and info["type"] == "directory" else ():
                together = sum(entry.size for entry in entries) <= _BATCH_BYTES
                for some in [entries] if together else ([entry] for entry in entries):
                    yield row["recipient"], row["folder"], some

    def _expected(self) -> HashComparison | None:
        """Return the comparison with the copies that belong in this folder, which may have been moved."""
        root = row_hashes(pa.table({"output_root": [str(self._output)]}))
        if np.isin(root, self._roots.missing).any():
            return self._written_here
        if len(self._roots.missing) <= 1:
            return self._written
        self.notes.append(
            f"The catalog records several output folders, and {self._output} is none of them. The copies in "
            "it were checked, but it cannot be told whether any are missing."
        )
        return None


def _hashed(output: Location, item: tuple[str, str, list[Entry]]) -> list[_File]:
    recipient, folder, entries = item
    hashes = concurrently(partial(_sha256, output / folder), entries)
    return [
        _File(recipient, f"{folder}/{entry.label}", sha256)
        for entry, sha256 in zip(entries, hashes, strict=True)
    ]


def _sha256(folder: Location, entry: Entry) -> str | None:
    log.info("Checking %s", folder / entry.name)
    if entry.refusal:
        return None
    try:
        with (folder / entry.name).open(entry.size) as file:
            return file_hash(file)
    except (FileNotFoundError, Denied):
        return None


def _hashes(files: Sequence[_File]) -> np.ndarray:
    columns = {
        "output": [file.path for file in files],
        "output_sha256": [file.sha256 or "" for file in files],
    }
    return row_hashes(pa.table(columns))


def _explain(files: Sequence[_File], catalog: Catalog, problems: Problems) -> None:
    """Record what each of these files is, now that it is known not to be the right copy."""
    owners = catalog.copies_with_hash([file.sha256 for file in files if file.sha256]) if files else {}
    for file in files:
        owner = owners.get(file.sha256 or "")
        if file.sha256 is None:
            problems.add(UNREAD, [f"{file.path}: it is not a file that can be read"])
        elif owner and owner != file.recipient:
            problems.add(MISPLACED_COPY, [f"{file.path} was made for {owner}"])
        elif file.path.rpartition("/")[2] not in _CLUTTER:
            problems.add(UNKNOWN_COPY, [file.path])
