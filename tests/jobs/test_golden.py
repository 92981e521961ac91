"""What earlier releases stored still opens, and the copies that they handed out are still traced.

The folders `v1` and `v3` of `tests/golden` were each written by a release: a key, a one-page `archive`, its
`copies` for Audit and Legal with their `catalog`, a simulated photo of Legal's copy in `suspects`, and the
`results` of scanning it. Never write one again: if a test here fails, users' files have stopped working.
"""

import shutil
from pathlib import Path

import pytest
from archives import page, read_table, tiff

import coremark

GOLDEN = Path(__file__).parents[1] / "golden"
LEGAL = {"v1": 919560135541, "v3": 749529401104}  # Legal's mark id in each folder


@pytest.fixture(params=LEGAL)
def home(request, tmp_path):
    return shutil.copytree(GOLDEN / request.param, tmp_path / request.param)


def scan(home, suspects="suspects", results="new-results", **options):
    summary = coremark.scan(home / suspects, key=home / "key", results=home / results, **options)
    return [(each.recipient, each.mark_id, each.source, each.reader) for each in summary.findings]


def by_catalog(home):
    return [("Legal", LEGAL[home.name], "letter.tif", "catalog")]


@pytest.mark.parametrize("suspects", ["suspects", "copies/Legal"])
def test_a_copy_and_its_photo_are_traced_by_both_readers(home, suspects):
    assert scan(home, suspects, catalog=home / "catalog") == by_catalog(home)
    if not (home / "list.csv").exists():  # which has the addresses that later marks derive from
        (home / "list.csv").write_text("Name\nAudit\nLegal\n")
    found = scan(home, suspects, "blind-results", recipients_file=home / "list.csv")
    assert found == [("Legal", LEGAL[home.name], None, "blind")]


def test_the_index_is_rebuilt_from_the_stored_features(home):
    shutil.rmtree(home / "catalog" / "index")
    assert scan(home, catalog=home / "catalog") == by_catalog(home)


def test_the_catalog_grows_and_keeps_its_rows(home):
    before = read_table(home / "catalog" / "issued")
    (home / "archive" / "note.tif").write_bytes(tiff(page(0)))
    places = {"key": home / "key", "catalog": home / "catalog"}
    summary = coremark.embed(home / "archive", home / "later", recipients=["Sales"], **places)
    assert summary.copies_written == 2
    after = [{name: row[name] for name in before[0]} for row in read_table(home / "catalog" / "issued")]
    assert [row for row in before if row not in after] == []
    assert scan(home, results="results", catalog=home / "catalog")[0] == by_catalog(home)[0]


def test_a_copy_that_is_filed_back_is_refused_without_its_catalog(home):
    places = {"key": home / "key", "catalog": home / "new-catalog"}
    summary = coremark.embed(home / "copies" / "Legal", home / "later", recipients=["Sales"], **places)
    assert str(LEGAL[home.name]) in summary.failed.examples["letter.tif"]


@pytest.mark.parametrize(("folder", "says"), [("results", "Legal"), ("catalog", "Audit")])
def test_reports_are_written_from_the_stored_tables(home, folder, says):
    coremark.report(home / folder, home / "report.html")
    assert says in (home / "report.html").read_text(encoding="utf-8")


def test_the_seals_of_version_3_hold():
    home = GOLDEN / "v3"
    assert coremark.verify(home / "results", key=home / "key").state == "intact"
    assert not coremark.check(home / "catalog", key=home / "key", copies=home / "copies").problems


def test_the_views_of_version_3_withhold_a_name_without_the_archive(tmp_path):
    """Ann's copy of quoted.pdf lies clipped in a memo for Bob. The sources and the copies are gone."""
    home = shutil.copytree(GOLDEN / "v3-views", tmp_path / "office")
    found = coremark.scan(
        home / "suspects", key=home / "key", catalog=home / "catalog", results=home / "results"
    )
    assert {(each.path, each.recipient) for each in found.findings} == {
        ("memo.pdf", "bob"),
        ("other.png", "ann"),
    }
    rows = read_table(home / "results/findings")
    assert [row["reason_code"] for row in rows if row["path"] == "quoted.png"] == ["passed_on"]
