"""`coremark demo`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from coremark.cli.output import Outcome, counted, say
from coremark.cli.progress import showing_progress
from coremark.cli.scan import summary_lines
from coremark.cli.shared import job
from coremark_pipelines.errors import CoreMarkError, ExitCode
from coremark_pipelines.runner.execution import Execution


@job("coremark_pipelines.marking.task", "coremark_pipelines.scan.walking")
def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="[FOLDER]", help="The folder in which the demo writes its files.")
    ] = Path("coremark-demo"),
    *,
    execution: Execution,
) -> Outcome:
    """Mark a small archive, leak two pages, and trace them."""
    import coremark
    from coremark.demo import LEAKER, PHOTO, RECIPIENTS, SCREENSHOT, Demo
    from coremark_pipelines.conversion.libreoffice import find_program

    files = Demo.claim(folder)
    key, catalog, results = folder / "key", folder / "catalog", folder / "results"
    _say(f"1. Make a key and a small archive in {folder}.", "keygen key")
    if not key.exists():
        coremark.keygen(key)
    convert = find_program() is not None  # without LibreOffice, the archive has no Word file
    files.write_archive(with_word_file=convert)

    options = " ".join(f"--recipient {shlex.quote(name)}" for name in RECIPIENTS) + " --convert" * convert
    _say("2. Mark it for three recipients.", f"embed archive copies --key key --catalog catalog {options}")
    with showing_progress("Marking") as progress:
        marked = coremark.embed(
            folder / "archive",
            folder / "copies",
            key=key,
            catalog=catalog,
            recipients=RECIPIENTS,
            convert=convert,
            execution=execution,
            progress=progress,
        )
    if marked.failed:
        source, reason = next(iter(marked.failed.examples.items()))
        raise CoreMarkError(f"The demo cannot mark {source}: {reason}.")
    _say(
        f"   {counted(marked.copies_written + marked.copies_up_to_date, 'copy', 'copies')}, which look alike."
    )

    _say(f"3. Leak two pages of the copies for {LEAKER}: a simulated phone photo, and a cropped screenshot.")
    files.write_leaks()

    command = "scan suspects --key key --catalog catalog --results results"
    _say("4. Trace them, without saying which document or whose copy.", command)
    with showing_progress("Scanning") as progress:
        found = coremark.scan(
            folder / "suspects",
            key=key,
            catalog=catalog,
            results=results,
            execution=execution,
            progress=progress,
        )
    for line in summary_lines(found):
        _say(f"   {line}")

    _say(
        "5. Write the reports.", "report catalog --output catalog.html", "report results --output report.html"
    )
    coremark.report(catalog, folder / "catalog.html")
    coremark.report(results, folder / "report.html")
    leaks = {(each.path, each.recipient) for each in found.findings if each.path in {PHOTO, SCREENSHOT}}
    traced = leaks == {(PHOTO, LEAKER), (SCREENSHOT, LEAKER)}
    report = (folder / "report.html").resolve()
    verdict = (
        f"Both leaks name {LEAKER}." if traced else f"The two leaks should have named {LEAKER}, but did not."
    )
    return Outcome(
        {"leaks_traced": traced, "report": str(report), "embed": marked, "scan": found},
        ["", verdict, f"Open the report: {report}"],
        found.exit_code if traced else ExitCode.SOME_FAILED,
    )


def _say(words: str, *commands: str) -> None:
    """Print a step, and the commands that do the same from inside the folder."""
    say(words, *(f"   $ coremark {command}" for command in commands))
