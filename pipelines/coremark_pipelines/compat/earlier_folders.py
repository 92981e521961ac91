"""Read and upgrade the catalogs of versions 0.1.0 and 0.2.0, which have no commits."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa

from coremark_pipelines.storage.commit_log import damaged
from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.rewrites import Executor, Step, run_steps
from coremark_pipelines.storage.tables import Row, Table

_SUMMARIES = ".parts"  # version 0.2.0 listed a large table's parts there
_FORGETTING = "forgetting.json"


def earlier_state(folder: Location, version: int) -> Commit:
    """Return what stands in for the checkpoint of such a catalog: its facts, and the parts that it lists."""
    facts = {"upgrading": version, "unsearched": True, "forgetting": _unfinished_forget(folder)}
    summaries = [name for name in (folder / _SUMMARIES).names() if name.endswith(".json")]
    listed = (file for name in summaries for file in _summarized(folder / _SUMMARIES / name))
    return Commit(added=tuple(listed), facts=facts)


def drop_summaries(folder: Location) -> None:
    """Delete the lists of parts, which the first checkpoint is about to replace."""
    (folder / _SUMMARIES).remove_tree()


def drop_markers(folder: Location) -> None:
    """Delete the files that have become facts of the checkpoint."""
    folder.remove_files([_FORGETTING, "unsearched"])


def fill_newer_tables(
    tables: Mapping[str, Table], marking_row: Callable[..., Row], executor: Executor | None
) -> None:
    """Fill the tables that version 0.1.0 lacked. Doing that twice only repeats rows."""
    for source, fill in (
        (tables["pages"], partial(_add_page_sources, tables["page_sources"])),
        (tables["issued"], partial(_add_markings, tables["markings"], marking_row)),
    ):
        steps = [Step(partial(fill, source, file), file.rows or 0) for file in source.parts()]
        run_steps(steps, source.format, executor)


def _unfinished_forget(folder: Location) -> Any:
    try:
        return json.loads((folder / _FORGETTING).read())
    except FileNotFoundError:
        return None
    except ValueError:
        raise damaged(folder / _FORGETTING, "is damaged") from None


def _summarized(summary: Location) -> Iterable[TableFile]:
    """A summary that is damaged is passed over, since it is derived from the parts."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        stored, table = json.loads(summary.read()), summary.name.removesuffix(".json")
        if stored["crc32"] == zlib.crc32(json.dumps(stored["files"]).encode()):
            return [TableFile(table, name, size, rows, (a, b)) for name, size, rows, a, b in stored["files"]]
    return []


def _add_page_sources(page_sources: Table, pages: Table, file: TableFile) -> None:
    rows = pages.read_file(file, ["page_id", "source", "source_root"])
    page_sources.append(rows.drop_null())  # blank pages too, since it was not recorded which they are


def _add_markings(markings: Table, marking_row: Callable[..., Row], issued: Table, file: TableFile) -> None:
    columns = ["recipient", "strength", "colluders", "has_mark_id"]
    distinct: pa.Table = issued.read_file(file, columns).group_by(columns, use_threads=False).aggregate([])
    markings.append([marking_row(**row) for row in distinct.to_pylist()])
