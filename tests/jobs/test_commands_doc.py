"""The reference pages keep step with the command line and the Python API."""

import inspect
import re
from pathlib import Path

import typer.main

import coremark
from coremark.cli import app

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS, SCRIPTING, ON_DEMAND = (
    (DOCS / f"{name}.md").read_text("utf-8") for name in ("commands", "scripting", "on-demand")
)


def test_every_command_and_option_is_named_and_no_other():
    commands = typer.main.get_command(app).commands
    options = {
        name
        for each in commands.values()
        for option in each.params
        for name in option.opts + option.secondary_opts
    }
    assert set(re.findall(r"--[a-z][a-z-]+", COMMANDS)) == {name for name in options if name.startswith("--")}
    first_table = COMMANDS.partition("| Exit status")[0]
    assert set(re.findall(r"^\| \[?`([a-z]+)", first_table, re.MULTILINE)) == set(commands)


def test_every_public_name_and_argument_is_named():
    assert set(coremark.__all__) <= set(re.findall(r"\w+", SCRIPTING + ON_DEMAND))
    shared = {"client", "execution", "progress", "limits", "password"}
    for name in coremark.__all__:
        if inspect.isfunction(function := getattr(coremark, name)):
            listed = set(re.findall(r"\w+", re.search(rf"`{name}\((.*?)\)`", SCRIPTING)[1]))
            assert listed - shared == set(inspect.signature(function).parameters) - shared


def test_the_python_example_traces_a_copy(owner, monkeypatch, capsys):
    owner.add_notes(1)
    owner.source.rename(owner.home / "archive")
    monkeypatch.chdir(owner.home)
    exec(re.search(r"```python\n(.*?)```", SCRIPTING, re.DOTALL)[1], {"__name__": "__main__"})
    assert capsys.readouterr().out.startswith("00.tif bob -")
    assert (owner.home / "report.html").exists()
