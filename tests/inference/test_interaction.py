"""The score test of equal effects, against its formula and the textbook tests, and its level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ARMS, BINARY, SURVIVAL, metric, row, spec, trial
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
