"""Indexes that releases have stored, and a scan that is told its source."""

import shutil
from pathlib import Path

import cv2
import pytest
from archives import digests, read_table
from leaks import Leaker, save, screenshot, text_page

import coremark
from coremark_core.matching import describe_suspect
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import building, complete_index, grow_index, verify_index
from coremark_pipelines.index.segment_list import IndexManifest
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location

GOLDEN = Path(__file__).parents[2] / "golden"
LETTER = "94b293f9f05c16ada7cd90bf65137785"


@pytest.fixture
def runner():
    with Runner(Execution(workers=0)) as runner:
        yield runner


@pytest.fixture
def old(tmp_path):
    """A catalog with an index of version 1."""
    return Catalog.open(Location.parse(shutil.copytree(GOLDEN / "v1/catalog", tmp_path / "catalog")))


def photo_shows(catalog, runner):
    index = complete_index(catalog, catalog.folder.parent / "spare", runner)
    photo = cv2.imread(str(GOLDEN / "v1/suspects/photo.jpg"), cv2.IMREAD_GRAYSCALE)
    return [each.page_id for each in index.search(describe_suspect(photo))]


def test_a_scan_of_an_old_catalog_describes_its_pages_once_and_changes_nothing(old, runner, monkeypatch):
    before = digests(Path(old.folder.path))
    assert photo_shows(old, runner) == [LETTER]
    monkeypatch.delattr(building, "described_again")
    assert photo_shows(old, runner) == [LETTER]
    assert digests(Path(old.folder.path)) == before
    assert verify_index(old, runner) == []


def test_a_migration_that_is_killed_keeps_what_it_has_described(old, runner, monkeypatch):
    monkeypatch.setattr(building, "SAVE_SECONDS", 0)
    with monkeypatch.context() as patch, pytest.raises(NameError):
        patch.delattr(building, "merge_tiers")
        grow_index(old, runner)
    monkeypatch.delattr(building, "described_again")
    grow_index(old, runner)
    manifest = IndexManifest.read(old.folder / "index")
    assert manifest.folder.names() == sorted([*manifest.segments[0].files, "segments.json"])
    assert photo_shows(old, runner) == [LETTER]


def test_a_stored_index_of_version_2_is_searched_as_it_is(old, runner):
    shutil.copytree(GOLDEN / "index-v2", old.folder.path + "/index", dirs_exist_ok=True)
    shutil.rmtree(old.folder.path + "/references")  # so that nothing can be described again
    assert photo_shows(old, runner) == [LETTER]


def test_a_newer_index_is_refused(old, runner):
    (old.folder / "index" / "segments.json").write(b'{"version": 3}')
    with pytest.raises(CoreMarkError, match="Upgrade CoreMark"):
        photo_shows(old, runner)


def test_only_the_pages_of_a_named_source_are_tried(tmp_path):
    owner = Leaker(tmp_path)
    for seed, name in enumerate(("plans/mill.png", "plans-old.png")):
        save(owner.source / name, text_page(seed)[:500])
    owner.embed("ann")
    for name in ("plans/mill.png", "plans-old.png"):
        save(tmp_path / "suspects" / Path(name).name, screenshot(owner.copy("ann", name)))
    owner.scan(tmp_path / "suspects", tmp_path / "results", sources=["plans/"])
    found = {row["path"]: row["recipient"] for row in read_table(tmp_path / "results/findings")}
    assert found == {"mill.png": "ann", "plans-old.png": None}
    with pytest.raises(coremark.CoreMarkError, match="named 'plan'"):
        owner.scan(tmp_path / "suspects", tmp_path / "results", sources=["plan"])
