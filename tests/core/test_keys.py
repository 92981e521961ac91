import numpy as np
import pytest

from coremark_core.keys import Key, Recipient, bias_distribution, biases, fingerprint

KEY = Key(bytes(range(32)))
PAGE = "00" * 16


def test_the_secret_is_not_shown():
    assert repr(KEY) == "Key()"


def test_a_key_of_another_length_is_refused():
    with pytest.raises(ValueError, match="32 bytes"):
        Key(b"short")


@pytest.mark.parametrize("mark_id", [-1, 2**40])
def test_a_mark_id_out_of_range_is_refused(mark_id):
    with pytest.raises(ValueError, match="mark id"):
        Recipient("Legal", mark_id)


def test_a_name_has_one_mark_id_however_its_accents_are_stored():
    assert KEY.mark_id("Comit\u00e9") == KEY.mark_id("Comite\u0301") != KEY.mark_id("Comite")


def test_fingerprints_are_fair_and_unrelated_between_keys_pages_and_recipients():
    legal = Recipient("Legal", 1)
    cases = [
        (KEY, PAGE, legal),
        (Key(bytes(32)), PAGE, legal),
        (KEY, "01" * 16, legal),
        (KEY, PAGE, Recipient("Audit", 1)),
        (KEY, PAGE, Recipient("Legal", 2)),
    ]
    signs = np.array([2.0 * fingerprint(*case, 10_000) - 1 for case in cases])
    assert np.abs(signs.mean(axis=1)).max() < 0.04  # four standard deviations
    assert np.abs(signs @ signs.T / 10_000 - np.eye(len(cases))).max() < 0.04


def test_five_colluders_get_nuidas_three_biases():
    values, shares = bias_distribution(Recipient("Legal", 1).resisting(5).bias_levels)
    assert values == pytest.approx([0.1127, 0.5, 0.8873], abs=1e-4)
    assert shares == pytest.approx([0.332, 0.336, 0.332], abs=1e-3)


def test_two_colluders_get_the_fair_coins_of_one_and_of_an_old_catalog():
    legal = Recipient("Legal", 1)
    assert legal == legal.resisting(None) == legal.resisting(2) != legal.resisting(3) == legal.resisting(4)


@pytest.mark.parametrize("colluders", [3, 5, 100])
def test_biased_bits_follow_their_biases_and_nothing_else(colluders):
    legal, audit = (Recipient(name, 1).resisting(colluders) for name in ("Legal", "Audit"))
    bias = biases(KEY, PAGE, legal.bias_levels, 40_000)
    others = [audit, legal.resisting(1), legal.resisting(7)]
    centred = np.array(
        [
            fingerprint(KEY, PAGE, each, 40_000) - biases(KEY, PAGE, each.bias_levels, 40_000)
            for each in (legal, *others)
        ]
    )
    assert 0 < bias.min() == 1 - bias.max()
    assert abs(np.corrcoef(centred[0], bias)[0, 1]) < 0.02
    assert np.abs(np.corrcoef(centred) - np.eye(4)).max() < 0.02
    assert (fingerprint(KEY, PAGE, legal, 99) == fingerprint(KEY, PAGE, legal, 40_000)[:99]).all()
    for other in (
        biases(Key(bytes(32)), PAGE, legal.bias_levels, 40_000),
        biases(KEY, "01" * 16, legal.bias_levels, 40_000),
    ):
        assert abs(np.corrcoef(bias, other)[0, 1]) < 0.02
