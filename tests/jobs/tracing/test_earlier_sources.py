"""Quotations in sources that an earlier release marked, and that its catalog has no picture of.

Version 0.1.0 wrote `tests/golden/v1-quotations`. It marked three plans for Ann, and then three memos for Bob.
One memo has a thumbnail of her copy, and one has her copy attached. It names Ann for a leak of either.
Version 0.2.0 wrote `v2-quotations`. It marked two plans for Ann, and for Bob a memo whose crop hides her copy
of one. The suspects show what Bob can uncover, and her other plan.
The indexes are left out, since they can be built again.
"""

import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from archives import read_table

import coremark
from coremark_pipelines.compat import unviewed_sources
from coremark_pipelines.storage.location import Location

GOLDEN = Path(__file__).parents[2] / "golden" / "v1-quotations"
PROTECTED = {"other.png": ("ann", None), "attachment.png": (None, "ann"), "thumb.png": (None, "ann")}


@pytest.fixture
def home(tmp_path):
    return shutil.copytree(GOLDEN, tmp_path / "office")


def rewrite(home, **changes):
    """Change the catalog's rows of the memos, as if they had been marked at another place or time."""
    for file in [*(home / "catalog/copies").iterdir(), *(home / "catalog/pages").iterdir()]:
        table = pq.read_table(file)
        rows = [row | changes if row["source_root"].endswith("memos") else row for row in table.to_pylist()]
        pq.write_table(pa.Table.from_pylist(rows, table.schema), file)


def scan(home, results="results"):
    places = {"key": home / "key", "catalog": home / "catalog", "results": home / results}
    coremark.scan(home / "suspects", **places)
    return {row["path"]: row for row in read_table(home / results / "findings")}


def names(found):
    return {path: (row["recipient"], row["strokes_of"]) for path, row in found.items()}


def test_a_scan_searches_the_sources_where_they_lie(home):
    rewrite(home, source_root=str(home / "memos"))
    found = scan(home)
    assert names(found) == PROTECTED
    assert found["thumb.png"]["passed_on_in"] == ["thumbnail.pdf, page 1"]
    assert found["attachment.png"]["passed_on_in"] == ["attachment.pdf"]


@pytest.mark.parametrize("root", ["gone", "memory://archive/memos"])
def test_older_copies_name_nobody_while_a_source_that_may_hide_one_is_not_at_hand(home, root):
    rewrite(home, source_root=root if "://" in root else str(home / root))
    found = scan(home)
    assert set(names(found).values()) == {(None, "ann")}
    assert found["other.png"]["passed_on_in"] == ["attachment.pdf", "thumbnail.pdf"]  # and not the plain memo


@pytest.mark.parametrize("in_reach", [False, True])
def test_a_refused_source_has_left_the_archive_only_if_its_folder_shows_that(home, in_reach):
    (home / "emptied").mkdir()
    rewrite(home, source_root=str(home / ("emptied" if in_reach else "gone")), source_sha256=None)
    assert ("plain.png" in scan(home)["other.png"]["passed_on_in"]) != in_reach


def test_sources_that_are_older_than_every_copy_are_not_needed(home):
    rewrite(home, source_root=str(home / "gone"), source_stamp="1:1000")
    assert scan(home)["other.png"]["recipient"] == "ann"


def test_embed_searches_a_moved_archive_once_and_for_all(home):
    rewrite(home, source_root=str(home / "gone"))
    places = {"key": home / "key", "catalog": home / "catalog"}
    coremark.embed(home / "memos", home / "later", recipients=["bob"], rasterize=True, **places)
    assert not (home / "catalog/unsearched").exists()
    shutil.rmtree(home / "memos")
    assert names(scan(home)) == PROTECTED
    assert not coremark.check(home / "catalog").problems


@pytest.mark.parametrize("memos", ["in place", "deleted", "searched by embed", "searched by analyze"])
def test_a_copy_that_version_2_let_through_under_a_crop_does_not_name_ann(tmp_path, monkeypatch, memos):
    home = shutil.copytree(GOLDEN.with_name("v2-quotations"), tmp_path / "office")
    places = {"key": home / "key", "catalog": home / "catalog"}
    if memos == "in place":  # the catalog's files have digests, so its roots cannot be rewritten
        monkeypatch.setattr(unviewed_sources, "Location", lambda root: Location(str(home / Path(root).name)))
    elif memos == "searched by embed":
        coremark.embed(home / "memos", home / "later", recipients=["cy"], **places)
    elif memos == "searched by analyze":
        coremark.analyze(home / "memos", **places)
    if memos != "in place":
        shutil.rmtree(home / "memos")
    other = (None, "ann") if memos == "deleted" else ("ann", None)
    assert names(scan(home)) == {"uncovered.png": (None, "ann"), "other.png": other}
