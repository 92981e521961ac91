"""Compare the files in the recipients' folders with the copies that the catalog records."""

from __future__ import annotations

import json
import logging
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.catalog.schemas import FIRST_PAGE
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.sources import file_hash
from coremark_pipelines.storage.listing import Entry, Tree
from coremark_pipelines.storage.location import Denied, Location
from coremark_pipelines.storage.threads import concurrently
from coremark_pipelines.upkeep.passes import (
    Difference,
    Part,
    Values,
    batches,
    distinct,
    on_workers,
    parts_of,
    row_hashes,
)
from coremark_pipelines.upkeep.problems import (
    EXAMPLES,
    MISPLACED_COPY,
    MISSING_COPY,
    UNKNOWN_COPY,
    UNREAD,
    Problems,
)

log = logging.getLogger(__name__)

TABLES = {"copies", "issued", "outputs", "recipients"}  # that this needs to be undamaged
_BATCH_BYTES = 64 << 20  # files that are larger together are read one after another
_CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # file managers leave these


class _File(NamedTuple):
    recipient: str  # whose folder it is in
    path: str  # as the column `output` gives it
    sha256: str | None  # None if it cannot be read


def check_copies(
    catalog: CatalogSnapshot, output: Location, runner: Runner, problems: Problems, notes: list[str]
) -> int:
    """Hash the files in an output folder, record what is wrong with them, and return their number."""
    unknown, absent, count = Difference(), Difference(), 0
    # An earlier version of a copy passes too: it is the recipient's own, and is still traced.
    for hashes in on_workers(
        runner, _recorded, None, parts_of([catalog.copies, catalog.issued]), catalog.folder
    ):
        unknown.subtract(hashes)
    roots = {root for rows in _latest_copies(catalog) for root in distinct(rows, "output_root")}
    if str(output) in roots or len(roots) <= 1:  # the only output folder may have been moved
        root = str(output) if str(output) in roots else next(iter(roots), "")
    else:
        root = ""
        notes.append(
            f"The catalog records several output folders, and {output} is none of them. The copies in "
            "it were checked, but it cannot be told whether any are missing."
        )

    def expected() -> Iterator[pa.Table]:
        for rows in _latest_copies(catalog):
            yield pa.table({"output": distinct(rows.filter(pc.field("output_root") == root), "output")})

    def failed(item: tuple[str, str, list[Entry]], reason: str) -> None:
        problems.add(UNREAD, [f"{output / item[1] / entry.name}: {reason}" for entry in item[2]])

    with tempfile.TemporaryFile("w+") as spool:  # so that no file has to be hashed twice
        for files in on_workers(runner, _hashed, output, _listed(catalog, output), output, failed):
            unknown.add(hashes := _hashes(files))
            absent.subtract(row_hashes(pa.table({"output": [file.path for file in files]})))
            print(json.dumps([files, hashes.tolist()]), file=spool)
            count += len(files)
            runner.progress.advance(len(files))
        spool.seek(0)
        strange = set(unknown.result().tolist())
        for line in spool if strange else ():
            pairs = zip(*json.loads(line), strict=True)
            _explain([_File(*file) for file, digest in pairs if digest in strange], catalog, problems)
    for paths in expected():
        absent.add(row_hashes(paths))
    if len(missing := absent.result()):
        lost = (
            paths.filter(np.isin(row_hashes(paths), missing))["output"].to_pylist() for paths in expected()
        )
        problems.add(MISSING_COPY, islice((path for some in lost for path in some), EXAMPLES), len(missing))
    return count


def _latest_copies(catalog: CatalogSnapshot) -> Iterator[pa.Table]:
    """Yield rows that say where each copy lies now. Only new files may hold superseded ones."""
    columns = ["output", "output_root", "page"]
    if any(file.is_new for file in catalog.copies.parts()):
        return iter([catalog.copies.reader().select(None, columns, FIRST_PAGE)])
    return catalog.copies.batches(columns)


def _recorded(_: None, part: Part) -> Values:
    return np.unique(row_hashes(part.table.read_file(part.file, ["output", "output_sha256"])))


def _listed(catalog: CatalogSnapshot, output: Location) -> Iterator[tuple[str, str, list[Entry]]]:
    """Walk each recipient's folder by itself, because it may be a link."""
    for row in catalog.recipients.read(["recipient", "folder"]).to_pylist():
        folder = output / row["folder"]
        info = folder.info()
        for entries in batches(Tree(folder)) if info and info["type"] == "directory" else ():
            together = sum(entry.size for entry in entries) <= _BATCH_BYTES
            for some in [entries] if together else ([entry] for entry in entries):
                yield row["recipient"], row["folder"], some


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


def _explain(files: Sequence[_File], catalog: CatalogSnapshot, problems: Problems) -> None:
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
