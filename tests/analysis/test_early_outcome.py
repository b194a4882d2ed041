"""Choosing the arms on an early outcome, and dropping those that are not promising."""

import numpy as np
import pandas as pd
import pytest
from analysis.test_graph import with_z
from helpers import HIGHER, SURVIVAL, codes, long, metric, row, seamless, shipped, spec
from scipy.stats import fisher_exact, multivariate_normal, norm

import carcli
from carcli.simulation.check_spec import check_spec
from carcli.spec.loading import load_spec

DOSES = ("low", "mid", "high")
STAGES = {"sizes": [400, 200], "combination": "inverse_normal", "weights": [1, 1], "select_on": "early"}
SPEC = {
    "arms": ["placebo", *DOSES],
    "design": "cr",
    "outcome": HIGHER,
    "analyses": {"main": {}, "early": {"outcome": {"column": "marker"}}},
    "stages": STAGES,
}
FIRST = with_z(200, DOSES, y=[3, 0, 2], marker=[1, 2, 3]).assign(stage=1)
SECOND = with_z(200, ("high",), y=2.2, marker=1).assign(stage=2)


def decisions(results):
    return list(results.combined.query("variance == 'robust' and analysis == 'main'").decision)


@pytest.mark.parametrize("data", [FIRST, FIRST.assign(y=np.nan), FIRST.drop(columns="y")])
def test_an_interim_needs_only_the_early_outcome(data):
    results = carcli.analyze(SPEC, data)
    assert decisions(results) == ["drop", "drop", "continue"] and "Continue with high" in results.conclusions[0]
    assert check_spec(*load_spec(SPEC), data).flow.analysis.iloc[-1] == "early"


@pytest.mark.parametrize(("unseen", "best_z"), [((), 3), (("low", "mid"), 2), (("low",), 2)])
def test_a_dropped_arm_that_was_not_followed_stays_in_every_intersection(unseen, best_z):
    """The hardest intersection for high is with mid alone if low, whose z is larger, was seen, and else with both."""
    data = pd.concat([FIRST.assign(y=FIRST.y.mask(FIRST.arm.isin(unseen))), SECOND.assign(marker=np.nan)])
    results = carcli.analyze(SPEC, data)
    arms = 2 if best_z == 3 else 3
    first = 1 - multivariate_normal.cdf([2] * arms, cov=(1 + np.eye(arms)) / 2, abseps=1e-7)
    expected = norm.sf((norm.isf(first) + 2.2) / 2**0.5)
    assert row(results.combined, analysis="main", arm="high").p_combined == pytest.approx(expected, rel=2e-3)
    assert ("dropped_arms_unseen" in codes(results)) == bool(unseen)
    assert results.overall.query("analysis == 'main'").estimate_unbiased.isna().all()
    assert "unbiased" not in results.conclusions[0]


def spread_out(data, **by_arm):
    """The same z statistics, from arms whose outcomes have these spreads."""
    spread = data.arm.map(by_arm).fillna(1)
    mean = data.groupby("arm").y.transform("mean")
    return data.assign(y=mean * np.sqrt((1 + spread**2) / 2) + (data.y - mean) * spread)


def first_stage_p(first):
    p_combined = row(carcli.analyze(SPEC, pd.concat([first, SECOND])).combined, analysis="main", arm="high").p_combined
    return norm.sf(2**0.5 * norm.isf(p_combined) - 2.2)


def dunnett(z, shares):
    """`shares` are the control's, of each comparison's variance."""
    correlation = np.sqrt(np.outer(shares, shares)) + np.diag(1 - np.array(shares))
    return 1 - multivariate_normal.cdf([z] * len(shares), cov=correlation, abseps=1e-7, releps=1e-7)


