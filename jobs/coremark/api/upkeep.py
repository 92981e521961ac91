"""The `check`, `hold` and `forget` jobs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from coremark.api.arguments import KeyPlace, Place, key_from, names_from, runner_for
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.storage.location import Location
from coremark_pipelines.upkeep.check import run_check
from coremark_pipelines.upkeep.holds import HoldSummary, read_holds, run_hold, run_release
from coremark_pipelines.upkeep.problems import CheckSummary
from coremark_pipelines.upkeep.survey import ForgetSummary

if TYPE_CHECKING:
    from distributed import Client


def check(
    catalog: Place,
    *,
    key: KeyPlace | None = None,
    copies: Place | None = None,
    repair: bool = False,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
) -> CheckSummary:
    """Verify a catalog, and say what is wrong with it and how to mend that.

    Args:
        catalog: The catalog's folder, as a path or a URL.
        key: The key file that `keygen` wrote, or a `KeyCommand`. With it, the seal is checked too, which
            shows any change that was made without the key.
        copies: An output folder of `embed`. If it is given, every file in the recipients' folders is
            hashed and compared with the catalog.
        repair: Whether to rebuild what can be derived again. Otherwise nothing is changed.
        password: The password of protected PDFs, for a repair that has to read a source again.
        limits: The largest source that a repair may read, in bytes, pages and pixels.
        client: Your own Dask client to run on. It is left open.
        execution: Where and how to run if there is no `client`. By default, a local cluster is started.
        progress: An object that is told how far the job has come.

    Returns:
        A summary whose `problems` are empty if all is sound.

    Raises:
        CoreMarkError: The check cannot run, as when there is no catalog or another job is using it.

    Example:
        >>> [problem.kind for problem in coremark.check("catalog", copies="copies").problems]
        []
    """
    output = None if copies is None else Location.parse(copies)
    opening = OpenOptions(limits or Limits(), password)
    return run_check(
        Location.parse(catalog),
        None if key is None else key_from(key),
        output,
        repair,
        opening,
        runner_for(client, execution, progress),
    )


def hold(
    catalog: Place,
    matter: str | None = None,
    *,
    key: KeyPlace | None = None,
    sources: str | Iterable[str] = (),
    recipients: str | Iterable[str] = (),
    reason: str | None = None,
    release: bool = False,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
) -> HoldSummary:
    """Place or release a legal hold, under which `forget` refuses documents and recipients.

    Args:
        catalog: The catalog's folder, as a path or a URL.
        matter: The case that the hold is for, such as its reference number. Without it, nothing is changed.
        key: The key file that `keygen` wrote, or a `KeyCommand`. It is needed with a matter.
        sources: The documents to hold, named as for `forget`.
        recipients: The recipients to hold, by name.
        reason: Why, or on whose word, for the record.
        release: Whether to release all that is held for the matter.
        client: Your own Dask client to run on. It is left open.
        execution: Where and how to run if there is no `client`. By default, a local cluster is started.
        progress: An object that is told how far the job has come.

    Returns:
        Every hold that the catalog has recorded, with those that have been released.

    Raises:
        CoreMarkError: The job cannot run, or a name fits nothing in the catalog.

    Example:
        >>> placed = coremark.hold("catalog", "CASE-17", key="owner.key", recipients=["Ann"])
        >>> [(each.name, each.released) for each in placed.holds]
        [('Ann', None)]
        >>> coremark.hold("catalog", "CASE-17", key="owner.key", release=True).holds[0].released is None
        False
    """
    folder, documents, names = Location.parse(catalog), names_from(sources), names_from(recipients)
    secret, runner = None if key is None else key_from(key), runner_for(client, execution, progress)
    if matter is None and not (documents or names or release or reason):
        return read_holds(CatalogSnapshot.open(folder, secret))
    if matter is None or secret is None:
        raise CoreMarkError("To place or release a hold, name its matter and give --key.")
    if release and (documents or names):
        raise CoreMarkError("--release frees all that a matter holds, so leave out --source and --recipient.")
    if release:
        return run_release(folder, secret, matter, reason, runner)
    return run_hold(folder, secret, matter, documents, names, reason, runner)


def forget(
    catalog: Place,
    *,
    key: KeyPlace,
    sources: str | Iterable[str] = (),
    recipients: str | Iterable[str] = (),
    confirm: bool | Callable[[ForgetSummary], bool] = False,
    password: str | None = None,
    limits: Limits | None = None,
    client: Client | None = None,
    execution: Execution | None = None,
    progress: Progress | None = None,
) -> ForgetSummary:
    """Remove documents or recipients from a catalog for good. Without `confirm`, only say what would go.

    Args:
        catalog: The catalog's folder, as a path or a URL.
        key: The key file that `keygen` wrote, or a `KeyCommand`.
        sources: The documents to forget, each by its path inside the archive or by its whole path. A name
            that ends in a slash stands for every document in that folder.
        recipients: The recipients to forget, by name.
        confirm: True goes ahead, and False changes nothing. A function is given the summary of what would
            go, and returns whether to go ahead.
        password: The password of protected PDFs. Filled copies of one form share a stored picture, so when
            one of them is forgotten, another is read to make that picture again.
        limits: The largest such form that may be read, in bytes, pages and pixels.
        client: Your own Dask client to run on. It is left open.
        execution: Where and how to run if there is no `client`. By default, a local cluster is started.
        progress: An object that is told how far the job has come.

    Returns:
        A summary of what goes. Its `forgotten` tells whether it has gone.

    Raises:
        CoreMarkError: The job cannot run, a name fits nothing in the catalog, or a legal hold forbids it.

    Example:
        >>> summary = coremark.forget("catalog", key="owner.key", recipients=["Ann"], confirm=True)
        >>> summary.forgotten, summary.recipients
        (True, ('Ann',))
    """
    from coremark_pipelines.upkeep.forget import run_forget  # here, so that `check` starts without it

    runner = runner_for(client, execution, progress)
    opening = OpenOptions(limits or Limits(), password)
    agreed = confirm if callable(confirm) else bool(confirm)
    return run_forget(
        Location.parse(catalog),
        key_from(key),
        names_from(sources),
        names_from(recipients),
        agreed,
        opening,
        runner,
    )
