"""The `scan` job."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from os import PathLike
from typing import TYPE_CHECKING

from coremark.api.arguments import KeyPlace, Place, key_from, listing_from, names_from, runner_for
from coremark_core.keys import Key
from coremark_pipelines.catalog import CatalogSnapshot, refuse_if_old
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import MAX_P, KeyCommand, Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.recipients import ListOptions, Register, read_entries
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.scan.scanning import ScanKey, ScanRequest, run_scan
from coremark_pipelines.scan.tally import ScanSummary
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client


def scan(
    suspects: Place,
    *,
    key: KeyPlace | Sequence[KeyPlace],
    results: Place,
    catalog: Place | Sequence[Place] | None = None,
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
        key: The key file that `keygen` wrote, or a `KeyCommand`. After a change of key, give a list of all.
            The results are sealed with the first.
        results: The folder that the findings and their evidence are written to. It is made if need be.
        catalog: The catalog that `embed` wrote. With it, each page is looked up and its fingerprint is
            tested. Without it, only mark ids are looked for, which takes a better picture. With
            several keys, give a list that has the catalog of each, in any order.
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
    secrets = [key_from(each) for each in ([key] if isinstance(key, str | PathLike | KeyCommand) else key)]
    folders = [
        Location.parse(each) for each in ([catalog] if isinstance(catalog, str | PathLike) else catalog or ())
    ]
    list_options = ListOptions(recipients_encoding, recipients_columns, recipients_sheet)
    entries = read_entries((), listing_from(recipients_file), list_options).entries
    keys = []
    for secret, opened in _paired(secrets, folders):
        holders = Register.read(opened, secret).mark_id_holders(entries)
        keys.append(ScanKey(secret, opened, {each.mark_id: each.name for each in holders}))
    place, opening = Location.parse(suspects), OpenOptions(limits or Limits(), password)
    named = names_from(sources)
    options = {
        "suspects": str(place),
        "max_p": max_p,
        "blind": blind,
        "sources": named,
        "recipients_file": recipients_file and str(Location.parse(recipients_file)),
        "recipients_encoding": recipients_encoding,
        "recipients_columns": recipients_columns,
        "recipients_sheet": recipients_sheet,
        "limits": asdict(opening.limits),
        "password": password is not None,
    }
    request = ScanRequest(place, Location.parse(results), keys, max_p, blind, opening, named, options)
    with runner_for(client, execution, progress) as runner:
        return run_scan(request, runner)


def _paired(keys: Sequence[Key], folders: Sequence[Location]) -> list[tuple[Key, CatalogSnapshot | None]]:
    """Open each catalog with its own key, in the order of the keys."""
    by_id = {key.key_id: key for key in keys}
    if not by_id:
        raise CoreMarkError("There is no key. Give the one that the copies were made with.")
    if not folders:
        return [(key, None) for key in by_id.values()]
    opened: dict[str, list[CatalogSnapshot]] = {key_id: [] for key_id in by_id}
    for folder in dict.fromkeys(folders):
        # A catalog whose key is not among them is opened with the first, which it refuses by name.
        key = by_id.get(CatalogSnapshot.open(folder).key_id or "", keys[0]) if len(by_id) > 1 else keys[0]
        opened[key.key_id].append(catalog := CatalogSnapshot.open(folder, key))
        refuse_if_old(catalog)
    if lone := [key_id for key_id, catalogs in opened.items() if not catalogs]:
        raise CoreMarkError(f"None of the catalogs is that of the key {lone[0]}. Give its --catalog too.")
    return [(by_id[key_id], catalog) for key_id, catalogs in opened.items() for catalog in catalogs]
