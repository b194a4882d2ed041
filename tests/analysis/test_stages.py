"""The interim and the final analysis of a trial with stages."""

import pandas as pd
import pytest
from closed_tests import closed_test
from helpers import QUICK, SURVIVAL, codes, row, seamless, spec

import carcli
from carcli.spec.sections.stages import Stages

DATA = seamless()
RULES = [
    {"intersection": intersection, "combination": method, "sizes": [360, 300]}
    for intersection in ("dunnett", "simes", "bonferroni")
    for method in ("fisher", "inverse_normal")
]


@pytest.mark.parametrize("rules", RULES)
def test_the_interim_says_what_stage_two_needs(rules):
    own = spec(stages=rules, inference=QUICK | {"margin": 0.15})
    interim, final = carcli.analyze(own, DATA.query("stage == 1")), carcli.analyze(own, DATA)
    assert interim.effects.equals(final.effects.query("stage == 1"))
    assert interim.combined.query("selected").arm.unique().tolist() == ["high"]
    chosen = row(interim.combined, arm="high")
    assert closed_test(Stages(**rules), 0.025).combination.p(
        [chosen.p_stage1, chosen.p_stage2_needed]
    ) == pytest.approx(0.025)
    assert interim.conclusions[0].startswith("Continue with high and placebo")


def test_futility_and_selection_follow_the_direction_of_benefit():
    outcome = {"column": "y", "type": "continuous", "better": "lower"}
    results = carcli.analyze(spec(outcome=outcome, stages={"futility": 0.5}), DATA.query("stage == 1"))
    assert row(results.combined, arm="low")[["selected", "futile"]].all()
    assert results.conclusions[0].startswith("The data point to harm")
    assert "the futility rule is met" in results.conclusions[0]


def test_selection_by_estimate_can_differ_from_selection_by_z():
    data = DATA.query("stage == 1")
    low = data.arm == "low"
    data = data.assign(y=data.y.mask(low, 1 + 9 * (data.y - data.y[low].mean())))
    picks = [
        carcli.analyze(spec(stages={"select": rule}), data).combined.query("selected").arm.iloc[0]
        for rule in ("max_z", "max_estimate")
    ]
    assert picks == ["high", "low"]


@pytest.mark.slow
@pytest.mark.parametrize("rules", RULES[:2] + RULES[4:])
@pytest.mark.parametrize(("better", "side"), [("higher", "simultaneous_lower"), ("lower", "simultaneous_upper")])
def test_the_bound_is_the_margin_at_which_the_test_just_rejects(rules, better, side):
    data = DATA.assign(y=DATA.y * (1 if better == "higher" else -1))
    own = spec(stages=rules, outcome={"column": "y", "type": "continuous", "better": better}, inference=QUICK)
    bound = row(carcli.analyze(own, data).combined, arm="high")[side]
    at_bound = carcli.analyze(own | {"inference": QUICK | {"margin": bound}}, data)
    assert row(at_bound.combined, arm="high").p_combined == pytest.approx(0.025, abs=1e-7)


def test_another_arm_was_kept():
    results = carcli.analyze(spec(stages={}), seamless(kept=["low"]))
    low, high = (row(results.combined, arm=arm) for arm in ("low", "high"))
    assert (low.selected, high.selected, high.rejected, high.p_combined) == (True, False, False, 1)
    assert low.p_stage1 == pytest.approx(row(results.effects, stage=1, arm="low").p_wald)
    assert codes(results) == ["selection_differs"]


def test_a_time_to_event_combines_the_log_rank_tests():
    results = carcli.analyze(spec(stages={}, outcome=SURVIVAL), DATA)
    found = row(results.combined, arm="high")
    assert found.p_stage2 == pytest.approx(row(results.tests, stage=2).p)
    assert found.rejected and row(results.effects, stage=2).estimate < found.simultaneous_upper < 0


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(stage=DATA.stage.mask(DATA.index == 6, 3)), 'row 7, column "stage": "3" is not one of the stages'),
        (DATA.query("stage == 2 or arm != 'high'"), r'rows 2\d\d, .*"high" is in stage 2, but stage 1 lacks it'),
        (DATA.query("stage == 1 or arm != 'placebo'"), "stage 2 needs the control"),
        (DATA.query("stage == 2"), "no stage 1 patients"),
        (pd.concat([DATA, DATA[:1].assign(stage=2, arm="high")]), "rows 1, 661.*more than once"),
    ],
    ids=range(5),
)
def test_bad_stages(data, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.analyze(spec(stages={}, data={"id": "id"}), data)
