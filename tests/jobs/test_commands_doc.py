"""docs/commands.md keeps step with the command line and the Python API."""

import inspect
import re
from functools import partial
from pathlib import Path

import typer.main

import coremark
from coremark.cli import app

PAGE = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()


def test_it_names_every_option_and_no_other():
    commands = typer.main.get_command(app).commands
    options = {
        name
        for each in commands.values()
        for option in each.params
        for name in option.opts + option.secondary_opts
    }
    assert set(re.findall(r"--[a-z][a-z-]+", PAGE)) == {name for name in options if name.startswith("--")}
    assert set(re.findall(r"^## ([a-z]+)$", PAGE, re.MULTILINE)) == set(commands)


def test_it_names_every_public_name_and_argument():
    words = set(re.findall(r"\w+", PAGE))
    assert set(coremark.__all__) <= words
    for function in filter(inspect.isfunction, (getattr(coremark, name) for name in coremark.__all__)):
        assert set(inspect.signature(function).parameters) <= words


def test_its_example_traces_a_copy(owner, monkeypatch, capsys):
    owner.add_notes(1)
    owner.source.rename(owner.home / "archive")
    monkeypatch.chdir(owner.home)
    for job in ("embed", "scan"):  # on the shared cluster, which saves starting two
        monkeypatch.setattr(coremark, job, partial(getattr(coremark, job), client=owner.client))
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {"__name__": "__main__"})
    assert capsys.readouterr().out.startswith("00.tif bob -")
    assert (owner.home / "report.html").exists()
