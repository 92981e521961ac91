"""Slips of an owner that could put the wrong name or the wrong source in a finding."""

import os
import shutil
from dataclasses import replace

import pytest
from archives import read_table
from leaks import STRICT, Leaker, save, screenshot, slide, text_page

import coremark
from coremark.cli.scan import summary_lines
from coremark_core.simulation import typeset
from coremark_pipelines.scan import suspect_pages


@pytest.fixture
def leaker(tmp_path):
    return Leaker(tmp_path / "owner")


def note(seed):
    """A page that is traced with the catalog, and has no room for the mark id."""
    return typeset(seed, inches=(2.6, 1.3), dpi=300, points=11, margin=0.04)


def named(results):
    rows = read_table(results / "findings")
    return {(row["path"], row["recipient"]) for row in rows if row["status"] == "traced"}


def test_a_copy_that_was_filed_back_does_not_name_its_first_recipient_for_the_seconds_leak(leaker):
    save(leaker.source / "note.png", note(1))
    leaker.embed("ann", "eve")
    save(leaker.source / "returned.tif", leaker.copy("ann", "note.png"))
    refused = leaker.embed("bob").failed.examples  # saved again, and too sparse to bear a mark id
    assert "bears the fingerprint of ann" in refused["returned.tif"]
    assert leaker.embed("bob", allow_marked=True).exit_code == 0
    suspects, results = leaker.home / "suspects", leaker.home / "results"
    save(suspects / "bob.png", screenshot(leaker.copy("bob", "returned.tif")))
    save(suspects / "ann.png", screenshot(leaker.copy("ann", "note.png")))
    save(suspects / "eve.png", screenshot(leaker.copy("eve", "note.png")))
    leaker.scan(suspects, results, max_p=1e-4)
    # Nobody can tell Ann's screenshot from one of the archive's own returned.tif.
    assert named(results) == {
        ("bob.png", "bob"),
        ("eve.png", "eve"),
    }


def test_slides_that_were_filed_back_do_not_add_up_against_their_first_recipient(leaker, monkeypatch):
    pages = range(1, 5)
    save(leaker.source / "deck.tif", *(slide(100 + page) for page in pages))
    leaker.embed("ann")
    originals = {row["page_id"] for row in leaker.rows()}
    save(leaker.source / "returned.tif", *(leaker.copy("ann", "deck.tif", page) for page in pages))
    leaker.embed("bob", allow_marked=True)
    find_pages = suspect_pages.find_pages

    def favouring_originals(*arguments):  # which of two such pages fits better is close to chance
        return [replace(each, primary=each.page_id in originals) for each in find_pages(*arguments)]

    monkeypatch.setattr(suspect_pages, "find_pages", favouring_originals)
    suspects, results = leaker.home / "suspects", leaker.home / "results"
    suspects.mkdir()
    shutil.copy(leaker.copy_file("bob", "returned.tif"), suspects / "bob.tif")
    shutil.copy(leaker.copy_file("ann", "deck.tif"), suspects / "ann.tif")
    leaker.scan(suspects, results, max_p=STRICT)
    assert not {name for _, name in named(results)} - {"bob"}
    rows = read_table(results / "findings")
    assert [row["strokes_of"] for row in rows if row["path"] == "ann.tif" and row["page"] is None] == ["ann"]


def test_a_shared_page_is_put_down_to_the_document_that_the_other_pages_come_from(leaker):
    save(leaker.source / "a.tif", note(1), note(2))
    save(leaker.source / "b.tif", note(1), note(3))
    leaker.embed("ann")
    suspects, results = leaker.home / "suspects", leaker.home / "results"
    save(suspects / "cover.png", leaker.copy("ann", "b.tif"))
    save(suspects / "whole.tif", *(screenshot(leaker.copy("ann", "b.tif", page)) for page in (1, 2)))
    lines = list(summary_lines(leaker.scan(suspects, results)))
    whole = [row for row in read_table(results / "findings") if row["path"] == "whole.tif"]
    assert [(row["source"], row["other_sources"]) for row in whole] == [("b.tif", 1), ("b.tif", 0)]
    assert "from a.tif, page 1, or 1 other place" in lines[1]


def test_two_catalogs_that_give_one_number_to_two_people(leaker):
    results, report = leaker.home / "results", leaker.home / "report.html"
    for name, page in (("ann", text_page(1)), ("bob", note(2))):
        home = leaker.home / name
        save(home / "source/page.png", page)
        (home / "list.csv").write_text(f"name,mark_id\n{name},1\n")
        places = {"key": leaker.key, "catalog": home / "catalog", "recipients_file": home / "list.csv"}
        coremark.embed(home / "source", leaker.output, **places)
        leaker.scan(leaker.output / name, results, catalog=home / "catalog")
    coremark.report(results, report)
    assert "the copies of 2 recipients" in report.read_text()

    # Ann's page is not in Bob's catalog, so its mark id cannot be taken for his.
    summary = leaker.scan(leaker.output / "ann", results, catalog=leaker.home / "bob/catalog", blind=True)
    assert [(each.mark_id, each.recipient) for each in summary.findings] == [(1, None)]
    assert "--recipients" in summary.findings[0].reason


def test_a_suspect_that_was_replaced_by_one_of_the_same_size_and_date_is_scanned_again(leaker):
    save(leaker.source / "note.bmp", note(1))
    leaker.embed("ann", "bob")
    leak, results = leaker.home / "suspects/leak.bmp", leaker.home / "results"
    leak.parent.mkdir()
    for name in ("ann", "bob"):
        shutil.copy(leaker.copy_file(name, "note.bmp"), leak)
        os.utime(leak, (0, 0))  # as unpacking an archive does
        assert [each.recipient for each in leaker.scan(leak, results).findings] == [name]
