"""The options that say where the key and the catalog are, and the variables that stand in for them.

A command declares a parameter `key`, `keys`, `catalog` or `catalogs`, and `groups_for` supplies its options.
The variables are read here and not by typer, which would split a path at its spaces, and could not let
`--key-command` override `COREMARK_KEY`.
"""

from __future__ import annotations

import inspect
import os
from typing import Annotated, TypeAlias

import typer

from coremark.cli.shared import Command, OptionGroups
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import KeyCommand

KEY_VARIABLE, KEY_COMMAND_VARIABLE = "COREMARK_KEY", "COREMARK_KEY_COMMAND"
CATALOG_VARIABLE = "COREMARK_CATALOG"

KeySource: TypeAlias = str | KeyCommand

_KeyFiles = Annotated[
    list[str] | None,
    typer.Option(
        "--key", metavar="KEYFILE", help=f"The key file that `coremark keygen` wrote.  [env: {KEY_VARIABLE}]"
    ),
]
_KeyCommands = Annotated[
    list[str] | None,
    typer.Option(
        "--key-command",
        metavar="COMMAND",
        help="A command that prints the key, such as 'pass show coremark', in place of --key.  "
        f"[env: {KEY_COMMAND_VARIABLE}]",
    ),
]
_Catalogs = Annotated[
    list[str] | None,
    typer.Option(
        "--catalog",
        metavar="CATALOG",
        help=f"The folder that records the pages, and who was given them.  [env: {CATALOG_VARIABLE}]",
    ),
]


def groups_for(command: Command) -> OptionGroups:
    """Return the option groups for a command's key and catalog. One that defaults to None is optional."""
    parameters = inspect.signature(command).parameters
    required: OptionGroups = {"key": _key, "keys": _keys, "catalog": _catalog, "catalogs": _catalogs}
    optional: OptionGroups = required | {"key": _optional_key, "catalog": _optional_catalog}
    return {
        name: (optional if parameters[name].default is None else required)[name]
        for name in required
        if name in parameters
    }


def _keys(key: _KeyFiles = None, key_command: _KeyCommands = None) -> list[KeySource]:
    if found := _key_sources(key, key_command):
        return found
    raise CoreMarkError(f"Missing option '--key'. Give it or --key-command, or set {KEY_VARIABLE}.")


def _key(key: _KeyFiles = None, key_command: _KeyCommands = None) -> KeySource:
    return _chosen(_keys(key, key_command), key, key_command)


def _optional_key(key: _KeyFiles = None, key_command: _KeyCommands = None) -> KeySource | None:
    found = _key_sources(key, key_command)
    return _chosen(found, key, key_command) if found else None


def _catalogs(catalog: _Catalogs = None) -> list[str]:
    return catalog or _from_environment(CATALOG_VARIABLE)


def _optional_catalog(catalog: _Catalogs = None) -> str | None:
    found = _catalogs(catalog)
    return found[-1] if found else None


def _catalog(catalog: _Catalogs = None) -> str:
    if (found := _optional_catalog(catalog)) is None:
        raise CoreMarkError(f"Missing option '--catalog'. Give it, or set {CATALOG_VARIABLE}.")
    return found


def _key_sources(files: list[str] | None, commands: list[str] | None) -> list[KeySource]:
    if not files and not commands:
        files, commands = _from_environment(KEY_VARIABLE), _from_environment(KEY_COMMAND_VARIABLE)
        if files and commands:
            raise CoreMarkError(f"Both {KEY_VARIABLE} and {KEY_COMMAND_VARIABLE} are set. Unset one of them.")
    return [*(files or ()), *map(KeyCommand, commands or ())]


def _chosen(found: list[KeySource], files: list[str] | None, commands: list[str] | None) -> KeySource:
    """Return the one key of a command that takes one. As with any option, a repeat overrides."""
    if files and commands:
        raise CoreMarkError("This command takes one key. Give either --key or --key-command.")
    return found[-1]


def _from_environment(variable: str) -> list[str]:
    return [os.environ[variable]] if os.environ.get(variable) else []
