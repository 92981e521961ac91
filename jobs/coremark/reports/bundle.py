"""One ZIP file to hand to a lawyer or an opposing expert: the report, the suspects, the rows and digests."""

from __future__ import annotations

import hashlib
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coremark.reports.findings_report import Findings
from coremark_pipelines.containers import Budget, Walker
from coremark_pipelines.errors import StorageError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.results import Results, Status
from coremark_pipelines.results.schemas import FINDINGS
from coremark_pipelines.spreadsheet import csv_bytes
from coremark_pipelines.storage.file_objects import temporary_file
from coremark_pipelines.storage.location import Location, real_name

DIGESTS = "SHA256SUMS"
_CHUNK_BYTES = 1 << 20
_UNSAFE = re.compile(r'[\x00-\x1f\x7f\\:*?"<>|\u202a-\u202e\u2066-\u2069]')  # in a file name, on some system
_LONGEST_PART_BYTES = 200  # of a file's or folder's name; file systems allow 255

_README = """\
This is a bundle of evidence that `coremark report --bundle` wrote.

report.html   The report. It opens in any browser, and loads nothing.
findings.csv  The findings that the report is about, for a spreadsheet.
suspects/     Each file that was traced or recognized, byte for byte as it was scanned. Of a container,
              such as a mailbox, only those members are here. The report gives the SHA-256 of each.
{rows}
SHA256SUMS    The digest of every other file. Check them with: sha256sum --check SHA256SUMS

Neither the key nor the catalog is here. The report says how to repeat the scan with them.
"""
_WHOLE = """\
results/      The scan's whole results, with any seal. `coremark verify results --key KEYFILE` checks them,
              and `coremark report results --output again.html` writes the report again."""
_EXTRACT = """\
rows/         The rows of those findings, and the measurements and pictures behind them, as Parquet. They are
              an extract, so the seal does not cover them. Compare them with the whole results."""


@dataclass(frozen=True)
class Bundled:
    """What became of a bundle."""

    sha256: str
    missing: tuple[str, ...]  # each suspect that is left out, and why


def write_bundle(
    target: Location, html: str, read: Findings, suspects: Location | None, opening: OpenOptions
) -> Bundled:
    """Write the bundle of a report's findings. `suspects` is where their files are, if they moved."""
    results, selection = read.results, read.selection
    findings = read.selected.select(FINDINGS.columns.names)
    with temporary_file() as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            packer = _Packer(archive)
            packer.add("report.html", html.encode())
            packer.add("findings.csv", _csv(findings))
            missing = tuple(_add_suspects(packer, findings, suspects, opening))
            if selection.is_extract:
                _add_rows(packer, results, findings)
            else:
                _add_results(packer, results)
            readme = _README.format(rows=_EXTRACT if selection.is_extract else _WHOLE)
            if missing:
                readme += "\nTHESE SUSPECTS ARE NOT IN THE BUNDLE:\n" + "".join(f"{it}\n" for it in missing)
            packer.add("README.txt", readme.encode())
            packer.add(DIGESTS, "".join(f"{it}  {name}\n" for name, it in packer.digests.items()).encode())
        file.seek(0)
        content = file.read()
    target.write(content)
    return Bundled(hashlib.sha256(content).hexdigest(), missing)


