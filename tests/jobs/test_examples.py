"""The examples of the guide and the threat model, typed into a shell as they stand."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from archives import LETTER, PATIENCE_SECONDS, page, plain_environment, read_table, tiff

DOCS = Path(__file__).parents[2] / "docs"
SHELLS = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}


def follow(doc, home, archive, leaked, suspects):
    """Run a page's examples in order, and leak one copy as soon as it exists. Return the last output."""
    (home / archive).mkdir()
    (home / archive / "letter.tif").write_bytes(tiff(page(0, LETTER)))
    environment = plain_environment()
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", (DOCS / doc).read_text(), re.DOTALL):
        done = subprocess.run(
            [*SHELLS[language], code],
            cwd=home,
            env=environment,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        assert done.returncode == 0, code + done.stdout + done.stderr
        if (home / leaked).exists() and not (home / suspects).exists():
            shutil.copytree(home / leaked, home / suspects)
    return done.stdout


def test_the_guide(tmp_path):
    printed = follow("guide.md", tmp_path, "archive", "copies/Sales team", "suspects")
    assert printed.startswith("letter.tif Sales team letter.tif -")
    assert [row["recipient"] for row in read_table(tmp_path / "blind-results" / "findings")] == ["Sales team"]
    assert "Sales team" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_recipe_for_real_devices(tmp_path):
    follow("threat-model.md", tmp_path, "trial", "trial-copies/B", "trial-leaks")
    (traced,), (blind,) = (
        read_table(tmp_path / name / "findings") for name in ("trial-results", "trial-blind")
    )
    assert traced["recipient"] == "B"
    assert blind["mark_id"] == traced["mark_id"]
