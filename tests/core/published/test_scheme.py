"""The published scheme: any bits in, the same bits out."""

import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coremark_core
from coremark_core import CapacityError, Key, Parameters, embed_bits, extract_bits
from coremark_core.published.slots import find_slots
from coremark_core.simulation import capture, typeset

BITS = np.random.default_rng(0).integers(0, 2, 24)


@cache
def page(seed=0, dpi=600):
    return typeset(seed, inches=(3.2, 1.4), dpi=dpi, points=11, margin=0.1, bilevel=True)


def capacity(text, parameters):
    with pytest.raises(CapacityError) as refusal:
        embed_bits(text, [0] * 9999, parameters)
    return refusal.value.capacity


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    data=st.data(),
    seed=st.integers(0, 3),
    dpi=st.sampled_from([300, 600]),
    parameters=st.builds(
        Parameters,
        selection=st.booleans(),
        selection_share=st.floats(0.05, 0.6),
        strength=st.integers(1, 3),
        tolerance=st.integers(4, 16),
        modulator=st.booleans(),
        sub_lines=st.integers(1, 9),
    ),
)
def test_any_bits_come_back(data, seed, dpi, parameters):
    count = data.draw(st.integers(0, capacity(page(seed, dpi), parameters) * 9 // 10))
    bits = data.draw(st.lists(st.integers(0, 1), min_size=count, max_size=count))
    marked = embed_bits(page(seed, dpi), bits, parameters)
    assert extract_bits(marked, count, parameters).tolist() == bits


@pytest.mark.parametrize("modulator", [False, True])
@pytest.mark.parametrize("bit", "01")
def test_the_capacity_in_the_error_can_be_used_in_full(bit, modulator):
    parameters = Parameters(modulator=modulator)
    count = capacity(page(), parameters)
    assert set(extract_bits(embed_bits(page(), bit * count, parameters), count, parameters)) == {int(bit)}
    with pytest.raises(CapacityError, match=f"{count + 1} bits do not fit.* {count} bits") as refusal:
        extract_bits(page(), count + 1, parameters)
    assert pickle.loads(pickle.dumps(refusal.value)).capacity == count


@pytest.mark.parametrize("strength", [1, 2, 3])
def test_cores_keep_clear_of_the_threshold_and_the_baseline_is_untouched(strength):
    parameters = Parameters(strength=strength)
    marked = embed_bits(page(), BITS, parameters)
    slots = find_slots(marked, parameters)
    thickness, threshold = slots.cores.thickness[slots.slot >= 0][:24], int(slots.thickness_threshold)
    assert thickness[BITS == 1].max() <= threshold - strength
    assert thickness[BITS == 0].min() >= threshold + strength + 1
    end = slots.layout.characters.bottom[slots.baseline].max()
    assert np.array_equal(marked[:end], page()[:end])
    assert cv2.connectedComponents(255 - marked)[0] == cv2.connectedComponents(255 - page())[0]


def test_selection_passes_over_a_fifth_of_the_characters():
    assert 0.7 < capacity(page(), Parameters()) / capacity(page(), Parameters(selection=False)) < 0.83


def test_keyed_bits_need_their_key():
    key, other = Key(bytes(32)), Key(bytes(range(32)))
    marked = embed_bits(page(), [0] * 64, key=key)
    assert not extract_bits(marked, 64, key=key).any()
    assert 16 < extract_bits(marked, 64, key=other).sum() < 48
    assert 16 < extract_bits(marked, 64).sum() < 48


@pytest.mark.parametrize("channel", ["jpeg", "rescale", "print_scan"])
def test_the_modulator_survives_a_simulated_channel(channel):
    parameters = Parameters(modulator=True, sub_lines=5, strength=2)
    seen = capture(embed_bits(page(), BITS[:20], parameters), 600, channel)
    assert (extract_bits(seen, 20, parameters) == BITS[:20]).sum() >= 19


def test_a_grey_page_gives_a_black_and_white_copy_and_is_not_changed():
    grey = (typeset(inches=(3, 1), dpi=600, margin=0.1) * 0.6 + 50).astype(np.uint8)
    before = grey.copy()
    marked = embed_bits(grey, BITS)
    assert np.array_equal(grey, before)
    assert set(np.unique(marked)) == {0, 255}
    assert np.array_equal(extract_bits(marked, 24), BITS)


@pytest.mark.parametrize("modulator", [False, True])
def test_a_blank_page_has_no_capacity(modulator):
    blank = np.full((200, 200), 255, np.uint8)
    assert capacity(blank, Parameters(modulator=modulator)) == 0
    assert np.array_equal(embed_bits(blank, "", Parameters(modulator=modulator)), blank)


def test_bad_arguments_are_named():
    for bits in ("012", [2], [[0, 1]]):
        with pytest.raises(ValueError, match="zeros and ones"):
            embed_bits(page(), bits)
    with pytest.raises(ValueError, match="uint8 grey"):
        extract_bits(np.zeros((9, 9, 3), np.uint8), 1)
    for name in ("selection_share", "strength", "tolerance", "sub_lines"):
        with pytest.raises(ValueError, match=name):
            Parameters(**{name: -1})


def test_the_package_loads_its_names_on_first_use():
    assert all(callable(getattr(coremark_core, name)) for name in coremark_core.__all__)
    code = "import sys, coremark_core; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_example_in_the_docs_runs(capsys):
    text = (Path(__file__).parents[3] / "docs" / "published-scheme.md").read_text(encoding="utf-8")
    exec(text.split("```python")[1].split("```")[0], {})
    assert int(capsys.readouterr().out) > 100
