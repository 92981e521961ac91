"""The `scan` job."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from coremark.api.arguments import Place, key_from, listing_from, names_from, runner_for
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.recipients import ListOptions, Register, read_entries
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.scan.job import ScanRequest, run_scan
from coremark_pipelines.scan.options import MAX_P
from coremark_pipelines.scan.summary import ScanSummary
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client


def scan(
    suspects: Place,
    *,
    key: Place,
    results: Place,
    catalog: Place | None = None,
    recipients_file: Place | None = None,
    recipients_encoding: str | None = None,
    max_p: float = MAX_P,
    blind: bool = False,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
    sources: str | Iterable[str] = (),
    recipients_columns: str | None = None,
    recipients_sheet: str | None = None,
) -> ScanSummary:
    """Find out whose copies the files in `suspects` came from, and write the findings to `results`.

    The scan also looks inside containers, such as ZIP archives, office files, mail and videos, as
    `docs/suspects.md` describes. Every file or folder is given as a path or an fsspec URL. A second call does
    only what is missing.

    Args:
        suspects: A file that may show a leaked page, or a folder of such files.
        key: The key file that `keygen` wrote.
        results: The folder that the findings and their evidence are written to. It is made if need be.
        catalog: The catalog that `embed` wrote. With it, each page is looked up and its fingerprint is
            tested. Without it, only mark ids are looked for, which takes a better picture.
        recipients_file: A list of recipients, which turns mark ids into names where there is no catalog.
        recipients_encoding: The text encoding of that list, such as "cp1251", if it cannot be detected.
        max_p: The accepted chance of naming an uninvolved recipient, for each file and for each member of a
            container. It is a probability above 0 and up to 0.01.
        blind: Whether to look for a mark id on the pages that the catalog lacks. That takes several times
            as long as dismissing them.
        password: The password of protected PDFs, and of ZIP and 7z archives.
        limits: The largest files, pages and containers to open, in bytes, pages, pixels and members.
        client: Your own Dask client to run on. It is left open.
        execution: Where and how to run if there is no `client`. By default, a local cluster is started.
        progress: An object that is told of each file that is done.
        sources: Documents or folders, each by its path inside the archive that was marked. If you give any,
            only their pages are searched, and with more effort. This needs a catalog.
        recipients_columns: The list's columns that make up a name, as in `embed`.
        recipients_sheet: The sheet to read, if the list is a workbook with several.

    Returns:
        What was found. A file that cannot be read is in this summary, and gets an `error` row.

    Raises:
        CoreMarkError: The job could not run, for example because the key is not the catalog's.

    Example:
        >>> summary = coremark.scan("copies/Ann", key="owner.key", catalog="catalog", results="results")
        >>> {finding.recipient for finding in summary.findings}
        {'Ann'}
    """
    secret = key_from(key)
    opened = None if catalog is None else Catalog.open(Location.parse(catalog), secret.key_id)
    list_options = ListOptions(recipients_encoding, recipients_columns, recipients_sheet)
    listed = read_entries((), listing_from(recipients_file), list_options)
    request = ScanRequest(
        Location.parse(suspects),
        Location.parse(results),
        secret,
        opened,
        Register.read(opened, secret).mark_id_holders(listed.entries),
        max_p,
        blind,
        OpenOptions(limits or Limits(), password),
        tuple(names_from(sources)),
    )
    with runner_for(client, execution, progress) as runner:
        return run_scan(request, runner)
