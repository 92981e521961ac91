"""Open a report in headless Chromium, as a reader would, and run a script beside it."""

from __future__ import annotations

import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")


def chromium(page: Path, *flags: str) -> str:
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        CHROMIUM,
        *FLAGS,
        *as_root,
        f"--user-data-dir={page.parent / 'profile'}",
        *flags,
        page.as_uri(),
    ]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout


def evaluate(report: Path, body: str):
    """Return what a function body returns once the report has loaded. Its policy admits that script too."""
    script = f"onload = () => document.documentElement.replaceChildren(JSON.stringify((() => {{{body}}})()));"
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = report.read_text(encoding="utf-8").replace("script-src ", f"script-src 'sha256-{digest}' ", 1)
    probed = report.with_name("probed.html")
    probed.write_text(page.replace("</body>", f"<script>{script}</script></body>"), encoding="utf-8")
    answer = re.search(r'<html lang="en">(.*)</html>', chromium(probed, "--dump-dom"), re.DOTALL)
    return json.loads(html.unescape(answer[1]))
