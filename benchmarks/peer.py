"""CoreMark beside `blind-watermark`, on the same pages and simulated channels. Writes benchmarks/peer.md.

The peer is never a dependency. Install it apart, so that both use the same OpenCV:

    pip install --target .cache/peer --no-deps blind-watermark==0.4.4 PyWavelets
    PYTHONPATH=.cache/peer python -m benchmarks.peer
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import mean, median
from typing import Protocol

import cv2
import numpy as np
from skimage.exposure import match_histograms

from benchmarks.paper import pages
from benchmarks.paper.channels import Attack, Capture, Leak, registered
from benchmarks.paper.wording import paragraphs
from benchmarks.report import fill_in, markdown
from coremark_core.arrays import Grey, Mask
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import MARK_ID_BITS, Key
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.mark.weight import least_weight, with_weight
from coremark_core.matching import describe_page
from coremark_core.simulation import typeset
from coremark_pipelines.evaluation.readers import Readers

DPI = 300
A5_INCHES = (5.83, 8.27)
# The peer's mark clips on pure white, so half the pages have the grey paper of a scan.
PAGES = (("Calibri", 255), ("Times", 232), ("SimSun", 255), ("YaHei", 232))
ATTACKS = {
    "none": Attack("none"),
    "JPEG 90": Attack("jpeg", 90),
    "JPEG 50": Attack("jpeg", 50),
    "JPEG 20": Attack("jpeg", 20),
    "half size": Attack("scale", 0.5),
    "binarised": Attack("none", binarised=True),
    "screenshot": Attack("screenshot"),
    "print-scan": Attack("print-scan"),
    "print-camera": Attack("print-camera"),
}
PRINTED = ("print-scan", "print-camera")
THROUGH_DEVICES = ("screenshot", *PRINTED)

Figures = dict[tuple[str, str], list[float]]


class Peer(Protocol):
    def embed(self, colour: Grey, bits: Mask) -> Grey: ...

    def extract(self, colour: Grey, count: int) -> Mask: ...


class BlindWatermark:
    """The peer with its own defaults, in its mode for bits."""

    def __init__(self) -> None:
        try:
            import blind_watermark
        except ImportError:
            raise SystemExit(__doc__) from None
        blind_watermark.bw_notes.close()
        self._new = blind_watermark.WaterMark

    def embed(self, colour: Grey, bits: Mask) -> Grey:
        marker = self._new()
        marker.read_img(img=colour)
        marker.read_wm(bits, mode="bit")
        return np.rint(marker.embed()).astype(np.uint8)

    def extract(self, colour: Grey, count: int) -> Mask:
        return np.asarray(self._new().extract(embed_img=colour, wm_shape=count, mode="bit"))


@contextmanager
def timing(seconds: list[float]) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds.append(time.process_time() - start)


def leaked(page: Grey, attack: Attack, seed: int) -> Capture:
    """Return the capture of one grey plane, and where the page's pixels lie in it."""
    if attack.name not in THROUGH_DEVICES:
        return Leak(page, seed).capture(attack)
    factor = pages.DPI // DPI
    seen = Leak(cv2.resize(page, None, fx=factor, fy=factor, interpolation=cv2.INTER_NEAREST), seed).capture(
        attack
    )
    return replace(seen, project=lambda points: seen.project((points + 0.5) * factor - 0.5))


