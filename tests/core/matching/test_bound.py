"""Chernoff's bound, against exact chances and against a million innocent codewords."""

import math
from functools import cache
from itertools import product

import numpy as np
import pytest
from catalogued import DPI, EVERYONE, KEY, MAX_P, archive

from coremark_core.cores.moves import apply_moves
from coremark_core.keys import bias_distribution, biases
from coremark_core.mark.marking import carrier_edits, edit_moves
from coremark_core.matching import PageMeasurement
from coremark_core.matching.bound import Pool, ScoreSums, looks_merged, score
from coremark_core.matching.scoring import carrier_values, page_fingerprints
from coremark_core.simulation import capture
from coremark_core.simulation.collusion import ATTACKS, kept_copies, merged_bits

CODEWORDS = np.array(list(product([False, True], repeat=12)))
PAGE = "aa" * 16


def small_case(levels, seed):
    """Return values and biases for twelve carriers, and the chance of each of their codewords."""
    rng = np.random.default_rng(seed)
    bias = rng.choice(bias_distribution(levels)[0], 12)
    # The last kind favours each carrier's rare form, which gives the score its heaviest tail.
    values = [rng.uniform(-1, 1, 12), rng.uniform(-1, 1, 12) ** 7, np.where(bias < 0.5, 1.0, -1.0)][seed % 3]
    return values, bias, np.where(CODEWORDS, bias, 1 - bias).prod(axis=1)


def exact_tails(total, chance):
    order = np.argsort(-total)
    at_least = np.searchsorted(-total[order], -total + 1e-9, side="right") - 1
    return np.cumsum(chance[order])[at_least]


@pytest.mark.parametrize("levels", [1, 2, 3, 10])
def test_no_codeword_of_a_small_case_is_likelier_than_its_bound(levels):
    for seed in range(9):
        values, bias, chance = small_case(levels, seed)
        sums = score(values, bias, CODEWORDS)
        assert (np.log(exact_tails(sums.total, chance)) <= sums.log_p + 1e-9).all()
        assert (chance @ sums.z, chance @ sums.z**2) == pytest.approx((0, 1), abs=1e-9)


def test_the_bound_for_fair_coins_would_not_hold_with_biases():
    values, bias, chance = small_case(3, 2)
    sums = score(values, bias, CODEWORDS)
    assert (exact_tails(sums.total, chance) > 100 * np.exp(-(sums.z**2) / 2))[sums.z > 0].any()


def test_with_fair_coins_it_is_tighter_and_34_clean_carriers_name_one_of_ten_thousand():
    def log_p(carriers):
        return score(np.ones(carriers), np.full(carriers, 0.5), np.ones((1, carriers), bool)).log_p[0]

    assert log_p(34) == pytest.approx(34 * math.log(0.5))
    assert log_p(34) < math.log(MAX_P / 10_000) < log_p(33)


@pytest.mark.parametrize("carriers", [60, 200_000])
def test_the_table_of_tilts_loses_little_against_the_least_exponent(carriers):
    rng = np.random.default_rng(0)
    values, bias = rng.uniform(-1, 1, carriers), biases(KEY, PAGE, 3, carriers)
    weights = values / np.sqrt(bias * (1 - bias))
    empty = score(values, bias, np.zeros((1, carriers), bool))
    total = 5 * math.sqrt(empty.variance[0])
    least = min(
        np.log(bias * np.exp(t * weights * (1 - bias)) + (1 - bias) * np.exp(-t * weights * bias)).sum()
        - t * total
        for t in np.linspace(0.5, 1.5, 31) * total / empty.variance[0]
    )
    sums = ScoreSums(np.array([total]), empty.variance, empty.cumulants)
    assert sums.log_p[0] == pytest.approx(least, rel=0.005)
    assert sums.threshold(sums.log_p[0]) == pytest.approx(5)


def test_pooled_pages_score_as_their_carriers_would_together():
    values, bias, _ = small_case(3, 0)
    pool = Pool()
    for part in (slice(5), slice(5, 12)):
        pool.add(range(len(CODEWORDS)), score(values[part], bias[part], CODEWORDS[:, part]))
    together, (_, pooled) = score(values, bias, CODEWORDS), pool.result()
    assert np.allclose(pooled.z, together.z) and np.allclose(pooled.log_p, together.log_p)


@pytest.mark.parametrize("colluders", [3, 4, 5, 6, 9])
def test_whatever_colluders_keep_their_scores_add_up_to_the_same(colluders):
    group = [each.resisting(colluders) for each in EVERYONE[:colluders]]
    bits, bias = page_fingerprints(KEY, PAGE, group, 40_000)
    rng = np.random.default_rng(0)
    sums = [score(2.0 * merged_bits(bits, attack, rng) - 1, bias, bits).total.sum() for attack in ATTACKS]
    assert np.ptp(sums) / 40_000 < 0.06
    assert min(sums) / 40_000 > 2 / math.pi  # what Tardos's own biases give


def test_one_noisy_copy_does_not_look_merged_and_colluders_do_even_unnamed():
    rng = np.random.default_rng(0)
    bits, bias = page_fingerprints(KEY, PAGE, EVERYONE, 1500)
    for noise in np.linspace(0, 4, 50):
        assert not looks_merged(score(np.tanh(2.0 * bits[0] - 1 + rng.normal(0, noise, 1500)), bias, bits))
    assert looks_merged(score(np.where(np.arange(1500) < 1200, bits[0], bits[1]) * 2.0 - 1, bias, bits))
    rarest = score(2.0 * merged_bits(bits[:5], "rarest", rng) - 1, bias, bits)
    assert looks_merged(rarest) and rarest.log_p.min() > math.log(MAX_P)


@cache
def measured(colluders, attack):
    """Return the values and biases of a screenshot of a page that `colluders` have merged."""
    page, group = archive().pages[0], [each.resisting(colluders) for each in EVERYONE[:colluders]]
    edits = [carrier_edits(KEY, page.id, page.analysis.slots, each) for each in group]
    bits, bias = page_fingerprints(KEY, page.id, group, len(edits[0]))
    kept = kept_copies(bits, attack, np.random.default_rng(0))
    merged = edits[0].join(*edits).take(kept * len(kept) + np.arange(len(kept)))
    shot = capture(apply_moves(page.grey, edit_moves(page.analysis, merged)), DPI, "screenshot_small")
    (match,) = (each for each in archive().matches(shot) if each.page_id == page.id)
    values = carrier_values([PageMeasurement.of(1, match)])
    return values, bias[: len(values)]


def test_a_million_innocent_codewords_keep_within_the_bound_on_measured_captures():
    rng, log_p = np.random.default_rng(0), []
    for case in ((1, "any"), (5, "rarest"), (5, "commonest"), (9, "any")):
        values, bias = measured(*case)
        assert np.count_nonzero(values) > 500
        # Fragments have the most lopsided scores, so they get most of the codewords.
        for carriers, codewords in ((25, 160_000), (100, 80_000), (len(values), 10_000)):
            draws = rng.integers(1 << 16, size=(codewords, carriers), dtype=np.uint16)
            bits = draws < (bias[:carriers] * (1 << 16)).astype(np.uint16)
            log_p.append(score(values[:carriers], bias[:carriers], bits).log_p)
    log_p = np.concatenate(log_p)
    assert len(log_p) == 1_000_000
    for level in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        assert level / 50 < np.mean(log_p <= math.log(level)) + 1e-6 <= level
