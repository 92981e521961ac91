"""Turn the arguments that several jobs share into what the pipelines take."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from coremark_core.keys import Key
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.keyfile import fetch_key, read_key
from coremark_pipelines.options import KeyCommand
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client

Place = str | os.PathLike[str]  # a path or an fsspec URL
KeyPlace = Place | KeyCommand


def key_from(key: KeyPlace) -> Key:
    """Return the key that is in a file, or that a command prints."""
    return fetch_key(key) if isinstance(key, KeyCommand) else read_key(Location.parse(key))


def runner_for(client: Client | None, execution: Execution | None, progress: Progress | None) -> Runner:
    """Return a job's runner, to be entered with `with`."""
    execution = execution or Execution()
    return Runner(execution if client is None else replace(execution, client=client), progress)


def names_from(recipients: str | Iterable[str]) -> list[str]:
    """Return recipients' names. A lone string is one name, not a name for each letter."""
    return [recipients] if isinstance(recipients, str) else list(recipients)


def listing_from(file: Place | None) -> bytes | None:
    """Return the bytes of a list of recipients, if one was given."""
    if file is None:
        return None
    location = Location.parse(file)
    try:
        return location.read()
    except FileNotFoundError:
        raise CoreMarkError(f"The list of recipients {location} does not exist.") from None
