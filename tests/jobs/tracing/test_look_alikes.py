"""Versions, filled forms, mail merges and shared passages: the right document, or a count of the others."""

import hashlib
import math
import shutil
from collections import defaultdict

import numpy as np
import pytest
from archives import read_table
from leaks import DPI, Leaker, save, screenshot
from quoting import drawn, pdf, plan

from coremark_core.simulation import typeset

LETTERS = 12  # more than a scan registers
VALUES = {"a": "Case 4417: granted", "b": "Case 4471: granted", "c": "Case 902: refused on appeal"}


def letter(number):
    head = typeset(600 + number, inches=(3.4, 0.4), dpi=DPI, points=10, margin=0.1)
    return np.vstack([head, np.full((number % 3, head.shape[1]), 255, np.uint8), plan(500)])


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    owner = Leaker(tmp_path_factory.mktemp("office"))
    source, suspects = owner.source, owner.home / "suspects"
    for number in range(LETTERS):
        save(source / f"letters/{number:02}.png", letter(number))
    for name, value in VALUES.items():
        (source / f"form-{name}.pdf").write_bytes(pdf(5, value=value))
    save(source / "order.png", plan(501))
    save(source / "report.tif", plan(502), plan(503))
    owner.embed("ann", "bob")
    save(source / "report.tif", plan(502), plan(504))
    owner.embed("ann", "bob")
    strong = owner.home / "strong"
    owner.embed("ann", source=source / "order.png", output=strong, strength=2)

    for number in (4, 11):
        save(suspects / f"body-{number}.png", screenshot(owner.copy("bob", f"letters/{number:02}.png")[125:]))
    save(suspects / "unmarked-body.png", screenshot(plan(500)))
    save(suspects / "unmarked-letter.png", screenshot(letter(7)))
    form = drawn(owner.copy_file("ann", "form-b.pdf"))
    save(suspects / "form.png", screenshot(form, 130))
    save(suspects / "form-without-field.png", screenshot(form[:560]))
    save(suspects / "version.png", screenshot(owner.copy("ann", "report.tif")))
    order = owner.copy("bob", "order.png")
    save(suspects / "crop.png", screenshot(order[100:400, 200:]))
    save(suspects / "spliced.png", screenshot(np.vstack([plan(505)[:275], order[275:]])))
    for file in (
        owner.copy_file("ann", "report.tif"),
        owner.copy_file("ann", "form-c.pdf"),
        strong / "ann/order.png",
    ):
        shutil.copy(file, suspects)
    owner.scan(suspects, owner.home / "results")
    return owner


@pytest.fixture(scope="module")
def found(office):
    by_path = defaultdict(list)
    for row in read_table(office.home / "results/findings"):
        by_path[row["path"]].append(row)
    return by_path


@pytest.mark.parametrize("name", ["report.tif", "form-c.pdf", "order.png"])
def test_a_file_that_leaked_byte_for_byte_is_reported_as_that_copy(office, found, name):
    sha256 = hashlib.sha256((office.home / "suspects" / name).read_bytes()).hexdigest()
    assert {(row["recipient"], row["output_sha256"], row["other_sources"]) for row in found[name]} == {
        ("ann", sha256, 0)
    }


def test_a_page_that_is_in_two_versions_says_so(found):
    (row,) = found["version.png"]
    assert row["other_sources"] == 1
    assert "another version" in row["other_places"][0]


def test_filled_forms_are_told_apart_by_two_digits_and_only_if_the_suspect_shows_them(found):
    (row,) = found["form.png"]
    assert (row["recipient"], row["source"], row["other_sources"], row["partial"]) == (
        "ann",
        "form-b.pdf",
        0,
        False,
    )
    (row,) = found["form-without-field.png"]
    assert (row["recipient"], row["other_sources"]) == ("ann", 2)


@pytest.mark.parametrize("number", [4, 11])
def test_the_fingerprint_tells_which_letter_a_shared_body_came_from(office, found, number):
    (row,) = found[f"body-{number}.png"]
    assert (row["recipient"], row["source"], row["other_sources"]) == ("bob", f"letters/{number:02}.png", 0)


def test_the_bound_counts_the_holders_of_every_look_alike(office, found):
    (row,) = found["body-4.png"]
    evidence = {each["finding_id"]: each for each in read_table(office.home / "results/evidence")}
    assert evidence[row["finding_id"]]["threshold"] > 0.98 * math.sqrt(2 * math.log(2 * LETTERS / 1e-6))


def test_without_a_fingerprint_the_look_alikes_that_fit_as_well_are_counted(found):
    (body,), (whole,) = found["unmarked-body.png"], found["unmarked-letter.png"]
    assert (body["status"], body["other_sources"]) == ("recognized", LETTERS - 1)
    assert (whole["source"], whole["other_sources"]) == ("letters/07.png", 0)


def test_a_shared_passage_is_not_called_our_page(found):
    assert [[row["partial"] for row in found[name]] for name in ("crop.png", "spliced.png")] == [
        [False],
        [True],
    ]
