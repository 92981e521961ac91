"""Copies of a born-digital PDF that were handed out are still traced.

In `tests/golden/live`, version 0.1.0 marked the archive for Audit, as a picture, and left `catalog-0.1.0`.
The first release with live text added Legal, and left `catalog`. `suspects` has Cairo's rendering of
Legal's copy. Never write the folder again: if a test here fails, users' files have stopped working.
"""

from __future__ import annotations

import shutil
from pathlib import Path

import pytest
from archives import read_table

import coremark

GOLDEN = Path(__file__).parents[2] / "golden/live"
AUDIT, LEGAL = (GOLDEN / "copies" / name / "letter.pdf" for name in ("Audit", "Legal"))


@pytest.fixture
def heir(owner):
    owner.key = GOLDEN / "key"
    return owner


def test_both_kinds_of_copy_are_traced_from_one_catalog_and_the_source_names_nobody(heir):
    shutil.copytree(GOLDEN / "catalog", heir.catalog)
    suspects = AUDIT, LEGAL, GOLDEN / "suspects/screenshot.png", GOLDEN / "archive/letter.pdf"
    assert heir.traced(*suspects) == [(name, "letter.pdf") for name in ("Audit", "Legal", "Legal")]


def test_the_key_alone_reads_both(heir):
    ids = {row["recipient"]: row["mark_id"] for row in read_table(GOLDEN / "catalog/recipients")}
    found = coremark.scan(GOLDEN / "copies", key=heir.key, results=heir.home / "results")
    assert {each.path.partition("/")[0]: each.mark_id for each in found.findings} == ids


def test_someone_who_had_the_picture_and_then_gets_live_text_is_traced_from_either(heir):
    shutil.copytree(GOLDEN / "catalog-0.1.0", heir.catalog)
    heir.add("letter.pdf", (GOLDEN / "archive/letter.pdf").read_bytes())
    assert heir.embed("Audit", "Legal", rasterize=False).copies_written == 2
    assert {row["method"] for row in heir.rows("issued")} == {None, "live"}
    assert heir.traced(AUDIT, heir.output / "Audit/letter.pdf") == [("Audit", "letter.pdf")] * 2
