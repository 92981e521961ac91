"""The `evaluate` job."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from typing import TYPE_CHECKING

from coremark.api.arguments import Place, names_from, runner_for
from coremark_pipelines.evaluation.job import run_evaluate
from coremark_pipelines.evaluation.options import DEFAULT_FOLDER, Plan
from coremark_pipelines.evaluation.summary import EvaluationSummary
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client


def evaluate(
    source: Place,
    *,
    output: Place | None = None,
    pages: int = Plan.pages,
    strengths: Iterable[float] = Plan.strengths,
    channels: str | Iterable[str] = Plan.channels,
    seed: int = Plan.seed,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
) -> EvaluationSummary:
    """Estimate how an archive's pages would fare once marked. It needs no key, and writes no copy.

    A sample of `pages` is marked at each strength, sent through each simulated channel, and given to both
    readers. `output` gets the table `captures` and side-by-side pictures, in place of any earlier ones.
    It is `coremark-evaluation` by default, or a temporary folder if that would be inside the source.
    """
    place = Location.parse(source)
    folder = Location.parse(DEFAULT_FOLDER if output is None else output)
    if output is None and place.holds(folder):
        folder = Location.parse(tempfile.mkdtemp(prefix=f"{DEFAULT_FOLDER}-"))
    names = dict.fromkeys(name.replace("-", "_") for name in names_from(channels))
    plan = Plan(pages, tuple(sorted(set(map(float, strengths)))), tuple(names), seed)
    opening = OpenOptions(limits or Limits(), password)
    return run_evaluate(place, folder, plan, opening, runner_for(client, execution, progress))
