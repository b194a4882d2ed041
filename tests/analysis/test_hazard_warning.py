"""The warning that hazards are not proportional, on simulated trials."""

import numpy as np
import pandas as pd
import pytest
from helpers import SURVIVAL, codes, row, spec

import carcli


def simulated(seed, n=300, shape=1.0):
    """Weibull times, of which the treated arm's have this shape. With 1 the hazards are proportional."""
    random = np.random.default_rng(seed)
    treated = np.arange(n) % 2 == 1
    x = random.normal(size=n)
    death = random.exponential(np.exp(0.3 * treated - 0.4 * x)) ** np.where(treated, 1 / shape, 1)
    end = random.uniform(0.5, 4, n)
    return pd.DataFrame(
        {"arm": np.where(treated, "drug", "placebo"), "x": x, "time": np.minimum(death, end), "died": 1 * (death < end)}
    )


def analysed(data, **keys):
    return carcli.analyze(spec(arms=["placebo", "drug"], design="cr", strata=[], outcome=SURVIVAL, **keys), data)


@pytest.mark.parametrize("estimator", ["logrank", "cox_score", "cox"])
def test_crossing_curves_point_to_the_restricted_mean(estimator):
    keys = {"estimator": estimator, "working_model": {"covariates": ["x"]}}
    results = analysed(simulated(1, shape=2.5), **keys)
    (warning,) = (warning for warning in results.warnings if warning.code == "hazards_not_proportional")
    assert "restricted mean" in warning.message and "rmst_difference" in warning.message
    assert "hazards_not_proportional" not in codes(analysed(simulated(1), **keys))


def test_the_log_ranks_check_is_that_of_the_marginal_cox_model():
    data = simulated(2, shape=2)
    logrank = analysed(data, working_model={"covariates": ["x"]}).proportional_hazards
    assert row(logrank).statistic == pytest.approx(row(analysed(data, estimator="cox").proportional_hazards).statistic)


def test_the_restricted_mean_is_not_warned_of():
    results = analysed(simulated(1, shape=2.5), estimand={"measure": "rmst_difference", "horizon": 1.5})
    assert "hazards_not_proportional" not in codes(results)


@pytest.mark.long
def test_proportional_hazards_are_rarely_warned_of():
    warned = sum("hazards_not_proportional" in codes(analysed(simulated(seed, 100))) for seed in range(200))
    assert warned <= 7  # 2 are expected, and 8 or more have a chance of 0.001
