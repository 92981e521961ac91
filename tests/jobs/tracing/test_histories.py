"""Random histories of an office. Whoever is named must be the only one who could see the strokes."""

import pytest

from benchmarks.attribution.histories import History, Outcome


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_whoever_is_named_was_the_only_one_who_had_the_strokes(tmp_path, seed):
    History(tmp_path, seed).run(5, outcome := Outcome())
    assert outcome.wrong == []
    assert outcome.due
    assert outcome.withheld == []
