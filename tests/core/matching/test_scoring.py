"""The bound on naming an innocent recipient."""

import math

import numpy as np
import pytest
from catalogued import ANN, BOB, DPI, EVERYONE, KEY, MAX_P, archive

from coremark_core.keys import Recipient, fingerprint
from coremark_core.matching import PageMeasurement, score_recipients
from coremark_core.matching.scoring import page_fingerprints
from coremark_core.simulation import capture
from coremark_core.simulation.collusion import merged_bits

FIRST, SECOND = "aa" * 16, "bb" * 16


def perfect(page_id, recipient, bits, page=1, primary=True):
    """A measured page in which every carrier agrees with this recipient."""
    value = np.where(fingerprint(KEY, page_id, recipient, bits), 1.0, -1.0)
    return PageMeasurement(page, page_id, np.arange(bits), value, primary)


def test_the_bound_counts_recipients_and_the_share():
    (scores,) = score_recipients(KEY, [perfect(FIRST, ANN, 100)], {FIRST: EVERYONE}, share=0.5)
    assert scores.z[0] == pytest.approx(10)
    assert scores.comparisons == 20
    assert scores.log10_p[0] == pytest.approx(math.log10(20 * 2 * 2.0**-100))
    assert scores.named(MAX_P) == [0]


def test_the_opposite_of_a_fingerprint_proves_nothing():
    seen = perfect(FIRST, ANN, 100)
    (scores,) = score_recipients(
        KEY, [PageMeasurement(1, FIRST, seen.carrier, -seen.value)], {FIRST: EVERYONE}
    )
    assert scores.log10_p[0] == 0


def test_one_capture_ten_times_is_no_more_evidence_than_once():
    (once,) = score_recipients(KEY, [perfect(FIRST, ANN, 20)], {FIRST: EVERYONE})
    *_, pooled = score_recipients(
        KEY, [perfect(FIRST, ANN, 20, page) for page in range(1, 11)], {FIRST: EVERYONE}
    )
    assert pooled.tested is None
    assert pooled.z == pytest.approx(once.z)
    assert pooled.comparisons == 11 * 20
    assert not pooled.named(MAX_P)


def test_a_carrier_listed_twice_is_one_coin():
    seen = perfect(FIRST, ANN, 25)
    (scores,) = score_recipients(
        KEY, [PageMeasurement(1, FIRST, np.tile(seen.carrier, 2), np.tile(seen.value, 2))], {FIRST: [ANN]}
    )
    assert scores.z[0] == pytest.approx(5)


def test_each_recipient_is_pooled_over_the_pages_that_they_were_given():
    measured_pages = [perfect(FIRST, ANN, 36), perfect(SECOND, ANN, 64, 2)]
    first, _, pooled = score_recipients(KEY, measured_pages, {FIRST: [BOB, ANN], SECOND: [ANN]})
    assert dict(zip(pooled.recipients, pooled.z, strict=True)) == pytest.approx({ANN: 10, BOB: first.z[0]})
    assert pooled.comparisons == 2 + 1 + 2


def test_a_look_alike_is_tested_and_counted_but_not_pooled():
    measured_pages = [perfect(FIRST, ANN, 36), perfect(SECOND, ANN, 64, primary=False)]
    tests = score_recipients(KEY, measured_pages, dict.fromkeys((FIRST, SECOND), EVERYONE))
    assert [(scores.tested, scores.comparisons) for scores in tests] == [(0, 40), (1, 40)]


def test_nothing_measured_and_nobody_given():
    empty = PageMeasurement(1, FIRST, np.zeros(0, np.int32), np.zeros(0, np.float32))
    tests = score_recipients(KEY, [empty, perfect(SECOND, ANN, 100, 2)], {FIRST: [ANN]})
    assert [scores.named(1.0) for scores in tests] == [[], [], []]


def test_a_file_that_mixes_two_recipients_names_each_on_their_page():
    first, second = archive().pages[:2]
    named = archive().named(first.copy(ANN), second.copy(BOB))
    assert named == {(first.id, ANN), (second.id, BOB), (None, ANN), (None, BOB)}


def test_innocent_scores_are_no_more_extreme_than_the_bound():
    innocents = [Recipient(f"innocent {number}", number) for number in range(10_000)]
    pages = archive().pages
    shots = [capture(page.copy(ANN), DPI, "screenshot_small", seed) for seed, page in enumerate(pages)]
    shots += [capture(page.grey, DPI, "jpeg") for page in pages[:2]]
    shots += [pages[0].copy(BOB)[top : top + 250, 200:800] for top in (100, 400)]
    shots += [shots[0]] * 2
    _, tests = archive().tests(*shots, recipients=innocents)
    z = np.concatenate([scores.z for scores in tests])
    assert len(z) - 2 * len(innocents) >= 100_000  # not counting the repeats
    for level in (1, 2, 3, 4):
        assert np.mean(z >= level) <= math.exp(-(level**2) / 2)
    # Fair coins give exactly this spread, in the pooled test too. More would mean bits counted twice.
    assert [scores.z.std() for scores in tests] == pytest.approx([1] * len(tests), abs=0.03)
    assert not any(scores.named(0.01) for scores in tests)


def test_the_recipients_of_one_page_may_have_different_codes():
    given = [ANN.resisting(5), BOB, ANN, BOB.resisting(3), BOB.resisting(5)]
    for row, leaker in enumerate(given):
        (scores,) = score_recipients(KEY, [perfect(FIRST, leaker, 400)], {FIRST: given})
        assert (scores.named(MAX_P), scores.merged) == ([row], False)


def test_colluders_whom_no_page_proves_are_named_by_the_pages_together():
    given = [each.resisting(5) for each in EVERYONE]
    pages, rng = [f"{number:032x}" for number in range(20)], np.random.default_rng(0)
    measured_pages = []
    for number, page_id in enumerate(pages):
        merged = merged_bits(page_fingerprints(KEY, page_id, given[:5], 300)[0], "rarest", rng)
        measured_pages.append(PageMeasurement(number, page_id, np.arange(300), 2.0 * merged - 1))
    *alone, pooled = score_recipients(KEY, measured_pages, dict.fromkeys(pages, given))
    assert not any(scores.named(MAX_P) for scores in alone)
    assert (sorted(pooled.named(MAX_P)), pooled.merged) == ([0, 1, 2, 3, 4], True)
