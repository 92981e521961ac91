"""The `history` job."""

from __future__ import annotations

from collections.abc import Iterable

from coremark.api.arguments import Place, names_from
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.location import Location
from coremark_pipelines.upkeep.history import History, read_history


def history(
    catalog: Place,
    *,
    recipients: str | Iterable[str] = (),
    sources: str | Iterable[str] = (),
    csv: Place | None = None,
) -> History:
    """List the copies that were ever written: who was given which version of which document, and when.

    This needs no key, and changes nothing. The catalog knows what was written, and not what was delivered.

    Args:
        catalog: The catalog's folder, as a path or an fsspec URL.
        recipients: Only the copies of these people, each by name.
        sources: Only the copies of these documents, each by its path inside the archive or by its whole
            path. A name that ends in a slash stands for every document in that folder.
        csv: A file to write the list to as well. Its name must end in `.csv`. An existing file is replaced.

    Returns:
        The copies, with those that have since been superseded or withdrawn.

    Raises:
        CoreMarkError: There is no catalog, or a name fits nothing in it.

    Example:
        >>> [(copy.recipient, copy.version, copy.state) for copy in coremark.history("catalog").copies]
        [('Ann', 1, 'current'), ('Bob', 1, 'current')]
    """
    target = None if csv is None else Location.parse(csv)
    if target and not target.name.lower().endswith(".csv"):  # a slip must not overwrite a key or a source
        raise CoreMarkError(f"Give the file {target} a name that ends in .csv.")
    found = read_history(
        CatalogSnapshot.open(Location.parse(catalog)), names_from(recipients), names_from(sources)
    )
    if target:
        target.write(found.to_csv())
    return found
