"""`embed --colluders` and `--no-mark-id`: what is recorded, what is traced, and what is warned of."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from archives import LETTER, NOTE, page, read_table, tiff
from PIL import Image

import coremark
from coremark_pipelines.marking.settings import carriers_needed

GOLDEN = Path(__file__).parents[1] / "golden"
SECOND_MARKING = "two different markings"


def test_one_catalog_mixes_settings_even_on_one_page(owner, caplog):
    owner.add("a.tif", tiff(page(0, LETTER)))
    even = owner.embed("ann", "bob", colluders=3, mark_id=False, verify=True)
    assert (even.blind_pages, even.catalog_pages, even.verified_pages) == (0, 1, 2)
    assert owner.embed("ann", "bob", colluders=4, mark_id=False).copies_up_to_date == 2
    assert SECOND_MARKING not in caplog.text

    usual = owner.embed("bob", "cat", output=owner.home / "usual", colluders=1, mark_id=True)
    assert SECOND_MARKING in caplog.text and "issued to bob." in caplog.text
    assert f"{SECOND_MARKING} of a page have been issued to bob." in usual.warnings.examples["a.tif"]
    assert {(row["recipient"], row["colluders"], row["has_mark_id"]) for row in owner.rows("issued")} == {
        ("ann", 3, False),
        ("bob", 3, False),
        ("bob", 1, True),
        ("cat", 1, True),
    }
    copies = [owner.output / "bob", owner.home / "usual" / "bob", owner.home / "usual" / "cat"]
    assert [name for name, _ in owner.traced(*(each / "a.tif" for each in copies))] == ["bob", "bob", "cat"]


def test_other_settings_for_another_page_are_no_second_marking(owner):
    owner.add("a.tif", tiff(page(0, NOTE)))
    owner.embed()
    (owner.source / "a.tif").unlink()
    owner.add("b.tif", tiff(page(1, NOTE)))
    assert not owner.embed(strength=2).warnings


def test_a_short_document_is_warned_of_and_a_repeated_page_counts_once(owner):
    owner.add("a.tif", tiff(page(0, NOTE), page(0, NOTE)))
    warning = owner.embed(colluders=5).warnings.examples["a.tif"]
    assert (
        f"too few carriers for 5 colluders: the document has {owner.rows('pages')[0]['carriers']:,} "
        in warning
    )
    assert 2_000 < carriers_needed(5, 10) < carriers_needed(5, 10_000) < 4_500


@pytest.mark.parametrize("colluders", [0, 101, 2.5])
def test_an_impossible_number_of_colluders_is_refused(owner, colluders):
    with pytest.raises(coremark.CoreMarkError, match="colluders"):
        owner.embed(colluders=colluders)


@pytest.mark.parametrize("name", ["v1", "mark-biased"])
def test_a_golden_copy_that_is_issued_again_without_options_is_the_same(tmp_path, name):
    home = shutil.copytree(GOLDEN / name, tmp_path / name)
    places = {"key": home / "key", "catalog": home / "catalog"}
    summary = coremark.embed(home / "archive", home / "again", recipients="Legal", **places)
    assert SECOND_MARKING not in str(summary.warnings.examples)
    for old in (home / "copies" / "Legal").iterdir():
        assert np.array_equal(Image.open(old), Image.open(home / "again" / "Legal" / old.name))


def test_the_golden_copies_with_biases_and_no_mark_id_are_traced(tmp_path):
    home = shutil.copytree(GOLDEN / "mark-biased", tmp_path / "golden")
    places = {"key": home / "key", "catalog": home / "catalog", "results": home / "results"}
    coremark.scan(home / "copies" / "Legal", **places)
    found = {(row["source"], row["recipient"]) for row in read_table(home / "results" / "findings")}
    assert found == {("grey.png", "Legal"), ("note.tif", "Legal")}


def test_each_page_records_its_weight_and_whether_the_key_alone_reads_it(owner):
    owner.add("a.tif", tiff(page(0, LETTER), page(1, NOTE)))
    summary = owner.embed("ann")
    dense, sparse = sorted(owner.rows("copies"), key=lambda row: row["page"])
    assert (summary.blind_pages, dense["readable"], sparse["weight"]) == (1, "blind", 0)
    assert 0.25 <= dense["weight"] <= 0.45


def test_a_copy_that_is_marked_again_gets_a_heavier_mark_id_or_a_warning(owner):
    owner.add("a.tif", tiff(page(0, LETTER)))
    owner.embed("ann", full_weight=True)
    (owner.source / "a.tif").unlink()
    owner.add("b.tif", (owner.output / "ann" / "a.tif").read_bytes())
    owner.embed("bob", allow_marked=True)
    assert [row["weight"] > 1.2 for row in owner.rows("copies") if row["recipient"] == "bob"] == [True]
    summary = owner.embed("cat", allow_marked=True, mark_id=False)
    assert "earlier copy" in summary.warnings.examples["b.tif"]
