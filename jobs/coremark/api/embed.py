"""The `embed` job."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from coremark.api.arguments import Place, key_from, listing_from, names_from, runner_for
from coremark_pipelines.marking.jobs import run_embed
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import Policy
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.recipients import ListOptions, read_entries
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
    recipients_columns: str | None = None,
    recipients_sheet: str | None = None,
    same_person: str | Iterable[str] = (),
) -> MarkingSummary:
    """Write `output/<recipient>/<path within source>` for each document and recipient that lacks one.

    Every place is a path or an fsspec URL. A second call does only what is missing.

    Args:
        source: A document, or a folder of documents.
        output: The folder that gets one folder of copies for each recipient.
        key: The key's file, from `keygen`.
        catalog: The folder that records the pages, and who was given them. It is made if need be.
        recipients: One name or several. `Ann Lee <ann@example.org>` tells a person from a namesake.
        recipients_file: A list of recipients: one name on each line, e-mail addresses, CSV, a workbook
            or vCards.
        recipients_encoding: That list's encoding, such as "cp1251", if the file leaves it unclear.
        strength: How far the strokes move, as a multiple of the usual step, from 0.25 to 3.
        verify: Whether to read the mark back from each copy.
        strict: Whether to withhold a document in which no page can be marked.
        allow_marked: Whether to accept a source that is itself someone's copy.
        colluders: How many recipients may compare their copies, from 1 to 100, with one of them still
            being named. Above 2, a lone leaker takes about half as many carriers again to prove.
        mark_id: If false, strokes only shift and the type keeps its weight. Such copies are traced only
            with the catalog.
        rasterize: Whether to mark the text of born-digital PDFs as a picture, and not as live text.
        password: The password of protected PDFs.
        limits: The largest files and pages to open, in bytes, pages and pixels.
        client: A Dask client to run on.
        execution: Where and how to run without a client. By default, a local cluster is started.
        progress: An object that is told who the recipients are, and then of each file that is done.
        recipients_columns: The list's columns that make up a name, by heading or by number from 1, as
            in "Given,Family" or "2,1".
        recipients_sheet: The sheet to read, if the list is a workbook with several.
        same_person: Listed people who are in the catalog although their details differ, each as "NAME"
            or as "LISTED NAME=CATALOG NAME". "*" accepts every match that rests on a name alone.

    Returns:
        What was done. A file that fails is in this summary and in `catalog/copies`.

    Raises:
        CoreMarkError: The job could not run, for example because the list is ambiguous.

    Example:
        >>> summary = embed("archive", "copies", key="owner.key", catalog="catalog", recipients="Ann")
        >>> summary.recipients
        ['Ann']
    """
    list_options = ListOptions(recipients_encoding, recipients_columns, recipients_sheet)
    return run_embed(
        Location.parse(source),
        Location.parse(output),
        Location.parse(catalog),
        key_from(key),
        read_entries(names_from(recipients), listing_from(recipients_file), list_options),
        names_from(same_person),
        Policy(float(strength), verify, strict, allow_marked, colluders, mark_id),
        OpenOptions(limits or Limits(), password, rasterize),
        runner_for(client, execution, progress),
    )
