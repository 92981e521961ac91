"""A source that quotes Ann's copy never lets her be named, however its job goes. Dee's name stays."""

import io
import shutil
import zipfile

import faults
import numpy as np
import pikepdf
import pytest
from archives import command, read_table
from leaks import Leaker, save, screenshot, write_key
from quoting import memo, pdf, plan, scaled

import coremark
from coremark_pipelines.errors import StorageError
from coremark_pipelines.marking import journal, task
from coremark_pipelines.storage.location import Location

NAMED = {"ann": "named", "dee": "named"}
QUOTED = {"ann": "passed_on", "dee": "named"}
IN_DOUBT = {"ann": "unsearched", "dee": "unsearched"}


class Office(Leaker):
    """Ann and Dee hold a plan, and both have leaked it."""

    def __init__(self, home):
        super().__init__(home, None)
        save(self.source / "plan.png", plan(0))
        self.embed("ann", "dee")
        self.anns = self.copy("ann", "plan.png")
        for name in ("ann", "dee"):
            save(home / f"suspects/{name}.png", screenshot(self.copy(name, "plan.png")))

    def hide(self, name="memo.pdf"):
        return self.add(name, pdf(1, picture=self.anns, points=20, lines=2))

    def analyze(self, **options):
        return coremark.analyze(self.source, catalog=self.catalog, **options)

    def forget(self, *names):
        coremark.forget(catalog=self.catalog, key=self.key, sources=names, confirm=True)

    def codes(self, **options):
        results = self.home / f"results-{len(list(self.home.iterdir()))}"
        self.scan(self.home / "suspects", results, **options)
        rows = read_table(results / "findings")
        return {
            row["recipient"] or row["strokes_of"]: row["reason_code"] for row in rows if row["reason_code"]
        }


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


def locked(content):
    with pikepdf.open(io.BytesIO(content)) as document:
        document.save(file := io.BytesIO(), encryption=pikepdf.Encryption(user="word", owner="word"))
    return file.getvalue()


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("inner.pdf", content)
    return file.getvalue()


def test_a_file_that_may_not_be_read_withholds_until_it_is_searched(office, monkeypatch):
    def denied(location):
        raise StorageError("Permission denied")

    office.hide()
    with monkeypatch.context() as patch:
        patch.setattr(Location, "read_steadily", denied)
        assert "name nobody" in office.embed("ann").warnings.examples["memo.pdf"]
    assert office.codes() == IN_DOUBT
    office.embed("bob")
    assert office.codes() == QUOTED


def test_a_file_that_kills_its_worker_withholds_until_it_is_forgotten(office):
    office.hide("crash.pdf")
    status, printed = command(*office.arguments("--workers", 1), environment=faults.environment(office.home))
    assert status == 1
    assert "name nobody" in " ".join(printed.split())
    assert office.codes() == IN_DOUBT
    office.forget("crash.pdf")
    assert office.codes() == NAMED


def test_a_file_over_the_limit_withholds_until_it_is_searched(office):
    size = office.hide().stat().st_size
    office.embed("ann", limits=coremark.Limits(max_file_bytes=size - 1))
    assert office.codes()["dee"] == "unsearched"
    office.embed("ann")
    assert office.codes() == QUOTED


def test_an_issuer_records_what_it_refuses_unread(office):
    size = office.hide().stat().st_size
    places = {"key": office.key, "catalog": office.catalog}
    with (
        coremark.Issuer(**places, limits=coremark.Limits(max_file_bytes=size - 1)) as issuer,
        pytest.raises(coremark.SourceError),
    ):
        issuer.issue(office.source / "memo.pdf", "bob")
    assert office.codes() == IN_DOUBT
    with coremark.Issuer(**places) as issuer:
        issuer.issue(office.source / "memo.pdf", "bob")
    assert office.codes() == QUOTED


@pytest.mark.parametrize("name", ["skipped.zip", "marked.pdf"])
def test_a_password_ends_the_doubt_although_no_copy_is_missing(office, name):
    inner = locked(pdf(1, lines=1))
    office.add(name, zipped(inner) if name.endswith(".zip") else pdf(2, attached=inner, lines=2))
    office.embed("ann")
    assert office.codes() == IN_DOUBT
    office.embed("ann", password="word", dry_run=True)
    assert office.embed("ann", password="word").copies_written == 0
    office.embed("bob")
    assert office.codes() == NAMED


def test_a_locked_file_is_as_old_as_its_first_sighting(tmp_path):
    (tmp_path / "first").mkdir()
    (tmp_path / "first/locked.pdf").write_bytes(locked(pdf(1, lines=1)))
    coremark.analyze(tmp_path / "first", catalog=tmp_path / "catalog")
    office = Office(tmp_path)
    shutil.copy(tmp_path / "first/locked.pdf", office.source)  # it is younger than the copies, by its date
    office.embed("ann")
    assert office.codes() == NAMED


