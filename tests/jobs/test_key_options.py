"""`--key`, `--key-command` and `--catalog`, and the variables that stand in for them."""

import logging

import pytest
import typer
from archives import command
from typer.testing import CliRunner

from coremark import KeyCommand
from coremark.cli.command import register
from coremark.cli.key_options import KeySource
from coremark.cli.output import Outcome

VARIABLES = ("COREMARK_KEY", "COREMARK_KEY_COMMAND", "COREMARK_CATALOG")


@pytest.fixture
def given(monkeypatch):
    """Return what a command is given for a command line and an environment, or else its error."""
    monkeypatch.setattr(logging, "setLoggerClass", lambda kind: None)
    seen = []

    def one(key: KeySource, catalog: str) -> Outcome:
        seen.append((key, catalog))
        return Outcome({}, [])

    def optional(key: KeySource | None = None, catalog: str | None = None) -> Outcome:
        return one(key, catalog)

    def several(keys: list[KeySource], catalogs: list[str]) -> Outcome:
        return one(keys, catalogs)

    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    for each in (one, optional, several):
        register(app, each)

    def run(line, environment):
        result = CliRunner().invoke(app, line, env=dict.fromkeys(VARIABLES, "") | environment)
        return seen.pop() if result.exit_code == 0 else (result.exit_code, result.output)

    return run


SET = {"COREMARK_KEY": "my key", "COREMARK_CATALOG": "s3://my catalog"}


@pytest.mark.parametrize(
    ("line", "environment", "expected"),
    [
        ("one", SET, ("my key", "s3://my catalog")),
        ("one --key k --catalog c", SET, ("k", "c")),
        ("one --key-command 'pass k'", SET, (KeyCommand("pass k"), "s3://my catalog")),
        ("one --catalog c", {"COREMARK_KEY_COMMAND": "pass k"}, (KeyCommand("pass k"), "c")),
        ("optional", {}, (None, None)),
        ("several", SET, (["my key"], ["s3://my catalog"])),
        ("several --key a --key-command b", {}, (["a", KeyCommand("b")], [])),
        ("several --key a --catalog c --key b --catalog d", SET, (["a", "b"], ["c", "d"])),
    ],
)
def test_an_option_overrides_the_environment(given, line, environment, expected):
    assert given(line, environment) == expected


@pytest.mark.parametrize(
    ("line", "environment", "message"),
    [
        ("one --catalog c", {}, "Missing option '--key'"),
        ("one --key k", {}, "Missing option '--catalog'"),
        ("one --key k --key-command c", SET, "takes one key"),
        ("one", SET | {"COREMARK_KEY_COMMAND": "c"}, "Unset one"),
    ],
)
def test_a_missing_or_doubtful_key_stops_the_command(given, line, environment, message):
    status, printed = given(line, environment)
    assert status == 2
    assert message in printed


def test_a_key_from_a_command_reaches_no_log_and_no_file(owner, tmp_path):
    owner.add_notes(1)
    line = owner.key.read_text()
    owner.key.unlink()
    (tmp_path / "scratch").mkdir()
    environment = {
        "VAULT": line,
        "COREMARK_KEY_COMMAND": "printenv VAULT",
        "COREMARK_CATALOG": str(owner.catalog),
        "COREMARK_DEBUG": "1",
        "TMPDIR": str(tmp_path / "scratch"),
    }
    printed = ""
    for arguments in (
        ["embed", owner.source, owner.output, "--recipient", "ann"],
        ["scan", owner.output / "ann", "--results", tmp_path / "results"],
    ):
        status, said = command(*arguments, "-v", "--workers", 1, environment=environment)
        assert status == 0, said
        printed += said
    assert "1 traced" in printed
    secret = line.split(":")[1]
    contents = [printed.encode(), *(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())]
    assert not any(secret.encode() in content or bytes.fromhex(secret) in content for content in contents)
