"""The `embed` job."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from coremark.api.arguments import Place, key_from, listing_from, names_from, runner_for
from coremark_pipelines.marking.jobs import Roster, run_embed
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import Policy
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client


def embed(
    source: Place,
    output: Place,
    *,
    key: Place,
    catalog: Place,
    recipients: str | Iterable[str] = (),
    recipients_file: Place | None = None,
    recipients_encoding: str | None = None,
    strength: float = 1.0,
    verify: bool = False,
    strict: bool = False,
    allow_marked: bool = False,
    colluders: int = 1,
    mark_id: bool = True,
    rasterize: bool = False,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
) -> MarkingSummary:
    """Write `output/<recipient>/<path within source>` for each document and recipient that lacks one.

    Every place is a path or an fsspec URL, and `key` is the key's file. `strength` runs from 0.25 to 3.
    `verify` reads each copy back, `strict` withholds a document with no marked page, and `allow_marked`
    accepts a source that is itself a copy. The job runs on `client`, or where `execution` says, or on a
    local cluster.

    A file that fails is in the summary and in `catalog/copies`. CoreMarkError means the job could not run.
    """
    return run_embed(
        Location.parse(source),
        Location.parse(output),
        Location.parse(catalog),
        key_from(key),
        Roster(names_from(recipients), listing_from(recipients_file), recipients_encoding),
        Policy(float(strength), verify, strict, allow_marked, colluders, mark_id),
        OpenOptions(limits or Limits(), password, rasterize),
        runner_for(client, execution, progress),
    )
