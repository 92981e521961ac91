"""Put measured tables into a page of the docs, between its `<!-- name -->` and `<!-- end -->` lines."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Return a table whose first `labels` columns are text and whose others are figures."""
    rule = ["---"] * labels + ["--:"] * (len(header) - labels)
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, rule, *rows))


def fill_in(page: Path, blocks: Mapping[str, str]) -> None:
    """Replace the named blocks, and leave the prose round them as it is. A new block goes at the end."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    for name, block in blocks.items():
        new = f"<!-- {name} -->\n{block}\n<!-- end -->"
        old = re.search(f"<!-- {re.escape(name)} -->.*?<!-- end -->", text, re.DOTALL)
        text = text.replace(old[0], new) if old else f"{text}\n{new}\n"
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(text, encoding="utf-8")
