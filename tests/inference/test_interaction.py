"""The score test of equal effects, against its formula and the textbook tests, and its level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ARMS, BINARY, SURVIVAL, long, metric, row, spec, trial
from scipy import optimize
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.stats.contingency_tables import StratifiedTable

import carcli

TWO = ARMS[:2]
DATA = trial(3000, arms=TWO, design="cr").assign(
    g=lambda data: data.age % 4, treated=lambda data: (data.arm == "low") * 1.0
)


def interaction(data=DATA, **keys):
    return row(carcli.analyze(spec(arms=TWO, design="cr", subgroups=["g"], **keys), data).interactions)


def test_a_difference_follows_the_formula():
    data = DATA[:200]
    centred = data.treated - data.groupby("g").treated.transform("mean")
    u = centred * smf.ols("y ~ C(g) + treated", data).fit().resid
    total, variance, slope = (values.groupby(data.g).sum() for values in (u, u**2, centred**2))
    least = optimize.minimize_scalar(lambda t: ((total - t * slope) ** 2 / variance).sum()).fun
    assert interaction(data).statistic == pytest.approx(least)


def test_an_odds_ratio_is_near_breslow_and_day():
    tables = [pd.crosstab(level.treated, level.response).to_numpy() for _, level in DATA.groupby("g")]
    expected = StratifiedTable(tables).test_equal_odds().statistic
    assert interaction(outcome=BINARY, estimand="lor").statistic == pytest.approx(expected, rel=0.02)


def test_a_hazard_ratio_is_near_the_likelihood_ratio():
    by_level = pd.get_dummies(DATA.g).mul(DATA.treated, axis=0)
    common, apart = (PHReg(DATA.time, x, DATA.died, strata=DATA.g).fit().llf for x in (DATA[["treated"]], by_level))
    assert interaction(outcome=SURVIVAL).statistic == pytest.approx(2 * (apart - common), rel=0.15)


def test_a_level_without_events_in_an_arm_counts_and_one_that_cannot_is_named():
    events = {"a": (20, 20), "b": (20, 21), "c": (20, 0), "d": (0, 0)}
    parts = [
        pd.DataFrame({"g": level, "arm": arm, "response": np.arange(60) < count})
        for level, counts in events.items()
        for arm, count in zip(TWO, counts, strict=True)
    ]
    test = interaction(pd.concat(parts), outcome=BINARY, estimand="logrr", strata=[])
    assert (test.df, test.left_out) == (2, "d") and test.p < 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
@pytest.mark.parametrize("covariates", [[], ["x"]])
def test_the_level_holds_over_twenty_sites_and_an_interaction_is_seen(covariates):
    simulation = {
        "n": 300,
        "baseline": {"g": "floor(uniform(0, 20))", "x": "normal(0, 1)"},
        "response": {"y": "normal(x + arm * (0.5 + gap * (g < 10)), 1)"},
        "scenarios": {"same": {"gap": 0}, "differs": {"gap": 2}},
    }
    keys = spec(arms=TWO, design="cr", strata=[], subgroups=["g"], working_model={"covariates": covariates})
    results = carcli.simulate(keys | {"simulation": simulation}, replicates=2000, workers=1)
    assert 0.03 < metric(results, "reject_interaction1", "low", scenario="same").value < 0.065
    assert metric(results, "reject_interaction1", "low", scenario="differs").value > 0.8


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
def test_many_covariates_do_not_make_it_cautious():
    covariates = [f"x{number}" for number in range(12)]
    simulation = {
        "n": 100,
        "baseline": {"g": "floor(uniform(0, 3))"} | dict.fromkeys(covariates, "normal(0, 1)"),
        "response": {"y": "normal(x0 + 0.5 * x1 + 0.5 * arm, 1)"},
    }
    keys = spec(arms=TWO, design="cr", strata=[], subgroups=["g"], working_model={"covariates": covariates})
    results = carcli.simulate(keys | {"simulation": simulation}, replicates=5000, workers=1)
    assert metric(results, "reject_interaction1", "low").value == pytest.approx(0.05, abs=0.01)


def test_under_cox_it_is_near_the_likelihood_ratio_of_the_models_beside_it():
    """The covariate matters in one level only, so the marginal ratios differ and the conditional ones do not."""
    random = np.random.default_rng(1)
    data = DATA.assign(g=DATA.g % 2, died=1)
    data["time"] = random.exponential(np.exp(0.5 * data.treated + 2 * data.g * data.x))
    slopes, effects = (pd.get_dummies(data.g).mul(data[name], axis=0) for name in ("x", "treated"))
    common, apart = (
        PHReg(data.time, np.column_stack([arm, slopes]), data.died, strata=data.g).fit().llf
        for arm in (data.treated, effects)
    )
    keys = {"outcome": SURVIVAL, "working_model": {"covariates": ["x"]}}
    assert interaction(data, estimator="cox", **keys).statistic == pytest.approx(2 * (apart - common), rel=0.1)
    assert interaction(data, **keys).p < 1e-3


def test_under_regression_each_level_keeps_its_slopes():
    random = np.random.default_rng(1)
    data = DATA.assign(g=DATA.g % 2)
    data["response"] = 1 * (random.logistic(size=len(data)) < 1.5 * data.treated - 0.7 + 4 * data.g * data.x)
    common, apart = (
        smf.logit(f"response ~ C(g) * x + {arm}", data).fit(disp=0).llf for arm in ("treated", "C(g):treated")
    )
    found = interaction(data, outcome=BINARY, estimator="regression", working_model={"covariates": ["x"]})
    assert found.statistic == pytest.approx(2 * (apart - common), rel=0.1)


@pytest.mark.parametrize("estimand", ["lor", "logrr", "difference"])
def test_under_mantel_haenszel_it_is_near_wald_on_the_effects_beside_it(estimand):
    random = np.random.default_rng(1)
    data = DATA.assign(g=DATA.g % 2)
    eta = data.treated * (0.8 + 0.4 * data.g) - 0.5 + 4 * data.g * ((data.sex == "F") - 0.5)
    data["response"] = 1 * (random.logistic(size=len(data)) < eta)
    keys = spec(arms=TWO, design="cr", subgroups=["g"], outcome=BINARY, estimator="mantel_haenszel", estimand=estimand)
    results = carcli.analyze(keys, data)
    levels = results.subgroups.query("variance == 'conventional'")
    wald = np.diff(levels.estimate).item() ** 2 / (levels.se**2).sum()
    assert row(results.interactions).statistic == pytest.approx(wald, rel=0.06)


LOSSES = {  # The loss is unequal between the arms, and depends on the factor, which is prognostic.
    "dr_wls": (
        {"outcome": {"column": "y", "type": "continuous"}},
        {"y": "where(bernoulli(expit(2 - arm * (1 + g) - 0.5 * x)), normal(3 * g + x + effect, 1), missing)"},
    ),
    "aipcw": (
        {"outcome": SURVIVAL, "estimand": {"measure": "survival_difference", "horizon": 1}},
        {
            "f": "where(bernoulli(0.1 + 0.5 * g + 0.1 * (x > 0) + 0.2 * effect), 2, uniform(0, 1))",
            "c": "exponential(0.1 + arm * (0.3 + 0.7 * g))",
            "time": "min(f, c)",
            "died": "f <= c",
        },
    ),
}


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
@pytest.mark.parametrize("estimator", [long(name) if name == "aipcw" else name for name in LOSSES])
def test_unequal_loss_is_no_interaction(estimator):
    keys, response = LOSSES[estimator]
    simulation = {
        "n": 500,
        "baseline": {"g": "bernoulli(0.5)", "x": "normal(0.5 * g, 1)"},
        "response": {"effect": "arm * (0.5 + gap * g)"} | response,
        "scenarios": {"same": {"gap": 0}, "differs": {"gap": 1}},
    }
    keys = spec(arms=TWO, design="cr", strata=[], subgroups=["g"], working_model={"covariates": ["x"]}, **keys)
    results = carcli.simulate(keys | {"estimator": estimator, "simulation": simulation}, replicates=600, workers=1)
    assert 0.025 < metric(results, "reject_interaction1", "low", scenario="same").value < 0.075
    assert metric(results, "reject_interaction1", "low", scenario="differs").value > 0.4


@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.parametrize("estimand", ["difference", "logrr"])
@pytest.mark.parametrize("estimator", ["standardized", "regression", "mantel_haenszel"])
def test_a_level_whose_outcome_does_not_vary_is_left_out_on_every_scale(estimator, estimand, outcome):
    data = DATA[:300]
    tiny = data[:3].assign(id=list("abc"), g=9, arm=["placebo", "low", "low"], response=outcome)
    keys = {"outcome": BINARY, "estimator": estimator, "estimand": estimand, "strata": []}
    test = interaction(pd.concat([data, tiny], ignore_index=True), **keys)
    assert (test.df, test.left_out) == (3, "9")
    assert test.statistic == pytest.approx(interaction(data, **keys).statistic, rel=1e-3)


def with_unequal_loss(n=1600):
    """The two levels differ in their slopes and in the visits' correlation. One arm loses those who began low."""
    random = np.random.default_rng(3)
    treated, g, (x, e1, e2) = np.arange(n) % 2, random.integers(2, size=n), random.normal(size=(3, n))
    signal, rho = (2 * g - 1) * x + 0.3 * treated * g, 0.2 + 0.7 * g
    y = signal + rho * e1 + np.sqrt(1 - rho**2) * e2
    is_lost = random.logistic(size=n) < np.where(treated, -0.8 - x - e1, -2)
    death, censoring = random.exponential(np.exp([signal, 1.5 - treated * (1 - 0.7 * (2 * g - 1) * x)]))
    columns = {"g": g, "x": x, "y1": signal + e1, "y": np.where(is_lost, np.nan, y)}
    times = {"time": np.minimum(death, censoring), "died": 1 * (death <= censoring)}
    return pd.DataFrame({"arm": np.array(TWO)[treated]} | columns | times)


VISITS = {"column": "y", "type": "continuous", "earlier": ["y1"]}
WITH_LOSS = {
    "mmrm": {"estimator": "mmrm", "outcome": VISITS},
    "conditional_mean": {"estimator": "conditional_mean", "outcome": VISITS},
    "dr_wls": {"estimator": "dr_wls"},
    "complete cases": {"missing": {"outcome": "drop"}},
    "aipcw": {"estimator": "aipcw", "outcome": SURVIVAL, "estimand": {"measure": "rmst_difference", "horizon": 1}},
}


@pytest.mark.parametrize("method", WITH_LOSS)
def test_under_unequal_loss_it_is_walds_test_of_the_effects_beside_it(method):
    keys = spec(arms=TWO, design="cr", strata=[], subgroups=["g"], working_model={"covariates": ["x"]})
    results = carcli.analyze(keys | WITH_LOSS[method], with_unequal_loss())
    levels = results.subgroups.query("variance == 'corrected'")
    wald = np.diff(levels.estimate).item() ** 2 / (levels.se**2).sum()
    assert row(results.interactions).statistic == pytest.approx(wald, rel=0.05)
