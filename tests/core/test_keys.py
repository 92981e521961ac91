import numpy as np
import pytest

from coremark_core.keys import Key, Recipient, fingerprint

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
