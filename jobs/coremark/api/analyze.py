"""The `analyze` job."""

from __future__ import annotations

from typing import TYPE_CHECKING

from coremark.api.arguments import Place, runner_for
from coremark_pipelines.marking.jobs import run_analyze
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client


def analyze(
    source: Place,
    *,
    catalog: Place,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
) -> MarkingSummary:
    """Catalog every page of a file or folder, to see what can be marked. It needs no key.

    The arguments are those of `embed`.
    """
    opening = OpenOptions(limits or Limits(), password)
    runner = runner_for(client, execution, progress)
    return run_analyze(Location.parse(source), Location.parse(catalog), opening, runner)
