"""The figures and charts of the reports."""

import math

import numpy as np
import pytest

from coremark.reports.charts import distribution, score_chart
from coremark.reports.rendering import one_in, share, visible


@pytest.mark.parametrize(
    ("chance", "words"),
    [
        (1e-6, "a million"),
        (1.01e-6, "990,000"),
        (14e-6, "71,000"),
        (0.3, "3"),
        (2e-13, "5,000,000,000,000"),
        (3e-21, "10²⁰"),
        (1e-300, "10³⁰"),
    ],
)
def test_a_chance_is_never_worded_as_smaller_than_it_is(chance, words):
    assert one_in(math.log10(chance)) == words


def test_a_share_reads_all_or_none_only_when_it_is():
    parts = (0, 1, 500, 50_000, 99_999, 100_000)
    assert [share(part, 100_000) for part in parts] == ["0%", "under 0.1%", "0.5%", "50%", "99.9%", "100%"]


def test_only_characters_that_hide_or_reorder_text_are_spelled_out():
    assert visible("a\u202egnp.exe\n") == r"a\u202egnp.exe\n"
    assert visible("می\u200cخواهم 名 <b>") == "می\u200cخواهم 名 <b>"


def test_the_score_chart_keeps_colluders_apart_from_ten_thousand_others():
    innocent = np.random.default_rng(0).normal(size=10_000)
    chart = score_chart([30.0, 20.0, *innocent], own=20.0, threshold=7.0)
    assert (chart.others, chart.named, chart.best_other, chart.dots) == (10_001, [30.0], innocent.max(), [])
    assert chart.bars[0].left >= 0
    assert chart.bars[-1].left < chart.axis.at(7.0) < chart.axis.at(30.0) < 100


def test_an_outlier_does_not_squash_a_distribution():
    counts = np.bincount([10] * 600 + [12] * 400 + [4000])
    chart = distribution(counts, np.where(counts == 600, 300, 0))
    assert (chart.median, chart.axis.high) == (10, 12.5)
    assert [(bar.height, bar.part) for bar in chart.bars] == [(100, 50), (66.83, 0)]
