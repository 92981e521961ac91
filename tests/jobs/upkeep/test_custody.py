"""Edits, old backups, other catalogs, sleeping jobs and legal holds."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from archives import Owner, digests, page, tiff
from typer.testing import CliRunner

import coremark
from coremark import CoreMarkError
from coremark.cli import app
from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog, Place
from coremark_pipelines.errors import DamagedError, Fenced
from coremark_pipelines.keyfile import read_key
from coremark_pipelines.results import Results, check_seal
from coremark_pipelines.storage.location import Location

GOLDEN = Path(__file__).parents[2] / "golden"


def run(*arguments):
    return CliRunner(env={"COREMARK_DEBUG": "1"}).invoke(app, list(map(str, arguments)))


def opened(keeper):
    return Location.parse(keeper.catalog), read_key(Location.parse(keeper.key))


def edited(file, column, change):
    rows = pq.read_table(file)
    values = pa.array(map(change, rows[column].to_pylist()), rows.schema.field(column).type)
    return rows.set_column(rows.schema.get_field_index(column), column, values)


@pytest.fixture(scope="module")
def scanned(original, tmp_path_factory):
    results = tmp_path_factory.mktemp("sealed") / "results"
    coremark.scan(
        original.output / "Ann/order.tif", key=original.key, catalog=original.catalog, results=results
    )
    return results


@pytest.fixture
def results(scanned, tmp_path):
    return shutil.copytree(scanned, tmp_path / "results")


def frame_roberta(results, name=None):
    (file,) = (results / "findings").iterdir()
    pq.write_table(edited(file, "recipient", lambda _: "Roberta"), file.with_name(name or file.name))


EDITS = {
    "a cell": frame_roberta,
    "a further file": lambda results: frame_roberta(results, "new-1.parquet"),
    "one that looks like ours": lambda results: frame_roberta(results, f"new-ff-1.1.{'0' * 32}.parquet"),
    "a lost file": lambda results: next((results / "evidence").iterdir()).unlink(),
    "lost commits": lambda results: shutil.rmtree(results / "commits"),
    "a lost manifest": lambda results: (results / "coremark.json").unlink(),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_any_edit_of_results_breaks_their_seal_with_or_without_the_key(results, original, edit):
    assert run("verify", results, "--key", original.key).exit_code == 0
    edit(results)
    assert check_seal(Location.parse(results)).state == "broken"
    verified = run("verify", results, "--key", original.key)
    assert verified.exit_code == 1 and "BROKEN" in verified.stdout


def test_only_the_key_shows_a_seal_that_was_made_again(results, original):
    frame_roberta(results)
    (results / "coremark.json").unlink()
    forged = Location.parse(results.with_name("forged"))
    with Results.writing(forged, Key.generate()) as (forgery, _):
        forgery.findings.append(pq.read_table(results / "findings"))
    assert check_seal(forged).state == "intact"
    assert coremark.verify(forged.path, key=original.key).state == "broken"


def test_findings_of_an_earlier_release_stay_unsealed_when_a_later_scan_seals_its_own(tmp_path):
    results, key = shutil.copytree(GOLDEN / "v1/results", tmp_path / "results"), GOLDEN / "v1/key"
    assert coremark.verify(results, key=key).state == "unsealed"
    coremark.scan(GOLDEN / "v1/copies/Audit", key=key, catalog=GOLDEN / "v1/catalog", results=results)
    seal = coremark.verify(results, key=key)
    assert (seal.state, seal.problems) == ("unsealed", ("1 of the findings were written without a seal.",))
    assert len(pq.read_table(results / "findings")) == 2


def test_check_with_the_key_finds_a_changed_an_added_and_a_removed_row(keeper):
    file = keeper.largest("issued")
    content, earlier = file.read_bytes(), edited(file, "time", lambda when: when - timedelta(days=30))
    assert not keeper.problems(key=keeper.key)
    for rows in (earlier, pq.read_table(file)[1:]):
        pq.write_table(rows, file)
        assert "damaged_table" in keeper.problems(key=keeper.key)
    file.write_bytes(content)
    for name, kind in {
        "extra.parquet": "stray_file",
        f"new-ff-{len(earlier)}.1.{'0' * 32}.parquet": "damaged_table",
    }.items():
        pq.write_table(earlier, file.with_name(name))
        assert list(keeper.problems(key=keeper.key)) == [kind]
        file.with_name(name).unlink()


def test_a_catalog_that_is_passed_off_as_an_earlier_releases_does_not_pass_the_key(keeper):
    shutil.rmtree(keeper.catalog / "commits")
    manifest = json.loads((keeper.catalog / "coremark.json").read_text())
    (keeper.catalog / "coremark.json").write_text(json.dumps(manifest | {"version": 2}))
    assert list(keeper.problems()) == ["missing_commit"]
    for file in keeper.catalog.glob("*/*.parquet"):
        file.rename(file.with_name(f"{file.name.partition('.')[0]}.parquet"))
    assert list(keeper.problems(key=keeper.key)) == ["unsealed"]
    summary = keeper.check(key=keeper.key, repair=True)
    assert not summary.problems and "cannot show changes made before" in summary.notes[0]


def test_what_analyze_adds_without_the_key_is_sealed_by_the_next_job_that_has_it(keeper):
    (keeper.home / "more.tif").write_bytes(tiff(page(5)))
    coremark.analyze(keeper.home / "more.tif", catalog=keeper.catalog)
    assert not keeper.problems() and list(keeper.problems(key=keeper.key)) == ["unsealed"]
    keeper.embed("Ann", source=keeper.home / "more.tif")
    assert not keeper.problems(key=keeper.key)


def test_the_digest_stands_for_the_state_and_not_for_the_place(keeper, original):
    digest = original.check().digest
    assert digest in run("check", "--catalog", keeper.catalog).stdout
    coremark.hold(keeper.catalog, "case 1", key=keeper.key, recipients="Ann")
    assert keeper.check().digest not in {digest, None}


def test_a_backup_that_is_one_job_old_is_refused_until_that_job_has_been_run_again(empty):
    """These are the steps of "After a restore" in docs/upkeep.md."""
    empty.add("a.tif", tiff(page(0)))
    empty.embed("Ann")
    backup = shutil.copytree(empty.catalog, empty.home / "backup")
    empty.embed("Bob")
    copies = digests(empty.output)
    shutil.rmtree(empty.catalog)
    shutil.copytree(backup, empty.catalog)
    assert list(empty.problems(copies=empty.output)) == ["old_catalog"]
    for job in (
        empty.embed,
        lambda: empty.traced(empty.output / "Ann/a.tif"),
        lambda: empty.forget(sources="a.tif"),
    ):
        with pytest.raises(CoreMarkError, match="old state"):
            job()
    next(empty.output.glob(".coremark-receipt-*")).unlink()
    empty.embed("Bob")
    assert digests(empty.output) == copies and not empty.problems(copies=empty.output, key=empty.key)


@pytest.mark.parametrize("receipt", ["kept", "none, as from an earlier release"])
def test_another_catalogs_copy_is_never_replaced_but_ones_own_is(empty, tmp_path, receipt):
    other = Owner(tmp_path / "other")
    other.add("report.tif", tiff(page(0)))
    other.embed(output=empty.output)
    theirs = digests(empty.output)
    if receipt != "kept":
        next(empty.output.glob(".coremark-receipt-*")).unlink()
    empty.add("report.tif", tiff(page(1)))
    for number in (2, 3):
        empty.add("own.tif", tiff(page(number)))
        summary = empty.embed()
        assert summary.copies_written == 1 and "another catalog" in summary.failed.examples["report.tif"]
    assert theirs.items() <= digests(empty.output).items()
    assert {row["source"] for row in empty.rows("issued")} == {"own.tif"}


def test_two_jobs_add_side_by_side_and_agree_on_a_new_recipient(empty):
    for number in range(2):
        empty.add(f"{number}/{number}.tif", tiff(page(number)))
    with ThreadPoolExecutor() as pool:
        summaries = list(pool.map(lambda it: empty.embed("Ann", f"P{it}", source=empty.source / it), "01"))
    assert [each.copies_written for each in summaries] == [2, 2]
    assert sorted(row["recipient"] for row in empty.rows("recipients")) == ["Ann", "P0", "P1"]
    assert len(empty.rows("issued")) == 4 and not empty.problems(key=empty.key, copies=empty.output)


def test_a_job_that_wakes_in_the_middle_of_a_commit_brings_back_nothing(keeper, monkeypatch):
    rows = [row for row in keeper.rows("issued") if row["recipient"] == "Roberta"]
    with Catalog.adding(*opened(keeper)) as catalog:
        revision = catalog.log.next_revision
        monkeypatch.setattr(
            catalog.log, "next_revision", lambda: (asleep and asleep.pop()() and 0) or revision()
        )
        asleep = [lambda: keeper.forget(recipients="Roberta")]
        with pytest.raises(Fenced):
            catalog.commit({"issued": rows}, {catalog.reference_place("ab" * 16): b"a picture"})
    assert "Roberta" not in str(keeper.rows("issued")) and not keeper.problems(key=keeper.key)
    assert not list(keeper.catalog.glob("references/ab/abab*"))


def test_a_scan_that_runs_across_a_forget_records_no_name(keeper, monkeypatch):
    append, forgets = Results.writing.__func__, [lambda: keeper.forget(recipients="Roberta")]

    def writing(cls, *arguments):
        forgets.pop()()
        return append(cls, *arguments)

    monkeypatch.setattr(Results, "writing", classmethod(writing))
    with pytest.raises(Fenced):
        keeper.traced(keeper.output / "Roberta/order.tif")
    assert not list(keeper.home.glob("scan-*/results/findings/*"))


def test_a_converted_document_is_verified_and_forgotten_like_a_reference(keeper):
    source = next(row["source_sha256"] for row in keeper.rows() if row["source"] == "order.tif")
    place = Place(source, f"converted/{source}-0.pdf")
    with Catalog.adding(*opened(keeper)) as catalog:
        catalog.commit({}, {place: b"%PDF"})
    (keeper.catalog / place.path).write_bytes(b"%FDP")
    with pytest.raises(DamagedError, match="digest"):
        Catalog.open(*opened(keeper)).read_kept(place)
    assert list(keeper.problems()) == ["damaged_source_file"]
    keeper.forget(sources="order.tif")
    assert not (keeper.catalog / place.path).exists() and source not in str(keeper.rows("files"))


@pytest.mark.parametrize("lost", ["commits", "retired"])
def test_after_a_loss_that_may_have_withheld_a_name_earlier_copies_name_nobody(keeper, lost):
    keeper.forget(recipients="Roberta")
    shutil.rmtree(keeper.catalog / lost)
    assert not keeper.problems(key=keeper.key, repair=True)
    keeper.embed("Carl", source=keeper.source / "order.tif")
    assert keeper.traced(*(keeper.output / who / "order.tif" for who in ("Ann", "Carl"))) == [
        ("Carl", "order.tif")
    ]


def test_what_is_held_cannot_be_forgotten_until_each_matter_is_released(keeper):
    where = ["--catalog", keeper.catalog, "--key", keeper.key]
    assert run("hold", "A-1", *where, "--source", "old/", "--reason", "by order").exit_code == 0
    assert run("hold", "B-2", *where, "--recipient", "Roberta").exit_code == 0
    for slip in (["C", "--source", "new/"], ["C", "--recipient", "Rob"], ["C"], ["C", "--release"]):
        assert run("hold", *where, *slip).exit_code == 2
    # The record of Ann's copy is part of a held document, and that of the plan part of a held person's.
    for targets, matter in (({"recipients": "Ann"}, "A-1"), ({"sources": "plan.tif"}, "B-2")):
        with pytest.raises(CoreMarkError, match=f"legal hold, for the matter '{matter}'\\."):
            keeper.forget(**targets)
    run("hold", "B-2", *where, "--release", "--reason", "settled with Roberta")
    with pytest.raises(CoreMarkError, match="'A-1'"):
        keeper.forget(recipients="Roberta")
    assert keeper.forget(sources="plan.tif").forgotten
    run("hold", "A-1", *where, "--release")
    assert keeper.forget(recipients="Roberta").forgotten
    first, second = coremark.hold(keeper.catalog).holds
    assert (first.name, first.reason, second.matter, second.name) == ("old/", "by order", "B-2", None)
    assert first.since < second.since < second.released < first.released
    assert "Roberta" not in str(keeper.rows("holds")) and not keeper.problems(key=keeper.key)
