"""Writers that know nothing of each other lose no row, whatever their clocks say and however they sleep."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pyarrow as pa
import pytest

from coremark_core.keys import Key
from coremark_pipelines.errors import CoreMarkError, DamagedError, Fenced
from coremark_pipelines.storage import commit_log
from coremark_pipelines.storage.commit_log import CommitLog
from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.compaction import adopt, compact, fence
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.seals import Sealer
from coremark_pipelines.storage.tables import Table, TableFormat, log_format

FORM = TableFormat("t", pa.schema({"name": pa.string(), "value": pa.int32()}), key=("name",))
OPEN_FORM = replace(FORM, name="open", keyless=True)
OURS, THEIRS = (Sealer.of(Key(bytes([number]) * 32)) for number in (1, 2))


@pytest.fixture(params=["disk", "memory"])
def opened(request, tmp_path, monkeypatch):
    """A function that opens one sealed table again and again, as separate processes would."""
    monkeypatch.setattr("os.fsync", lambda _: None)
    folder = Location.parse(tmp_path if request.param == "disk" else f"memory://{tmp_path}")

    def open_table(sealer=OURS, form=FORM):
        table = Table(CommitLog(folder, log_format([FORM, OPEN_FORM]), sealer), form)
        table.parts()
        return table

    CommitLog(folder, log_format([FORM]), OURS).create({})
    return open_table


def add(table, name, value=0):
    table.append([{"name": name, "value": value}])


def content(table):
    return {row["name"]: row["value"] for row in table.read().to_pylist()}


def tidy(table):
    adopt([table])
    compact(table)
    table.log.checkpoint()


def commits(table):
    return [table.log.folder / "commits" / name for name in (table.log.folder / "commits").sizes()]


def test_writers_and_readers_go_on_while_another_compacts(opened):
    done = threading.Event()

    def write(writer):
        table = opened()
        for number in range(12):
            add(table, f"{writer}-{number}")
            table.log.refresh()
            assert {f"{writer}-{each}" for each in range(number + 1)} <= content(table).keys()

    def keep_tidying():
        table, rounds = opened(), 0
        while not done.is_set():
            tidy(table)
            rounds += 1
        return rounds

    with ThreadPoolExecutor(4) as pool:
        tidying = pool.submit(keep_tidying)
        try:
            list(pool.map(write, "abc"))
        finally:
            done.set()
    assert tidying.result() > 1
    tidy(table := opened())
    assert len(content(table)) == 36 and len(table.folder.names()) == len(commits(table)) == 1


def test_a_later_row_wins_although_its_writers_clock_is_a_year_behind(opened, monkeypatch):
    monkeypatch.setattr(commit_log, "RECENT_SECONDS", 0)
    ahead, behind = opened(), opened()
    add(ahead, "a", 1)
    now = commit_log.time.time_ns()
    monkeypatch.setattr("time.time_ns", lambda: now - 365 * 86_400 * 10**9)
    add(behind, "a", 2)
    assert content(opened()) == {"a": 2}


def test_a_writer_that_slept_through_a_fence_adds_nothing(opened):
    sleeper = opened()
    early = sleeper.write_new([{"name": "early"}], 1)
    fence([opened()])
    late = sleeper.write_new([{"name": "late"}], 2)
    with pytest.raises(Fenced):
        sleeper.log.commit(Commit(added=(early, late)))
    with pytest.raises(Fenced):
        add(pickle.loads(pickle.dumps(sleeper)), "later")
    (table := opened()).log.clear_leftovers()
    assert list(content(table)) == ["early"]
    assert table.folder.names() == [early.name] and len(commits(table)) == 1


def test_a_commit_that_comes_after_its_file_was_merged_away_does_no_harm(opened):
    slow = opened()
    file = slow.write_new([{"name": "a", "value": 1}], 1)
    for _ in range(2):
        tidy(opened())
    slow.log.commit(Commit(added=(file,)))
    assert content(opened()) == {"a": 1}
    tidy(table := opened())
    assert content(opened()) == {"a": 1} and not table.log.snapshot.checkpoint.adopted


def test_the_checkpoint_of_a_job_that_slept_gives_way(opened):
    sleeper = opened()
    add(sleeper, "a")

    def sleep():
        add(other := opened(), "b")
        tidy(other)

    sleeper.log.lease = sleep  # it falls asleep just after it has made sure of its lease
    sleeper.log.checkpoint()
    assert len(commits(sleeper)) == 2 and list(content(opened())) == ["a", "b"]
    tidy(table := opened())
    assert len(commits(table)) == 1 and list(content(opened())) == ["a", "b"]


def test_a_commit_is_known_however_long_ago_it_was_folded(opened, monkeypatch):
    monkeypatch.setattr(commit_log, "HISTORY_NAMES", 3)
    table, idle, names = opened(), opened(), []
    for number in range(6):
        add(table, "a", number)
        names += table.log.snapshot.heads
        tidy(table)
    add(idle, "b")  # its parent is the very first checkpoint
    log = opened().log
    assert log.archives() and all(map(log.descends_from, names))
    assert not log.descends_from(f"{names[0][:24]}{'0' * 40}.commit")


def test_a_lost_commit_is_an_error_unless_it_is_the_last_whose_rows_then_still_count(opened):
    table = opened()
    for name in "abc":
        add(table, name)
    *_, middle, last = commits(table)
    last.remove()
    assert list(content(opened())) == ["a", "b", "c"]
    with pytest.raises(DamagedError, match=last.name):
        table.log.refresh()  # but its own writer notices
    add(opened(), "d")
    middle.remove()
    with pytest.raises(DamagedError, match=f"{middle.name} is missing"):
        opened()


@pytest.mark.parametrize("forger", [None, THEIRS], ids=["no key", "another key"])
@pytest.mark.parametrize("committed", [False, True])
def test_rows_that_were_written_without_the_key_are_refused(opened, forger, committed):
    table = opened()
    table.log.sealer = forger
    file = table.write_new([{"name": "forged"}], 1)
    if committed:
        table.log._write(Commit(table.log.epoch, 1, table.log.snapshot.heads, (file,)))
    for use in (content, tidy):
        with pytest.raises(DamagedError, match="not written with the key"):
            use(opened())


def test_a_job_without_the_key_writes_only_the_tables_that_are_open_to_it(opened):
    add(opened(None, OPEN_FORM), "a")
    with pytest.raises(CoreMarkError, match="needs --key"):
        add(opened(None), "a")
    assert (content(opened(form=OPEN_FORM)), content(opened())) == ({"a": 0}, {})


def test_a_refresh_reads_only_what_is_new_and_tells_which_rows_those_are(opened, monkeypatch):
    ours, theirs, reads, read = opened(), opened(), [], Location.read
    add(ours, "a")
    before = ours.parts()
    add(theirs, "b")
    monkeypatch.setattr(Location, "read", lambda *more: reads.append(more) or read(*more))
    assert ours.log.refresh() is ours.log.refresh() and len(reads) == 1
    assert ours.rows_since(before, ["name"]).to_pylist() == [{"name": "b"}]
