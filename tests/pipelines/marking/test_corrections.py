"""A pack is corrected after it has gone out: what is kept, named, removed and sent."""

import csv
import hashlib
import os
import shutil
import zipfile
from pathlib import PureWindowsPath

import pytest
from archives import LETTER, NOTE, WORD, digests, page, tiff

import coremark
from coremark import CoreMarkError
from coremark_pipelines.marking.marker import portable_name
from coremark_pipelines.storage import listing


@pytest.fixture
def pack(owner):
    """Ann and Bob hold three papers. Since then one was withdrawn, and one corrected."""
    for index, name in enumerate(["kept.tif", "corrected.tif", "secret/withdrawn.tif"]):
        owner.add(name, tiff(page(index, NOTE if index == 2 else WORD)))
    owner.embed("ann", "bob")
    shutil.rmtree(owner.source / "secret")
    owner.add("corrected.tif", tiff(page(3, WORD)))
    return owner


def test_an_option_that_is_not_given_changes_nothing_for_a_page_that_was_issued(owner):
    owner.add("a.tif", tiff(page(0, NOTE)))
    owner.embed("ann", strength=2, colluders=5)
    owner.embed("bob", strength=0.5, mark_id=False)
    before = digests(owner.output)
    assert owner.embed("ann", "bob").copies_written == 0

    shutil.rmtree(owner.output)
    owner.add("b.tif", tiff(page(1, NOTE), page(0, NOTE)))
    assert "two different markings" not in str(owner.embed("ann", "bob", "cy").warnings.examples)
    assert before.items() <= digests(owner.output).items()
    markings = {
        (row["recipient"], row["page"]): (row["strength"], row["colluders"], row["has_mark_id"])
        for row in owner.rows()
        if row["source"] == "b.tif"
    }
    assert markings == {
        **{(name, 1): (1, 1, True) for name in ("ann", "bob", "cy")},
        ("ann", 2): (2, 5, True),
        ("bob", 2): (0.5, 5, False),
        ("cy", 2): (0.5, 5, False),
    }
    assert owner.embed("ann", "bob", "cy", strength=1).copies_written == 6  # b.tif differs on page 2 alone


def test_a_page_keeps_its_weight_until_another_is_asked_for(owner):
    owner.add("a.tif", tiff(page(0, LETTER)))

    def weights(*names, **options):
        owner.embed(*names, **options)
        return [row["weight"] for row in owner.rows()]

    assert weights("ann", full_weight=True) == [None]
    assert weights("ann", "bob") == [None, None]
    assert weights("bob", full_weight=False)[1] > 0
    assert weights("bob", mark_id=False) == [None, 0]


def test_stale_copies_are_named_and_pruned_for_everyone_and_stay_traceable(pack):
    leak = shutil.copy(pack.output / "bob/secret/withdrawn.tif", pack.home)
    summary = pack.embed("ann")
    assert summary.withdrawn.examples == {"secret/withdrawn.tif": "still there for ann, bob"}
    assert summary.superseded.examples == {"corrected.tif": "still there for bob"}
    assert (summary.copies_stale, len(digests(pack.output))) == (3, 6)

    assert pack.embed("ann", prune=True).copies_pruned == 3
    assert sorted(digests(pack.output)) == ["ann/corrected.tif", "ann/kept.tif", "bob/kept.tif"]
    assert not (pack.output / "bob/secret").exists()
    assert not pack.embed("ann").withdrawn
    assert coremark.check(catalog=pack.catalog, copies=pack.output).exit_code == 0
    assert pack.traced(pack.home / os.path.basename(leak)) == [("bob", "secret/withdrawn.tif")]


def test_a_source_that_comes_back_is_copied_again_and_is_no_longer_withdrawn(pack):
    pack.embed("ann", prune=True)
    assert [(row["source"], row["withdrawn"]) for row in pack.rows("withdrawals")] == [
        ("secret/withdrawn.tif", True)
    ]
    pack.add("secret/withdrawn.tif", tiff(page(2, NOTE)))
    assert pack.embed("ann", "bob").copies_written == 3
    assert [row["withdrawn"] for row in pack.rows("withdrawals")] == [False]


def test_prune_leaves_what_is_not_a_stale_copy_of_this_catalog(pack):
    os.utime(pack.source / "kept.tif", (1, 1))  # another time, and the same version
    mine = pack.output / "ann/secret/withdrawn.tif"
    mine.write_bytes(bytes(mine.stat().st_size))
    other = pack.home / "other"
    other.mkdir()
    (other / "elsewhere.tif").write_bytes(tiff(page(4, WORD)))
    pack.embed("bob", source=other)
    assert pack.embed("ann", source=pack.source / "kept.tif", prune=True).copies_pruned == 0
    pack.embed("ann", prune=True)
    assert {"ann/secret/withdrawn.tif", "bob/kept.tif", "bob/elsewhere.tif"} <= set(digests(pack.output))


