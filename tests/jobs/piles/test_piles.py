"""Scans of what is packed, mailed, pasted, filmed or damaged."""

import io
from dataclasses import replace

import numpy as np
import pikepdf
import pytest
from archives import blank, read_table, tiff
from distributed import get_worker
from leaks import AUDIT, LEGAL
from packing import encoded, filmed, mbox, message, noise, tarred, zipped
from PIL import Image

import coremark
from coremark import CoreMarkError, Limits
from coremark.cli.scan import summary_lines
from coremark_pipelines.scan import assembly, suspect_pages


@pytest.fixture
def scan(leaker, pile, tmp_path):
    """Scan some files, and return the summary and the rows."""

    def run(files, **options):
        summary = leaker.scan(pile(files), tmp_path / "results", **options)
        return summary, read_table(tmp_path / "results/findings")

    return run


@pytest.fixture
def shots(leaker):
    return leaker.copy(AUDIT, "1.tif"), leaker.copy(LEGAL, "2.tif")


def outcomes(rows):
    return {(row["path"], row["member"], row["page"]): row["recipient"] or row["status"] for row in rows}


def plain(count):
    """Distinct pictures without text, each large enough to be a step's worth of work."""
    return {f"{n:02}.bmp": encoded(np.full((130, 130 + n), 200, np.uint8), "BMP") for n in range(count)}


