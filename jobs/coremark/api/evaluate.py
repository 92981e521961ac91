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
    colluders: int = Plan.colluders,
    mark_id: bool = Plan.mark_id,
    rasterize: bool = False,
) -> EvaluationSummary:
    """Estimate how an archive's pages would look and be traced once marked.

    A sample of pages is marked at each strength, sent through each simulated channel, and given to both
    readers. This needs no key, and writes no copy.

    Args:
        source: A file or a folder of documents, as a path or an fsspec URL.
        output: The folder that gets the table `captures` and side-by-side pictures, in place of any
            earlier ones. It is `coremark-evaluation` by default, or a temporary folder if that would be
            inside the source.
        pages: The number of pages in the sample.
        strengths: The strengths to try, each a factor from 0.25 to 3.
        channels: The names of the simulated channels to try.
        seed: Another whole number draws another sample and other simulated devices.
        password: The password of protected PDFs.
        limits: The largest input that is accepted.
        client: A Dask client to run on.
        execution: Where to run without a client. The default is a local cluster.
        progress: Is told how far the job has come.
        colluders: As for `embed`. Above 1, the summary also says on how many pages one of that many
            colluders would be named.
        mark_id: As for `embed`. If false, strokes only shift and the type keeps its weight.
        rasterize: As for `embed`. If true, born-digital PDFs are marked as pictures of their text.

    Returns:
        The counts of pages traced, and how much the mark shows.

    Raises:
        CoreMarkError: The job could not run.

    Example:
        >>> import coremark
        >>> from coremark_core.simulation import typeset
        >>> from PIL import Image
        >>> Image.fromarray(typeset(inches=(3, 2))).save("note.png")
        >>> summary = coremark.evaluate("note.png", pages=1, strengths=[1], channels="jpeg", mark_id=False)
        >>> summary.unevenness[1] < 0.01
        True
    """
    place = Location.parse(source)
    folder = Location.parse(DEFAULT_FOLDER if output is None else output)
    if output is None and place.holds(folder):
        folder = Location.parse(tempfile.mkdtemp(prefix=f"{DEFAULT_FOLDER}-"))
    names = dict.fromkeys(name.replace("-", "_") for name in names_from(channels))
    plan = Plan(pages, tuple(sorted(set(map(float, strengths)))), tuple(names), seed, colluders, mark_id)
    opening = OpenOptions(limits or Limits(), password, rasterize)
    return run_evaluate(place, folder, plan, opening, runner_for(client, execution, progress))
