"""Tables give the same rows before, during and after compaction, wherever that is cut short."""

import itertools
import math
import random
import shutil
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset
import pyarrow.parquet
import pytest

from coremark_core.keys import Key
from coremark_pipelines.errors import DamagedError
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage import merging, packing, parquet
from coremark_pipelines.storage.commit_log import CommitLog
from coremark_pipelines.storage.compaction import adopt, compact, consolidate, remove_rows
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import sorted_runs
from coremark_pipelines.storage.seals import Sealer
from coremark_pipelines.storage.tables import NEW, Table, TableFormat, log_format

COLUMNS = pa.schema({"name": pa.string(), "who": pa.string(), "page": pa.int32(), "value": pa.int32()})
SORTED = TableFormat("t", COLUMNS, key=("name", "who"), detail=("page",), group_rows=4, part_rows=12)
BULKY = TableFormat("t", COLUMNS, key=("name",), detail=("page",), bulky=True, group_rows=5, part_rows=12)
FORMS = {
    "newest": SORTED,
    "oldest": replace(SORTED, keep="oldest"),
    "wildcard": replace(SORTED, wildcard=True),
    "bulky": BULKY,
}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """Make tiny tables take the paths of large ones."""
    monkeypatch.setattr("os.fsync", lambda _: None)
    monkeypatch.setattr(merging, "FAN_IN", 3)
    monkeypatch.setattr(packing, "LOOSE_PARTS", 1)
    monkeypatch.setattr(parquet, "TAIL_BYTES", 100)


def table_in(folder, form=SORTED):
    log = CommitLog(Location.parse(folder), log_format([form]))
    if not (log.folder / "commits").exists():
        log.create({})
    return Table(log, form)


def group(name, who, pages, value):
    return [{"name": name, "who": who, "page": page, "value": value} for page in range(pages)]


def as_tuples(rows):
    return sorted((tuple(row[name] for name in COLUMNS.names) for row in rows), key=repr)


def as_it_stands(table):
    """Read as another tool would, knowing nothing of revisions."""
    return as_tuples(pyarrow.dataset.dataset(table.folder.path).to_table().to_pylist())


class Model:
    """Appends random groups to a table, and keeps in a dict what should be left of them."""

    def __init__(self, table, seed):
        self.table, self.rng, self.groups = table, random.Random(seed), {}

    def append(self, names=3):
        form, batch = self.table.format, {}
        for name in self.rng.sample("abcdefghijklmnopqrstuvwxyz", names):
            who = self.rng.choice(["x", "y", None] if form.wildcard else ["x", "y"])
            rows = group(name, who, self.rng.randint(1, 3), self.rng.randrange(1000))
            batch[(name, "x") if form.bulky else (name, who)] = group(name, "x", 3, 0) if form.bulky else rows
            if form.wildcard:
                self.groups.pop((name, None), None)
        self.table.append([row for rows in batch.values() for row in rows])
        self.groups = batch | self.groups if form.keep == "oldest" else self.groups | batch

    def rows(self, names=None):
        return as_tuples(
            row for key, rows in self.groups.items() for row in rows if not names or key[0] in names
        )


class Killed(BaseException):
    pass


def killed_at_each_step(folder, form, monkeypatch, action):
    """Yield copies of a table on which `action` was killed at each write or deletion in turn."""
    for allowed in itertools.count():
        table, steps = (
            table_in(shutil.copytree(folder / "before", folder / str(allowed)), form),
            itertools.count(),
        )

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
                action(table)
                break
            except Killed:
                pass
        yield table_in(table.log.folder, form)
    assert allowed > 4


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_history_of_jobs_leaves_each_row_once(tmp_path, form):
    model = Model(table_in(tmp_path, form), seed=3)
    for appends in (12, 1, 1, 3, 1, 2, 1):
        for _ in range(appends):
            model.append(model.rng.randint(1, 5))
            if model.rng.random() < 0.3:
                consolidate([model.table])
        assert as_tuples(model.table.reader().select("agmz").to_pylist()) == model.rows("agmz")
        compact(model.table)
        assert as_it_stands(model.table) == as_tuples(model.table.read().to_pylist()) == model.rows()
        assert not model.table.files(NEW)


@pytest.mark.parametrize("form", [SORTED, BULKY], ids=["sorted", "bulky"])
def test_compaction_killed_at_any_step_loses_and_doubles_nothing(tmp_path, monkeypatch, form):
    model = Model(table_in(tmp_path / "before", form), seed=1)
    model.append(16)
    model.append(16)
    compact(model.table)
    for _ in range(4):
        model.append(2)
    for table in killed_at_each_step(tmp_path, form, monkeypatch, compact):
        assert as_tuples(table.read().to_pylist()) == model.rows()
        adopt([table])
        compact(table)
        assert as_it_stands(table) == model.rows()
        assert not table.files(NEW)


@pytest.mark.parametrize("form", [SORTED, BULKY], ids=["sorted", "bulky"])
def test_removed_rows_are_in_no_file_wherever_the_removal_was_killed(tmp_path, monkeypatch, form):
    table, kept = table_in(tmp_path / "before", form), []
    for names in (["a", "b", "c", "secret"], ["d", "e", "f", "g"], ["h", "secret"]):
        table.append([row for name in names for row in group(name, "x", 3, 0)])
        kept += [row for name in names if name != "secret" for row in group(name, "x", 3, 0)]
        if "h" not in names:
            compact(table)

    def remove(table):
        return remove_rows(table, lambda rows: pc.equal(rows["name"], "secret"), columns=["name"])

    for killed in killed_at_each_step(tmp_path, form, monkeypatch, remove):
        adopt([killed])
        remove(killed)
        killed.log.checkpoint()
        assert as_it_stands(killed) == as_tuples(kept)
        for file in Path(killed.folder.parent.path).rglob("*.*"):
            rows = pyarrow.dataset.dataset(file).to_table().to_pydict() if file.suffix == ".parquet" else ""
            assert file.is_dir() or b"secret" not in file.read_bytes() + repr(rows).encode()
    assert remove(table) == 3


