"""What `analyze` and `embed` make of an archive, and what they refuse."""

import io
import json
import os

import duckdb
import pytest
from archives import LETTER, SLIDE, WORD, blank, digests, page, tiff
from PIL import Image, ImageChops

import coremark
from coremark import CoreMarkError, Limits
from coremark_pipelines import analysis
from coremark_pipelines.documents import Page
from coremark_pipelines.marking import page_marking, read_back, task
from coremark_pipelines.marking.work import LONG_PAGES


def changed_pixels(source, copy):
    with Image.open(source) as before, Image.open(copy) as after:
        return ImageChops.logical_xor(before, after).histogram()[-1]


def test_every_file_gets_a_row_and_only_documents_get_copies(owner):
    odd = "deep/odd [1] *名 é.TIF"
    owner.add(odd, tiff(page(0), blank()))
    owner.add("cut.tif", tiff(page(1))[:500])
    owner.add("empty.png", b"")
    owner.add("notes.txt", b"not a document")
    before = digests(owner.source)
    summary = owner.embed("ann", "bob")

    rows = {(row["source"], row["page"], row["recipient"]): row for row in owner.rows()}
    assert {key: row["status"] for key, row in rows.items()} == {
        **{(odd, 1, name): "marked" for name in ("ann", "bob")},
        **{(odd, 2, name): "unmarked" for name in ("ann", "bob")},
        ("cut.tif", None, None): "error",
        ("empty.png", None, None): "error",
        ("notes.txt", None, None): "skipped",
    }
    assert all(row["reason"] for row in rows.values() if row["status"] != "marked")
    copies = digests(owner.output)
    assert copies == {row["output"]: row["output_sha256"] for row in rows.values() if row["output"]}
    assert len({copies[f"ann/{odd}"], copies[f"bob/{odd}"], before[odd]}) == 3
    assert digests(owner.source) == before
    assert (summary.copies_written, len(summary.failed), len(summary.skipped), summary.exit_code) == (
        2,
        2,
        1,
        1,
    )
    for table in ("pages", "characters", "recipients", "copies"):
        query = f"select count(*) from '{owner.catalog / table}/*.parquet'"
        assert duckdb.sql(query).fetchall() == [(len(owner.rows(table)),)] != [(0,)]
    assert owner.traced(owner.output / "bob" / odd) == [("bob", odd)]


def test_a_page_is_analysed_once_for_all_recipients_and_stored_once_for_all_files(owner, monkeypatch):
    calls, analysis_of = [], page_marking.analysis_of
    monkeypatch.setattr(page_marking, "analysis_of", lambda *given: calls.append(1) or analysis_of(*given))
    for name in ("a.tif", "b.tif"):
        owner.add(name, tiff(page(0)))
    owner.embed(*"abcdefgh")
    assert len(calls) == 2
    assert len(owner.rows("characters")) == owner.rows("pages")[0]["characters"]
    assert len(owner.rows("features")) == 1


def test_a_name_that_is_not_unicode_and_a_single_file_as_source(owner):
    file = owner.add(os.fsdecode(b"caf\xe9.tif"), tiff(page(0)))
    assert owner.embed(source=file).exit_code == 0
    assert os.listdir(owner.output / "ann") == [file.name]
    assert owner.statuses() == {"caf\\xe9.tif": "marked"}


def test_analyze_needs_no_key_and_embed_builds_on_it(owner):
    owner.add("a.tif", tiff(page(0), blank()))
    owner.add("bad.png", b"nonsense")
    summary = coremark.analyze(owner.source, catalog=owner.catalog)
    assert (summary.catalog_pages, summary.unmarked_pages, list(summary.failed.examples)) == (
        1,
        1,
        ["bad.png"],
    )
    characters = owner.rows("characters")
    assert len(characters) == owner.rows("pages")[0]["characters"] > 100
    again = coremark.analyze(owner.source, catalog=owner.catalog)
    assert (again.documents, again.documents_up_to_date) == (0, 1)
    owner.embed()
    assert owner.rows("characters") == characters


def test_a_stronger_mark_moves_more_ink_and_replaces_the_weaker_copy(owner):
    source = owner.add("a.tif", tiff(page(0)))
    owner.embed(strength=0.5)
    weak = changed_pixels(source, owner.output / "ann/a.tif")
    assert owner.embed(strength=2).copies_written == 1
    assert changed_pixels(source, owner.output / "ann/a.tif") > 2 * weak > 0
    assert [row["strength"] for row in owner.rows()] == [2]


def test_strict_withholds_a_document_with_no_marked_page(owner):
    owner.add("blank.tif", tiff(blank()))
    owner.add("mixed.tif", tiff(blank(), page(0)))
    for summary in (owner.embed(), owner.embed()):  # the warning stands until it is dealt with
        assert (list(summary.unmarked.examples), summary.exit_code) == (["blank.tif"], 0)
    assert (owner.output / "ann/blank.tif").exists()
    summary = owner.embed(strict=True)
    assert "withheld by --strict" in summary.failed.examples["blank.tif"]
    assert list(digests(owner.output)) == ["ann/mixed.tif"]
    assert owner.statuses()["blank.tif"] == "error"


def test_verify_records_that_each_marked_page_read_back(owner):
    owner.add("a.tif", tiff(page(0, LETTER), page(1), page(2, SLIDE), blank()))
    owner.embed()
    assert [row["verified"] for row in owner.rows()] == [None] * 4
    assert owner.embed(verify=True).exit_code == 0
    assert [(row["readable"], row["verified"]) for row in owner.rows()] == [
        ("blind", True),
        ("catalog", True),
        ("pooled", True),
        (None, None),
    ]
    assert owner.embed(verify=True).copies_written == 0


