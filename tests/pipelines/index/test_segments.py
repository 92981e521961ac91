"""Building, merging, reading and mending the index, on pages whose features are random."""

import pickle
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from coremark_core.matching import PageIndex, describe_suspect, versions
from coremark_core.matching.features import FEATURE, FEATURES_VERSION
from coremark_core.matching.lookup import Effort, look_up, page_ids
from coremark_core.matching.serialization import seal
from coremark_core.matching.window_codes import Described
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import (
    building,
    complete_index,
    grow_index,
    ranges,
    remove_pages,
    repair_index,
    tiers,
    verify_index,
)
from coremark_pipelines.index.ranges import RangeReader
from coremark_pipelines.index.segment_list import IndexManifest
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location

WINDOWS = 40


class Killed(BaseException):
    """Stands for the end of the process."""


def page_id(number):
    return f"{number + 1:08x}" * 4


def windows_of(number):
    values, zeros = (
        np.random.default_rng(number).standard_normal((WINDOWS, 64), np.float32),
        np.zeros(WINDOWS),
    )
    return Described(
        100 * np.arange(WINDOWS) + 0j, zeros + 99 + 0j, zeros + 3, zeros > 0, zeros, values, zeros + 1
    )


def add(catalog, numbers):
    rows = []
    for number in numbers:
        features = np.zeros(WINDOWS, FEATURE)
        features["code"], features["span_x"] = windows_of(number).codes, 99
        features["x"] = 4 * windows_of(number).centre.real
        rows.append(
            {"page_id": page_id(number), "features": seal(b"CMFEATUR", FEATURES_VERSION, features.tobytes())}
        )
    catalog.features.append(rows)


def manifest_of(catalog):
    return IndexManifest.read(catalog.folder / "index")


def found(catalog, number, reader=None):
    """Return the pages on which all of this page's windows are found."""
    manifest, pages = manifest_of(catalog), []
    reader = reader or RangeReader(dict.fromkeys(manifest.segments, manifest.folder))
    for segment in manifest.segments:
        hits = look_up(segment, reader, windows_of(number), Effort(4 * WINDOWS, 0, 1000, None))
        rows, counts = np.unique(hits.entries["page"], return_counts=True)
        pages += page_ids(segment, reader, rows[counts == WINDOWS])
    return pages


@pytest.fixture(autouse=True)
def small_tiers(monkeypatch):
    monkeypatch.setattr(versions, "PART_ENTRIES", 1500)
    monkeypatch.setattr(tiers, "LOWEST_TIER", 0)
    monkeypatch.setattr(tiers, "MOST_MERGED", 3)
    monkeypatch.setattr(building, "SEGMENT_PAGES", 20)


@pytest.fixture
def runner():
    with Runner(Execution(workers=0)) as runner:
        yield runner


@pytest.fixture
def catalog(tmp_path):
    with Catalog.writing(Location.parse(tmp_path / "catalog"), None) as (catalog, _):
        yield catalog


def test_many_small_jobs_leave_few_segments_and_rewrite_little(catalog, runner):
    seen = set()
    for first in range(0, 150, 5):
        add(catalog, range(first, first + 5))
        grow_index(catalog, runner)
        seen |= set(manifest_of(catalog).segments)
        assert len(manifest_of(catalog).segments) <= 3
    assert sum(each.pages for each in seen) < 7 * 150  # rewriting all each time would make it 15 times
    assert max(each.parts for each in seen) > 1
    assert [found(catalog, number) for number in range(0, 150, 7)] == [[page_id(n)] for n in range(0, 150, 7)]
    assert verify_index(catalog, runner) == []


def test_workers_build_and_merge(catalog, runner, monkeypatch):
    monkeypatch.setattr(building, "DRIVER_PAGES", 0)
    monkeypatch.setattr(tiers, "DRIVER_ENTRIES", 0)
    stages = []
    monkeypatch.setattr(runner.progress, "stage", lambda *stage: stages.append(stage))
    for first in range(0, 80, 20):
        add(catalog, range(first, first + 20))
    grow_index(catalog, runner)
    assert [each.pages for each in manifest_of(catalog).segments] == [80]
    assert found(catalog, 79) == [page_id(79)]
    assert stages == [("Indexing", done, 80) for done in range(0, 81, 20)]


def test_a_look_up_reads_no_more_from_a_larger_index(catalog, runner, monkeypatch):
    monkeypatch.setattr(ranges, "DISK_GAP", 0)
    monkeypatch.setattr(versions, "PART_ENTRIES", 100_000)
    monkeypatch.setattr(building, "DRIVER_PAGES", 10_000)
    read = []
    for numbers in (range(600), range(600, 4800)):
        add(catalog, numbers)
        grow_index(catalog, runner)
        reader = RangeReader(dict.fromkeys(manifest_of(catalog).segments, catalog.folder / "index"))
        assert found(catalog, 7, reader) == [page_id(7)]
        read.append(reader.bytes_read / len(manifest_of(catalog).segments))
    assert read[1] < 1.3 * read[0] < 4800 * WINDOWS * 20 / 10