def test_analyze_before_embed_records_views_and_doubts(office):
    office.hide()
    office.add("locked.pdf", locked(pdf(2, lines=1)))
    assert "--key" in office.analyze().warnings.examples["locked.pdf"]
    office.analyze(key=office.key)
    assert office.codes() == {"ann": "passed_on", "dee": "unsearched"}
    office.embed("bob", password="word")
    office.forget("memo.pdf")
    assert office.codes() == QUOTED


def test_a_new_catalogs_first_job_records_what_may_hide_the_old_ones_copies(office):
    new = {"key": write_key(office.home / "new-key", "new"), "catalog": office.home / "new-catalog"}
    office.add("locked.pdf", locked(pdf(1, lines=1)))
    office.embed("bob", output=office.home / "new", **new)
    assert office.codes(key=[office.key, new["key"]], catalog=[office.catalog, new["catalog"]]) == IN_DOUBT


def test_a_long_file_that_is_refused_half_way_is_searched_to_its_end(office, monkeypatch):
    monkeypatch.setattr(task, "LONG_PAGES", 2)
    blank = np.full((60, 60), 255, np.uint8)
    dees = office.copy("dee", "plan.png")
    save(office.source / "long.tif", blank, dees, memo(3, scaled(office.anns, 0.5))[0], blank, blank)
    assert list(office.embed("bob").failed.examples) == ["long.tif"]
    assert office.codes() == {"ann": "passed_on", "dee": "passed_on"}
    office.forget("long.tif")
    assert office.codes() == {"ann": "passed_on", "dee": "passed_on"}


def test_a_job_that_is_killed_within_a_page_leaves_none_of_its_views_out(office, monkeypatch):
    def killed(*_):
        raise coremark.CoreMarkError("killed")

    save(office.source / "memo.png", memo(3, scaled(office.anns, 0.22))[0])
    with monkeypatch.context() as patch, pytest.raises(coremark.CoreMarkError):
        patch.setattr(journal, "BATCH_BYTES", 0)
        patch.setattr("coremark_pipelines.tracing.source_search.fine_parts", killed)
        office.embed("ann")
    office.embed("ann")
    assert {row["source"] for row in office.rows("views")} == {"memo.png"}
    assert office.codes() == QUOTED


def test_a_file_whose_output_path_is_taken_is_searched(office):
    other = office.home / "other"
    save(other / "plan.png", memo(3, office.anns)[0])
    assert list(office.embed("dee", source=other).failed.examples) == ["plan.png"]
    assert office.codes() == QUOTED


@pytest.mark.parametrize("shared", ["page", "view"])
def test_a_quotation_outlives_each_of_two_sources_that_share_it(office, shared):
    if shared == "page":
        names = ("one.png", "two.png")
        for name in names:
            save(office.source / name, memo(3, scaled(office.anns, 0.22))[0])
    else:
        names = ("one.pdf", "two.pdf")
        for seed, name in enumerate(names):
            office.add(name, pdf(seed, picture=office.anns, points=20, lines=2))
    office.analyze()  # without the key it records no quotation, so all rests on the pages and views
    for name in names:
        office.forget(name)
        assert office.codes() == QUOTED


def test_a_superseded_version_still_counts(office):
    office.hide()
    office.analyze()
    office.add("memo.pdf", pdf(1, lines=2))
    office.embed("bob")
    save(office.source / "other.png", plan(4)[:150])
    office.embed("bob")
    office.forget("other.png")  # this also sweeps up the pages that no row leads to
    assert office.codes() == QUOTED


def test_a_mirrored_hidden_copy_counts(office):
    office.add("memo.pdf", pdf(1, picture=office.anns[:, ::-1].copy(), points=20, lines=2))
    office.analyze()
    assert office.codes() == QUOTED


@pytest.mark.parametrize("lost", ["views", "features", "unreadable"])
def test_a_repair_does_not_free_a_name(office, lost):
    before = {*office.catalog.rglob("*")}
    office.hide()
    if lost == "unreadable":
        office.add("memo.pdf", locked(pdf(1, lines=1)))
    office.analyze(key=office.key if lost == "unreadable" else None)
    gone = [each for each in {*(office.catalog / lost).rglob("*")} - before if each.is_file()]
    assert gone
    for each in gone:
        each.unlink()
    coremark.check(office.catalog, key=office.key, repair=True)
    assert office.codes()["ann"] == ("incomplete" if lost == "unreadable" else "passed_on")