@pytest.mark.parametrize(
    ("spreads", "unseen", "shares"),
    [
        ({"high": 3}, ("low", "mid"), [0.1, 0.1, 0.1]),
        ({"high": 0.5}, ("low", "mid"), [0.5, 0.5, 0.5]),
        ({"mid": 3, "high": 2}, ("low",), [0.1, 0.1, 0.2]),
    ],
)
def test_unseen_arms_are_taken_to_vary_as_much_as_any_that_was_seen(spreads, unseen, shares):
    first = spread_out(FIRST, **spreads)
    first = first.assign(y=first.y.mask(first.arm.isin(unseen)))
    assert first_stage_p(first) == pytest.approx(dunnett(2, shares), rel=5e-4)


def test_a_spread_that_the_design_balances_does_not_hide_the_arms_own():
    first = spread_out(FIRST, high=3).assign(sex=lambda data: data.index // 2 % 2)
    first = first.assign(y=(first.y + 20 * first.sex).where(first.arm.isin(["placebo", "high"])))
    keys = SPEC | {"design": "strpb", "strata": ["sex"]}
    data = pd.concat([first, SECOND.assign(sex=lambda data: data.index // 2 % 2)])
    results = carcli.analyze(keys, data)
    z = [norm.isf(row(results.effects, analysis="main", stage=stage, arm="high").p_wald) for stage in (1, 2)]
    left = 100 / 99  # of the variance between the sexes, in each arm's: its divisor is n - 1, and the credit's is n
    expected = norm.sf((norm.isf(dunnett(z[0], [(1 + left) / (10 + 2 * left)] * 3)) + z[1]) / 2**0.5)
    assert row(results.combined, analysis="main", arm="high").p_combined == pytest.approx(expected, rel=2e-3)


def test_exact_tests_of_unseen_arms_are_still_taken_to_be_independent():
    data = pd.concat([FIRST, SECOND], ignore_index=True)
    responds = data.index % 10 < np.where(data.arm == "placebo", 3, 5)
    data["y"] = pd.Series(responds, dtype=float).where(data.arm.isin(["placebo", "high"]))
    main = {"outcome": {"type": "binary"}, "inference": {"exact": True}}
    results = carcli.analyze(SPEC | {"analyses": SPEC["analyses"] | {"main": main}}, data)
    p = fisher_exact([[50, 50], [30, 70]], alternative="greater").pvalue
    expected = norm.sf((norm.isf(1 - (1 - p) ** 3) + norm.isf(p)) / 2**0.5)
    assert row(results.combined, analysis="main", arm="high").p_combined == pytest.approx(expected, rel=1e-4)


@pytest.mark.long
@pytest.mark.usefixtures("rough_truth")
def test_the_error_holds_when_six_unseen_doses_vary_more_than_the_control():
    """With the planned correlation of 0.5 in place of the true 0.1, the error would be about 3%."""
    simulation = {
        "response": {"marker": "normal(0, sd)", "y": "where(bernoulli(0.95), marker, missing)"},
        "scenarios": {"null": {"sd": [1, 3, 3, 3, 3, 3, 3]}},
    }
    stages = STAGES | {"sizes": [700, 100], "weights": [5, 1]}
    keys = {"arms": ["placebo", *"abcdef"], "stages": stages, "missing": {"outcome": "drop"}, "simulation": simulation}
    results = carcli.simulate(SPEC | keys, replicates=40_000, workers=1)
    error = metric(results, "familywise_error", variance="corrected", analysis="main")
    assert 0.02 < error.value < 0.025 + 2 * error.mc_se


def test_a_kept_arm_still_needs_its_outcomes():
    with pytest.raises(carcli.InputError, match="missing values"):
        carcli.analyze(SPEC, pd.concat([FIRST.assign(y=FIRST.y.mask(FIRST.arm == "high")), SECOND]))


def test_the_design_is_still_credited_and_a_time_to_event_never_trusts_a_dropped_arm(cli, write):
    analyses = {
        "main": {"outcome": SURVIVAL | {"better": "longer"}, "subgroups": ["sex"]},
        "early": {"outcome": HIGHER},
    }
    data = seamless()
    plain = carcli.analyze(spec(analyses=analyses, stages={}), data)
    write(spec(analyses=analyses, stages={"select_on": "early"}, data="trial.csv"))
    data.to_csv("trial.csv", index=False)
    results = carcli.analyze("trial.yaml")
    for variance in ("conventional", "robust", "corrected"):
        ours, theirs = (
            row(found.tests, variance, analysis="main", stage=1, arm="high").z for found in (results, plain)
        )
        assert ours == pytest.approx(theirs)
    assert "dropped_arms_unseen" in codes(results)
    cli("analyze", "--report", "--masked")


def test_an_earlier_visit_chooses():
    visits = (
        pd.concat([FIRST.assign(week=4, y=FIRST.marker), FIRST[:30].assign(week=52)]).rename_axis("id").reset_index()
    )
    analyses = {"main": {}, "early": {"outcome": {"at": 4}}}
    results = carcli.analyze(
        SPEC | {"data": {"id": "id", "visit": "week", "visits": [4, 52]}, "analyses": analyses}, visits
    )
    assert decisions(results) == ["drop", "drop", "continue"]


@pytest.mark.parametrize(
    ("rule", "expected", "words"),
    [
        ({"drop_above": 0.1}, ["drop", "continue", "continue"], "Continue with mid, high and placebo"),
        ({"drop_above": 0.1, "keep": 1}, ["drop", "drop", "continue"], "Continue with high"),
        ({"drop_above": 0.001}, ["futile"] * 3, "no arm is left"),
        ({"futility": 0.001}, ["futile"] * 3, "Stop for futility: the stage 1 p-value of early"),
    ],
)
def test_every_promising_arm_goes_on(rule, expected, words):
    results = carcli.analyze(SPEC | {"stages": STAGES | rule}, FIRST.assign(y=np.nan))
    assert decisions(results) == expected and words in results.conclusions[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stages": STAGES | {"select_on": "erly"}}, "not one of the analyses"),
        ({"stages": STAGES | {"efficacy": "pocock"}}, "needs the primary outcome at the interim"),
        ({"stages": STAGES | {"resize": {"conditional_power": 0.9, "at_most": 500}}}, "needs the primary outcome"),
    ],
)
def test_what_needs_the_primary_outcome_early_is_refused(keys, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.analyze(SPEC | keys, FIRST)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
@pytest.mark.parametrize(("rule", "seen"), [({}, "1"), long({"drop_above": 0.3}, "1"), long({}, "bernoulli(0.9)")])
def test_the_error_holds_and_the_bounds_cover(rule, seen):
    content = shipped("early-outcome")
    content["stages"] |= rule
    content["missing"] = {"outcome": "drop"}
    simulation = content["simulation"]
    simulation["response"]["change"] = f"where({seen}, {simulation['response']['change']}, missing)"
    simulation["scenarios"] = {name: simulation["scenarios"][name] for name in ("marker_only", "poor_marker")}
    results = carcli.simulate(content, replicates=3000, workers=1)

    def found(name, scenario):
        return metric(results, name, variance="corrected", analysis="week 52", scenario=scenario).value

    assert 0.008 < found("familywise_error", "marker_only") < 0.03
    assert min(found("bound_coverage", scenario) for scenario in simulation["scenarios"]) > 0.97
    assert found("selected_best", "poor_marker") == pytest.approx(0.81 if rule else 1 / 3, abs=0.05)
    assert "bias_unbiased" not in set(results.operating.query("analysis == 'week 52'").metric)


@pytest.mark.long
@pytest.mark.usefixtures("rough_truth")
def test_the_estimate_stays_unbiased_when_weak_arms_are_dropped():
    simulation = {"response": {"y": "normal(effect, 1)"}, "scenarios": {"weak": {"effect": [0, 0.05, 0.1]}}}
    content = spec(design="cr", strata=[], stages={"sizes": [300, 300], "drop_above": 0.3}, simulation=simulation)
    results = carcli.simulate(content, replicates=40_000, workers=1)
    pooled, unbiased = (metric(results, f"bias_{name}", "low") for name in ("pooled", "unbiased"))
    assert abs(unbiased.value) < 3.5 * unbiased.mc_se < pooled.value