@pytest.mark.parametrize("inches", [LETTER, SLIDE])
def test_verify_notices_a_copy_that_lost_its_mark(owner, monkeypatch, inches):
    monkeypatch.setattr(analysis, "edit_moves", lambda *_, **__: None)  # as an encoder that wiped it would
    owner.add("a.tif", tiff(page(0, inches)))
    summary = owner.embed(verify=True)
    assert (list(summary.unverified.examples), summary.exit_code) == (["a.tif"], 1)
    assert [row["verified"] for row in owner.rows()] == [False]


def test_verify_does_not_promise_a_mark_id_that_it_could_not_read(owner, monkeypatch):
    monkeypatch.setattr(read_back, "observe", lambda *_: None)
    owner.add("a.tif", tiff(page(0, LETTER)))
    assert "needs the catalog" in owner.embed(verify=True).warnings.examples["a.tif"]
    assert [(row["readable"], row["verified"]) for row in owner.rows()] == [("catalog", True)]


def test_text_that_bears_no_mark_on_a_marked_page_is_pointed_out(owner, monkeypatch):
    monkeypatch.setattr(Page, "caveat", "its stamp is not marked")
    owner.add("a.tif", tiff(blank(), page(0), page(1)))
    assert owner.embed().warnings.examples == {"a.tif": "page 2 (and 1 more): its stamp is not marked"}
    assert "its stamp is not marked" in owner.rows()[2]["reason"]


def test_a_copy_that_is_filed_back_is_refused(owner):
    owner.add("letter.tif", tiff(page(0, LETTER)))
    owner.add("note.tif", tiff(page(1)))
    owner.embed("ann")
    owner.add("same bytes.tif", (owner.output / "ann/note.tif").read_bytes())
    resaved = io.BytesIO()
    Image.open(owner.output / "ann/letter.tif").save(resaved, "PNG")
    owner.add("saved again.png", resaved.getvalue())

    refused = owner.embed("bob").failed.examples
    assert sorted(refused) == ["same bytes.tif", "saved again.png"]
    assert all("already marked" in reason and "ann" in reason for reason in refused.values())
    assert sorted(os.listdir(owner.output / "bob")) == ["letter.tif", "note.tif"]
    assert owner.embed("bob", allow_marked=True).copies_written == 2


def test_a_long_file_is_the_same_whether_it_is_split_or_not(owner, monkeypatch):
    owner.add("long.tif", tiff(*(page(index, WORD) for index in range(LONG_PAGES + 3))))
    names = [f"r{index}" for index in range(18)]  # more than one order holds
    assert owner.embed(*names).documents == 1
    assert not list(owner.catalog.glob(".staging/*"))
    whole = owner.twin()
    monkeypatch.setattr(task, "LONG_PAGES", 100)
    whole.embed(*names)
    assert whole.state() == owner.state()


@pytest.mark.parametrize(
    ("limits", "option"),
    [
        (Limits(max_pixels=100_000), "--max-pixels"),
        (Limits(max_pages=5), "--max-pages"),
        (Limits(max_file_bytes=1000), "--max-file-bytes"),
        (Limits(max_components=60), "--max-components"),
    ],
)
def test_one_page_past_a_limit_means_no_copy_and_names_the_option(owner, limits, option):
    owner.add("long.tif", tiff(*[page(0, WORD)] * LONG_PAGES, page(1)))
    assert option in owner.embed(limits=limits).failed.examples["long.tif"]
    assert owner.statuses() == {"long.tif": "error"}
    assert not digests(owner.output)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda owner: {"output": owner.source / "out"}, "inside the source"),
        (lambda owner: {"output": owner.source}, "inside the source"),
        (lambda owner: {"catalog": owner.source / "catalog"}, "inside the source"),
        (lambda owner: {"catalog": owner.output / "ann" / "catalog"}, "inside the folder of ann's copies"),
        (lambda owner: {"output": owner.key}, "is a file"),
        (lambda owner: {"source": owner.home / "typo"}, "does not exist"),
        (lambda owner: {"key": owner.home / "typo"}, "does not exist"),
        (lambda owner: {"recipients_file": owner.home / "typo"}, "does not exist"),
        (lambda owner: {"strength": float("nan")}, "strength"),
    ],
)
def test_a_job_that_cannot_run_says_why_and_leaves_the_source_alone(owner, change, message):
    owner.add_notes(1)
    with pytest.raises(CoreMarkError, match=message):
        owner.embed(**change(owner))
    assert os.listdir(owner.source) == ["00.tif"]


def test_recipients_who_would_be_confused_or_overwrite_the_source_are_refused(owner):
    with pytest.raises(CoreMarkError, match="repeated"):
        owner.embed("ann", "ann")
    with pytest.raises(CoreMarkError, match="source"):
        owner.embed("source", output=owner.home)
    assert not list(owner.catalog.glob("recipients/*"))


def test_a_catalog_refuses_another_key_a_newer_format_and_a_lost_manifest(owner, keyfile):
    owner.embed()
    with pytest.raises(CoreMarkError, match="different key"):
        owner.embed(key=keyfile)
    manifest = owner.catalog / "coremark.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(CoreMarkError, match="newer format"):
        owner.embed()
    manifest.unlink()
    with pytest.raises(CoreMarkError, match="is missing"):
        owner.embed(key=keyfile)
