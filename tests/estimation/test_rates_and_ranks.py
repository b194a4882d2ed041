"""Rates per unit of exposure, and ordinal outcomes."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import ARMS, metric, row, spec, trial, within_error
from scipy import stats

import carcli

DATA = trial(design="cr").assign(grade=lambda data: np.digitize(data.y, [-1, 0, 0.5, 1.5]))
RATE = {"column": "visits", "type": "count", "exposure": "time"}
ORDINAL = {"column": "grade", "type": "ordinal"}
WORDS = ["dead", "worse", "same", "better", "cured"]


def analysed(data=DATA, **keys):
    return carcli.analyze(spec(design="cr", **keys), data)


def test_an_adjusted_rate_is_a_ratio_of_standardized_means():
    fits = smf.poisson("visits ~ arm + x", DATA).fit(disp=0), smf.ols("time ~ arm + x", DATA).fit()
    expected = [np.divide(*(fit.predict(DATA.assign(arm=arm)).mean() for fit in fits)) for arm in ARMS]
    results = analysed(outcome=RATE, estimand="rate_difference", working_model={"covariates": "x"})
    assert results.means.query("variance == 'robust'").estimate.tolist() == pytest.approx(expected, rel=1e-6)
    assert row(results.effects, arm="high").estimate == pytest.approx(expected[2] - expected[0], rel=1e-5)


def test_the_unit_of_exposure_does_not_move_a_rate_ratio():
    days, years = (
        analysed(DATA.assign(time=DATA.time * unit), outcome=RATE, working_model={"covariates": "x"}).effects
        for unit in (365, 1)
    )
    assert days[["estimate", "se"]].to_numpy() == pytest.approx(years[["estimate", "se"]].to_numpy())


def test_the_net_benefit_is_brunner_and_munzels():
    high, placebo = (DATA.grade[DATA.arm == arm].to_numpy() for arm in ("high", "placebo"))
    found, odds = (
        row(analysed(outcome=ORDINAL, estimand=name).effects, arm="high") for name in ("net_benefit", "log_win_odds")
    )
    assert found.estimate == pytest.approx(np.sign(high[:, None] - placebo).mean())
    assert found.z == pytest.approx(stats.brunnermunzel(placebo, high).statistic)
    assert odds.ratio == pytest.approx((1 + found.estimate) / (1 - found.estimate))


def test_only_the_order_of_the_levels_matters():
    keys = {"working_model": {"covariates": "x"}}
    words = analysed(DATA.assign(grade=np.take(WORDS, DATA.grade)), outcome=ORDINAL | {"levels": WORDS}, **keys)
    assert words.effects.se.tolist() == pytest.approx(
        analysed(DATA.assign(grade=DATA.grade**3 - 9), outcome=ORDINAL, **keys).effects.se.tolist()
    )
    assert "nearer to cured" in words.conclusions[0] and words.distribution.n.sum() == len(DATA)


def test_with_two_levels_it_is_the_difference_of_proportions():
    ordinal, binary = (
        analysed(
            outcome={"column": "response", "type": kind}, working_model={"covariates": "x", "by_arm": True} | model
        ).effects.query("variance == 'robust'")
        for kind, model in (("ordinal", {}), ("continuous", {}))
    )
    assert ordinal[["estimate", "se"]].to_numpy() == pytest.approx(binary[["estimate", "se"]].to_numpy())


@pytest.mark.parametrize(
    ("keys", "changes", "message"),
    [
        ({"outcome": RATE}, {"time": 0}, 'row 4, column "time": "0" is no time at risk'),
        ({"outcome": RATE}, {"time": -2}, "is a negative exposure"),
        ({"outcome": RATE}, {"time": np.nan}, "1 missing value"),
        ({"outcome": RATE, "estimand": "logrr"}, {}, "would ignore the exposure"),
        ({"outcome": RATE | {"exposure": None}, "estimand": "log_rate_ratio"}, {}, "time at risk"),
        (
            {"outcome": RATE, "working_model": {"covariates": "time"}},
            {},
            "its exposure and the arm cannot be covariates",
        ),
        ({"outcome": ORDINAL | {"levels": [0, 1, 2, 3, 4]}}, {"grade": 9}, '"9" is not one of outcome.levels'),
        ({"outcome": ORDINAL | {"column": "site"}}, {}, "List them, worst first"),
        ({"outcome": ORDINAL | {"levels": [0, 1, 2, 3, 4], "better": "lower"}}, {}, "worst first"),
        ({"outcome": ORDINAL, "inference": {"margin": -10}}, {}, "is impossible"),
    ],
)
def test_bad_input(keys, changes, message):
    data = DATA.assign(**{name: DATA[name].mask(DATA.index == 3, value) for name, value in changes.items()})
    with pytest.raises(carcli.InputError, match=message):
        analysed(data, **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "response", "truth"),
    [
        (RATE, {"time": "uniform(0.5, 1.5) * (1 + 0.5 * arm) * exp(0.3 * x)", "visits": "poisson(time * exp(s))"}, 0),
        (RATE, {"time": "uniform(0.5, 1.5)", "visits": "poisson(time * exp(0.4 * arm + s + 0.3 * x))"}, 0.4),
        (ORDINAL, {"grade": "normal(0.5 * arm + x, 1)"}, 2 * stats.norm.cdf(0.25) - 1),
    ],
)
def test_true_values_and_coverage(outcome, response, truth):
    simulation = {"n": 300, "baseline": {"s": "bernoulli(0.5)", "x": "normal(0, 1)"}, "response": response}
    own = spec(
        arms=ARMS[:2],
        strata=["s"],
        design="ps",
        outcome=outcome,
        working_model={"covariates": "x"},
        simulation=simulation,
    )
    results = carcli.simulate(own, replicates=8000, workers=1)
    assert within_error(metric(results, "true_value", "low"), truth) and within_error(metric(results, "bias", "low"), 0)
    assert within_error(metric(results, "coverage", "low", "corrected"), 0.95)
