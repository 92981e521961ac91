"""A scan as a job: options, resuming, long files, and an index in many shards."""

import codecs
import math
import shutil
from dataclasses import replace
from itertools import islice

import pytest
from archives import read_table
from distributed import get_worker
from leaks import AUDIT, DPI, SALES, SLIDES, Leaker, save, screenshot, slide, text_page

import coremark
from coremark import CoreMarkError
from coremark_core.attribution import Evidence
from coremark_core.simulation import capture, typeset
from coremark_core.simulation.wording import paragraphs
from coremark_pipelines.scan import suspect_pages
from coremark_pipelines.scan.findings_table import RowWriter
from coremark_pipelines.tracing.examining import PageReading

pytestmark = pytest.mark.usefixtures("scanned")


@pytest.fixture
def pile(owner, tmp_path):
    """Make a folder of some of the shared suspects."""

    def make(*names):
        (tmp_path / "suspects").mkdir(exist_ok=True)
        for name in names:
            shutil.copy(owner.home / "suspects" / name, tmp_path / "suspects")
        return tmp_path / "suspects"

    return make


@pytest.fixture
def pages_read(monkeypatch):
    """The pages that workers decode. They run in this process."""
    read, original = [], suspect_pages._read

    def counted(tracer, number, *rest):
        page = original(tracer, number, *rest)
        read.append(number)
        return page

    monkeypatch.setattr(suspect_pages, "_read", counted)
    return read


def assert_tidy(results):
    """No row is repeated, and every finding that needs evidence has its own and no other is left."""
    findings = read_table(results / "findings")
    assert len({row["finding_id"] for row in findings}) == len(findings)
    carriers = {row["finding_id"]: row["carriers"] for row in findings if row["carriers"]}
    measured = [row["finding_id"] for row in read_table(results / "measurements")]
    assert {each: measured.count(each) for each in set(measured)} == carriers
    assert sorted(row["finding_id"] for row in read_table(results / "evidence")) == sorted(carriers)
    assert not (results / ".staging").exists()


def test_a_second_scan_does_only_what_is_new_changed_or_failed(owner, pile, tmp_path, pages_read):
    suspects, results = pile("crop.png", "one-slide.png", "cut.png"), tmp_path / "results"
    first = owner.scan(suspects, results)
    pages_read.clear()
    assert owner.scan(suspects, results) == replace(first, already_done=2)
    assert not pages_read
    shutil.copy(owner.home / "suspects/filed.png", suspects / "one-slide.png")
    shutil.copy(suspects / "crop.png", suspects / "cut.png")
    summary = owner.scan(suspects, results)
    assert (summary.already_done, summary.traced, summary.failed, len(pages_read)) == (1, 3, 0, 2)
    assert len(read_table(results / "findings")) == 3
    assert_tidy(results)


def test_another_threshold_judges_the_files_again(owner, pile, tmp_path):
    suspects, results = pile("crop.png"), tmp_path / "results"
    (shared,) = owner.scan(suspects, results, blind=True).findings
    (finding,) = owner.scan(suspects, results).findings
    assert shared.log10_p - finding.log10_p == pytest.approx(math.log10(2))  # the blind reader's half
    assert owner.scan(suspects, results, max_p=10 ** (finding.log10_p + 0.1)).traced == 1
    on_all_strokes = Evidence.from_json(finding.evidence).log10_p
    assert owner.scan(suspects, results, max_p=10 ** (on_all_strokes - 0.1)).recognized == 1
    assert [row["status"] for row in read_table(results / "findings")] == ["recognized"]
    assert_tidy(results)


def test_a_scan_that_was_cut_short_keeps_the_pages_it_read(owner, pile, tmp_path, monkeypatch, pages_read):
    def stop_before_the_findings(*_):
        raise CoreMarkError("cut short")

    suspects, results = pile("deck.tif"), tmp_path / "results"
    with monkeypatch.context() as patch, pytest.raises(CoreMarkError, match="cut short"):
        patch.setattr(RowWriter, "add", stop_before_the_findings)
        owner.scan(suspects, results)
    assert {each.recipient for each in owner.scan(suspects, results).findings} == {SALES}
    assert sorted(pages_read) == list(range(1, SLIDES + 1))
    assert_tidy(results)


def test_a_page_that_fails_gets_a_row_and_is_tried_again(owner, pile, tmp_path, monkeypatch):
    suspects, results, original = pile("deck.tif"), tmp_path / "results", suspect_pages.examine_page
    with monkeypatch.context() as patch:
        patch.setattr(
            suspect_pages,
            "examine_page",
            lambda *given: PageReading(2, error="torn") if given[1] == 2 else original(*given),
        )
        summary = owner.scan(suspects, results)
    assert (summary.traced, [(each.page, each.reason) for each in summary.failures]) == (1, [(2, "torn")])
    assert owner.scan(suspects, results).failed == 0
    assert_tidy(results)


