"""One marked archive, and one scan of many leaks of it, that the tests in this folder share."""

import shutil

import numpy as np
import pytest
from archives import read_table
from leaks import (
    AUDIT,
    DPI,
    LEGAL,
    MARKUP,
    RECIPIENTS,
    SALES,
    SLIDES,
    STRICT,
    Leaker,
    save,
    screenshot,
    slide,
    text_page,
)

from coremark_core.simulation import capture


@pytest.fixture(scope="session")
def owner(tmp_path_factory):
    owner = Leaker(tmp_path_factory.mktemp("owner"))
    archive = owner.source
    save(archive / "memo.png", text_page(1))
    save(archive / "minutes.tif", text_page(2), text_page(3))
    save(archive / "filed/00.png", text_page(4))
    for number in range(1, 20):
        shutil.copy(archive / "filed/00.png", archive / f"filed/{number:02}.png")
    save(archive / "letter-north.png", text_page(5, "To the northern office, about invoice 4417:"))
    save(archive / "letter-south.png", text_page(5, "To the southern branch, about contract 902:"))
    save(archive / "deck.tif", *(slide(100 + number) for number in range(SLIDES)))
    save(archive / "blank.png", np.full((300, 300), 255, np.uint8))
    (archive / "notes.txt").write_text("not a document")
    (archive / "broken.png").write_bytes(b"")
    owner.embed(*RECIPIENTS)
    return owner


@pytest.fixture(scope="session")
def scanned(owner):
    """The summary of a scan of `suspects` into `results`, both in the owner's folder."""
    folder, copy = owner.home / "suspects", owner.copy
    memo = screenshot(copy(LEGAL, "memo.png"))
    slides = [screenshot(copy(SALES, "deck.tif", page)) for page in range(1, SLIDES + 1)]
    save(folder / "photo.jpg", capture(copy(AUDIT, "memo.png"), DPI, "print_camera"))
    save(folder / "crop.png", memo[250:550, 100:800])
    save(folder / "dark <script>alert(2)<" / "script>.png", 255 - screenshot(copy(MARKUP, "minutes.tif", 2)))
    save(folder / "filed.png", screenshot(copy(SALES, "filed/07.png")))
    save(folder / "letter.png", screenshot(copy(AUDIT, "letter-south.png")))
    save(
        folder / "mixed.tif",
        screenshot(copy(AUDIT, "minutes.tif")),
        screenshot(copy(SALES, "minutes.tif", 2)),
    )
    save(folder / "deck.tif", *slides)
    save(folder / "one-slide.png", slides[0])
    save(folder / "one-slide-ten-times.tif", *[slides[0]] * 10)
    save(folder / "crop-ten-times.tif", *[memo[250:550, 100:800]] * 10)
    halves = copy(LEGAL, "minutes.tif")[600:], copy(LEGAL, "minutes.tif", 2)[:600]
    save(folder / "two-pages.png", screenshot(np.vstack(halves)))
    merged = (copy(AUDIT, "memo.png").astype(int) + copy(SALES, "memo.png")) // 2
    save(folder / "merged.png", screenshot(merged.astype(np.uint8)))
    save(folder / "unmarked.png", screenshot(text_page(1)))
    save(folder / "stranger.png", screenshot(text_page(99)))
    (folder / "notes.txt").write_text("not a document")
    (folder / "cut.png").write_bytes((folder / "crop.png").read_bytes()[:2000])
    return owner.scan(folder, owner.home / "results", max_p=STRICT)


@pytest.fixture(scope="session")
def findings(owner, scanned):
    """That scan's by path."""
    by_path = {}
    for row in read_table(owner.home / "results/findings"):
        by_path.setdefault(row["path"], []).append(row)
    return by_path
