"""Ordinary inputs on which a verdict could be confidently wrong, or an answer needlessly refused."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ARMS, BINARY, SURVIVAL, codes, metric, row, seamless, spec, trial, within_error
from scipy import optimize, stats
from statsmodels.duration.survfunc import survdiff

import carcli

TWO = ARMS[:2]
DATA = trial(240, arms=TWO, design="cr")
STAGED = seamless()
RMST = {"measure": "rmst_difference", "horizon": 10}


def plain(**keys):
    return spec(**{"arms": TWO, "design": "cr", "strata": []} | keys)


def test_a_margin_as_a_ratio(cli, write):
    own = plain(outcome=SURVIVAL | {"better": "longer"}, inference={"sides": 1, "margin_ratio": 1.3})
    results = carcli.analyze(own, DATA)
    cox = sm.PHReg(DATA.time, (DATA.arm == "low") * 1.0, DATA.died).fit()
    assert row(results.effects).p_wald == pytest.approx(stats.norm.cdf((cox.params[0] - math.log(1.3)) / cox.bse[0]))
    assert "a ratio of 1.3 " in results.conclusions[0] and not results.warnings
    assert carcli.analyze(results.spec, DATA).effects.equals(results.effects)
    write(plain(outcome=SURVIVAL, inference={"sides": 1, "margin": math.log(1.3)}), DATA)
    assert "against a ratio of 1.3 " in " ".join(cli("check").out.split())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcome": SURVIVAL, "inference": {"margin": 1.3}}, "a ratio of 3.67.*margin_ratio: 1.3"),
        ({"outcome": BINARY, "estimand": "lor", "inference": {"margin": -30}}, "margin_ratio"),
        ({"outcome": BINARY, "inference": {"margin": -10}}, "impossible.*as -0.1"),
        ({"outcome": SURVIVAL, "estimand": RMST, "inference": {"margin": -30}}, "within ±10"),
        (
            {"outcome": SURVIVAL, "estimand": RMST | {"measure": "survival_difference"}, "inference": {"margin": 5}},
            "±1",
        ),
        ({"inference": {"margin_ratio": 1.3}}, "is for a ratio"),
        ({"outcome": SURVIVAL, "inference": {"margin": 0.2, "margin_ratio": 1.3}}, "Keep the one"),
        ({"outcome": BINARY | {"better": "longer"}}, "for a time to event"),
        ({"derive": {"change": "y - x"}, "working_model": {"covariates": "change"}}, "derived from them"),
        ({"subset": {"age": ">=65"}}, "derive: {chosen: age >= 65}"),
    ],
)
def test_what_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.analyze(plain(**keys), DATA)


@pytest.mark.parametrize(
    ("keys", "code"),
    [
        ({"outcome": BINARY, "estimand": "logrr", "inference": {"margin": 0.8}}, "margin_scale"),
        ({"outcome": BINARY, "estimand": "logrr", "inference": {"margin_ratio": 0.1}}, "margin_scale"),
        ({"outcome": BINARY, "inference": {"margin": -0.1}, "analyses": {"a": {"estimand": "lor"}}}, "margin_scale"),
        ({"outcome": SURVIVAL | {"better": "lower"}}, "direction_unclear"),
        ({"outcome": BINARY | {"better": "higher"}, "analyses": {"a": {"outcome": SURVIVAL}}}, "direction_unclear"),
    ],
)
def test_what_may_not_be_meant_is_flagged(keys, code):
    results = carcli.analyze(plain(**keys), DATA)
    assert codes(results) == [code] and "worse" not in results.conclusions[0]


@pytest.mark.parametrize(
    ("outcome", "claim"),
    [
        (SURVIVAL, "the hazard of the event died = 1 is lower with low than with placebo"),
        (SURVIVAL | {"better": "longer"}, "low is better than placebo"),
        (SURVIVAL | {"better": "shorter"}, "low is worse than placebo"),
        ({"column": "time", "type": "continuous"}, "mean time is higher with low than with placebo"),
    ],
)
def test_better_and_worse_are_said_only_if_the_spec_gives_a_direction(outcome, claim):
    longer = DATA.assign(time=DATA.time * np.where(DATA.arm == "low", 3, 1))
    assert claim in carcli.analyze(plain(outcome=outcome), longer).conclusions[0]


@pytest.mark.parametrize(
    "data",
    [STAGED[:420], STAGED[:100], STAGED.assign(y=STAGED.y.mask(STAGED.index >= 600)), STAGED[100:]],
    ids=["stage 2", "stage 1", "outcomes awaited", "stage 1 short"],
)
def test_an_unfinished_stage_has_no_verdict(cli, write, data):
    write(spec(design="cr", stages={"sizes": [360, 300]}, missing={"outcome": "drop"}), data)
    assert "stage_incomplete" in cli("check").err
    run = cli("analyze", "--out", "out", "--report")
    assert "stage_incomplete" in run.err and "of 360 planned" in run.out and "There is no verdict" in run.out
    assert not any(word in run.out for word in ("better", "Continue", "Rejected", "Selected"))
    assert pd.read_csv("out/combined.csv")[["rejected", "p_combined", "futile"]].isna().all(axis=None)
    accepted = cli("analyze", "--stage-complete")
    assert "stage_incomplete" not in accepted.err and ("Continue" in accepted.out or "Rejected" in accepted.out)


def test_ordinary_dropout_does_not_make_a_stage_unfinished():
    data = STAGED[:640].assign(y=STAGED.y.mask(STAGED.index % 5 == 0))
    assert not carcli.analyze(spec(stages={"sizes": [360, 300]}, missing={"outcome": "drop"}), data).warnings


@pytest.mark.parametrize("name", ["id", "USUBJID", "Patient No.", "record_id", "subject"])
def test_rows_that_are_visits(name):
    visits = pd.concat([DATA] * 3).rename(columns={"id": name})
    assert "repeated_ids" in codes(carcli.analyze(plain(), visits))


def test_columns_that_may_repeat():
    data = DATA.rename(columns={"id": "USUBJID"}).assign(SUBJID=DATA.index % 50, STUDYID="a", site_id=DATA.site)
    assert not carcli.analyze(plain(), data).warnings


@pytest.mark.parametrize("arm", ["high", None])
def test_rows_outside_the_trial_point_to_where(arm):
    with pytest.raises(carcli.InputError, match=r"data.where: {arm: \[placebo, low\]}"):
        carcli.analyze(plain(), DATA.assign(arm=DATA.arm.mask(DATA.index == 3, arm)))


def test_a_subset_that_depends_on_the_arm():
    data = DATA.assign(adherent=(DATA.arm == "placebo") | (DATA.index % 3 == 0))
    assert codes(carcli.analyze(plain(subset={"adherent": True}), data)) == ["uneven_subset"]


def test_with_two_arms_kept_the_interim_names_what_is_enough():
    own = spec(stages={"keep": 2}, design="cr")
    assert "are enough for success" in carcli.analyze(own, STAGED.query("stage == 1")).conclusions[0]


@pytest.mark.parametrize("kept", ["low", "high"])
def test_either_side_of_a_tie_follows_the_rule(kept):
    first = STAGED.query("stage == 1 and arm != 'low'")
    first = pd.concat([first, first.query("arm == 'high'").assign(arm="low")]).drop(columns="id")
    own = spec(stages={}, design="cr")
    assert "low and high are tied" in carcli.analyze(own, first).conclusions[0]
    final = pd.concat([first, STAGED.query("stage == 2").replace({"arm": {"high": kept}}).drop(columns="id")])
    assert codes(carcli.analyze(own, final)) == ["tied_selection"]


def test_simulations_break_ties_at_random():
    own = spec(strata=[], outcome=BINARY, stages={"sizes": [30, 30], "select": "max_estimate"})
    results = carcli.simulate(own | {"simulation": {"response": {"response": "bernoulli(0.5)"}}}, workers=1)
    assert metric(results, "selected", "low").value == pytest.approx(
        metric(results, "selected", "high").value, abs=0.035
    )


def test_the_two_stage_bound_covers_a_hazard_ratio_far_from_one():
    response = {"f": "exponential(0.1 * where(arm == 0, 1, 0.3))", "time": "min(f, 12)", "died": "f <= 12"}
    own = spec(strata=[], outcome=SURVIVAL, stages={"sizes": [300, 300]}, simulation={"response": response})
    results = carcli.simulate(own, replicates=3000, workers=1)
    assert metric(results, "true_value", "low").value == pytest.approx(math.log(0.3), abs=0.01)
    assert within_error(metric(results, "bound_coverage"), 0.975)
    real = carcli.analyze(spec(stages={}, outcome=SURVIVAL), STAGED)
    at_bound = spec(
        stages={}, outcome=SURVIVAL, inference={"margin": row(real.combined, arm="high").simultaneous_upper}
    )
    assert row(carcli.analyze(at_bound, STAGED).combined, arm="high").p_combined == pytest.approx(0.025)


def test_nothing_is_said_of_selection_without_any_and_a_default_is_called_assumed(cli, write):
    write(spec(arms=["placebo", "high"], stages={}), STAGED.query("arm != 'low'"))
    said = " ".join(cli("analyze").out.split())
    assert "Selection" not in said and "assumed size of 4" in said
    write(spec(design={"method": "strpb", "block_sizes": 6}), trial())
    assert "assumed" not in cli("analyze").out


@pytest.mark.parametrize("seed", [0, 3, 7, 8])
def test_a_log_binomial_fit_finds_the_maximum_or_says_that_it_did_not(seed):
    random, arm = np.random.default_rng(seed), np.arange(200) % 2
    x = random.uniform(-1.7, 1.7, 200)
    y = random.random(200) < np.exp(-1.05 + 0.2 * arm + 0.45 * x)
    design = np.column_stack([1 - arm, arm, x])

    def deviance(beta):
        return np.inf if (design @ beta).max() >= 0 else -stats.bernoulli.logpmf(y, np.exp(design @ beta)).sum()

    best = optimize.minimize(deviance, [-1, -1, 0], method="Nelder-Mead", tol=1e-10).x
    own = plain(arms=[0, 1], outcome=BINARY, working_model={"covariates": "x", "link": "log"})
    data = pd.DataFrame({"arm": arm, "x": x, "response": y})
    if (design @ best).max() > -1e-6:
        with pytest.raises(carcli.AnalysisError, match="did not converge"):
            carcli.analyze(own, data)
        return
    results, predicted = carcli.analyze(own, data), np.exp(best[1] + best[2] * x)
    assert row(results.means, arm="1").estimate == pytest.approx(predicted.mean() + (y - predicted)[arm == 1].mean())
    assert not results.warnings


def test_an_arm_without_events_leaves_the_test_and_the_other_arms(cli, write):
    data = trial(design="cr")
    data = data.assign(**{name: data[name].mask(data.arm == "high", 0) for name in ("died", "response")})
    results = carcli.analyze(spec(design="cr", outcome=SURVIVAL), data)
    pair = data.query("arm != 'low'")
    assert row(results.tests, arm="high").z == pytest.approx(-math.sqrt(survdiff(pair.time, pair.died, pair.arm)[0]))
    assert codes(results) == ["effect_undefined"] and math.isnan(row(results.effects, arm="high").estimate)
    for keys in ({"outcome": SURVIVAL}, {"outcome": BINARY, "estimand": "logrr"}):
        write(spec(design="cr", **keys), data)
        cli("analyze", "--report", "--out", "out")
        found, alone = (
            row(pd.read_csv("out/effects.csv"), arm="low"),
            carcli.analyze(plain(**keys), data.query("arm != 'high'")),
        )
        assert (found.estimate, found.se) == pytest.approx((row(alone.effects).estimate, row(alone.effects).se))


def test_power_does_not_fall_when_an_arm_has_no_events():
    response = {"f": "exponential(0.05 * where(arm, 0.01, 1))", "time": "min(f, 12)", "died": "f <= 12"}
    results = carcli.simulate(
        plain(outcome=SURVIVAL, simulation={"n": 100, "response": response}), replicates=300, workers=1
    )
    assert metric(results, "reject").value > 0.99 and codes(results) == ["effect_undefined"]


def test_a_horizon_after_a_curve_has_reached_zero():
    data = DATA.assign(
        time=DATA.time.mask(DATA.arm == "placebo", DATA.time / 10), died=DATA.died.mask(DATA.arm == "placebo", 1)
    )
    control, own = data.query("arm == 'placebo'").time, plain(outcome=SURVIVAL, estimand=RMST)
    assert control.max() < 10
    assert row(carcli.analyze(own, data).means, arm="placebo").estimate == pytest.approx(control.mean())
    with pytest.raises(carcli.AnalysisError, match="beyond the follow-up"):
        carcli.analyze(own, data.assign(died=data.died.mask(data.index == control.idxmax(), 0)))


def test_one_analysis_that_fails_does_not_discard_the_others(cli, write):
    own = plain(analyses={"flat": {"outcome": {"column": "same"}}, "fine": {}})
    write(own, DATA.assign(same=1))
    run = cli("analyze", "--out", "out", "--report", "--fail-on-warning", expect=3)
    assert "(flat). This analysis could not be computed" in run.out and "the same for every patient" in run.err
    assert set(pd.read_csv("out/effects.csv").analysis) == {"fine"}
    assert json.loads(Path("out/results.json").read_text())["tables"]["errors"][0]["cause"] == "constant_outcome"
    with pytest.raises(carcli.AnalysisError) as raised:
        carcli.analyze(own, DATA.assign(same=1))
    assert row(raised.value.results.effects).se == row(carcli.analyze(plain(), DATA).effects).se


@pytest.mark.parametrize("keys", [{"arms": ["placébo", "b"]}, {"strata": [{"column": "Study site", "levels": [1, 2]}]}])
def test_names_that_redcap_cannot_have(cli, write, keys):
    write(spec(**{"strata": []} | keys))
    assert "not_raw_codes" in cli("lists", "--per-stratum", 4, "--format", "redcap").err