def test_a_long_file_is_spread_over_the_workers(owner, pile, tmp_path, monkeypatch, dask_client):
    monkeypatch.setattr(owner, "client", dask_client)
    workers, original = set(), suspect_pages.examine_page
    monkeypatch.setattr(
        suspect_pages, "examine_page", lambda *given: workers.add(get_worker().name) or original(*given)
    )
    owner.scan(pile("deck.tif"), tmp_path / "results")
    assert len(workers) == 2


def test_a_catalog_without_its_index_is_searched_and_left_as_it_is(owner, pile, tmp_path):
    shutil.copytree(owner.catalog, tmp_path / "catalog", ignore=shutil.ignore_patterns("index"))
    assert owner.scan(pile("crop.png"), tmp_path / "results", catalog=tmp_path / "catalog").traced == 1
    assert not (tmp_path / "catalog/index").exists()


def test_a_suspect_is_scanned_again_once_its_page_is_catalogued(tmp_path):
    owner, results = Leaker(tmp_path), tmp_path / "results"
    save(owner.source / "first.png", slide(1))
    owner.embed(AUDIT)
    save(tmp_path / "suspect.png", screenshot(text_page(6)[:500]))
    assert owner.scan(tmp_path / "suspect.png", results).not_found == 1
    save(owner.source / "second.png", text_page(6)[:500])
    coremark.analyze(owner.source, catalog=owner.catalog)
    assert owner.scan(tmp_path / "suspect.png", results).recognized == 1
    (row,) = read_table(results / "findings")
    assert row["source"] == "second.png"
    assert "no marked copy of it was issued" in row["reason"]


def test_a_new_recipient_has_only_the_files_that_show_a_page_scanned_again(tmp_path, pages_read):
    owner, suspects, results = Leaker(tmp_path, None), tmp_path / "suspects", tmp_path / "results"
    save(owner.source / "note.png", text_page(6)[:500])
    owner.embed(AUDIT)
    save(suspects / "ours.png", owner.copy(AUDIT, "note.png"))
    save(suspects / "foreign.png", text_page(7)[:500])
    (suspects / "notes.txt").write_text("no picture")
    owner.scan(suspects, results)
    owner.embed(SALES)
    pages_read.clear()
    summary = owner.scan(suspects, results)
    assert (summary.already_done, len(pages_read), summary.findings[0].holders) == (2, 1, 2)


def test_a_new_page_has_only_the_suspects_that_it_fits_scanned_again(tmp_path, pages_read):
    owner, suspects, results = Leaker(tmp_path, None), tmp_path / "suspects", tmp_path / "results"
    save(owner.source / "first.png", slide(1))
    owner.embed(AUDIT)
    page = text_page(6)[:600]
    shown = {"photo": capture(page, DPI, "messenger"), "lines": screenshot(page[70:180]), "fax": page[::2]}
    other_words = [codecs.encode(each, "rot13") for each in islice(paragraphs(7), 8)]
    foreign = typeset(inches=(5, 2), dpi=DPI, points=10, margin=0.25, text=other_words)
    for name, picture in (shown | {"foreign": foreign}).items():
        save(suspects / f"{name}.png", picture)
    assert owner.scan(suspects, results).not_found == 4
    save(owner.source / "second.png", page)
    owner.embed(AUDIT)
    pages_read.clear()
    summary = owner.scan(suspects, results)
    assert (summary.already_done, summary.recognized, len(pages_read)) == (1, 3, 3)
    assert owner.scan(suspects, results).already_done == 4


def test_a_lost_reference_stops_the_scan_rather_than_clear_a_suspect(owner, pile, tmp_path):
    shutil.copytree(owner.catalog, tmp_path / "catalog", ignore=shutil.ignore_patterns("references"))
    with pytest.raises(CoreMarkError, match=r"references.* is missing"):
        owner.scan(pile("crop.png"), tmp_path / "results", catalog=tmp_path / "catalog")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_p": 0.5}, "--max-p"),
        ({"max_p": float("nan")}, "--max-p"),
        ({"max_p": 1e-12, "catalog": None}, "A mark id cannot be proved"),
        ({"max_p": 3e-10, "blind": True}, "A mark id cannot be proved"),
        ({"catalog": "no-such-folder"}, "There is no catalog"),
    ],
)
def test_options_that_cannot_work_are_refused(owner, tmp_path, options, message):
    with pytest.raises(CoreMarkError, match=message):
        owner.scan(owner.home / "suspects", tmp_path / "results", **options)


def test_results_may_lie_neither_among_the_suspects_nor_in_the_catalog(owner, pile):
    suspects = pile("crop.png")
    with pytest.raises(CoreMarkError, match="inside the suspects"):
        owner.scan(suspects, suspects / "results")
    with pytest.raises(CoreMarkError, match="inside the catalog"):
        owner.scan(suspects, owner.catalog / "index")
