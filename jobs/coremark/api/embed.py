"""The `embed` job."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from coremark.api.arguments import KeyPlace, Place, key_from, listing_from, names_from, runner_for
from coremark_pipelines.marking.embedding import EmbedRequest, preview_embed, run_embed
from coremark_pipelines.marking.settings import Policy
from coremark_pipelines.marking.summary import MarkingSummary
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
    key: KeyPlace,
    catalog: Place,
    recipients: str | Iterable[str] = (),
    recipients_file: Place | None = None,
    recipients_encoding: str | None = None,
    strength: float | None = None,
    verify: bool = False,
    strict: bool = False,
    allow_marked: bool = False,
    colluders: int | None = None,
    mark_id: bool | None = None,
    rasterize: bool | None = None,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
    recipients_columns: str | None = None,
    recipients_sheet: str | None = None,
    same_person: str | Iterable[str] = (),
    new_person: str | Iterable[str] = (),
    full_weight: bool | None = None,
    notice: str | None = None,
    convert: bool | None = None,
    prune: bool = False,
    dry_run: bool = False,
    deliver: Place | None = None,
) -> MarkingSummary:
    """Write a marked copy of each document for each recipient, as `output/<recipient>/<path within source>`.

    Every file or folder is given as a path or an fsspec URL. A second call does only what is missing.
    An option of marking that is None changes nothing for a page that has been issued before, and has its
    usual value for a new page: strength 1, one colluder, a mark id of the least weight, and live text.

    Args:
        source: A document, or a folder of documents.
        output: The folder that gets one folder of copies for each recipient.
        key: The key file that `keygen` wrote, or a `KeyCommand`.
        catalog: The folder that records the pages, and who was given them. It is made if need be.
        recipients: One name or several. Add an address, as in `Ann Lee <ann@example.org>`, so that two
            people of the same name are kept apart.
        recipients_file: A file that lists recipients. It may hold one name on each line or e-mail addresses,
            or be a CSV file, a workbook or vCards.
        recipients_encoding: The text encoding of that list, such as "cp1251", if it cannot be detected.
        strength: How far the mark moves the edges of strokes, as a multiple of the usual distance, from 0.25
            to 3. A stronger mark survives more, but shows more.
        verify: Whether to read the mark back from each copy, to check it.
        strict: Whether to write no copy of a document in which no page can be marked. Otherwise such a
            document is copied unmarked, and the summary lists it.
        allow_marked: Whether to accept a source that already bears a mark of this key.
        colluders: How many recipients may combine their copies to hide the mark, and still have one of
            them named. It is from 1 to 100, and 1 and 2 give the same mark. Above 2, it takes a larger part
            of a page to name someone who leaks alone.
        mark_id: Whether to include the mark id, which can be read with the key alone. Without it, the
            weight of the type stays even, but the copies can be traced only with the catalog.
        rasterize: Whether to mark the text of born-digital PDFs as a picture, and not as live text.
        password: The password of protected PDFs.
        limits: The largest files and pages to open, in bytes, pages and pixels.
        client: Your own Dask client to run on. It is left open.
        execution: Where and how to run if there is no `client`. By default, a local cluster is started.
        progress: An object that is told who the recipients are, and then of each file that is done.
        recipients_columns: The list's columns that make up a name, by heading or by number from 1, as
            in "Given,Family" or "2,1".
        recipients_sheet: The sheet to read, if the list is a workbook with several.
        same_person: Listed people who are in the catalog although their details differ, each as "NAME"
            or as "LISTED NAME=CATALOG NAME". "*" settles every doubt in this way.
        new_person: Listed people who are not the recipients in the catalog whom they resemble. "*" settles
            every doubt in this way.
        full_weight: Whether to give the mark id its full weight on every page. It then shows more, and the
            key alone reads it from worse captures. Otherwise each page gets the least weight that it needs.
        notice: A line to print in each page's margin, in which "{recipient}" stands for the name. It is never
            evidence. The empty text takes an earlier notice off.
        convert: Whether to turn office files and mail into PDFs with LibreOffice, and mark those. The copy of
            `a.docx` is `a.docx.pdf`.
        prune: Whether to remove the copies of withdrawn and superseded sources from `output`, for every
            recipient. They stay traceable. Otherwise the summary names them.
        dry_run: Whether only to say what would be done, and write nothing.
        deliver: A folder that gets a ZIP file of each recipient's copies, and their list `delivery.csv`.

    Returns:
        How many copies were written, and which files need attention. A file that fails raises no error. It
        is listed in this summary, and in the catalog's table `copies`.

    Raises:
        CoreMarkError: The job could not run, for example because the list is ambiguous.

    Example:
        >>> summary = coremark.embed(
        ...     "archive", "copies", key="owner.key", catalog="catalog", recipients=["Ann", "Bob"]
        ... )
        >>> summary.copies_written, summary.recipients
        (2, ['Ann', 'Bob'])
    """
    list_options = ListOptions(recipients_encoding, recipients_columns, recipients_sheet)
    request = EmbedRequest(
        source=Location.parse(source),
        output=Location.parse(output),
        catalog=Location.parse(catalog),
        key=key_from(key),
        listed=read_entries(names_from(recipients), listing_from(recipients_file), list_options),
        same_person=names_from(same_person),
        new_person=names_from(new_person),
        policy=Policy(
            strength=strength,
            colluders=colluders,
            mark_id=mark_id,
            full_weight=full_weight,
            rasterize=rasterize,
            notice=notice,
            convert=convert,
            verify=verify,
            strict=strict,
            allow_marked=allow_marked,
        ),
        opening=OpenOptions(limits or Limits(), password),
        prune=prune,
        delivery=None if deliver is None else Location.parse(deliver),
    )
    if dry_run:
        return preview_embed(request, progress or Progress())
    return run_embed(request, runner_for(client, execution, progress))
