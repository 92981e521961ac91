"""`history`: who was given which version of which document, and when."""

import csv
import io
import json
import logging
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest
from archives import WORD, Owner, blank, digests, page, tiff
from typer.testing import CliRunner

import coremark
from coremark.cli import app
from coremark_pipelines.spreadsheet import csv_bytes

FORMULA = "=1+1"


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    """Ann and Bob get a pack. One paper is corrected, and only Ann and a latecomer get the new one."""
    owner = Owner(tmp_path_factory.mktemp("office"))
    owner.add("papers/kept.tif", tiff(blank(), page(0, WORD), page(1, WORD)))
    owner.add("papers/corrected.tif", tiff(page(2, WORD)))
    owner.add("blank.tif", tiff(blank()))
    owner.add("notes.bin", b"not a document")
    owner.embed("Ann", "Bob")
    owner.add("papers/corrected.tif", tiff(page(3, WORD), page(4, WORD)))
    owner.embed("Ann", FORMULA)
    return owner


def listed(owner, **options):
    copies = coremark.history(owner.catalog, **options).copies
    return [(copy.source, copy.version, copy.recipient, copy.state) for copy in copies]


def test_a_recipient_has_every_version_once_and_blank_documents_too(office):
    assert listed(office, recipients="Ann") == [
        ("blank.tif", 1, "Ann", "current"),
        ("papers/corrected.tif", 1, "Ann", "superseded"),
        ("papers/corrected.tif", 2, "Ann", "current"),
        ("papers/kept.tif", 1, "Ann", "current"),
    ]


def test_a_document_has_every_holder_and_versions_do_not_depend_on_who_is_asked_for(office):
    assert [row[1:] for row in listed(office, sources="papers/corrected.tif")] == [
        (1, "Ann", "superseded"),
        (1, "Bob", "superseded"),
        (2, FORMULA, "current"),
        (2, "Ann", "current"),
    ]
    whole_path = str(office.source / "papers/corrected.tif")
    assert listed(office, sources=whole_path, recipients=FORMULA) == [
        ("papers/corrected.tif", 2, FORMULA, "current")
    ]
    assert len(listed(office, sources="papers/")) == 7


def test_the_digests_are_those_of_the_files(office):
    written, sources = digests(office.output), digests(office.source)
    for copy in coremark.history(office.catalog).copies:
        assert copy.issued <= datetime.now(UTC)
        if copy.state == "current":
            assert (copy.output_sha256, copy.source_sha256) == (written[copy.output], sources[copy.source])


def test_the_catalog_report_counts_every_copy_and_says_who_lacks_a_correction(office, tmp_path):
    coremark.report(office.catalog, tmp_path / "catalog.html")
    text = " ".join((tmp_path / "catalog.html").read_text("utf-8").split())
    assert "10 copies of 3 documents were written, for 3 recipients: 8 current, 2 superseded." in text
    assert "only an earlier version went to Bob<" in text


def test_a_copy_that_is_made_again_counts_only_if_its_bytes_differ(owner):
    owner.add_notes(1)
    owner.embed()
    shutil.rmtree(owner.output / "ann")
    owner.embed()
    assert listed(owner) == [("00.tif", 1, "ann", "current")]
    owner.embed(strength=2)
    assert listed(owner) == [("00.tif", 1, "ann", "replaced"), ("00.tif", 1, "ann", "current")]


def test_a_withdrawn_document_stays_in_the_history_and_needs_action_until_it_is_pruned(owner):
    def report():
        coremark.report(owner.catalog, owner.home / "catalog.html")
        return (owner.home / "catalog.html").read_text("utf-8")

    owner.add_notes(2)
    owner.embed()
    content = (owner.source / "00.tif").read_bytes()
    (owner.source / "00.tif").unlink()
    owner.embed()
    assert "its copies have not been pruned" in report()
    owner.embed(prune=True)
    assert "Nothing needs your action" in report()
    assert listed(owner) == [("00.tif", 1, "ann", "withdrawn"), ("01.tif", 1, "ann", "current")]
    owner.add("00.tif", content)
    owner.embed()
    assert listed(owner, sources="00.tif") == [("00.tif", 1, "ann", "current")]


