from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coremark_core.keys import Key
from coremark_core.mark import grid, message
from tests.core.plain import seeded

KEY = Key(bytes(range(32)))


def signs(mark_id, key=KEY):
    return np.where(message.slot_bits(key, mark_id), 1.0, -1.0)


def test_the_list_decoder_ranks_messages_as_brute_force_does():
    messages = np.array(list(product([False, True], repeat=12)))
    words = np.array([2.0 * message.encode(bits) - 1 for bits in messages])
    soft = np.random.default_rng(0).normal(size=36)
    assert np.array_equal(
        list(message.likeliest_messages(soft, 40)), messages[np.argsort(-words @ soft)[:40]]
    )


@seeded
@given(st.integers(0, 2**40 - 1))
def test_any_mark_id_survives_noise_and_lost_slots(mark_id):
    rng = np.random.default_rng(mark_id)
    soft = (signs(mark_id) + rng.normal(0, 0.7, grid.SLOTS)) * (rng.random(grid.SLOTS) > 0.2)
    assert message.read_slots(KEY, soft, 1024)[0] == mark_id


def test_close_ids_share_their_pilots_and_no_more_than_chance_besides():
    pilots = message.pilots(KEY)
    assert (signs(6) * pilots).sum() == (signs(7) * pilots).sum() == message.PILOTS
    assert abs((signs(6) * signs(7))[pilots == 0].mean()) < 0.25


def test_another_key_reads_nothing():
    assert message.read_slots(Key(bytes(32)), signs(5), 1024) is None


@pytest.mark.parametrize("seed", range(4))
def test_merged_copies_spell_a_colluders_id_or_none(seed):
    ids = [3 * seed, 3 * seed + 1, 3 * seed + 2]
    found = message.read_slots(KEY, sum(map(signs, ids)), 1024)
    assert found is None or found[0] in ids


def test_noise_is_accepted_no_more_often_than_the_bound_says(monkeypatch):
    """At 32 bits no test would see a false accept. With 8 of them compared, it sees the stated rate."""
    monkeypatch.setattr(np, "array_equal", lambda one, other: (one[:8] == other[:8]).all())
    rng, trials, tries = np.random.default_rng(2), 250, 32
    accepted = sum(bool(message.read_slots(KEY, rng.normal(size=grid.SLOTS), tries)) for _ in range(trials))
    bound = trials * tries / 2**8
    assert bound / 2 < accepted < bound + 3 * np.sqrt(bound)


@pytest.mark.parametrize(("columns", "rows"), [(38, 8), (8, 38), (23, 23)])
def test_any_strip_of_the_grid_meets_every_slot(columns, rows):
    assert len(np.unique(grid.slot_at(*np.mgrid[5 : 5 + columns, -3 : rows - 3]))) == grid.SLOTS