def test_rows_are_rewritten_a_logarithmic_number_of_times_and_a_lookup_opens_few_files(tmp_path, monkeypatch):
    table, rng = table_in(tmp_path, replace(SORTED, group_rows=50, part_rows=200)), random.Random(0)
    written, opened, write, open_file, jobs = [], [], Table.write, Table.open, 32
    monkeypatch.setattr(Table, "write", lambda *more: written.append(write(*more)) or written[-1])
    for _ in range(jobs):
        names = [rng.randbytes(8).hex() for _ in range(100)]
        table.append([{"name": name, "who": "x"} for name in names])
        compact(table)
    assert sum(file.rows for file in written) <= 100 * jobs * (1 + math.log2(jobs))  # and not jobs / 2
    assert max(file.rows for file in table.listing()) <= 2 * 200
    monkeypatch.setattr(Table, "open", lambda *more: opened.append(more) or open_file(*more))
    assert table.reader().select(names[:1])["name"].to_pylist() == names[:1]
    assert len(opened) <= len(sorted_runs(table.listing())) <= math.log2(jobs) < len(table.files()) / 2


def test_large_steps_run_on_workers(tmp_path, monkeypatch):
    model, purposes, map_calls = Model(table_in(tmp_path), seed=4), [], Runner.map
    monkeypatch.setattr(Runner, "map", lambda *more: purposes.append(more[2]) or map_calls(*more))
    with Runner(Execution(workers=0)) as runner:
        for names in (26, 3):
            model.append(names)
            compact(model.table, runner)
    assert purposes and as_it_stands(model.table) == model.rows()


def test_a_reader_outlives_the_files_that_it_first_saw(tmp_path):
    model = Model(table_in(tmp_path), seed=2)
    model.append(20)
    reader = model.table.reader()
    reader.pin()
    compact(model.table)
    assert as_tuples(reader.select("bk").to_pylist()) == model.rows("bk") != []


def test_a_bulky_table_drops_a_key_that_a_full_part_has_without_opening_that_part(tmp_path, monkeypatch):
    table = table_in(tmp_path, BULKY)
    for name in "ab":
        table.append(group(name, "x", 12, 0))
        compact(table)
    full, open_file = table.files(), Table.open
    monkeypatch.setattr(
        Table, "open", lambda self, file, **how: file.name not in full and open_file(self, file, **how)
    )
    table.append(group("a", "x", 12, 0) + group("c", "x", 1, 0))
    compact(table)
    assert as_it_stands(table) == as_tuples(
        group("a", "x", 12, 0) + group("b", "x", 12, 0) + group("c", "x", 1, 0)
    )


@pytest.mark.parametrize("form", [SORTED, BULKY], ids=["sorted", "bulky"])
def test_a_column_that_is_added_later_reaches_every_file(tmp_path, form):
    model = Model(table_in(tmp_path, form), seed=5)
    for _ in range(3):
        model.append(10)
    compact(model.table)
    wider = table_in(tmp_path, replace(form, columns=COLUMNS.append(pa.field("more", pa.string()))))
    compact(wider)
    assert all("more" in pyarrow.parquet.read_schema(file).names for file in (tmp_path / "t").iterdir())
    assert as_it_stands(wider) == model.rows()


def test_a_lost_part_is_an_error_for_old_readers_and_new_ones(tmp_path):
    model = Model(table_in(tmp_path), seed=6)
    model.append(26)
    compact(model.table)
    (lost := model.table.folder / model.table.files()[0]).remove()
    for table in (model.table, table_in(tmp_path)):
        with pytest.raises(DamagedError, match=f"{lost.name} is missing"):
            table.read()


def test_an_empty_table_can_be_read_by_other_tools(tmp_path):
    compact(table_in(tmp_path))
    schema = pyarrow.dataset.dataset(tmp_path / "t").schema
    assert schema.names[:4] == COLUMNS.names
    assert schema.metadata[b"coremark.version"] == b"1"


@pytest.mark.parametrize("committed", [True, False])
def test_no_changed_byte_of_a_large_file_reaches_a_lookup(tmp_path, monkeypatch, committed):
    monkeypatch.setattr(parquet, "BLOCK_BYTES", 64)
    monkeypatch.setattr("pyarrow.parquet.ParquetFile", without_checksums(pyarrow.parquet.ParquetFile))
    table = table_in(tmp_path, replace(SORTED, writing={"compression": "none"}))
    table.log.sealer = Sealer.of(Key(bytes(32)))
    table.log.checkpoint()
    rows = [row for value, name in enumerate("abcd") for row in group(name, "x", 2, value)]
    table.append(rows) if committed else table.write_new(rows, revision=1)
    (file,) = Path(table.folder.path).iterdir()
    content, expected, refusals = file.read_bytes(), as_tuples(rows[-2:]), 0
    table.log.survey()
    for at in range(0, len(content), 7):
        file.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        try:
            assert as_tuples(table.reader().select("d").to_pylist()) == expected
        except DamagedError as error:
            assert file.name in str(error)
            refusals += 1
    assert 0 < refusals < len(content) / 7  # a lookup reads only some of the blocks


def without_checksums(open_file):
    """A forger can write new page checksums, so they must not be what notices the change."""
    return lambda *more, **options: open_file(*more, **options | {"page_checksum_verification": False})
