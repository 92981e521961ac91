"""A later run tells the truth about what lies in OUTPUT, whichever run put it there."""

import io
import shutil

import pytest
from archives import SLIDE, WORD, blank, digests, page, tiff

from coremark import CoreMarkError, Limits
from coremark_pipelines import analysis
from coremark_pipelines.documents import Page


def bitmap(image):
    """Return a file whose copies all have its own size."""
    file = io.BytesIO()
    image.save(file, "BMP")
    return file.getvalue()


@pytest.mark.parametrize("names", [("ann", "bob"), ("bob",)])
@pytest.mark.parametrize("target", ["ann", "ann/inside"])
def test_two_recipients_never_share_a_folder_through_a_link(owner, names, target):
    owner.add("a.tif", tiff(page(0, WORD)))
    owner.embed("ann")
    (owner.output / "ann/inside").mkdir()
    before = digests(owner.output / "ann")
    (owner.output / "bob").symlink_to(target)
    with pytest.raises(CoreMarkError, match=r"inside the folder of (ann|bob)'s copies"):
        owner.embed(*names)
    assert digests(owner.output / "ann") == before


def test_verify_notices_a_file_of_the_right_size_that_is_not_the_copy(owner):
    source = owner.add("a.bmp", bitmap(page(0, SLIDE)))
    owner.embed("ann", "bob", "eve", verify=True)
    right = digests(owner.output)
    shutil.copy(source, owner.output / "ann/a.bmp")
    shutil.copy(owner.output / "eve/a.bmp", owner.output / "bob/a.bmp")
    summary = owner.embed("ann", "bob", "eve", verify=True)
    assert (summary.copies_written, summary.copies_up_to_date) == (2, 1)
    assert digests(owner.output) == right
    summary = owner.embed("ann", "bob", "eve", verify=True)
    assert (summary.documents, summary.documents_up_to_date, summary.copies_up_to_date) == (0, 1, 3)


def test_a_copy_that_was_replaced_from_another_source_folder_is_not_up_to_date(owner):
    owner.add("a.bmp", bitmap(page(0, WORD)))
    owner.embed(strength=2)
    strong = digests(owner.output)
    owner.embed(source=shutil.copytree(owner.source, owner.home / "mirror"), strength=0.5)
    owner.embed(strength=2)
    assert digests(owner.output) == strong


@pytest.mark.parametrize(("keep", "limits"), [(50, Limits()), (None, Limits(max_components=5))])
def test_a_failure_says_that_the_old_copy_is_still_there(owner, keep, limits):
    owner.add("a.tif", tiff(page(0, WORD)))
    owner.embed()
    owner.add("a.tif", tiff(page(1, WORD))[:keep])
    assert "still in OUTPUT" in owner.embed(limits=limits).failed.examples["a.tif"]
    assert any("still in OUTPUT" in row["reason"] for row in owner.rows() if row["status"] == "error")
    (owner.output / "ann/a.tif").unlink()
    assert "still in OUTPUT" not in owner.embed(limits=limits).failed.examples["a.tif"]


def test_a_skipped_file_that_is_in_the_output_all_the_same_is_pointed_out(owner):
    owner.add("secret.docx", b"PK")
    shutil.copytree(owner.source, owner.output / "ann")
    for summary in (owner.embed(), owner.embed()):
        assert "still in OUTPUT" in summary.warnings.examples["secret.docx"]


def test_what_is_wrong_with_a_copy_is_said_again_by_the_next_run(owner, monkeypatch):
    monkeypatch.setattr(Page, "caveat", "its stamp is not marked")
    monkeypatch.setattr(analysis, "edit_moves", lambda *_, **__: None)
    owner.add("a.tif", tiff(page(0, SLIDE), blank()))
    first, again = owner.embed(verify=True), owner.embed()
    assert again.copies_written == 0
    assert again.warnings.examples == first.warnings.examples != {}
    assert (list(again.unverified.examples), again.exit_code) == (["a.tif"], 1)
    assert again.unmarked_pages == first.unmarked_pages == 1


def test_names_that_are_one_name_on_other_systems_are_pointed_out(owner):
    names = ["A.tif", "a.tif", "e\u0301.tif", "\u00e9.tif", "b/a.tif"]
    for name in names:
        owner.add(name, tiff(page(0, WORD)))
    if len(digests(owner.source)) < len(names):
        pytest.skip("this file system cannot hold them")
    assert list(owner.embed().warnings.examples) == ["a.tif", "\u00e9.tif"]
