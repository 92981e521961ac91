"""The `report` job."""

from __future__ import annotations

from coremark.api.arguments import Place
from coremark.reports.catalog import catalog_report
from coremark.reports.options import EXHIBITS, Selection
from coremark.reports.results import results_report
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.results import Results
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.manifest import read_manifest


def report(
    folder: Place,
    output: Place,
    *,
    recipient: str | None = None,
    path: str | None = None,
    exhibits: int = EXHIBITS,
) -> None:
    """Write a report on the results of a scan, or on a catalog, as one self-contained HTML file.

    This needs no key. The report shows pages and names people, so share it with care.

    Args:
        folder: The results folder of a scan, or a catalog, as a path or an fsspec URL.
        output: The file to write. Its name must end in `.html` or `.htm`. An existing file is replaced.
        recipient: A recipient's name. Only the findings that name this recipient are shown.
        path: A suspect's path, or a shell pattern such as "forum/*.png". Only the findings of the suspects
            that match are shown.
        exhibits: The greatest number of findings to show with their pictures and scores.

    Raises:
        CoreMarkError: The folder holds neither results nor a catalog, or `recipient` or `path` was given for
            a catalog.

    Example:
        >>> from pathlib import Path
        >>> coremark.report("results", "report.html", recipient="Ann")
        >>> "Ann" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    home, target = Location.parse(folder), Location.parse(output)
    if not target.name.lower().endswith((".html", ".htm")):  # a slip must not overwrite a key or a source
        raise CoreMarkError(f"A report is an HTML file: give the output {target} a name that ends in .html.")
    if exhibits < 0:
        raise CoreMarkError("The number of exhibits is 0 or more.")
    info = home.info()
    manifest = read_manifest(home) if info and info["type"] == "directory" else None
    if manifest is None:
        raise CoreMarkError(f"{home} is neither the results of `coremark scan` nor a catalog.")
    if manifest.get("kind") != "catalog":
        html = results_report(Results.open(home), Selection(recipient, path, exhibits))
    elif recipient is None and path is None:
        html = catalog_report(Catalog.open(home))
    else:
        raise CoreMarkError(f"--recipient and --path choose findings, but {home} is a catalog.")
    target.write(html.encode())
