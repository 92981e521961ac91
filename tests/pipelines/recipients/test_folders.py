"""Names become safe, distinct folders."""

from __future__ import annotations

import random
import re
from pathlib import PureWindowsPath

import pytest

from coremark_pipelines.recipients.folder_names import folded, folder_names

AWKWARD = [
    "../x",
    "a/b",
    "a\\b",
    "a_b",
    "CON",
    "nul.txt",
    "..",
    ".hidden",
    "-rf",
    "end.",
    "C:",
    "COM1.pdf",
    "aux .txt",
    "ANNLEE~1",
    "x" * 99 + " y",
    "Ann",
    "ann",
    "名" * 200,
]


def test_a_plain_name_is_its_own_folder():
    names = ["Ann Lee", "王芳", "ann@example.org"]
    assert folder_names(names) == {name: name for name in names}


@pytest.mark.parametrize("seed", range(20))
def test_folders_are_safe_and_distinct_in_any_order(seed):
    draw = random.Random(seed)
    more = ["".join(draw.choices("aAßsS./\\ ~_-:*\0é名", k=draw.randint(1, 3))) for _ in range(50)]
    names = list(dict.fromkeys(AWKWARD + more))
    folders = folder_names(names)
    assert len({folder.casefold() for folder in folders.values()}) == len(names)
    assert folders == folder_names(reversed(names))
    for folder in folders.values():
        assert PureWindowsPath(folder).parts == (folder,)
        assert not PureWindowsPath(folder).is_reserved() and folder != "ANNLEE~1"
        assert not re.search(r'^[.\- ]|[. ]$|[<>:"|?*\0]|^(con|nul)(\.|$)', folder, re.IGNORECASE)
        assert len(folder.encode()) < 128


def test_an_issued_folder_never_changes_hands():
    assert folder_names(["ann"], {folded("Ann")})["ann"].startswith("ann~")
