"""The log-rank and rank tests under `corrected`: their degrees of freedom, their level, and huge effects."""

import numpy as np
import pandas as pd
import pytest
from helpers import SURVIVAL, metric, row
from scipy import stats

import carcli
from carcli.inference.variance.shape import welch_df

TWO = {"arms": ["placebo", "drug"], "design": "cr", "inference": {"variance": "corrected"}}


def test_the_degrees_of_freedom_are_welchs_for_arms_of_equal_spread():
    first, second = stats.zscore(np.arange(12.0), ddof=1), stats.zscore(np.arange(31.0), ddof=1)
    welch = stats.ttest_ind(first, second, equal_var=False).df
    assert welch_df(np.array([[[12.0, 31.0]]]), np.array([[41.0]])).item() == pytest.approx(welch)
    assert welch_df(np.array([[[30.0, 30.0]]]), np.array([[42.0]])).item() == pytest.approx(42)


def times(hazard_ratio, n=(60, 60), seed=3):
    random = np.random.default_rng(seed)
    arm, x = np.repeat(TWO["arms"], n), random.normal(size=sum(n))
    failure = random.exponential(np.exp(0.5 * x) / np.where(arm == "drug", hazard_ratio, 1))
    return pd.DataFrame({"arm": arm, "x": x, "time": np.minimum(failure, 3), "died": (failure < 3) * 1})


@pytest.mark.parametrize("estimator", ["logrank", "cox_score"])
@pytest.mark.parametrize("n", [(60, 60), (30, 90), (90, 30)])
def test_a_huge_effect_is_not_undone(estimator, n):
    spec = TWO | {"outcome": SURVIVAL, "estimator": estimator, "working_model": {"covariates": ["x"]}}
    tests = [carcli.analyze(spec, times(ratio, n)).tests for ratio in (0.3, 0.1, 0.03, 0.005)]
    p = [row(table, "corrected").p for table in tests]
    assert p[0] > p[1] and max(p[1:]) < 1e-6


def test_a_log_rank_test_of_unequal_arms_has_halls_transformation():
    """By hand, from the martingale residuals of uncensored times without ties."""
    data = times(0.6, (20, 45)).assign(died=1, time=lambda d: d.time + d.x / 1e3 + 1).sort_values("time")
    treated, n = (data.arm == "drug").to_numpy() * 1.0, len(data)
    at_risk = np.arange(n, 0, -1)
    share = np.cumsum(treated[::-1])[::-1] / at_risk
    u = treated - share - (treated * np.cumsum(1 / at_risk) - np.cumsum(share / at_risk))
    variances = share * (1 - share)
    u_k = [u[treated == k] for k in (0, 1)]
    inflation = variances.sum() / (variances * (1 - 1 / at_risk)).sum()
    t = u.sum() / np.sqrt(inflation * sum(len(each) * each.var(ddof=1) for each in u_k))
    pi = treated.mean()
    skewness = pi * (1 - pi) * (1 - 2 * pi) * ((u / (treated - pi)) ** 3).sum() / (u**2).sum() ** 1.5
    hall = t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6
    found = row(carcli.analyze(TWO | {"outcome": SURVIVAL}, data).tests, "corrected")
    assert found.df == pytest.approx(1 / (pi**2 / 19 + (1 - pi) ** 2 / 44))
    assert abs(hall - t) > 0.05 and stats.t.ppf(stats.norm.cdf(found.z), found.df) == pytest.approx(hall, abs=0.015)


def test_ranks_are_charged_only_for_the_coefficients():
    data = times(0.6).assign(grade=lambda d: np.ceil(2 * d.time))
    spec = TWO | {"outcome": {"column": "grade", "type": "ordinal"}, "working_model": {"covariates": ["x"]}}
    assert row(carcli.analyze(spec, data).effects, "corrected").df == pytest.approx(1 / (1 / 116 - 1 / 120))


@pytest.mark.slow
@pytest.mark.parametrize("better", ["shorter", "longer"])
def test_the_adjusted_log_rank_test_holds_its_level_with_eight_covariates_and_sixteen_events(better):
    covariates = [f"x{number}" for number in range(8)]
    spec = TWO | {
        "design": {"method": "cr", "ratio": [2, 1]},
        "outcome": SURVIVAL | {"better": better},
        "working_model": {"covariates": covariates},
        "inference": {"sides": 1, "variance": "corrected"},
        "simulation": {
            "n": 60,
            "baseline": dict.fromkeys(covariates, "normal(0, 1)"),
            "response": {"failure": "exponential(1)", "time": "min(failure, 0.3)", "died": "failure <= 0.3"},
        },
    }
    error = metric(carcli.simulate(spec, replicates=5000, workers=1), "reject", variance="corrected")
    assert 0.015 < error.value < 0.031