class _Packer:
    """Adds files to an archive under names that unpack safely anywhere, and keeps their digests."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._time = archive, datetime.now(UTC).timetuple()[:6]
        self._taken: set[str] = set()
        self.digests: dict[str, str] = {}

    def add(self, path: str, content: bytes | BinaryIO) -> str:
        """Add a file, and return its digest."""
        file = io.BytesIO(content) if isinstance(content, bytes) else content
        entry = zipfile.ZipInfo(self._free_name(path), self._time)
        entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
        entry.file_size, digest = file.seek(0, io.SEEK_END), hashlib.sha256()
        file.seek(0)
        with self._archive.open(entry, "w") as packed:
            while chunk := file.read(_CHUNK_BYTES):
                digest.update(chunk)
                packed.write(chunk)
        self.digests[entry.filename] = digest.hexdigest()
        return digest.hexdigest()

    def _free_name(self, path: str) -> str:
        """A member's name is whatever the leaker chose, such as `../x`, or another's name in capitals."""
        *folders, leaf = (_safe_part(part) for part in path.split("/"))
        name, number = "/".join([*folders, leaf]), 1
        while name.casefold() in self._taken:
            number += 1
            name = "/".join([*folders, f"({number}) {leaf}"])
        self._taken.add(name.casefold())
        return name


def _safe_part(part: str) -> str:
    ending = _UNSAFE.sub("_", part).encode()[-_LONGEST_PART_BYTES:].decode(errors="ignore")
    return ending if ending.strip(". ") else "_"


def _add_suspects(
    packer: _Packer, findings: pa.Table, moved_to: Location | None, opening: OpenOptions
) -> Iterator[str]:
    """Add every suspect in which something was found, and yield a line for each that cannot be added."""
    found = findings.filter(pc.field("status").isin([Status.TRACED, Status.RECOGNIZED]))
    files: dict[tuple[str, str], dict[str, str | None]] = {}
    for row in found.select(["suspect_root", "path", "member", "suspect_sha256"]).to_pylist():
        files.setdefault((row["suspect_root"], row["path"]), {})[row["suspect_sha256"]] = row["member"]
    roots = sorted({root for root, _ in files})
    for (root, path), wanted in sorted(files.items()):
        folder = "suspects" if len(roots) == 1 else f"suspects/{roots.index(root) + 1}"
        location = (moved_to or Location.parse(real_name(root))) / real_name(path)
        why = "it has changed since the scan, or needs --password"
        try:
            with location.open() as file:
                for sha256, content in _with_digests(file, location.name, set(wanted), opening):
                    member = wanted.pop(sha256)
                    name = f"{folder}/{path}" if member is None else f"{folder}/{path}.members/{member}"
                    if packer.add(name, content) != sha256:
                        raise StorageError(f"{location} changed while it was read. Write the bundle again.")
        except FileNotFoundError:
            why = "it is no longer where it was scanned, so give its folder with --suspects"
        yield from (f"{path}{f' > {member}' if member else ''}: {why}" for member in wanted.values())


def _with_digests(
    file: BinaryIO, name: str, wanted: set[str], opening: OpenOptions
) -> Iterator[tuple[str, BinaryIO]]:
    """Yield the file, and the members of it, that have one of these digests. Each is yielded once."""
    own = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
    if own in wanted:
        wanted.remove(own)
        yield own, file
    walker = Walker(opening, Budget(opening.limits, file.seek(0, io.SEEK_END)))
    leaves = walker.documents(walker.file(file, name))
    while wanted and (leaf := next(leaves, None)):
        if leaf.sha256 in wanted:
            wanted.remove(leaf.sha256)
            yield leaf.sha256, leaf.file


def _add_rows(packer: _Packer, results: Results, findings: pa.Table) -> None:
    ids = findings["finding_id"].to_pylist()
    details = {
        each.format.name: each.reader().select(ids) for each in (results.measurements, results.evidence)
    }
    for name, rows in ({"findings": findings} | details).items():
        file = io.BytesIO()
        pq.write_table(rows, file, compression="zstd")
        packer.add(f"rows/{name}.parquet", file)


def _add_results(packer: _Packer, results: Results) -> None:
    for location in results.files():
        with location.open() as file:
            packer.add(f"results/{location.path.removeprefix(f'{results.folder.path}/')}", file)


def _csv(findings: pa.Table) -> bytes:
    def cells(row: dict[str, object]) -> list[object]:
        return ["; ".join(each) if isinstance(each, list) else each for each in row.values()]

    rows = (cells(row) for batch in findings.to_batches(10_000) for row in batch.to_pylist())
    return csv_bytes(findings.column_names, rows)
