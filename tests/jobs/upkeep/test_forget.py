"""`forget` leaves nothing behind, keeps what others need, survives a kill, and allows no wrong name."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pikepdf
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from archives import digests, page, tiff
from leaks import save, text_page
from pdf_files import SIZE, Builder, text
from PIL import Image
from typer.testing import CliRunner

import coremark
from coremark import CoreMarkError
from coremark.cli import app
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.location import Location

GOLDEN = Path(__file__).parents[2] / "golden" / "v1"
BOTH = {"sources": ["old/minutes.tif"], "recipients": ["Roberta"]}


def holding(catalog, *words):
    """Return the files that hold one of these words, as text or, for a hexadecimal one, as bytes."""

    def content(path):
        try:
            return str(pq.ParquetFile(path).read().to_pydict()) + path.read_bytes().decode("latin-1")
        except pa.ArrowInvalid:
            return path.read_bytes().decode("latin-1") + path.read_bytes().hex()

    texts = {path: path.name + content(path) for path in catalog.rglob("*") if path.is_file()}
    return [(str(path.relative_to(catalog)), word) for path in texts for word in words if word in texts[path]]


def traces_of_both(original):
    rows = [row for row in original.rows() if row["source"] == "old/minutes.tif"]
    hashes = [row[name] for row in rows for name in ("source_sha256", "output_sha256")]
    return ["minutes", "Roberta", original.page_id("old/minutes.tif"), *hashes]


def test_nothing_remains_but_what_others_need_and_the_mark_id_is_not_used_again(keeper, original):
    words = traces_of_both(original)
    assert {word for _, word in holding(keeper.catalog, *words)} == set(words)
    keeper.embed("Ann", source=original.output / "Roberta/order.tif", output=keeper.home / "again")
    assert any("Roberta" in (row["reason"] or "") for row in keeper.rows())
    filed_back = f"{original.output}/Roberta/order.tif"

    summary = keeper.forget(**BOTH)

    assert (summary.forgotten, summary.pages, summary.copies, summary.shared_pages) == (True, 1, 4, 1)
    assert summary.sharing_documents == (f"{keeper.source}/plan.tif",)
    assert filed_back not in summary.mentioning_documents
    assert holding(keeper.catalog, *words) == []
    assert not keeper.problems()
    keeper.embed("Roberta", source=keeper.source / "order.tif", output=keeper.home / "namesake")
    assert len({row["mark_id"] for owner in (keeper, original) for row in owner.rows("recipients")}) == 3
    leaks = ("Ann/plan.tif", "Roberta/order.tif")
    assert keeper.traced(*(keeper.output / each for each in leaks)) == [("Ann", "plan.tif")]


def test_without_agreement_or_with_a_slip_nothing_changes(keeper):
    before, asked = digests(keeper.catalog), []
    assert not keeper.forget(sources="old/", confirm=asked.append).forgotten
    assert asked == [keeper.forget(sources=f"{keeper.source}/old/minutes.tif", confirm=False)]
    assert asked[0].documents == (f"{keeper.source}/old/minutes.tif",)
    slips = [
        {"sources": ["plan.tif", "old"]},
        {"sources": "plan.tif", "recipients": "Rob"},
        {"sources": ""},
        {},
    ]
    for slip in slips:
        with pytest.raises(CoreMarkError, match=r"Nothing was forgotten|Say what"):
            keeper.forget(**slip)
    with pytest.raises(CoreMarkError, match="Wrong key"):
        coremark.forget(keeper.catalog, key=keeper.home / "key", sources="plan.tif", confirm=True)
    assert digests(keeper.catalog) == before


def test_earlier_versions_and_the_pages_of_a_failed_job_go_too(empty, monkeypatch):
    def full_after_references(location, content, write=Location.write, **options):
        if location.parent.name in ("issued", "page_sources"):
            raise StorageError("The disk is full.")
        write(location, content, **options)

    empty.add("kept.tif", tiff(page(0)))
    empty.add("draft.tif", tiff(page(1)))
    empty.embed()
    empty.add("draft.tif", tiff(page(2), page(3)))
    with monkeypatch.context() as patch, pytest.raises(StorageError):
        patch.setattr(Location, "write", full_after_references)
        empty.embed()
    assert not empty.problems()
    kept = empty.page_id("kept.tif")
    gone = {row["page_id"] for row in empty.rows("features")} - {kept}
    summary = empty.forget(sources="draft.tif")
    assert (len(gone), summary.pages, summary.unused_pages) == (3, 3, 2)
    assert holding(empty.catalog, "draft", *gone) == [] and not empty.problems()


def form(value):
    builder = Builder()
    look = builder.stream(
        f"BT /F 10 Tf 10 8 Td ({value}) Tj ET".encode(), f"/Subtype /Form /BBox [0 0 {SIZE[0]} 20]"
    )
    look.Resources = builder.resources
    stamp = pikepdf.Dictionary(Subtype=pikepdf.Name.Stamp, Rect=[0, 0, SIZE[0], 20], F=4, AP={"/N": look})
    return builder.page(text(), Annots=[stamp]).saved()


@pytest.mark.parametrize("still_there", [True, False])
def test_a_forgotten_forms_values_leave_the_picture_that_it_shared(empty, still_there):
    empty.embed(source=empty.add("first.pdf", form("Salary of Ms Private")))
    second = empty.add("second.pdf", form("Nothing to declare"))
    empty.embed(source=second)
    alone = empty.twin()
    coremark.analyze(second, catalog=alone.catalog)
    assert digests(empty.catalog / "references").keys() >= digests(alone.catalog / "references").keys()
    if not still_there:
        second.unlink()
    summary = empty.forget(sources="first.pdf")
    assert (digests(empty.catalog / "references") == digests(alone.catalog / "references")) == still_there
    assert (summary.unreadable_forms, summary.exit_code) == (((), 0) if still_there else ((str(second),), 1))
    assert len(empty.rows("annotations")) == 1 and not empty.problems()


def test_a_forget_that_is_stopped_at_any_write_is_finished_by_the_next(keeper, original, monkeypatch):
    """Each run may make a few more changes than the last, and then its storage fails for good."""
    allowed = 0

    def failing(change):
        def call(location, *arguments, **options):
            nonlocal allowed
            if (allowed := allowed - 1) < 0:
                raise StorageError("killed")
            return change(location, *arguments, **options)

        return call

    refusals = 0
    for budget in itertools.count(4, 7):
        allowed = budget
        with monkeypatch.context() as patch:
            for name in ("write", "remove"):
                patch.setattr(Location, name, failing(getattr(Location, name)))
            try:
                summary = keeper.forget(**BOTH)
                break
            except CoreMarkError as error:
                assert "killed" in str(error)
        if "summary" in Catalog(Location.parse(keeper.catalog)).facts.get("forgetting", ()):
            refusals += 1
        if refusals == 1:
            assert list(keeper.problems()) == ["unfinished_forget"]
            for job in (
                keeper.embed,
                lambda: keeper.traced(keeper.source / "plan.tif"),
                lambda: keeper.forget(sources="plan.tif"),
            ):
                with pytest.raises(CoreMarkError, match="coremark forget"):
                    job()
    assert refusals > 1 and summary.resumed and summary.pages == 1
    assert holding(keeper.catalog, *traces_of_both(original)) == [] and not keeper.problems()
    assert {(row["recipient"], row["source"]) for row in keeper.rows("issued")} == {
        ("Ann", "plan.tif"),
        ("Ann", "order.tif"),
    }


def test_the_command_asks_first_and_works_on_a_catalog_of_version_1(empty):
    shutil.copytree(GOLDEN / "catalog", empty.catalog)
    where = [
        "--catalog",
        empty.catalog,
        "--key",
        GOLDEN / "key",
    ]
    arguments = list(map(str, ["forget", *where, "--recipient", "Legal", "-q"]))
    runner = CliRunner(env={"COREMARK_DEBUG": "1"})  # with which it leaves this process's logging alone
    refused = runner.invoke(app, arguments, input="")
    assert refused.exit_code == 2 and "This would forget 1 recipient:\n  Legal\n" in refused.stderr
    assert digests(empty.catalog) == digests(GOLDEN / "catalog")
    agreed = runner.invoke(app, [*arguments, "--json"], input="y\n")
    assert agreed.exit_code == 0 and json.loads(agreed.stdout)["summary"]["forgotten"]
    assert holding(empty.catalog, "Legal") == [] and not empty.problems()
    empty.key = GOLDEN / "key"
    assert empty.traced(GOLDEN / "copies" / "Audit" / "letter.tif") == [("Audit", "letter.tif")]


def quote_anns_plan(owner):
    """Give Ann a plan, and return a memo with a passage of her copy. The leak shows that passage alone."""
    save(owner.source / "plan.png", text_page(0)[:700])
    owner.embed("Ann")
    passage = np.array(Image.open(owner.output / "Ann" / "plan.png"))[60:400]
    save(owner.home / "memo.png", np.concatenate([text_page(1)[:300], passage]))
    save(owner.home / "leak.png", passage)
    return owner.home / "memo.png"


def test_a_quotation_names_nobody_after_the_quoting_document_is_forgotten(empty):
    memo = quote_anns_plan(empty)
    coremark.analyze(memo, catalog=empty.catalog)  # so that no `embed` has recorded it
    empty.forget(sources="memo.png")
    assert holding(empty.catalog, "memo.png") == []
    assert empty.traced(empty.home / "leak.png", empty.output / "Ann" / "plan.png") == [("Ann", "plan.png")]


def test_a_forgotten_page_that_comes_back_has_new_fingerprints(empty):
    """The catalog never held the plan and the memo together, so it cannot know of the quotation."""
    quote_anns_plan(empty)
    empty.forget(sources="plan.png")
    empty.embed("Ann", output=empty.home / "again")
    assert empty.traced(empty.home / "leak.png", empty.home / "again/Ann/plan.png") == [("Ann", "plan.png")]
    for reference in (empty.catalog / "references").rglob("*.bin"):
        reference.unlink()
    assert coremark.check(empty.catalog, repair=True).exit_code == 0
