"""The `report` job."""

from __future__ import annotations

from dataclasses import dataclass

from coremark.api.arguments import KeyPlace, Place, key_from
from coremark.reports import EXHIBITS, Heading, Selection
from coremark.reports.catalog_report import catalog_report
from coremark.reports.findings_report import Findings, broken_seal_report, findings_report
from coremark_core.keys import Key
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError, ExitCode
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.results import Results, check_seal
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.manifest import read_manifest


@dataclass(frozen=True)
class ReportSummary:
    """What `report` wrote.

    Attributes:
        output: The HTML file, as it was given.
        seal: "intact", "unsealed" or "broken" for results, and None for a catalog.
        problems: What is wrong with the seal, or which suspects are missing from the bundle, and why.
        bundle: The ZIP file, if one was written.
        bundle_sha256: Its digest, to be sent to its receiver by another way.
    """

    output: str | None
    seal: str | None = None
    problems: tuple[str, ...] = ()
    bundle: str | None = None
    bundle_sha256: str | None = None

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.seal == "broken" or self.problems else ExitCode.FINISHED


def report(
    folder: Place,
    output: Place | None = None,
    *,
    recipient: str | None = None,
    path: str | None = None,
    exhibits: int = EXHIBITS,
    case: str | None = None,
    examiner: str | None = None,
    key: KeyPlace | None = None,
    bundle: Place | None = None,
    suspects: Place | None = None,
    password: str | None = None,
) -> ReportSummary:
    """Write a report on the results of a scan, or on a catalog, as one self-contained HTML file.

    This needs no key. The report shows pages and names people, so share it with care. If the seal of the
    results is broken, the report says only that and names nobody, and no bundle is written.

    Args:
        folder: The results folder of a scan, or a catalog, as a path or an fsspec URL.
        output: The file to write. Its name must end in `.html` or `.htm`. An existing file is replaced.
        recipient: A recipient's name. Only the findings that name this recipient are shown.
        path: A suspect's path, or a shell pattern such as "forum/*.png". Only the findings of the suspects
            that match are shown.
        exhibits: The greatest number of findings to show with their pictures and scores.
        case: A case reference, which is printed on every page.
        examiner: The name of whoever signs the report.
        key: The key file or a `KeyCommand`, if the report is to state that the seal is this key's.
        bundle: A ZIP file to write as well as `output`, or in its place. It holds the report, the suspects in
            which something was found, the rows, and a list of digests.
        suspects: The folder that holds the suspects now, if they have moved since the scan.
        password: The password of protected suspects, whose members go into the bundle.

    Returns:
        What was written, and the state of the seal.

    Raises:
        CoreMarkError: The folder holds neither results nor a catalog, or an argument does not fit it.

    Example:
        >>> from pathlib import Path
        >>> coremark.report("results", "report.html", recipient="Ann", case="HR 17").seal
        'intact'
        >>> "Ann" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    page, archive = _target(output, ".html", ".htm"), _target(bundle, ".zip")
    if not (page or archive):
        raise CoreMarkError("Say what to write, with --output FILE.html or --bundle FILE.zip.")
    if exhibits < 0:
        raise CoreMarkError("The number of exhibits is 0 or more.")
    home, heading = Location.parse(folder), Heading(case, examiner)
    selection, written = Selection(recipient, path, exhibits), None if output is None else str(output)
    secret = None if key is None else key_from(key)

    if _kind_of(home, secret) == "catalog":
        if selection.is_extract or archive or not page:
            raise CoreMarkError(
                f"--recipient, --path and --bundle are for findings, but {home} is a catalog."
            )
        page.write(catalog_report(CatalogSnapshot.open(home, secret), heading).encode())
        return ReportSummary(written)

    seal = check_seal(home, secret)
    if seal.state == "broken":
        if page:  # so that no earlier report lies there as if it were this one
            page.write(broken_seal_report(home, seal, heading).encode())
        return ReportSummary(written, seal.state, seal.problems)
    findings = Findings.read(Results.open(home, secret), selection)
    html = findings_report(findings, seal, heading)
    if page:
        page.write(html.encode())
    if not archive:
        return ReportSummary(written, seal.state)

    from coremark.reports.bundle import write_bundle  # here, since it imports every container format

    moved_to = None if suspects is None else Location.parse(suspects)
    bundled = write_bundle(archive, html, findings, moved_to, OpenOptions(password=password))
    return ReportSummary(written, seal.state, bundled.missing, str(bundle), bundled.sha256)


def _target(place: Place | None, *endings: str) -> Location | None:
    """Return a file to write. Its name must fit its kind, so that no slip overwrites a key or a source."""
    target = None if place is None else Location.parse(place)
    if target and not target.name.lower().endswith(endings):
        raise CoreMarkError(f"Give the file {target} a name that ends in {endings[0]}.")
    return target


def _kind_of(home: Location, key: Key | None) -> str | None:
    """Tell what a folder holds. Refuse another folder's key, under which a sound seal would look broken."""
    info = home.info()
    manifest = read_manifest(home) if info and info["type"] == "directory" else None
    if manifest is None:
        raise CoreMarkError(f"{home} is neither the results of `coremark scan` nor a catalog.")
    if key and manifest.get("key_id") not in {None, key.key_id}:
        raise CoreMarkError(
            f"Wrong key: {home} says that it was made with the key {manifest['key_id']}, and this one is "
            f"{key.key_id}. Give that key, or give none and unset COREMARK_KEY."
        )
    return manifest.get("kind")
