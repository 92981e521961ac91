"""The decision on its own, with no pictures."""

import math
from dataclasses import fields, replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coremark_core.attribution import LEAD, NAMED, RULES, Evidence, decide

FLAGS = ("incomplete", "is_source", "is_others_copy", "second_fingerprint", "forgotten", "overruled")
CLEAN = Evidence(
    max_p=1e-6,
    log10_p=-40,
    log10_p_unshared=-40,
    log10_p_own=-40,
    bearing=(),
    unsure=(),
    unsearched=(),
    **dict.fromkeys(FLAGS, False),
)
# For each rule, evidence that it alone stands against.
AGAINST = {
    "not_proved": replace(CLEAN, log10_p=-5.9),
    "evidence_missing": replace(CLEAN, unsearched=None),
    "forgotten": replace(CLEAN, by_mark_id=True, forgotten=True),
    "overruled": replace(CLEAN, by_mark_id=True, overruled=True),
    "passed_on": replace(CLEAN, log10_p_unshared=-1, bearing=("memo.pdf, page 2",)),
    "archive_file": replace(CLEAN, is_source=True),
    "others_copy": replace(CLEAN, is_others_copy=True),
    "unsearched": replace(CLEAN, unsearched=("locked.pdf",)),
    "incomplete": replace(CLEAN, incomplete=True),
    "not_ruled_out": replace(CLEAN, log10_p_own=-1, unsure=("preview.jpg, page 1",)),
    "second_fingerprint": replace(CLEAN, second_fingerprint=True),
}


def test_clean_evidence_names_the_recipient():
    assert decide(CLEAN).code == NAMED


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.code)
def test_each_rule_withholds_a_name_that_would_be_given_without_it(rule):
    assert decide(AGAINST[rule.code]).code == rule.code
    assert decide(AGAINST[rule.code], [each for each in RULES if each is not rule]).named


@pytest.mark.parametrize("name", [each.name for each in fields(Evidence) if each.default is None])
def test_evidence_that_was_not_looked_up_withholds(name):
    assert decide(replace(CLEAN, **{name: None})).code == "evidence_missing"


def test_a_bound_that_is_not_a_number_proves_nothing():
    assert not decide(replace(CLEAN, log10_p_own=math.nan)).named


def test_strokes_that_went_on_do_no_harm_while_the_rest_is_proof():
    assert decide(replace(CLEAN, bearing=("memo.pdf",), log10_p_unshared=-9, log10_p_own=-7)).named


def test_the_reason_says_where_the_strokes_went():
    evidence = replace(AGAINST["passed_on"], bearing=("a.pdf", "b.pdf", "c.pdf"))
    assert decide(evidence).reason == "they were also passed on in a.pdf and 2 other places"


def test_a_mark_id_is_only_a_lead():
    alone = Evidence(max_p=1e-6, log10_p=-9, by_mark_id=True, key_alone=True)
    assert [decide(each).code for each in (alone, replace(CLEAN, by_mark_id=True))] == [LEAD, LEAD]
    assert decide(replace(alone, log10_p=-5)).code == "not_proved"


bounds = st.sampled_from([None, 0.0, -5.0, -7.0, -40.0, -40.0])
places = st.sampled_from([None, (), (), ("a.pdf",), ("ü.pdf", "b.pdf")])
evidence = st.builds(
    Evidence,
    max_p=st.just(1e-6),
    log10_p=st.sampled_from([-5.0, -40.0]),
    by_mark_id=st.booleans(),
    log10_p_unshared=bounds,
    log10_p_own=bounds,
    bearing=places,
    unsure=places,
    unsearched=places,
    **dict.fromkeys(FLAGS, st.sampled_from([False, False, False, True, None])),
)


@given(evidence, st.sampled_from(sorted(AGAINST)))
@settings(derandomize=True, max_examples=200, deadline=None)
def test_a_further_objection_never_leads_to_a_name_and_stored_evidence_decides_alike(drawn, code):
    changed = {name: value for name, value in vars(AGAINST[code]).items() if value != getattr(CLEAN, name)}
    assert not decide(replace(drawn, **changed)).named
    assert Evidence.from_json(drawn.to_json()) == drawn


def test_evidence_of_a_later_release_is_refused():
    with pytest.raises(ValueError, match="newer"):
        Evidence.from_json(CLEAN.to_json().replace('"version": 1', '"version": 2'))
