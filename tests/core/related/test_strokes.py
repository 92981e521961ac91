"""When another page is cleared of bearing the strokes that prove a recipient."""

import numpy as np
import pytest

from coremark_core.related.strokes import Bearing, bearing, evidence_weights, has_second_fingerprint

CARRIERS = 1000
RNG = np.random.default_rng(0)
SIGNS, OTHER_SIGNS = RNG.choice([-1.0, 1.0], (2, CARRIERS))
NOISE, SUSPECT_NOISE = RNG.normal(size=(2, CARRIERS))


def judged(theirs, suspect=0.8 * SIGNS + 0.4 * SUSPECT_NOISE, legible=False):
    deviation = SIGNS[: len(suspect)] / 2
    return bearing(theirs, suspect, deviation, evidence_weights(suspect, deviation), legible)


@pytest.mark.parametrize("theirs", [0 * NOISE, 0.5 * NOISE, OTHER_SIGNS + 0.3 * NOISE])
def test_unmarked_text_and_someone_elses_copy_are_cleared(theirs):
    assert judged(theirs) is Bearing.CLEAR


def test_someone_elses_copy_is_cleared_at_any_strength():
    assert judged(2.5 * OTHER_SIGNS, 2.5 * SIGNS + 0.4 * SUSPECT_NOISE) is Bearing.CLEAR


@pytest.mark.parametrize("strength", [0.2, 1.0])
def test_the_same_fingerprint_is_found_even_if_it_is_faint(strength):
    assert judged(strength * SIGNS + 0.5 * NOISE) is Bearing.BEARS


def test_a_poor_picture_or_a_few_carriers_clear_nothing():
    assert judged(3 * NOISE) is Bearing.UNSURE
    assert judged(0.8 * NOISE[:12], SIGNS[:12]) is Bearing.UNSURE


def test_the_same_words_in_another_font_are_cleared_if_they_are_legible():
    assert judged(3 * NOISE, legible=True) is Bearing.CLEAR


def test_a_short_quotation_amid_unmarked_text_is_not_averaged_away():
    quoted = np.where(np.arange(CARRIERS) < 60, SIGNS, 0)
    assert judged(quoted + 0.9 * NOISE, quoted + 0.05 * SUSPECT_NOISE) is not Bearing.CLEAR


@pytest.mark.parametrize("carriers", [30, 100, 400])
def test_a_page_that_bears_the_strokes_is_never_cleared(carriers):
    rng, signs = np.random.default_rng(carriers), SIGNS[:carriers]
    for noise in rng.uniform(0.1, 1.6, 300):
        theirs, suspect = rng.normal(0.7 * signs, noise), rng.normal(0.8 * signs, 0.4)
        assert judged(theirs, suspect, legible=noise < 1) is not Bearing.CLEAR


@pytest.mark.parametrize(
    ("shift", "seen"),
    [
        (0.8 * (SIGNS + OTHER_SIGNS) + 0.4 * NOISE, True),
        (0.8 * SIGNS + 0.4 * NOISE, False),
        (0.8 * SIGNS + 3 * NOISE, False),  # noise that is cut off has two peaks too
        (0.4 * (SIGNS + OTHER_SIGNS) + 0.2 * NOISE, False),  # a blend of two copies
        (2 * SIGNS * (np.arange(CARRIERS) < 500) + 0.3 * NOISE, False),  # half of it is unmarked
    ],
)
def test_only_strokes_that_were_moved_twice_have_a_second_fingerprint(shift, seen):
    assert has_second_fingerprint(shift, SIGNS > 0) == seen
