"""What `keygen`, `analyze` and `embed` print, and the statuses that they exit with."""

import os
import pty
import socket
import subprocess
import sys
from contextlib import suppress

import pytest
from archives import blank, command, page, plain_environment, tiff

from coremark import MarkingSummary
from coremark.cli.marking_summary import SHOWN, embed_lines
from coremark.cli.progress import Meter


def imported_by(statement):
    code = f"{statement}; import sys; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_the_command_line_and_a_driver_with_nothing_to_do_load_nothing_heavy():
    assert not imported_by("import coremark.cli") & {"numpy", "pyarrow", "fsspec", "distributed", "rich"}
    assert not imported_by("from coremark import embed") & {"numba", "cv2", "faiss", "distributed"}


def test_analyze_shows_a_bar_on_a_terminal_and_ends_with_what_needs_attention(owner):
    owner.add("a.tif", tiff(page(0)))
    owner.add("blank.tif", tiff(blank()))
    owner.add("empty.png", b"")
    owner.add("notes.txt", b"words")
    screen, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "coremark", "analyze", owner.source, "--catalog", owner.catalog]
    options = {"stdout": subprocess.PIPE, "stderr": terminal, "env": plain_environment() | {"TERM": "xterm"}}
    with subprocess.Popen([*arguments, "--workers", "1"], text=True, **options) as job:
        os.close(terminal)
        drawn = b""
        with suppress(OSError):  # how Linux tells that the other side has closed
            while chunk := os.read(screen, 4096):
                drawn += chunk
        os.close(screen)
        lines = job.stdout.read().splitlines()
    assert job.returncode == 1
    assert b"Analysing" in drawn and b"\x1b[" in drawn and b"of 4 files" in drawn
    assert lines[0].startswith("Analysed 2 documents in ")
    assert [line.split(":")[0] for line in lines[3:]] == [
        "Skipped 1 file",
        "  notes.txt",
        "NO PAGE CAN BE MARKED in 1 document",
        "  blank.tif",
        "FAILED to read 1 file",
        "  empty.png",
    ]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (("--strength", "9"), "from 0.25 to 3"),
        (("--workers", "1", "--scheduler", "unused"), "Choose one of"),
        (("--memory-limit", "100MB"), "at least 500MB"),
    ],
)
def test_a_users_slip_is_one_line_and_status_2(owner, more, message):
    owner.add_notes(1)
    status, printed = command(*owner.arguments("-q", *more))
    assert (status, len(printed.splitlines())) == (2, 1)
    assert message in printed


def test_a_scheduler_that_never_answers_is_given_up(owner):
    owner.add_notes(1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "300ms"}
        status, printed = command(*owner.arguments("--scheduler", address), environment=impatient)
    assert status == 2
    assert f"Cannot reach the scheduler at {address}" in printed


def test_a_summary_stays_short_and_lets_no_file_name_steer_the_terminal():
    summary = MarkingSummary(files=500)
    for index in range(500):
        summary.failed.add(f"\x1b[2J{index:03}\n.tif", "the file is empty")
    lines = list(embed_lines(summary, "out", "catalog", None, 1.0))
    assert len(lines) == SHOWN + 3
    assert lines[-1] == f"  and {500 - SHOWN} more, in catalog/copies"
    assert all(line.isprintable() for line in lines)


def test_files_that_needed_no_work_do_not_flatter_the_rate(monkeypatch):
    monkeypatch.setattr(Meter, "seconds", 10.0)
    meter = Meter("Marking")
    meter.advance(1000, worked=False)
    meter.advance(20)
    assert meter.status() == "1,020 files, 2.0 files/s"
    meter.expect(1200)
    assert meter.status() == "1,020 of 1,200 files, 2.0 files/s, 1 min 30 s left"
