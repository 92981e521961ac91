"""Who else could get at a recipient's strokes: through refused files, old backups and other catalogs."""

import io
import shutil
from collections import defaultdict

import cv2
import numpy as np
import pikepdf
import pytest
from archives import read_table
from leaks import Leaker, save, screenshot, text_page, write_key
from quoting import memo, pdf, plan, scaled

import coremark
from coremark_core.attribution import Evidence, decide
from coremark_core.simulation import typeset


@pytest.fixture
def office(tmp_path):
    """Ann and Dee hold two plans."""
    office = Leaker(tmp_path / "office", None)
    for seed, name in enumerate(("a", "b")):
        save(office.source / f"{name}.png", plan(seed))
    office.embed("ann", "dee")
    return office


def decisions(office, **options):
    """Scan the office's suspects, and return for each file whose strokes it shows and what was decided."""
    results = office.home / f"results-{len(list(office.home.iterdir()))}"
    office.scan(options.pop("suspects", office.home / "suspects"), results, **options)
    found = defaultdict(set)
    for row in read_table(results / "findings"):
        if row["reason_code"]:
            assert decide(Evidence.from_json(row["evidence"])).code == row["reason_code"]
            assert (row["status"] == "traced") == (row["reason_code"] in ("named", "lead"))
            found[row["path"]].add((row["recipient"] or row["strokes_of"], row["reason_code"]))
    return found


def leak(office, person, name):
    save(office.home / f"suspects/{person}-{name}", screenshot(office.copy(person, name)))


def test_a_refused_file_is_searched_to_its_end(office):
    later = office.home / "later"
    save(later / "pack.tif", plan(7), office.copy("ann", "a.png"), memo(8, office.copy("dee", "b.png"))[0])
    summary = office.embed("bob", source=later)
    assert (list(summary.failed.examples), list(summary.quotations.examples)) == (["pack.tif"], ["pack.tif"])
    assert decisions(office, suspects=later) == {"pack.tif": {("ann", "passed_on"), ("dee", "passed_on")}}


def test_a_copy_that_is_filed_back_costs_its_name_but_an_output_given_by_mistake_costs_none(office):
    for name in ("a.png", "b.png"):
        leak(office, "ann", name)
    assert len(office.embed("bob", source=office.output, output=office.home / "other").failed) == 4
    shutil.copy(office.copy_file("ann", "a.png"), office.source / "returned.png")
    assert len(office.embed("bob").failed) == 1
    assert decisions(office) == {"ann-a.png": {("ann", "passed_on")}, "ann-b.png": {("ann", "named")}}


def test_a_refused_file_withholds_a_mark_id_whose_page_the_catalog_never_had(tmp_path):
    office = Leaker(tmp_path, None)
    save(office.source / "plan.png", text_page(1))
    office.embed("ann", catalog=tmp_path / "lost")
    shutil.move(office.output / "ann/plan.png", office.source / "plan.png")
    assert len(office.embed("ann", output=tmp_path / "again").failed) == 1
    assert decisions(office, suspects=office.source, blind=True) == {"plan.png": {("ann", "not_ruled_out")}}


@pytest.mark.parametrize("forgotten", [False, True])
def test_previews_and_handouts_of_the_unmarked_page_cost_no_name(office, forgotten):
    later = office.home / "later"
    save(later / "preview.jpg", scaled(plan(0), 0.17))
    save(later / "handout.png", memo(9, scaled(plan(0), 0.3))[0])
    (later / "handout.pdf").write_bytes(pdf(1, picture=plan(1), points=70))
    office.embed("bob", source=later)
    if forgotten:
        names = [path.name for path in later.iterdir()]
        coremark.forget(catalog=office.catalog, key=office.key, sources=names, confirm=True)
    for name in ("a.png", "b.png"):
        leak(office, "ann", name)
    assert decisions(office) == {f"ann-{name}": {("ann", "named")} for name in ("a.png", "b.png")}


@pytest.mark.parametrize("forgotten", [False, True])
def test_a_preview_of_a_copy_withholds_that_name_alone(office, forgotten):
    save(office.home / "later/preview.png", scaled(office.copy("ann", "a.png"), 0.24))
    office.embed("bob", source=office.home / "later")
    if forgotten:
        coremark.forget(catalog=office.catalog, key=office.key, sources=["preview.png"], confirm=True)
    for person in ("ann", "dee"):
        leak(office, person, "a.png")
    assert decisions(office) == {"ann-a.png": {("ann", "passed_on")}, "dee-a.png": {("dee", "named")}}


