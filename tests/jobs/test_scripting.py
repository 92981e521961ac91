"""`--json`, `-q` and `-v`, and what the library logs."""

import json
import logging
import subprocess
import sys
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
import pytest
import typer
import typer.main
from typer.testing import CliRunner

from coremark import CoreMarkError, Finding, MarkingSummary
from coremark.cli import app
from coremark.cli.command import register
from coremark.cli.json_output import plain
from coremark.cli.output import Outcome, say
from coremark.cli.progress import showing_progress

log = logging.getLogger("coremark_pipelines.example")


def example(fault: str = "") -> Outcome:
    with showing_progress("Working") as progress:
        progress.advance(1)
    log.info("read a\x1b[2J.tif")
    if fault == "file":
        log.warning("b.tif is empty")
    elif fault:
        raise {"job": CoreMarkError("no room"), "bug": KeyError("x"), "stop": KeyboardInterrupt()}[fault]
    return Outcome({"files": 1}, ["One file."], 1 if fault else 0)


def narrated() -> Outcome:
    say("Step one.")
    return Outcome({}, [])


def invoke(*arguments):
    own = typer.Typer(add_completion=False, rich_markup_mode=None)
    register(own, example)
    register(own, narrated)
    return CliRunner().invoke(own, arguments)


@pytest.fixture(autouse=True)
def logging_as_it_was(monkeypatch):
    monkeypatch.setenv("COREMARK_DEBUG", "")
    monkeypatch.setattr(logging, "setLoggerClass", lambda kind: None)


def test_every_command_takes_the_three_options():
    for command in typer.main.get_command(app).commands.values():
        assert {"--json", "-q", "-v"} <= {name for option in command.params for name in option.opts}


@pytest.mark.parametrize(
    ("arguments", "status", "error"),
    [
        ((), 0, None),
        (("--fault", "file"), 1, None),
        (("--fault", "job"), 2, "no room"),
        (("--fault", "bug"), 2, "KeyError"),
        (("--fault", "stop"), 130, "Interrupted"),
        (("--misspelt",), 2, "--misspelt"),
    ],
)
def test_standard_output_is_one_object_however_a_command_ends(arguments, status, error):
    done = invoke("example", *arguments, "--json", "-v")
    printed = json.loads(done.stdout)
    assert (done.exit_code, printed["exit_code"], printed["command"]) == (status, status, "example")
    assert printed["summary"] == (None if error else {"files": 1})
    assert error in printed["error"] and error in done.stderr if error else printed["error"] is None


def test_quiet_leaves_only_faults_and_verbose_adds_each_file():
    assert invoke("example").stderr.startswith("Working: 1 file")
    assert (invoke("example", "-q").stderr, invoke("example", "-q").stdout) == ("", "One file.\n")
    assert invoke("example", "-q", "--fault", "file").stderr == "Warning: b.tif is empty\n"
    assert invoke("example", "-q", "-v").stderr == "read a\\x1b[2J.tif\n"


def test_narration_makes_way_for_the_json():
    assert invoke("narrated").stdout == invoke("narrated", "--json").stderr == "Step one.\n"
    assert invoke("narrated", "--json", "-q").stderr == ""


def test_a_summary_reaches_the_json_whole_but_for_what_its_repr_hides():
    @dataclass
    class Summary:
        marking: MarkingSummary
        findings: tuple
        traced: dict
        numbers: list
        password: str = field(default="secret", repr=False)

        @property
        def total(self):
            return 7

    marking = MarkingSummary()
    for number in range(101):
        marking.failed.add(f"{number}.tif", "empty")
    finding = Finding("traced", issued=datetime(2026, 1, 2, tzinfo=UTC))
    traced = {(0.5, "jpeg"): 3, (1.0, "jpeg"): 4}
    numbers = [float("inf"), np.int32(4), np.float32("nan"), np.True_]
    printed = json.loads(json.dumps(plain(Summary(marking, (finding,), traced, numbers)), allow_nan=False))
    failed = printed.pop("marking")["failed"]
    assert (failed["count"], len(failed["examples"]), failed["examples"]["0.tif"]) == (101, 100, "empty")
    assert printed.pop("findings")[0]["issued"] == "2026-01-02T00:00:00+00:00"
    nested = {"0.5": {"jpeg": 3}, "1": {"jpeg": 4}}
    assert printed == {"traced": nested, "numbers": [None, 4, None, True], "total": 7}


def test_the_library_is_silent_and_a_command_hides_the_logs_of_other_libraries():
    code = """
import logging, coremark
logging.getLogger("coremark_pipelines.a").warning("before")
from coremark.cli.command import showing_log
with showing_log(verbose=True, quiet=False, debugging=False):
    other = logging.getLogger("distributed.worker")
    other.addHandler(logging.StreamHandler())
    other.error("foreign")
    logging.error("root")
    logging.getLogger("coremark_pipelines.b").warning("own")
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b"Warning: own\n"
