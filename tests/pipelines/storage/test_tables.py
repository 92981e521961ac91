"""Tables give the same rows before, during and after compaction, wherever that is cut short."""

import itertools
import random
from dataclasses import replace

import pyarrow as pa
import pyarrow.dataset
import pytest

from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.compaction import compact
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import NEW, Table, TableFormat

COLUMNS = pa.schema({"name": pa.string(), "who": pa.string(), "page": pa.int32(), "value": pa.int32()})
SORTED = TableFormat("t", COLUMNS, key=("name", "who"), detail=("page",), group_rows=4, part_rows=12)
BULKY = TableFormat("t", COLUMNS, key=("name",), bulky=True, group_rows=5, part_rows=12)


def group(name, who, pages, value):
    return [{"name": name, "who": who, "page": page, "value": value} for page in range(pages)]


def as_tuples(rows):
    return sorted((tuple(row[name] for name in COLUMNS.names) for row in rows), key=repr)


def as_it_stands(folder):
    """Read as another tool would, knowing nothing of revisions."""
    return as_tuples(pyarrow.dataset.dataset(folder).to_table().to_pylist())


def fill(table, seed):
    """Write groups at random, compacting once on the way, and return the rows that should be left."""
    rng, current = random.Random(seed), {}
    for step in range(10):
        batch = {}
        for name in rng.sample("abcdefghijkl", 3):
            who, pages, value = rng.choice("xy"), rng.randint(1, 3), step
            if table.format.bulky:
                who, pages, value = "x", 3, 0
            batch[name, who] = group(name, who, pages, value)
        table.append([row for rows in batch.values() for row in rows])
        current |= batch
        if step == 5:
            compact(table)
    return as_tuples(row for rows in current.values() for row in rows)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("form", [SORTED, BULKY], ids=["sorted", "bulky"])
def test_compaction_killed_at_any_step_loses_and_doubles_nothing(tmp_path, monkeypatch, form):
    monkeypatch.setattr("os.fsync", lambda _: None)
    for allowed in itertools.count():
        table, steps = Table(Location.parse(tmp_path) / str(allowed), form), itertools.count()
        expected = fill(table, seed=1)

        def mortal(method, steps=steps, allowed=allowed):
            def call(*arguments, **options):
                if next(steps) >= allowed:
                    raise Killed
                return method(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(Location, "write", mortal(Location.write))
            patch.setattr(Location, "remove", mortal(Location.remove))
            try:
                compact(table)
                break
            except Killed:
                pass
        if not form.bulky:
            assert as_tuples(table.read().to_pylist()) == expected
        compact(table)
        assert as_it_stands(table.folder.path) == expected
        assert not table.files(NEW)
    assert allowed > 4
    assert as_it_stands(table.folder.path) == expected


def test_a_reader_outlives_the_files_that_it_first_saw(tmp_path):
    table = Table(Location.parse(tmp_path), SORTED)
    expected = fill(table, seed=2)
    reader = table.reader()
    before = reader.select(["b", "k"])
    compact(table)
    assert reader.select(["b", "k"]) == before
    assert as_tuples(before.to_pylist()) == [row for row in expected if row[0] in "bk"] != []


def test_many_small_files_become_few_even_parts(tmp_path):
    table = Table(Location.parse(tmp_path), replace(SORTED, part_rows=100))
    for index in range(50):
        table.append(group(f"{index:02}", "x", 5, 0))
    compact(table)
    rows = [len(table.read_file(name)) for name in table.files()]
    assert sum(rows) == 250 and 50 <= min(rows) <= max(rows) <= 100


def test_a_bulky_table_drops_a_key_that_a_full_part_has_without_reading_that_part(tmp_path, monkeypatch):
    table = Table(Location.parse(tmp_path), BULKY)
    table.append(group("a", "x", 12, 0))
    compact(table)
    (full,), read_file = table.files(), Table.read_file
    monkeypatch.setattr(
        Table, "read_file", lambda self, name, *more: name != full and read_file(self, name, *more)
    )
    table.append(group("a", "x", 12, 0) + group("b", "x", 1, 0))
    compact(table)
    assert as_it_stands(tmp_path) == as_tuples(group("a", "x", 12, 0) + group("b", "x", 1, 0))


def test_a_row_for_everyone_gives_way_to_a_newer_one_for_someone(tmp_path):
    table = Table(Location.parse(tmp_path), replace(SORTED, wildcard=True))
    table.append(group("a", None, 1, 0) + group("b", None, 1, 0))
    table.append(group("a", "x", 1, 1))
    compact(table)
    assert as_it_stands(tmp_path) == [("a", "x", 0, 1), ("b", None, 0, 0)]


def test_an_empty_table_can_be_read_by_other_tools(tmp_path):
    compact(Table(Location.parse(tmp_path), SORTED))
    schema = pyarrow.dataset.dataset(tmp_path).schema
    assert schema.names[:4] == COLUMNS.names
    assert schema.metadata[b"coremark.version"] == b"1"


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "part-1.parquet").write_bytes(b"PAR1 and then nothing")
    with pytest.raises(StorageError, match=r"part-1\.parquet is damaged"):
        Table(Location.parse(tmp_path), SORTED).read()
