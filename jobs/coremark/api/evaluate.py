"""The `evaluate` job."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from typing import TYPE_CHECKING

from coremark.api.arguments import Place, names_from, runner_for
from coremark_pipelines.evaluation.evaluating import run_evaluate
from coremark_pipelines.evaluation.sample_plan import DEFAULT_FOLDER, Plan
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
    colluders: int = Plan.colluders,
    mark_id: bool = Plan.mark_id,
    rasterize: bool = False,
    full_weight: bool = Plan.full_weight,
) -> EvaluationSummary:
    """Estimate how an archive's pages would look and be traced once marked.

    A sample of pages is marked at each strength and sent through each channel, which is a simulated way of
    leaking, such as a screenshot. Each result is then traced with the catalog, and with the key alone. The
    job makes a key of its own for this, and writes no copy.

    Args:
        source: A file or a folder of documents, as a path or an fsspec URL.
        output: The folder that gets the table `captures` and side-by-side pictures, in place of any
            earlier ones. It is `coremark-evaluation` by default, or a temporary folder if that would be
            inside the source.
        pages: The number of pages in the sample.
        strengths: The strengths to try, each a multiple of the usual strength, from 0.25 to 3.
        channels: The names of the channels to try. `docs/commands.md` lists them.
        seed: A whole number. Another number draws another sample, and other simulated devices.
        password: The password of protected PDFs.
        limits: The largest files and pages to open, in bytes, pages and pixels.
        client: Your own Dask client to run on. It is left open.
        execution: Where and how to run if there is no `client`. By default, a local cluster is started.
        progress: An object that is told how far the job has come.
        colluders: How many recipients may combine their copies, as for `embed`. Above 1, the summary also
            says on how many pages one of them would be named.
        mark_id: Whether to include the mark id, as for `embed`.
        rasterize: Whether to mark the text of born-digital PDFs as a picture, as for `embed`.
        full_weight: Whether to give the mark id its full weight, as for `embed`.

    Returns:
        The counts of pages traced, and how much the mark shows.

    Raises:
        CoreMarkError: The job could not run.

    Example:
        >>> summary = coremark.evaluate("archive", pages=1, strengths=[1], channels=["screenshot"])
        >>> summary.traced[1, "screenshot", "catalog"], summary.wrongly_named
        (1, 0)
    """
    place = Location.parse(source)
    folder = Location.parse(DEFAULT_FOLDER if output is None else output)
    if output is None and place.holds(folder):
        folder = Location.parse(tempfile.mkdtemp(prefix=f"{DEFAULT_FOLDER}-"))
    names = dict.fromkeys(name.replace("-", "_") for name in names_from(channels))
    plan = Plan(
        pages, tuple(sorted(set(map(float, strengths)))), tuple(names), seed, colluders, mark_id, full_weight
    )
    opening = OpenOptions(limits or Limits(), password, rasterize)
    return run_evaluate(place, folder, plan, opening, runner_for(client, execution, progress))
