"""A second run does only what is missing, and nothing that went out becomes untraceable."""

import shutil

from archives import WORD, digests, page, tiff

from coremark_pipelines.marking import driver
from coremark_pipelines.runner import backlog


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_only_what_is_missing_is_made(owner):
    owner.add_notes(3)
    owner.add("bad.tif", b"II*\0")
    owner.embed("ann")
    first = stamps(owner.output / "ann")

    owner.add("bad.tif", tiff(page(3)))
    owner.add("new.tif", tiff(page(4)))
    assert owner.embed("ann").copies_written == 2
    assert owner.embed("ann", "bob").copies_written == 5
    (owner.output / "bob/01.tif").unlink()
    (owner.output / "bob/02.tif").write_bytes(b"cut short by a power failure")
    assert owner.embed("ann", "bob").copies_written == 2
    assert first.items() <= stamps(owner.output).items()

    everything = stamps(owner.home)
    summary = owner.embed("bob", "ann")
    assert (summary.copies_written, summary.copies_up_to_date, summary.exit_code) == (0, 10, 0)
    assert stamps(owner.home) == everything
    at_once = owner.twin()
    at_once.embed("ann", "bob")
    assert at_once.state() == owner.state()


def test_a_changed_source_is_marked_anew_and_its_earlier_copy_is_still_traced(owner):
    owner.add("a.tif", tiff(page(0), page(1)))
    owner.embed()
    earlier = shutil.copy(owner.output / "ann/a.tif", owner.home / "earlier.tif")
    owner.add("a.tif", tiff(page(2)))
    assert owner.embed().copies_written == 1
    assert [row["output_sha256"] for row in owner.rows()] == list(digests(owner.output).values())
    assert owner.traced(earlier, owner.output / "ann/a.tif") == [("ann", "a.tif")] * 3


def test_the_same_path_under_another_source_is_another_document(owner):
    owner.add("a.tif", tiff(page(0)))
    other = owner.home / "other"
    other.mkdir()
    (other / "a.tif").write_bytes(tiff(page(1)))
    owner.embed()
    first = digests(owner.output)
    assert "another document" in owner.embed(source=other).failed.examples["a.tif"]
    assert digests(owner.output) == first

    assert owner.embed(source=other, output=owner.home / "output-2").exit_code == 0
    assert {(row["source_root"], row["status"]) for row in owner.rows()} == {
        (str(owner.source), "marked"),
        (str(other), "marked"),
    }
    assert owner.embed().copies_written == 0


def test_an_archive_that_was_moved_keeps_its_output(owner):
    owner.add_notes(1)
    owner.embed()
    first = digests(owner.output)
    assert owner.embed(source=owner.source.rename(owner.home / "moved")).exit_code == 0
    assert digests(owner.output) == first


def test_merging_beside_the_marking_changes_nothing(owner, monkeypatch):
    for index in range(6):
        owner.add(f"{index}.tif", tiff(page(index % 4, WORD)))
    calm = owner.twin()
    calm.embed()
    monkeypatch.setattr(driver, "ROUND_SHARDS", 1)
    monkeypatch.setattr(backlog, "LOOKAHEAD", 1)
    merged, tidy = [], driver.tidy
    monkeypatch.setattr(driver, "tidy", lambda *given, **named: merged.append(tidy(*given, **named)))
    assert owner.embed().copies_written == 6
    assert merged
    assert owner.state() == calm.state()
