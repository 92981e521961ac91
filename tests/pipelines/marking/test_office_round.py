"""`embed --convert` and `--notice`: what reaches the recipients' folders, now and in later runs."""

import os
from itertools import islice

import pytest
from archives import NOTE, digests, page, tiff
from office_files import mail, needs_libreoffice, page_texts, saved, word_file

import coremark
from coremark.demo import sample_pdf
from coremark_core.simulation.wording import paragraphs
from coremark_pipelines.conversion import libreoffice
from coremark_pipelines.marking import task


def paper(seed):
    return saved(word_file(*islice(paragraphs(seed), 2)))


@needs_libreoffice
def test_a_source_is_converted_once_and_later_runs_need_neither_the_option_nor_libreoffice(
    owner, monkeypatch
):
    owner.add("a.docx", paper(0))
    owner.add("broken.docx", b"PK\3\4\0\0")
    owner.add("~$a.docx", b"who has it open")
    assert owner.embed("ann").skipped.examples["a.docx"].endswith("or pass --convert")
    summary = owner.embed("ann", convert=True, verify=True)
    assert (list(summary.failed.examples), list(summary.skipped.examples)) == (["broken.docx"], ["~$a.docx"])
    assert list(digests(owner.output / "ann")) == ["a.docx.pdf"]
    assert [row["method"] for row in owner.rows() if row["source"] == "a.docx"] == ["live"]
    (owner.source / "broken.docx").unlink()

    with monkeypatch.context() as patched:
        patched.setenv(libreoffice.PROGRAM_VARIABLE, "not-installed")
        libreoffice.stop()
        again = owner.embed("ann", "bob")
    assert (again.copies_written, again.left_out.examples) == (1, summary.left_out.examples)
    assert owner.traced(owner.output / "bob/a.docx.pdf") == [("bob", "a.docx")]

    next(owner.catalog.glob("references/*/*")).unlink()
    coremark.check(owner.catalog, key=owner.key, repair=True)
    assert not coremark.check(owner.catalog, key=owner.key).problems

    owner.add("a.docx", paper(1))
    assert owner.embed("ann", prune=True).copies_pruned == 1
    assert len(list(owner.catalog.glob("converted/*/*"))) == 2
    coremark.forget(owner.catalog, key=owner.key, sources="a.docx", confirm=True)
    assert not list(owner.catalog.glob("converted/*/*"))


@needs_libreoffice
def test_a_long_mail_is_shared_among_workers_and_one_that_holds_a_copy_is_refused(owner, monkeypatch):
    monkeypatch.setattr(task, "LONG_PAGES", 1)
    owner.add("a.eml", mail("See the minutes.", m_pdf=sample_pdf(0, "Minutes")).as_bytes())
    owner.embed("ann", convert=True)
    theirs = (owner.output / "ann/a.eml.pdf").read_bytes()
    assert page_texts(theirs)[1].startswith("Minutes")
    owner.add("b.eml", mail("Ann's reply.", m_pdf=theirs).as_bytes())
    assert "already marked" in owner.embed("bob", convert=True).failed.examples["b.eml"]
    assert os.listdir(owner.output / "bob") == ["a.eml.pdf"]


def test_without_libreoffice_the_job_stops_at_the_start_and_names_the_package(owner, monkeypatch):
    monkeypatch.setenv(libreoffice.PROGRAM_VARIABLE, "not-installed")
    owner.add_notes(1)
    with pytest.raises(coremark.CoreMarkError, match="libreoffice-writer"):
        owner.embed(convert=True)
    assert not owner.catalog.exists()


def test_a_conversion_never_takes_the_name_of_another_source(owner):
    owner.add("a.txt", b"words")
    owner.add("a.txt.pdf", sample_pdf(0, "Minutes"))
    summary = owner.embed(convert=True, dry_run=True)
    assert (list(summary.failed.examples), list(summary.planned.examples)) == (["a.txt"], ["a.txt.pdf"])


def test_a_notice_and_pictured_text_stay_until_they_are_taken_off(owner):
    owner.add("a.pdf", sample_pdf(0, "Minutes"))

    def copy_for(name, **options):
        summary = owner.embed(name, **options)
        (row,) = (row for row in owner.rows() if row["recipient"] == name)
        text = page_texts((owner.output / name / "a.pdf").read_bytes())[0]
        return f"For {name}" in text, row["method"], "two different" in str(summary.warnings.examples)

    assert copy_for("ann", notice="For {recipient}", rasterize=True) == (True, "rasterized", False)
    assert copy_for("bob") == (True, "rasterized", False)
    assert copy_for("bob", notice="") == (False, "rasterized", False)
    assert copy_for("bob", rasterize=False) == (False, "live", True)


def test_a_correction_keeps_its_files_marking_and_a_file_with_half_a_notice_is_pointed_out(owner):
    owner.add("a.tif", tiff(page(0, NOTE)))
    owner.embed("ann", notice="Ours", strength=2, mark_id=False)
    owner.add("a.tif", tiff(page(1, NOTE)))
    with coremark.Issuer(key=owner.key, catalog=owner.catalog) as issuer:
        issuer.issue(owner.source / "a.tif", "cy")
    owner.add("a.tif", tiff(page(2, NOTE)))
    owner.embed("bob")
    markings = [(row["notice"], row["strength"], row["has_mark_id"]) for row in owner.rows("issued")]
    assert markings == [("Ours", 2, False)] * 3
    owner.add("b.tif", tiff(page(0, NOTE), page(3, NOTE)))
    assert "pass --notice again" in owner.embed("bob").warnings.examples["b.tif"]


@pytest.mark.parametrize("notice", ["two\nlines", "x" * 201, "\U0010fffd"])
def test_a_notice_that_cannot_be_printed_stops_the_job_at_the_start(owner, notice):
    owner.add_notes(1)
    with pytest.raises(coremark.CoreMarkError, match="notice"):
        owner.embed(notice=notice)
    assert not owner.catalog.exists()


def test_a_person_who_is_listed_twice_does_not_shift_the_addresses(owner):
    owner.add_notes(1)
    (listed := owner.home / "list.txt").write_text(
        "Al <al@example.org>\nAl <al@example.org>\nBo <bo@example.org>\n"
    )
    places = {"key": owner.key, "catalog": owner.catalog, "deliver": owner.home / "post"}
    summary = coremark.embed(owner.source, owner.output, recipients_file=listed, **places)
    assert [(each.recipient[:2], each.address) for each in summary.deliveries] == [
        ("Al", "al@example.org"),
        ("Bo", "bo@example.org"),
    ]
