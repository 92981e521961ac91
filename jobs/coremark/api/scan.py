"""The `scan` job."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from coremark.api.arguments import Place, key_from, listing_from, runner_for
from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.recipients import RecipientError, read_recipients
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
    sources: Sequence[str] = (),
) -> ScanSummary:
    """Find out whose copies the files in `suspects` came from, and write the findings to `results`.

    With a `catalog`, each page is looked up in it and its fingerprint is tested. Without one, the blind
    reader looks for mark ids, which `recipients_file` turns into names. `blind` has it try the pages
    that the catalog lacks, which takes several times as long as dismissing them. `max_p` is the accepted
    chance, for each file, of naming someone whose copy it is not.

    A second call does only what is missing. Raises CoreMarkError if the job cannot run, as with a key
    that is not the catalog's. A file that cannot be read gets an `error` row instead.
    """
    secret = key_from(key)
    opened = None if catalog is None else Catalog.open(Location.parse(catalog), secret.key_id)
    request = ScanRequest(
        Location.parse(suspects),
        Location.parse(results),
        secret,
        opened,
        _recipients(secret, opened, listing_from(recipients_file), recipients_encoding),
        max_p,
        blind,
        OpenOptions(limits or Limits(), password),
        (sources,) if isinstance(sources, str) else tuple(sources),
    )
    with runner_for(client, execution, progress) as runner:
        return run_scan(request, runner)


def _recipients(
    key: Key, catalog: Catalog | None, listing: bytes | None, encoding: str | None
) -> list[Recipient]:
    rows = catalog.recipients.read(["recipient", "mark_id"]).to_pylist() if catalog else []
    known = [Recipient(row["recipient"], row["mark_id"]) for row in rows]
    # A mark id is read only on a page that the catalog lacks. It may be of another catalog under this key,
    # where a number of the user's own can be someone else's.
    derived = [each for each in known if each.mark_id == key.mark_id(each.name)]
    if listing is None:
        return derived
    try:
        return derived + read_recipients(key, listing=listing, encoding=encoding, known=known)
    except RecipientError as error:
        raise CoreMarkError(str(error)) from None