def restored(copy: Grey, attack: Attack, seed: int) -> Iterator[Grey]:
    """Yield a capture of the peer's colour copy with its exact geometry undone, then its tones too."""
    if attack.name == "jpeg":
        encoded = cv2.imencode(".jpg", copy, [cv2.IMWRITE_JPEG_QUALITY, attack.setting])[1]
        yield cv2.imdecode(encoded, cv2.IMREAD_COLOR)
        return
    loses_colour = attack.name in PRINTED or attack.binarised
    planes = [cv2.cvtColor(copy, cv2.COLOR_BGR2GRAY)] if loses_colour else cv2.split(copy)
    seen = [registered(leaked(plane, attack, seed), plane.shape) for plane in planes]
    yield np.dstack(seen * (3 // len(seen)))
    if attack.name in THROUGH_DEVICES:
        toned = [match_histograms(*pair).astype(np.uint8) for pair in zip(seen, planes, strict=True)]
        yield np.dstack(toned * (3 // len(toned)))


def try_peer(peer: Peer, page: Grey, seed: int, attacks: dict[str, Attack], figures: Figures) -> None:
    bits = np.random.default_rng(seed).random(MARK_ID_BITS) < 0.5
    colour = cv2.cvtColor(page, cv2.COLOR_GRAY2BGR)
    with timing(figures["mark", "peer"]):
        copy = peer.embed(colour, bits)
    figures["psnr", "peer"].append(cv2.PSNR(colour, copy))
    for name, attack in attacks.items():
        right = []
        for seen in restored(copy, attack, seed):
            with timing(figures["read", "peer"]):
                right.append(np.mean(peer.extract(seen, len(bits)) == bits))
        figures[name, "peer"].append(max(right))


def try_coremark(page: Grey, seed: int, attacks: dict[str, Attack], figures: Figures) -> None:
    key = Key(bytes([seed]) * 32)
    with timing(figures["analyse", "coremark"]):
        analysis = analyze_page(page, bilevel=False)
        analysis = with_weight(analysis, least_weight(analysis))
        facts = {"page_id": analysis.page_id, "text_height": analysis.text_height}
        record = describe_page(page, analysis.carriers, **facts, bilevel=False, pixel_aspect=1.0)
    readers = Readers(key, analysis.page_id, record)
    with timing(figures["mark", "coremark"]):
        copy = apply_moves(page, mark_moves(analysis, key, readers.recipient))
    figures["psnr", "coremark"].append(cv2.PSNR(page, copy))
    for name, attack in attacks.items():
        seen = leaked(copy, attack, seed).grey
        for reader, read in (("blind", readers.blind), ("catalog", readers.with_catalog)):
            with timing(figures["read", reader]):
                attempt = read(seen)
            figures[name, reader].append(attempt.status == "traced" and not attempt.wrongly_named)


def tables(figures: Figures, attacks: dict[str, Attack]) -> dict[str, str]:
    def whole(values: list[float]) -> str:
        return f"{sum(value == 1 for value in values)} of {len(values)}"

    def middle(*keys: tuple[str, str], digits: int = 2) -> str:
        return f"{sum(median(figures[key]) for key in keys):.{digits}f}"

    header = [
        "Simulated channel",
        "Peer: bits right, %",
        "Peer: id read",
        "CoreMark: key alone",
        "With catalog",
    ]
    accuracy = [
        [name, f"{100 * mean(figures[name, 'peer']):.0f}"]
        + [whole(figures[name, reader]) for reader in ("peer", "blind", "catalog")]
        for name in attacks
    ]
    cost = [
        ["First copy, s", middle(("mark", "peer")), middle(("analyse", "coremark"), ("mark", "coremark"))],
        ["Each further copy, s", middle(("mark", "peer")), middle(("mark", "coremark"), digits=3)],
        ["Read with the key alone, s", middle(("read", "peer")), middle(("read", "blind"))],
        ["Read with the catalog, s", "", middle(("read", "catalog"))],
        ["PSNR, dB", middle(("psnr", "peer"), digits=1), middle(("psnr", "coremark"), digits=1)],
    ]
    return {"accuracy": markdown(header, accuracy), "cost": markdown(["Median", "Peer", "CoreMark"], cost)}


def compare(peer: Peer, sheets: list[Grey], attacks: dict[str, Attack]) -> dict[str, str]:
    """Return the tables of the docs."""
    try_coremark(sheets[0], 0, {"none": ATTACKS["none"]}, defaultdict(list))  # loads the compiled kernels
    figures: Figures = defaultdict(list)
    for seed, page in enumerate(sheets):
        try_coremark(page, seed, attacks, figures)
        try_peer(peer, page, seed, attacks, figures)
        print(f"{seed + 1} of {len(sheets)} pages")
    return tables(figures, attacks)


def sheet(font: str, paper: int, seed: int) -> Grey:
    text = paragraphs(pages.FACES[font].language, seed)
    page = typeset(
        inches=A5_INCHES, dpi=DPI, points=11, margin=0.6, leading=1.4, font=pages.load_font(font), text=text
    )
    return page if paper == 255 else cv2.convertScaleAbs(page, alpha=(paper - 30) / 255, beta=30)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--page", type=Path, default=Path(__file__).with_suffix(".md"), help="the page to write"
    )
    page = parser.parse_args().page
    cv2.setNumThreads(1)
    sheets = [sheet(font, paper, seed) for seed, (font, paper) in enumerate(PAGES)]
    blocks = compare(BlindWatermark(), sheets, ATTACKS)
    fill_in(page, blocks)
    print(*blocks.values(), sep="\n\n")


if __name__ == "__main__":
    main()