def test_every_member_has_a_row_and_the_summary_counts_them(scan, shots, tmp_path):
    first, second = (encoded(each) for each in shots)
    members = {"../a.png": first, "mail": message({"b.png": second}).as_bytes(), "c.txt": b"text"}
    members |= {"logo.png": encoded(noise(0, (40, 40))), "x.rar": b"Rar!\x1a\x07\0", **plain(1)}
    summary, rows = scan({"dump": zipped(members), "cut.png": first[: len(first) * 9 // 10]})
    assert outcomes(rows) == {
        ("dump", "../a.png", 1): AUDIT,
        ("dump", "mail/b.png", 1): LEGAL,
        ("dump", "00.bmp", 1): "not_found",
        ("dump", "c.txt", None): "skipped",
        ("dump", "logo.png", None): "skipped",
        ("dump", "x.rar", None): "error",
        ("cut.png", None, 1): AUDIT,
    }
    assert [row["member"] for row in rows if row["unopened"]] == ["x.rar"]
    assert [row["path"] for row in rows if row["damaged"] and "damaged" in row["reason"]] == ["cut.png"]
    assert (summary.files, summary.traced, summary.failed, summary.unopened, summary.damaged) == (
        2,
        2,
        1,
        1,
        1,
    )
    assert (summary.members, summary.members_traced, summary.members_skipped) == (3, 2, 2)
    assert summary.bound == 4 * summary.max_p
    printed = "\n".join(summary_lines(summary))
    assert f"dump > mail/b.png, page 1: {LEGAL}" in printed
    assert "Not looked into, or only in part: 1." in printed
    coremark.report(tmp_path / "results", tmp_path / "report.html", path="dump")
    report = (tmp_path / "report.html").read_text()
    assert "dump &gt; mail/b.png" in report
    assert report.count("data:image/jpeg") == 4  # two members, each beside its source page


def test_a_damaged_picture_that_shows_nothing_is_not_cleared(scan):
    summary, (row,) = scan({"cut.png": encoded(noise())[:9000]})
    assert (row["status"], row["damaged"], summary.failed, summary.bound) == ("error", True, 1, summary.max_p)


def test_a_picture_that_recurs_is_traced_once_and_its_evidence_is_shared(scan, shots, pages_read, tmp_path):
    members = {**plain(4), **dict.fromkeys(map(str, range(50)), encoded(shots[0]))}
    summary, rows = scan({"many.tgz": tarred(members, "gz")})
    assert (summary.members_traced, pages_read.count(shots[0].shape)) == (50, 1)
    (evidence,) = read_table(tmp_path / "results/evidence")
    assert {row["finding_id"] for row in rows if row["recipient"]} == {evidence["finding_id"]}


def test_identical_files_keep_evidence_of_their_own(scan, shots, pages_read, tmp_path):
    _, rows = scan(dict.fromkeys("abcd", encoded(shots[0])))
    assert len(pages_read) <= 2  # once on each worker
    assert sorted(row["finding_id"] for row in read_table(tmp_path / "results/evidence")) == sorted(
        row["finding_id"] for row in rows
    )


CONTAINERS = {
    "zip": zipped,
    "tar.gz": lambda members: tarred(members, "gz"),
    "mbox": lambda members: mbox(*(message({name: each + bytes(200_000)}) for name, each in members.items())),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_big_container_is_shared_among_workers_and_resumes(
    kind, scan, monkeypatch, pages_read, leaker, dask_client
):
    monkeypatch.setattr(leaker, "client", dask_client)
    workers, read, settle = set(), suspect_pages.examine_page, assembly.FileAssembler.settle
    monkeypatch.setattr(
        suspect_pages, "examine_page", lambda *given: workers.add(get_worker().name) or read(*given)
    )
    done = []

    def stop_midway(self, step, outcome):
        if len(done) >= 8:
            raise CoreMarkError("cut short")
        done.extend(outcome.results)
        return settle(self, step, outcome)

    with monkeypatch.context() as patch, pytest.raises(CoreMarkError, match="cut short"):
        patch.setattr(assembly.FileAssembler, "settle", stop_midway)
        scan({"big": CONTAINERS[kind](plain(24))})
    pages_read.clear()
    summary, rows = scan({})
    assert (summary.members, len(rows), len(workers)) == (24, 24, 2)
    assert len(set(pages_read)) == 24 - len(done)
    pages_read.clear()
    assert scan({})[0] == replace(summary, already_done=1)
    assert not pages_read


def test_a_container_with_an_error_is_tried_again_without_tracing_the_rest_again(
    scan, shots, pages_read, tmp_path
):
    members = {**plain(8), "leak": encoded(shots[0]), "deep": zipped({"leak": encoded(shots[1])})}
    summary, _ = scan({"dump": zipped(members)}, limits=Limits(max_depth=1))
    assert (summary.members_traced, summary.unopened) == (1, 1)
    pages_read.clear()
    summary, _ = scan({})
    assert (summary.members_traced, summary.unopened, pages_read) == (2, 0, [shots[1].shape])
    assert len(read_table(tmp_path / "results/evidence")) == 2


@pytest.mark.parametrize(("count", "most"), [(5, 3), (20, 12)])
@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
def test_the_limit_on_members(kind, count, most, scan):
    summary, rows = scan({"many": CONTAINERS[kind](plain(count))}, limits=Limits(max_members=most))
    assert (summary.members, len(rows)) == (most, most + 1)
    assert "limit" in summary.failures[0].reason


@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
def test_a_member_that_brings_its_step_down_fails_alone(kind, scan, monkeypatch):
    def read(scan, number, grey, *rest):
        if grey.shape == (130, 131):
            raise MemoryError
        return original(scan, number, grey, *rest)

    original = suspect_pages.examine_page
    monkeypatch.setattr(suspect_pages, "examine_page", read)
    summary, _ = scan({"dump": CONTAINERS[kind](plain(8))})
    assert (summary.members, [each.member for each in summary.failures]) == (7, ["01.bmp"])
    assert "memory" in summary.failures[0].reason


def test_the_pages_of_a_pdf_and_its_attachment_each_name_their_own_recipient(scan, shots):
    attached = tiff(*[blank()] * 4, Image.fromarray(shots[1]).convert("1"))

    def pdf_of(*shown):
        shown[0].save(file := io.BytesIO(), "PDF", save_all=True, append_images=shown[1:])
        with pikepdf.open(file) as pdf:
            pdf.attachments["b.tif"] = attached
            pdf.save(whole := io.BytesIO())
        return whole.getvalue()

    ours = Image.fromarray(shots[0])
    members = {"long": pdf_of(ours, *[blank()] * 4), "short": pdf_of(ours), "other": pdf_of(blank())}
    _, rows = scan({"dump": zipped(members)})
    assert {place[1:]: who for place, who in outcomes(rows).items() if who != "not_found"} == {
        ("long", 1): AUDIT,
        ("long/b.tif", 5): LEGAL,
        ("short", 1): AUDIT,
        ("short/b.tif", 5): LEGAL,
        ("other/b.tif", 5): LEGAL,
    }


def test_a_film_gives_one_finding_for_each_page_and_recipient_with_its_time(scan, leaker, shots, tmp_path):
    empty, other = np.full_like(shots[0], 90), leaker.copy(LEGAL, "1.tif")
    scenes = [empty, shots[0], empty, shots[0], shots[1], shots[0], empty, other]
    film = filmed(tmp_path / "film.mp4", [each for each in scenes for _ in range(5)])
    stills = [Image.fromarray(each) for each in (empty, shots[1])]
    stills[0].save(gif := io.BytesIO(), "GIF", save_all=True, append_images=stills[1:], duration=1500)
    _, rows = scan({"film.zip": zipped({"film": film.read_bytes()}), "loop": gif.getvalue()})
    found = {(row["path"], row["source"], row["recipient"]): row for row in rows}
    assert len(rows) == len(found) == 4
    assert int(found["film.zip", "1.tif", AUDIT]["seconds"]) in (1, 3, 5)
    assert int(found["film.zip", "1.tif", LEGAL]["seconds"]) == 7
    assert int(found["film.zip", "2.tif", LEGAL]["seconds"]) == 4
    assert found["loop", "2.tif", LEGAL]["seconds"] == 1.5
    assert len(read_table(tmp_path / "results/evidence")) == 4
    coremark.report(tmp_path / "results", tmp_path / "report.html")
    assert "at 0:07" in (tmp_path / "report.html").read_text()
