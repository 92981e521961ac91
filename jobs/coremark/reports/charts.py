"""The geometry of the reports' charts. The templates draw them, as SVG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Ints

TICKS = 8  # about this many along an axis
DOTS = 30  # up to this many recipients are drawn one by one, and more as a histogram
BARS = 40  # about this many in a histogram
SHOWN_SHARE = 0.995  # of a distribution; the last bar takes the tail, which would squash the rest


@dataclass(frozen=True)
class Axis:
    """A range of values. Positions along it, and all else in a chart, run from 0 to 100."""

    low: float
    high: float

    def at(self, value: float) -> float:
        return round(100 * (float(value) - self.low) / (self.high - self.low), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Round values, each with its position."""
        step = _round_up(max((self.high - self.low) / TICKS, 1))
        values = np.arange(math.ceil(self.low / step), math.floor(self.high / step + 1e-9) + 1) * step
        return [(self.at(value), f"{value:g}".replace("-", "−")) for value in values]


@dataclass(frozen=True)
class Bar:
    """A histogram's bar, and the part of it that is highlighted."""

    left: float
    width: float
    height: float
    part: float = 0.0


@dataclass(frozen=True)
class ScoreChart:
    """One recipient's score among those of everyone who was given the page."""

    axis: Axis
    threshold: float
    own: float | None
    others: int
    best_other: float | None  # of those who were not named
    named: list[float]  # the others who pass the threshold
    dots: list[float]
    bars: list[Bar]


@dataclass(frozen=True)
class Distribution:
    """A histogram of all characters, with those that carry the mark highlighted."""

    axis: Axis
    bars: list[Bar]
    median: int
    tallest: int  # the count of the tallest bar


def score_chart(scores: Sequence[float], own: float | None, threshold: float) -> ScoreChart:
    """Chart the scores of all recipients. `own` is one of them, if somebody is named."""
    every = np.asarray(scores, float)
    others = every if own is None else np.delete(every, np.abs(every - own).argmin())
    axis = Axis(min(-4.0, every.min() - 1), 1.08 * max(threshold, every.max()) + 1)
    named, rest = others[others >= threshold], others[others < threshold]
    bars = []
    if len(rest) > DOTS:
        edges = np.linspace(axis.low, axis.high, 4 * BARS + 1)
        counts = np.histogram(rest, edges)[0]
        bars = _bars(axis, edges, counts, np.zeros_like(counts))
    best = float(rest.max()) if len(rest) else None
    return ScoreChart(
        axis, threshold, own, len(others), best, named.tolist(), [] if bars else rest.tolist(), bars
    )


def distribution(counts: Ints, highlighted: Ints) -> Distribution | None:
    """Chart the counts of the values 0, 1, 2, and so on."""
    if not counts.any():
        return None
    median, last = np.searchsorted(np.cumsum(counts), counts.sum() * np.array([0.5, SHOWN_SHARE]))
    merged = int(_round_up(max((last + 1) / BARS, 1)))
    starts = np.arange(0, last + 1, merged)
    edges = np.r_[starts, starts[-1] + merged] - 0.5
    axis = Axis(edges[0], edges[-1])
    heights = np.add.reduceat(counts, starts)
    bars = _bars(axis, edges, heights, np.add.reduceat(highlighted, starts))
    return Distribution(axis, bars, int(median), int(heights.max()))


def _bars(axis: Axis, edges: Floats, counts: Ints, parts: Ints) -> list[Bar]:
    scale, width = 100 / counts.max(), axis.at(edges[1]) - axis.at(edges[0])
    return [
        # A single case among thousands must still show.
        Bar(axis.at(edge), round(0.85 * width, 2), round(max(count * scale, 1), 2), round(part * scale, 2))
        for edge, count, part in zip(edges[:-1], counts.tolist(), parts.tolist(), strict=True)
        if count
    ]


def _round_up(value: float) -> float:
    """Return the next of 1, 2, 5, 10, 20, and so on."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= value)