def test_a_person_is_found_by_part_of_a_name_or_an_address_unless_that_fits_two(owner):
    owner.add("blank.tif", tiff(blank()))
    owner.embed("Jo Lee <jo@example.org>", "Al Lee")
    for asked in ("jo lee", "jo@example.org"):
        assert [name[:6] for _, _, name, _ in listed(owner, recipients=asked)] == ["Jo Lee"]
    with pytest.raises(coremark.CoreMarkError, match="could be 'Al Lee' or 'Jo Lee"):
        listed(owner, recipients="Lee")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recipients": "Anne"}, "no recipient 'Anne'"),
        ({"sources": "papers"}, "no document 'papers'"),
        ({"csv": "key"}, r"ends in \.csv"),
    ],
)
def test_a_slip_is_refused_and_not_answered_with_an_empty_list(office, options, message):
    with pytest.raises(coremark.CoreMarkError, match=message):
        coremark.history(office.catalog, **options)


def test_copies_on_demand_are_in_the_history_and_the_report(owner, tmp_path):
    with coremark.Issuer(key=owner.key, catalog=owner.catalog) as issuer:
        for seed in (0, 1):
            issuer.issue(tiff(page(seed)), "ann", name="a.tif")
    assert listed(owner) == [("a.tif", 1, "ann", "superseded"), ("a.tif", 2, "ann", "current")]
    coremark.report(owner.catalog, tmp_path / "catalog.html")
    text = (tmp_path / "catalog.html").read_text("utf-8")
    assert ("2 copies of 1 document" in text, "cut short" in text) == (True, False)


def test_an_old_backup_gives_no_history(owner, tmp_path):
    owner.add_notes(1)
    owner.embed("ann")
    backup = shutil.copytree(owner.catalog, tmp_path / "backup")
    owner.embed("bob")
    with pytest.raises(coremark.CoreMarkError, match=r"receipt|older"):
        coremark.history(backup)


def test_a_catalog_of_the_first_release_has_a_history():
    catalog = Path(__file__).parents[1] / "golden/v1/catalog"
    before = digests(catalog)
    assert coremark.history(catalog).states["current"] > 0
    assert digests(catalog) == before


def test_the_command_gives_a_table_json_or_csv(office, tmp_path, monkeypatch):
    monkeypatch.setattr(logging, "setLoggerClass", lambda kind: None)

    def run(*arguments):
        environment = {"COREMARK_CATALOG": str(office.catalog)}
        return CliRunner().invoke(app, ["history", *map(str, arguments)], env=environment).stdout

    table = run("--recipient", "Bob").splitlines()
    assert table[2].split()[:3] == ["papers/corrected.tif", "1", "Bob"]
    assert table[-1] == "3 copies: 2 current, 1 superseded."
    assert [each["version"] for each in json.loads(run("--recipient", "Ann", "--json"))["copies"]] == [
        1,
        1,
        2,
        1,
    ]
    run("--csv", tmp_path / "all.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "all.csv").read_text("utf-8-sig"))))
    assert (len(rows), {row["recipient"] for row in rows}) == (10, {"Ann", "Bob", f"'{FORMULA}"})


def cell(value):
    return list(csv.reader(io.StringIO(csv_bytes(["a"], [[value]]).decode("utf-8-sig"), newline="")))[1][0]


@pytest.mark.parametrize(
    "text", ["=A1", " +x", "-x", "@x", "\tx", "＝A1", "'t Hooft", "007", "1e5", "3/4", "MAR-1", "true", "50%"]
)
def test_a_cell_that_a_spreadsheet_would_rewrite_gets_an_apostrophe(text):
    assert cell(text) == f"'{text}"


@pytest.mark.parametrize("text", ["Lee, Ann", 'a "b"\nc', "2031.pdf", "May", "李娜", "ann@example.org", ""])
def test_other_cells_are_left_as_they_are(text):
    assert cell(text) == text
