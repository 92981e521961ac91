"""A table's summary: the key range of each file that compaction has finished with.

A lookup learns from it which files to open, without reading every footer. Compaction learns from it which
parts are known to repeat no row. It is derived data: a table without one is read correctly, and is
rewritten by the next compaction. A table of one part needs none. It lies outside the table's folder, where
it cannot confuse other tools.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import TableFile

if TYPE_CHECKING:
    from coremark_pipelines.storage.tables import Table

FOLDER = ".parts"
VERSION = 1


class _Damaged(Exception):
    """The summary is not as it was written."""


@dataclass
class Inventory:
    """A table's files at one moment."""

    table: Table
    files: list[TableFile]
    lost: list[TableFile]  # the summary lists them, and they are not there
    has_summary: bool

    @classmethod
    def take(cls, table: Table) -> Inventory:
        """List a table's files, and add what its summary says of them."""
        files = table.listing()
        try:
            known = _read(table) if sum(not file.is_appended for file in files) > 1 else None
        except _Damaged:
            known = {}
        if known is None:
            return cls(table, files, [], has_summary=False)
        files = [each if (each := known.pop(file.name, file)).size == file.size else file for file in files]
        return cls(table, files, list(known.values()), has_summary=True)

    def replace(self, old: Iterable[TableFile], new: Iterable[TableFile]) -> None:
        """Take in files that have been written, and then delete those that they replace.

        New files are deleted last: while one is left, anybody can see that the table is unfinished.
        """
        old = list(old)
        gone = {file.name for file in old}
        self.files = [file for file in (*self.files, *new) if file.name not in gone]
        if sum(not file.is_appended for file in self.files) + len(self.lost) > 1:
            self.save()
        elif self.has_summary:
            summary_file(self.table).remove()
            self.has_summary = False
        for is_new in (False, True):
            self.table.folder.remove_files([file.name for file in old if file.is_new == is_new])

    def save(self) -> None:
        """Write the summary. A lost part stays in it, so that `coremark check` can still report the loss."""
        listed = [file for file in (*self.files, *self.lost) if file.summarized]
        if not listed and not self.has_summary:
            return
        files = [[file.name, file.size, file.rows, *file.span] for file in listed]
        content = {"version": VERSION, "columns": self.table.format.schema.names, "files": files}
        summary_file(self.table).write(json.dumps(content | {"crc32": _crc32(files)}).encode(), durable=True)
        self.has_summary = True


def summary_file(table: Table) -> Location:
    """Return where a table's summary lies."""
    return table.folder.parent / FOLDER / f"{table.folder.name}.json"


def drop_summary(table: Table) -> None:
    """Delete all that is derived from a table's files. Compaction with `thorough` makes it again."""
    summary_file(table).remove()
    if table.format.bulky:
        drop_summary(table.key_table)
        table.key_table.folder.remove_tree()


def summary_problems(table: Table) -> list[str]:
    """Return a sentence for a summary that is damaged, and for each part that it lists and that is lost."""
    try:
        known = _read(table) or {}
    except _Damaged:
        return [f"{summary_file(table)} is damaged."]
    lost = sorted(known.keys() - set(table.files()))
    return [f"{table.folder / name} is missing." for name in lost]


def _read(table: Table) -> dict[str, TableFile] | None:
    try:
        content = json.loads(summary_file(table).read())
        if content["version"] != VERSION or content["columns"] != table.format.schema.names:
            return {}  # so its parts are rewritten, and other tools see the same columns in all of them
        if content["crc32"] != _crc32(content["files"]):  # a wrong range would hide rows from every lookup
            raise _Damaged
        return {
            name: TableFile(name, size, rows, (low, high), summarized=True)
            for name, size, rows, low, high in content["files"]
        }
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        raise _Damaged from None


def _crc32(files: object) -> int:
    return zlib.crc32(json.dumps(files).encode())
