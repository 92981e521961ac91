"""The `analyze` job."""

from __future__ import annotations

from typing import TYPE_CHECKING

from coremark.api.arguments import KeyPlace, Place, key_from, runner_for
from coremark_pipelines.marking.embedding import run_analyze
from coremark_pipelines.marking.settings import Policy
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
    key: KeyPlace | None = None,
    convert: bool | None = None,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
) -> MarkingSummary:
    """Record every page of an archive in a catalog, to see which pages can be marked.

    This needs no key, and writes no copy. It is optional, because `embed` does the same work itself.

    Args:
        source: A document or a folder of documents, as a path or an fsspec URL.
        catalog: The folder that records the pages, as a path or an fsspec URL. It is made if need be.
        key: The key file that `keygen` wrote, or a `KeyCommand`. With it, what is added is sealed, and the
            catalog keeps the analysis, so that an `Issuer` is quick from the first request.
        convert: Whether to turn office files and mail into PDFs, as `embed` can.
        password: The password of protected PDFs.
        limits: The largest files and pages to open, in bytes, pages and pixels.
        client: Your own Dask client to run on. It is left open.
        execution: Where and how to run if there is no `client`. By default, a local cluster is started.
        progress: An object that is told how far the job has come.

    Returns:
        How many pages can be marked, and which files need attention. The table `pages` of the catalog has
        a row for each page.

    Raises:
        CoreMarkError: The job could not run, for example because the source does not exist.

    Example:
        >>> summary = coremark.analyze("archive", catalog="catalog")
        >>> summary.documents, summary.unmarked_pages
        (1, 0)
    """
    opening = OpenOptions(limits or Limits(), password)
    runner = runner_for(client, execution, progress)
    return run_analyze(
        Location.parse(source),
        Location.parse(catalog),
        Policy(convert=convert),
        opening,
        runner,
        None if key is None else key_from(key),
    )
