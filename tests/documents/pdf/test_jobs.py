"""PDFs through the real jobs."""

from __future__ import annotations

import cv2
import pikepdf
import pytest
from archives import command
from pdf_files import Builder, searchable, shown, text
from pdf_fonts import simple_font

import coremark
from coremark_pipelines.marking.work import LONG_PAGES


def test_a_long_pdf_is_spread_over_workers_and_its_copy_is_traced(owner):
    file, count = simple_font(Builder(), "CFF").page(text(lines=7, at=(10, 100))), LONG_PAGES + 2
    for seed in range(1, count - 1):
        file.page(text(seed, lines=1, at=(4, 8)), (100, 20))
    source = owner.add("minutes.pdf", file.page("").saved()).read_bytes()
    owner.embed("ann", "bob")
    statuses = {row["page"]: row["status"] for row in owner.rows() if row["recipient"] == "bob"}
    assert statuses == dict.fromkeys(range(1, count), "marked") | {count: "unmarked"}
    copy = owner.output / "bob" / "minutes.pdf"
    content = copy.read_bytes()
    assert [searchable(content, n) for n in range(count)] == [searchable(source, n) for n in range(count)]
    with pikepdf.open(copy) as pdf:
        assert len({page.Resources.Font.F.objgen for page in pdf.pages[:-1]}) == 1
    assert {row["method"] for row in owner.rows()} == {"live", None}
    assert set(owner.traced(copy)) == {("bob", "minutes.pdf")}


def test_the_password_comes_from_the_environment_and_the_copy_still_needs_it(owner):
    lock = pikepdf.Encryption(user="open sesame", owner="master")
    owner.add("locked.pdf", Builder().page(text()).saved(encryption=lock))
    assert "a password is needed" in owner.embed().failed.examples["locked.pdf"]
    status, printed = command(*owner.arguments(), environment={"COREMARK_PASSWORD": "open sesame"})
    assert (status, owner.statuses()) == (0, {"locked.pdf": "marked"}), printed
    with pytest.raises(pikepdf.PasswordError):
        pikepdf.open(owner.output / "ann" / "locked.pdf")


def test_cropped_text_is_traced_by_itself_and_forgotten_with_its_document(owner):
    file = simple_font(Builder(), "CFF")
    owner.add(
        "memo.pdf", file.page(text(at=(10, 200)) + text(3, 7), (200, 220), CropBox=[0, 110, 200, 220]).saved()
    )
    owner.embed("ann", "bob")
    assert len(owner.rows("pages")) == 1
    assert len({row["page_id"] for row in owner.rows("issued")}) == 2
    with pikepdf.open(owner.output / "bob" / "memo.pdf") as pdf:
        pdf.pages[0].CropBox = [0, 0, 200, 110]
        pdf.save(uncovered := owner.home / "uncovered.pdf")
    cv2.imwrite(leak := owner.home / "leak.png", shown(uncovered.read_bytes(), dpi=200))
    assert owner.traced(leak) == [("bob", "memo.pdf")]
    assert not coremark.check(owner.catalog, key=owner.key).problems
    coremark.forget(owner.catalog, key=owner.key, sources=["memo.pdf"], confirm=True)
    assert not list((owner.catalog / "references").rglob("*.bin"))
