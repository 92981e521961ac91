"""What a scan with the catalog finds, and what it must not."""

import hashlib
import math

import numpy as np
import pytest
from archives import read_table
from leaks import AUDIT, LEGAL, MARKUP, RECIPIENTS, SALES, SLIDES, STRICT

from coremark_core.keys import Recipient, fingerprint
from coremark_pipelines.keyfile import read_key
from coremark_pipelines.storage.location import Location


def traced(findings):
    columns = ("page", "recipient", "source", "source_page")
    return sorted(tuple(row[name] for name in columns) for row in findings if row["status"] == "traced")


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("photo.jpg", [(1, AUDIT, "memo.png", 1)]),
        ("crop.png", [(1, LEGAL, "memo.png", 1)]),
        ("dark <script>alert(2)</script>.png", [(1, MARKUP, "minutes.tif", 2)]),
        ("letter.png", [(1, AUDIT, "letter-south.png", 1)]),
        ("mixed.tif", [(1, AUDIT, "minutes.tif", 1), (2, SALES, "minutes.tif", 2)]),
        ("two-pages.png", [(1, LEGAL, "minutes.tif", 1), (1, LEGAL, "minutes.tif", 2)]),
        ("merged.png", [(1, AUDIT, "memo.png", 1), (1, SALES, "memo.png", 1)]),
        ("crop-ten-times.tif", [(page, LEGAL, "memo.png", 1) for page in range(1, 11)]),
    ],
)
def test_a_leak_gives_these_rows_and_no_others(findings, path, expected):
    assert traced(findings[path]) == expected
    assert len(findings[path]) == len(expected)
    assert all(row["log10_p"] <= math.log10(STRICT) and row["reader"] == "catalog" for row in findings[path])


def test_a_page_filed_twenty_times_is_one_finding(findings):
    (row,) = findings["filed.png"]
    assert (row["recipient"], row["source"], row["other_sources"]) == (SALES, "filed/00.png", 19)


def test_sparse_pages_add_up(findings):
    assert [row["status"] for row in findings["one-slide.png"]] == ["recognized"]
    assert traced(findings["deck.tif"]) == [(None, SALES, "deck.tif", None)]
    assert sorted(row["page"] for row in findings["deck.tif"] if row["page"]) == list(range(1, SLIDES + 1))


def test_a_capture_repeated_ten_times_is_no_stronger_than_once(findings):
    assert [row["status"] for row in findings["one-slide-ten-times.tif"]] == ["recognized"] * 10
    (once,) = findings["crop.png"]
    for row in findings["crop-ten-times.tif"]:
        assert row["z"] == pytest.approx(once["z"], rel=0.01)
        assert row["log10_p"] > once["log10_p"] + 0.9  # ten times the tests share the file's budget


def test_an_unmarked_page_is_recognized_and_a_strangers_is_not_found(findings):
    (ours,), (theirs,) = findings["unmarked.png"], findings["stranger.png"]
    assert (ours["status"], ours["source"], ours["recipient"]) == ("recognized", "memo.png", None)
    assert (theirs["status"], theirs["source"], theirs["recipient"]) == ("not_found", None, None)


def test_files_that_cannot_be_scanned_get_a_row_with_a_reason(findings):
    for path, status in (("notes.txt", "skipped"), ("cut.png", "error")):
        (row,) = findings[path]
        assert row["status"] == status
        assert row["reason"]


def test_the_summary_counts_files_and_bounds_the_whole_scan(scanned):
    assert (scanned.files, scanned.traced, scanned.recognized, scanned.not_found) == (16, 10, 3, 1)
    assert (scanned.skipped, scanned.failed, scanned.exit_code) == (1, 1, 1)
    assert [each.path for each in scanned.findings].count("crop-ten-times.tif") == 1
    assert {each.recipient for each in scanned.findings if each.path == "mixed.tif"} == {AUDIT, SALES}
    assert scanned.bound == pytest.approx(14 * STRICT, rel=1e-6, abs=0)


def test_a_finding_gives_the_hashes_of_the_suspect_the_source_and_the_copy(owner, findings):
    (row,) = findings["crop.png"]
    files = {
        "suspect_sha256": owner.home / "suspects/crop.png",
        "source_sha256": owner.source / "memo.png",
        "output_sha256": owner.copy_file(LEGAL, "memo.png"),
    }
    assert {name: row[name] for name in files} == {
        name: hashlib.sha256(file.read_bytes()).hexdigest() for name, file in files.items()
    }
    assert row["issued"] < row["time"]


def test_the_score_and_its_bound_follow_from_the_stored_measurements(owner, findings):
    (row,) = findings["photo.jpg"]
    stored = [
        each
        for each in read_table(owner.home / "results/measurements")
        if each["finding_id"] == row["finding_id"]
    ]
    carrier, value = (np.array([each[name] for each in stored]) for name in ("carrier", "value"))
    recipient = Recipient(row["recipient"], row["mark_id"])
    bits = fingerprint(read_key(Location.parse(owner.key)), row["page_id"], recipient, carrier.max() + 1)
    z = np.where(bits[carrier], value, -value).sum() / np.linalg.norm(value)
    assert row["z"] == pytest.approx(z, rel=1e-3)
    assert (row["carriers"], row["agreeing"]) == (len(stored), sum(each["agrees"] for each in stored))
    tilts = np.geomspace(0.01, 80, 2000)
    chernoff = min(np.log(np.cosh(t * value)).sum() - t * z * np.linalg.norm(value) for t in tilts)
    assert row["log10_p"] >= math.log10(len(RECIPIENTS)) + chernoff / math.log(10) - 0.01


def test_the_stored_threshold_is_the_one_that_was_applied(owner, findings):
    (row,) = findings["crop.png"]
    (evidence,) = (
        each
        for each in read_table(owner.home / "results/evidence")
        if each["finding_id"] == row["finding_id"]
    )
    # Chernoff's bound is a little tighter than Hoeffding's, exp(-z²/2), for each of the four recipients.
    hoeffding = math.sqrt(2 * math.log(len(RECIPIENTS) / STRICT))
    assert 0.95 * hoeffding < evidence["threshold"] <= hoeffding < row["z"]
    assert len(evidence["scores"]) == len(RECIPIENTS)