def test_a_remote_file_is_read_by_range_until_a_copy_is_cheaper(tmp_path, runner, monkeypatch):
    for name, value in {"SMALL_BYTES": 0, "STORE_GAP": 0, "REQUEST_BYTES": 500}.items():
        monkeypatch.setattr(ranges, name, value)
    monkeypatch.setattr(versions, "PART_ENTRIES", 100_000)
    catalog = Catalog(Location.parse(f"memory://{tmp_path.name}/catalog"))
    add(catalog, range(100))
    grow_index(catalog, runner)
    reader, requests, read = (
        RangeReader(dict.fromkeys(manifest_of(catalog).segments, catalog.folder / "index")),
        [],
        Location.read,
    )
    monkeypatch.setattr(
        Location, "read", lambda file, *span: requests.append((file.name, span)) or read(file, *span)
    )
    assert all(found(catalog, number, reader) == [page_id(number)] for number in range(60))
    spans = [span for name, span in requests if name.endswith("0000.bin")]
    assert all(spans[:-1]) and len(spans) > 100 and spans[-1] == ()


@pytest.mark.parametrize("job", ["grow", "remove"])
def test_a_kill_at_any_write_or_deletion_is_made_good_by_the_next_run(tmp_path, runner, monkeypatch, job):
    start = Catalog(Location.parse(tmp_path / "start"))
    add(start, range(12))
    grow_index(start, runner)
    add(start, range(12, 24))
    gone = [3, 15] if job == "remove" else []

    def run(catalog):
        remove_pages(catalog, [page_id(number) for number in gone], runner)
        grow_index(catalog, runner)

    def dying(method, left):
        def call(*arguments, **options):
            if next(left, None) is None:
                raise Killed
            return method(*arguments, **options)

        return call

    for steps in range(0, 100, 2 if gone else 1):
        catalog, left = (
            Catalog(Location.parse(shutil.copytree(tmp_path / "start", tmp_path / str(steps)))),
            iter(range(steps)),
        )
        try:
            with monkeypatch.context() as patch:
                for name in ("write", "remove"):
                    patch.setattr(Location, name, dying(getattr(Location, name), left))
                run(catalog)
            break
        except Killed:
            assert found(catalog, 5)[0] == page_id(5)
            run(catalog)
        assert [number for number in range(0, 24, 3) if not found(catalog, number)] == gone
        assert verify_index(catalog, runner) == []
        stored = b"".join(
            file.read_bytes() for file in Path(catalog.folder.path).rglob("*") if file.is_file()
        )
        for number in gone:
            traces = (
                page_id(number).encode(),
                bytes.fromhex(page_id(number)),
                windows_of(number).codes[:1].tobytes(),
            )
            assert not [trace for trace in traces if trace in stored]
    assert 5 < steps < 99


@pytest.mark.parametrize("name", ["*.0000.bin", "*.pages.bin", "segments.json"])
@pytest.mark.parametrize("harm", ["cut", "flip"])
def test_damage_is_reported_and_repaired(catalog, runner, name, harm):
    add(catalog, range(10))
    grow_index(catalog, runner)
    file = next(Path(catalog.folder.path, "index").glob(name))
    content = file.read_bytes()
    file.write_bytes(
        content[: len(content) // 2] if harm == "cut" else content[:-1] + bytes([content[-1] ^ 1])
    )
    (fault,) = verify_index(catalog, runner)
    assert file.name in fault
    with pytest.raises(CoreMarkError, match="check --repair"):
        found(catalog, 4)
    repair_index(catalog, runner)
    assert (verify_index(catalog, runner), found(catalog, 4)) == ([], [page_id(4)])


def test_a_merge_does_not_give_damaged_entries_a_good_checksum(catalog, runner):
    add(catalog, range(10))
    grow_index(catalog, runner)
    file = next(Path(catalog.folder.path, "index").glob("*.0000.bin"))
    file.write_bytes(file.read_bytes()[:-1] + b"\xff")
    add(catalog, range(10, 20))
    with pytest.raises(CoreMarkError, match="checksum"):
        grow_index(catalog, runner)


def test_an_index_that_lacks_a_segment_is_reported(catalog, runner):
    add(catalog, range(10))
    grow_index(catalog, runner)
    IndexManifest(catalog.folder / "index", caught_up=True, revision=catalog.facts["index"]).write()
    assert "lacks 10 pages" in verify_index(catalog, runner)[0]


def test_a_scan_goes_on_when_another_job_merges_its_segments(catalog, runner, tmp_path):
    add(catalog, range(10))
    grow_index(catalog, runner)
    index = pickle.loads(pickle.dumps(complete_index(catalog, Location.parse(tmp_path / "spare"), runner)))
    add(catalog, range(10, 20))
    grow_index(catalog, runner)
    stripes = np.random.default_rng(0).integers(0, 2, (9, 60), np.uint8).repeat(8, 0).repeat(8, 1) * 255
    assert index.search(describe_suspect(stripes)) == []
    assert isinstance(index._opened, PageIndex) and [each.pages for each in index._opened.segments] == [20]


def pages_with(windows, index):
    pages = []
    for segment in index.segments:
        hits = look_up(segment, index.read, windows, Effort(4 * WINDOWS, 0, 1000, None))
        pages += page_ids(segment, index.read, np.unique(hits.entries["page"]))
    return pages


@pytest.mark.parametrize("added", [3, 70])
def test_a_search_sees_the_pages_that_the_index_lacks(catalog, runner, tmp_path, added):
    add(catalog, range(10))
    grow_index(catalog, runner)
    add(catalog, range(10, 10 + added))
    index = pickle.loads(pickle.dumps(complete_index(catalog, Location.parse(tmp_path / "spare"), runner)))
    for number in (2, 9 + added):
        assert index._ask(partial(pages_with, windows_of(number))) == [page_id(number)]
    assert (tmp_path / "spare").exists() == (added > building.HELD_PAGES)
    grow_index(catalog, runner, lazily=True)
    assert sum(each.pages for each in manifest_of(catalog).segments) == (80 if added == 70 else 10)