def test_a_correction_is_noticed_although_its_twin_keeps_the_old_size_and_time(owner):
    shutil.copy2(owner.add("a.tif", tiff(page(0, WORD))), owner.source / "twin.tif")
    owner.embed("ann", "bob")
    owner.add("a.tif", tiff(page(1, WORD)))
    assert list(owner.embed("ann").superseded.examples) == ["a.tif"]


def test_prune_removes_the_old_copy_of_a_correction_that_cannot_be_read(pack):
    pack.add("corrected.tif", b"damaged")
    pack.embed("ann", prune=True)
    assert sorted(digests(pack.output)) == ["ann/kept.tif", "bob/kept.tif"]


def test_prune_knows_a_copy_whose_row_a_run_into_another_folder_has_replaced(pack):
    pack.embed("ann", "bob", output=pack.home / "second", strength=2)
    os.utime(pack.source / "kept.tif", (1, 1))
    os.utime(pack.source / "corrected.tif", (1, 1))
    pack.embed("ann", prune=True)
    assert sorted(digests(pack.output)) == ["ann/corrected.tif", "ann/kept.tif", "bob/kept.tif"]


def test_nothing_in_a_folder_that_cannot_be_listed_counts_as_withdrawn(pack, monkeypatch):
    (pack.source / "secret").mkdir()
    scandir = os.scandir

    def refusing(path):
        if str(path).rstrip("/") == str(pack.source / "secret"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(listing.os, "scandir", refusing)
    assert not pack.embed("ann", prune=True).withdrawn
    assert (pack.output / "ann/secret/withdrawn.tif").exists()


def test_a_dry_run_says_what_the_job_then_does_and_writes_nothing(pack):
    pack.add("notes.txt", b"words")
    before = digests(pack.home)
    dry = pack.embed("ann", "cy", prune=True, dry_run=True, deliver=pack.home / "post")
    assert digests(pack.home) == before
    assert dry.planned.examples == {"corrected.tif": "replaces a copy", "kept.tif": "new"}
    real = pack.embed("ann", "cy", prune=True)
    assert (dry.copies_planned, dry.copies_stale) == (real.copies_written, real.copies_pruned) == (3, 3)
    assert dry.skipped.examples == real.skipped.examples != {}


def test_a_dry_run_makes_no_catalog(owner):
    owner.add_notes(1)
    assert owner.embed("ann", dry_run=True).copies_planned == 1
    assert not owner.catalog.exists() and not owner.output.exists()


def test_a_zip_file_holds_the_current_copies_alone_and_the_list_says_where_it_goes(pack):
    pack.add("what?.tif", tiff(page(4, WORD)))
    pack.add("broken.tif", b"damaged")
    pack.add("notes.txt", b"words")
    post = pack.home / "post"
    pack.embed("bob", "=Cy <cy@example.org>", deliver=post)
    rows = list(csv.DictReader((post / "delivery.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["recipient"][:4], row["address"], row["documents"], row["missing"]) for row in rows] == [
        ("bob", "", "3", "1"),
        ("'=Cy", "cy@example.org", "3", "1"),
    ]
    assert rows[0]["file"] == str(post / "bob.zip")
    assert rows[0]["sha256"] == hashlib.sha256((post / "bob.zip").read_bytes()).hexdigest()
    with zipfile.ZipFile(post / "bob.zip") as archive:
        assert archive.namelist() == ["corrected.tif", "kept.tif", "what%3F.tif"]
        assert archive.read("kept.tif") == (pack.output / "bob/kept.tif").read_bytes()


def test_a_file_that_is_not_the_recipients_copy_is_never_packed(pack):
    swapped = pack.output / "ann/kept.tif"
    swapped.write_bytes(swapped.read_bytes()[:-1] + b"?")
    with pytest.raises(CoreMarkError, match="--verify"):
        pack.embed("ann", deliver=pack.home / "post")
    assert not list((pack.home / "post").glob("*.*"))
    with pytest.raises(CoreMarkError, match="inside"):
        pack.embed("ann", deliver=pack.output / "ann")


@pytest.mark.parametrize(
    "name", ["a:b.pdf", "..\\x.pdf", "aux.pdf", "d/NUL", "com1/x.tif", "dot./x ", 'q"<>|*?\n']
)
def test_a_portable_name_stays_one_ordinary_relative_path_on_windows(name):
    path = PureWindowsPath(portable_name(name))
    assert len(path.parts) == len(name.split("/")) and not path.drive
    for part in path.parts:
        assert (
            not PureWindowsPath(part).is_reserved()
            and not set(part) & set('<>:"|?*\n')
            and part[-1] not in ". "
        )
    assert portable_name("auxiliary/console.v2.pdf") == "auxiliary/console.v2.pdf"