def test_an_encrypted_source_withholds_older_copies_until_it_is_searched(office):
    with pikepdf.open(io.BytesIO(pdf(1))) as locked:
        locked.save(office.source / "locked.pdf", encryption=pikepdf.Encryption(user="word", owner="word"))
    summary = office.embed("bob")
    assert "name nobody" in summary.warnings.examples["locked.pdf"]
    leak(office, "ann", "a.png")
    leak(office, "bob", "a.png")
    assert decisions(office) == {"ann-a.png": {("ann", "unsearched")}, "bob-a.png": {("bob", "named")}}
    office.embed("bob", password="word")
    assert decisions(office)["ann-a.png"] == {("ann", "named")}


def test_a_leaker_who_attaches_one_copy_to_another_is_named_for_both(office):
    (office.source / "cover.pdf").write_bytes(pdf(3))
    office.embed("ann")
    (office.home / "suspects").mkdir()
    with pikepdf.open(office.copy_file("ann", "cover.pdf")) as cover:
        cover.attachments["a.png"] = pikepdf.AttachedFileSpec(
            cover, office.copy_file("ann", "a.png").read_bytes()
        )
        cover.save(office.home / "suspects/both.pdf")
    assert decisions(office) == {"both.pdf": {("ann", "named")}}
    assert {row["source"] for row in read_table(next(office.home.glob("results-*")) / "findings")} == {
        "cover.pdf",
        "a.png",
    }


def test_one_picture_of_two_copies_names_both(office):
    shots = [screenshot(office.copy(person, "a.png")) for person in ("ann", "dee")]
    save(office.home / "suspects/both.png", np.hstack(shots))
    assert decisions(office) == {"both.png": {("ann", "named"), ("dee", "named")}}


def test_an_old_backup_without_its_output_notices_the_second_fingerprint(office):
    shutil.copytree(office.catalog, office.home / "backup")
    page, (quote,) = memo(5, office.copy("ann", "a.png"))
    save(office.home / "later/memo.png", page)
    office.embed("bob", source=office.home / "later", output=office.home / "elsewhere", allow_marked=True)
    office.output = office.home / "elsewhere"
    save(office.home / "suspects/quote.png", screenshot(office.copy("bob", "memo.png")[quote]))
    assert decisions(office, catalog=office.home / "backup") == {"quote.png": {("ann", "second_fingerprint")}}


def test_after_a_change_of_key_one_scan_takes_both_pairs(office):
    new = {"key": write_key(office.home / "new-key", "new"), "catalog": office.home / "new-catalog"}
    (office.source / "memo.pdf").write_bytes(pdf(2, picture=office.copy("ann", "a.png"), points=20))
    office.embed("ann", "bob", output=office.home / "new", **new)
    for name in ("a.png", "b.png"):
        leak(office, "ann", name)
    shutil.copy(office.home / "new/bob/a.png", office.home / "suspects/bob-a.png")
    pairs = {"key": [new["key"], office.key], "catalog": [office.catalog, new["catalog"]]}
    expected = {
        "ann-a.png": ("ann", "passed_on"),
        "ann-b.png": ("ann", "named"),
        "bob-a.png": ("bob", "named"),
    }
    assert decisions(office, **pairs) == {path: {each} for path, each in expected.items()}
    coremark.forget(sources=["memo.pdf"], confirm=True, **new)
    assert decisions(office, **pairs)["ann-a.png"] == {("ann", "passed_on")}
    with pytest.raises(coremark.CoreMarkError, match="None of the catalogs"):
        decisions(office, key=pairs["key"])


def test_a_finding_says_who_else_held_the_page_and_that_it_was_superseded(office):
    leak(office, "ann", "a.png")
    save(office.source / "a.png", plan(5))
    office.embed("ann")
    (finding,) = office.scan(office.home / "suspects", office.home / "results").findings
    assert (finding.holders, finding.other_holders, finding.superseded) == (2, ("dee",), True)
    assert finding.superseded_time > finding.issued


def test_a_copy_that_comes_back_as_a_squashed_fax_is_noticed(tmp_path):
    office = Leaker(tmp_path, None)
    save(office.source / "a.png", typeset(5, inches=(7, 6), dpi=300, points=12, margin=0.3))
    office.embed("ann", "dee")
    fax = cv2.resize(
        office.copy("ann", "a.png"), None, fx=204 / 300, fy=98 / 300, interpolation=cv2.INTER_AREA
    )
    fax = np.where(fax > 160, 255, 0).astype(np.uint8)
    save(office.home / "later/fax.png", fax)
    assert list(office.embed("bob", source=office.home / "later").failed.examples) == ["fax.png"]
    save(office.home / "suspects/stretched.png", cv2.resize(fax, None, fx=1, fy=204 / 98))
    assert decisions(office) == {"stretched.png": {("ann", "passed_on")}}
