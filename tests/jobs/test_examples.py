"""The examples of the guide and the threat model, typed into a shell as they stand."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pypdfium2
import pytest
from archives import LETTER, PATIENCE_SECONDS, page, plain_environment, read_table, tiff

from coremark_pipelines.conversion.libreoffice import find_program

DOCS = Path(__file__).parents[2] / "docs"
VARYING = re.compile(r"\b[0-9a-f]{16,}\b|\d{4}-\d\d-\d\d \d\d:\d\d|in [\d.]+ (s|min)\b.*|log10 p -[\d.]+")


def blocks(doc, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / doc).read_text(encoding="utf-8"), re.DOTALL)


def typed(code, home):
    """Run commands in a shell, and return what they printed."""
    environment = plain_environment()
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", code],
        cwd=home,
        env=environment,
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 0, code + done.stdout + done.stderr
    return done.stdout


def correct_the_pack(home):
    (home / "pack/newsletter.jpg").unlink()
    resolution = home / "pack/board/resolution.docx"
    with ZipFile(resolution) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    parts["word/document.xml"] = parts["word/document.xml"].replace(b" the ", b" our ", 3)
    with ZipFile(resolution, "w") as new:
        for name, content in parts.items():
            new.writestr(name, content)


def take_a_screenshot(home):
    (home / "suspects").mkdir()
    with pypdfium2.PdfDocument(home / "copies/Bob Stone/offer.pdf") as copy:
        screen = copy[0].render(scale=1.5).to_pil()
    screen.crop((0, 200, screen.width, 360)).save(home / "suspects/post.png")


@pytest.mark.skipif(find_program() is None, reason="the guide's Word file needs LibreOffice")
def test_the_guide_prints_what_it_shows(tmp_path):
    by_hand = {"--dry-run": correct_the_pack, "scan suspects --results results": take_a_screenshot}
    typed("".join(blocks("guide.md", "sh")), tmp_path)
    exports = ""
    for step in re.split(r"^\$ ", "".join(blocks("guide.md", "console")), flags=re.MULTILINE)[1:]:
        command, _, shown = step.replace("\\\n", "").partition("\n")
        for ending, prepare in by_hand.items():
            if command.endswith(ending):
                prepare(tmp_path)
        printed = typed(exports + command, tmp_path)
        assert VARYING.sub("", printed).strip() == VARYING.sub("", shown).strip(), command
        if command.startswith("export "):
            exports += f"{command}\n"
    assert "Bob Stone" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_recipe_for_real_devices(tmp_path):
    (tmp_path / "trial").mkdir()
    (tmp_path / "trial/letter.tif").write_bytes(tiff(page(0, LETTER)))
    copies, leaks = tmp_path / "trial-copies/B", tmp_path / "trial-leaks"
    for code in blocks("threat-model.md", "sh"):
        typed(code, tmp_path)
        if copies.exists() and not leaks.exists():
            shutil.copytree(copies, leaks)
    (traced,), (blind,) = (
        read_table(tmp_path / name / "findings") for name in ("trial-results", "trial-blind")
    )
    assert traced["recipient"] == "B"
    assert blind["mark_id"] == traced["mark_id"]
