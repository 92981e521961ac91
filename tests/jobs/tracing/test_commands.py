"""`scan`, `report` and `demo`, as commands."""

from pathlib import Path

import pytest
from archives import command, digests
from leaks import LEGAL, STRICT, write_key

from coremark import CoreMarkError
from coremark.demo import LEAKER, Demo
from coremark_pipelines.conversion.libreoffice import find_program


def test_scan_prints_names_failures_and_the_bound_and_exits_by_the_contract(owner, scanned, tmp_path):
    places = [owner.home / "suspects", "--catalog", owner.catalog, "--results", owner.home / "results"]
    status, printed = command("scan", *places, "--key", owner.key, "--max-p", STRICT, "--workers", 1)
    assert status == 1
    counts = f"{scanned.traced} traced, {scanned.recognized} recognized but not traced, 1 not found"
    assert f"16 files (15 scanned earlier): {counts}" in printed
    assert f"crop.png, page 1: {LEGAL}, from memo.png, page 1" in printed
    assert "cut.png" in printed
    assert f"at most {STRICT:.3g} for each file, and {14 * STRICT:.3g} for this scan as a whole" in printed
    status, printed = command("scan", *places, "--key", write_key(tmp_path / "wrong", "another owner"))
    assert (status, "Wrong key" in printed) == (2, True)


def test_the_demo_names_the_leaker_and_a_second_run_deletes_nothing(tmp_path):
    status, printed = command("demo", "--workers", 1, cwd=tmp_path)
    assert status == 0, printed
    assert f"Both leaks name {LEAKER}." in printed
    folder = tmp_path / "coremark-demo"
    report = Path(printed.splitlines()[-1].partition(": ")[2])
    assert (folder / "copies" / LEAKER / "board/resolution.docx.pdf").exists() == bool(find_program())
    assert report == folder / "report.html"
    assert "Exhibit 2" in report.read_text(encoding="utf-8")

    (folder / "mine.txt").write_text("a stranger's file")
    before = digests(folder)
    assert command("demo", "--workers", 1, cwd=tmp_path)[0] == 0
    changed = {name for name, _ in digests(folder).items() ^ before.items()}
    assert changed <= {"report.html", "catalog.html"}
    assert command("report", folder / "results", "--output", tmp_path / "mine.html", "--exhibits", 1)[0] == 0
    assert "Exhibit 2" not in (tmp_path / "mine.html").read_text(encoding="utf-8")


def test_the_demo_refuses_a_folder_that_is_someone_elses(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(CoreMarkError, match="not by the demo"):
        Demo.claim(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["report.html"]
