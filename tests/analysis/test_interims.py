"""Stages with an early stop, and looks, as a user meets them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ARMS, BINARY, QUICK, SURVIVAL, codes, row, seamless, spec, trial

import carcli

EARLY = {"sizes": [360, 300], "combination": "inverse_normal", "efficacy": "pocock"}
TWO = trial(300, arms=ARMS[:2])
EVENTS = int(TWO.died.sum())


def looked(data=TWO, keys=None, **looks):
    own = spec(arms=ARMS[:2], inference=QUICK, looks={"efficacy": "obrien_fleming"} | looks) | (keys or {})
    return carcli.analyze(own, data)


def shifted(data, **by_arm):
    return data.assign(y=data.y + data.arm.map(by_arm).fillna(0))


def test_each_arms_verdict_at_an_interim():
    first = shifted(seamless().query("stage == 1"), high=0.4)
    stopped = carcli.analyze(spec(stages=EARLY), shifted(first, low=-0.4))
    assert stopped.combined.query("variance == 'robust'").decision.tolist() == ["drop", "efficacy"]
    assert "Stop for efficacy after stage 1." in stopped.conclusions[0] and len(stopped.overall) == 3
    assert (
        row(stopped.combined, arm="high").simultaneous_lower > 0 > row(stopped.combined, arm="low").simultaneous_lower
    )

    partly = carcli.analyze(spec(stages=EARLY | {"keep": 2}), shifted(first, low=-0.1))
    assert (
        "Stop high for efficacy" in partly.conclusions[0] and "Continue with low and placebo" in partly.conclusions[0]
    )
    assert row(partly.combined, arm="low").n_next == 300 and "overall" not in partly.tables

    futile = carcli.analyze(spec(stages=EARLY | {"futility": 0.5}), shifted(first, low=-1, high=-1))
    assert set(futile.combined.decision) == {"futile"} and row(futile.combined, arm="high").conditional_power < 0.01


def test_a_rejection_stands_when_the_data_go_on():
    data = shifted(seamless(), high=0.4)
    results = carcli.analyze(spec(stages=EARLY), data.assign(y=data.y - 3 * (data.stage == 2) * (data.arm == "high")))
    found = row(results.combined, arm="high")
    assert found.rejected and found.stage_rejected == 1 and "after_boundary" in codes(results)
    assert np.isnan(row(results.overall).estimate_unbiased)


def test_a_resized_stage_is_unfinished_until_it_has_its_new_size():
    stages, data = (
        EARLY | {"resize": {"conditional_power": 0.9, "at_most": 900}},
        shifted(seamless(), low=-1, high=-0.55),
    )
    interim = carcli.analyze(spec(stages=stages), data.query("stage == 1"))
    size = row(interim.combined, arm="high").n_next
    assert size > 340 and f"Enlarge stage 2 from 300 to {size}" in interim.conclusions[0]
    assert f"300 of its {size} planned" in carcli.analyze(spec(stages=stages), data).conclusions[0]


def test_the_overall_estimates():
    results = carcli.analyze(spec(stages={}), shifted(seamless(), low=0.3, high=0.1))
    effects, found = results.effects.query("arm == 'high' and variance == 'robust'"), row(results.overall)
    assert found.estimate_pooled == pytest.approx(np.average(effects.estimate, weights=effects.se**-2))
    assert found.estimate_unbiased < found.estimate_pooled
    assert carcli.analyze(spec(stages={}), shifted(seamless(), low=2)).overall.estimate_unbiased.isna().all()


@pytest.mark.parametrize("keys", [{}, {"outcome": BINARY, "estimand": "logrr"}, {"outcome": SURVIVAL}])
@pytest.mark.parametrize("variance", ["robust", "corrected"])
def test_a_single_look_is_the_ordinary_analysis(keys, variance):
    results = looked(keys=keys, **{"events": [EVENTS]} if keys.get("outcome") == SURVIVAL else {"patients": [300]})
    found, effect = row(results.sequential, variance), row(results.effects, variance)
    names = ["estimate", "ci_lower", "ci_upper"]
    assert found[names].tolist() == pytest.approx(effect[names].tolist(), abs=0.03 * effect.se)
    assert found[names[1:]].tolist() == pytest.approx(effect[names[1:]].tolist())


@pytest.mark.parametrize("planned", [[100, 200, 280], [100, 200, 320], [100, 250, 290, 295]])
def test_an_overrun_or_an_underrun_spends_what_is_left(planned):
    table = looked(patients=planned, held=[104, 210]).boundaries
    assert table["count"].tolist() == [104, 210, 300] and table.alpha_spent.iloc[-1] == 0.025
    earlier = looked(TWO[:210], patients=planned, held=[104]).boundaries
    assert table.z_efficacy[:2].tolist() == pytest.approx(earlier.z_efficacy[:2].tolist())


def test_the_verdicts_at_a_look():
    plan = {"patients": [300, 600], "futility": 0.4}
    found = [row(looked(shifted(TWO, low=change), **plan).sequential) for change in (-1, -0.15, 1)]
    assert [own.decision for own in found] == ["futile", "continue", "efficacy"]
    assert np.isnan(found[1].p_final) and 0 < found[1].conditional_power < 1 and found[2].ci_lower > 0
    lower = {"outcome": {"column": "y", "type": "continuous", "better": "lower"}}
    mirrored = row(looked(shifted(TWO, low=1).assign(y=lambda data: -data.y), lower, **plan).sequential)
    assert [mirrored.z, -mirrored.ci_upper] == pytest.approx([found[2].z, found[2].ci_lower])


def test_looks_that_stray_from_the_plan_are_warned_of():
    assert "look_differs" in codes(looked(patients=[150, 300, 450]))
    assert "look_differs" in codes(looked(patients=[200, 600], held=[200]))
    assert codes(looked(patients=[150, 300, 450], held=[150], held_z=[4.0])) == ["after_boundary"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"looks": {"patients": [300, 200]}}, "looks.patients: must increase"),
        ({"looks": {"patients": [300, 400], "held": [300]}}, "no more than the look before"),
        ({"looks": {"patients": [100, 300], "held": [100, 200]}}, "only 2 are planned"),
        ({"looks": {"patients": [50, 100, 200], "held": [210]}}, "that look was the last"),
        ({"looks": {"patients": [300, 400], "efficacy": {"spent": [0.01, 0.05]}}}, "must end at the one-sided alpha"),
        ({"looks": {"patients": [300, 400], "efficacy": {"spent": [0.03, 0.025]}}}, "efficacy.spent: must not fall"),
        ({"looks": {"patients": [300, 400], "efficacy": "obrien"}}, 'Did you mean "obrien_fleming"'),
        ({"looks": {"patients": [300, 400], "futility": [0.5, 0.2]}}, "one for each of the 1 interims"),
        ({"looks": {}}, "give the planned events"),
        ({"looks": {"events": [100, 200]}}, "plan the patients"),
        ({"looks": {"patients": [300]}, "outcome": SURVIVAL}, "Plan the events"),
        ({"looks": {"patients": [300]}, "arms": ARMS}, "are for two arms"),
        ({"looks": {"patients": [300]}, "stages": {}}, "cannot be combined with stages"),
        ({"stages": {"sizes": [100, 100], "efficacy": "pocock"}}, "Fisher's combination"),
        ({"stages": {"sizes": [100] * 6}}, "at most 5"),
        ({"stages": {"sizes": [100] * 3, "keep": [1, 2]}}, "an arm cannot return"),
        ({"stages": {"sizes": [100, 300], "resize": {"conditional_power": 0.9, "at_most": 200}}}, "at least 300"),
    ],
)
def test_bad_plans(keys, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.analyze(spec(**{"arms": ARMS[:2]} | keys), TWO)


def test_an_arm_cannot_return():
    data = pd.concat([seamless(), trial(100, 7, ARMS[:2]).assign(stage=3)])
    with pytest.raises(carcli.InputError, match='"low" is in stage 3, but stage 2 lacks it'):
        carcli.analyze(spec(stages={"sizes": [360, 300, 100]}), data)


def test_check_prints_the_boundaries_without_data(cli, write):
    write({"arms": ["a", "b"], "design": "cr", "looks": {"events": [130, 260, 390], "efficacy": "obrien_fleming"}})
    assert all(z in cli("check").out for z in ("3.710", "2.511", "1.993"))  # as Lan and DeMets's program gives
    write(spec(arms=ARMS[:2], looks={"patients": [300, 600], "efficacy": "pocock"}), TWO)
    cli("analyze", "--out", "out")
    assert Path("out/boundaries.png").exists()
