"""`check` notices each kind of damage, changes nothing, and repairs what can be derived again."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from archives import digests, page, tiff

from coremark import CoreMarkError
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.keyfile import read_key
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import exclusive
from coremark_pipelines.upkeep import passes

GOLDEN = Path(__file__).parents[2] / "golden" / "v1"


def cut(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def test_a_sound_catalog_passes_and_is_left_as_it_was(original):
    before = digests(original.home)
    summary = original.check(copies=original.output)
    assert (summary.problems, summary.notes, summary.exit_code) == ((), (), 0)
    assert (summary.references, summary.copies) == (3, 6)
    assert digests(original.home) == before


def test_a_catalog_of_version_1_passes_and_is_not_upgraded(empty):
    shutil.copytree(GOLDEN / "catalog", empty.catalog)
    assert not empty.problems(copies=GOLDEN / "copies")
    assert digests(empty.catalog).items() - digests(GOLDEN / "catalog").items() <= {
        (".lock", digests(empty.catalog)[".lock"])
    }


def test_every_cut_file_is_named_and_a_table_that_cannot_be_rebuilt_is_left_alone(keeper):
    tables = [table.format.name for table in Catalog(Location.parse(keeper.catalog)).compacted_tables]
    victims = [keeper.largest(folder) for folder in (*tables, "references", "index")]
    for file in victims:
        cut(file)
    before = digests(keeper.catalog)
    summary = keeper.check(repair=True, copies=keeper.output)
    examples = "\n".join(each for problem in summary.problems for each in problem.examples)
    assert [file for file in victims if file.name not in examples] == []
    assert {each.kind for each in summary.problems} == {"damaged_table", "damaged_reference", "damaged_index"}
    assert summary.exit_code == 1 and digests(keeper.catalog) == before


def test_one_flipped_bit_and_a_file_in_the_wrong_place_are_noticed(keeper):
    file = keeper.largest("characters")
    content = bytearray(file.read_bytes())
    content[len(content) // 4] ^= 1
    file.write_bytes(content)
    shutil.copy(keeper.largest("outputs"), keeper.catalog / "pages")
    first, second, _ = (keeper.catalog / "references").rglob("*.bin")
    shutil.copy(first, second)
    problems = keeper.problems()
    assert problems["damaged_table"].count == 2
    assert str(second) in problems["damaged_reference"].examples[0]


def test_a_repair_rebuilds_what_was_lost_and_the_copies_are_traced_again(keeper, original):
    for table in ("issued", "outputs", "recipients", "page_sources", "characters", "features"):
        keeper.largest(table).unlink()
    first, second, _ = (keeper.catalog / "references").rglob("*.bin")
    first.unlink()
    cut(second)
    summary = keeper.check(repair=True)
    lost = ("issued", "characters", "features", "reference", "table_file")
    assert {each.kind for each in summary.repaired} >= {
        "damaged_reference",
        *(f"missing_{it}" for it in lost),
    }
    assert not summary.problems
    assert keeper.state() | {"features": None} == original.state() | {
        "features": None
    }  # made from the references
    assert digests(keeper.catalog / "references") == digests(original.catalog / "references")
    assert keeper.traced(keeper.output / "Roberta" / "order.tif") == [("Roberta", "order.tif")]


def test_a_reference_is_not_remade_from_a_source_that_has_changed(empty):
    source = empty.add("a.tif", tiff(page(0)))
    empty.embed()
    empty.largest("references").unlink()
    cut(empty.largest("features"))
    source.write_bytes(tiff(page(1)))
    problems = empty.problems(repair=True)
    assert problems["missing_reference"].examples[0].startswith("a.tif") and "damaged_index" not in problems
    assert not list((empty.catalog / "references").rglob("*.bin"))


def test_wrong_changed_added_and_missing_copies_are_told_apart(keeper):
    ann, roberta = keeper.output / "Ann", keeper.output / "Roberta"
    shutil.copy(roberta / "plan.tif", ann)
    shutil.copy(keeper.source / "order.tif", ann)
    shutil.copy(ann / "old" / "minutes.tif", ann / "extra.tif")
    (roberta / "order.tif").unlink()
    (ann / ".DS_Store").touch()
    (keeper.output / "readme.txt").touch()
    roberta.rename(keeper.home / "share")
    roberta.symlink_to(keeper.home / "share")
    assert {kind: problem.examples for kind, problem in keeper.problems(copies=keeper.output).items()} == {
        "misplaced_copy": ("Ann/plan.tif was made for Roberta",),
        "unknown_copy": ("Ann/extra.tif", "Ann/order.tif"),
        "missing_copy": ("Roberta/order.tif",),
    }


def test_copies_in_another_output_folder_are_not_missed(keeper):
    keeper.embed("Carl", source=keeper.source / "plan.tif", output=keeper.home / "later")
    assert not keeper.problems(copies=keeper.home / "later")
    assert "cannot be told" in keeper.check(copies=keeper.output).notes[0]


def test_a_mark_id_with_two_owners_is_reported(keeper):
    twin = keeper.rows("recipients")[0] | {"recipient": "Carl", "folder": "Carl"}
    Catalog.open(Location.parse(keeper.catalog), read_key(Location.parse(keeper.key))).recipients.append(
        [twin]
    )
    assert keeper.problems()["shared_mark_id"].count == 2


def test_a_lost_manifest_is_damage_but_a_wrong_folder_or_a_running_job_is_an_error(keeper, empty):
    with exclusive(Location.parse(keeper.catalog)), pytest.raises(CoreMarkError, match="Another job"):
        keeper.check()
    with pytest.raises(CoreMarkError, match="no catalog"):
        empty.check()
    assert not empty.catalog.exists()
    for spoil in (cut, Path.unlink):
        spoil(keeper.catalog / "coremark.json")
        assert list(keeper.problems()) == ["damaged_manifest"]


@pytest.mark.parametrize("dtype", ["uint64", "S32"])
def test_a_difference_that_outgrows_memory_gives_the_same_answer(monkeypatch, dtype):
    monkeypatch.setattr(passes, "HELD_BYTES", 5_000)
    values = passes.row_hashes(pa.table({"a": np.arange(2_000) // 50, "b": np.arange(2_000) % 50})).astype(
        dtype
    )
    difference = passes.Difference(dtype)
    for piece in (values[:1_500], values[1_000:]):
        difference.add(piece)
        difference.subtract(values[7:][::-1])
    assert difference.result().tolist() == sorted(values[:7].tolist())
