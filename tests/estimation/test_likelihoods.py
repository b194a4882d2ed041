"""A regression's likelihood, information and leverage, against SciPy's distributions and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import assert_close, estimated, raised
from scipy import optimize, stats
from scipy.special import expit

from carcli.estimation.coefficients.proportional_odds import level_numbers, proportional_odds

N = 40
RANDOM = np.random.default_rng(9)
ARM, X = np.arange(N) % 2, RANDOM.normal(size=N)
COUNTS = RANDOM.poisson(np.exp(1 + ARM / 2) * RANDOM.gamma(2, 0.5, N))
DATA = pd.DataFrame({"arm": ARM, "x": X, "y": COUNTS})
DESIGN = np.column_stack([ARM, np.ones(N)])
MEANS = DATA.groupby("arm").y.transform("mean").to_numpy()
REGRESSION = {"estimator": "regression", "outcome": {"column": "y", "type": "count"}}


def negative_binomial(means):
    """The greatest log likelihood at these means, and the dispersion that gives it."""
    best = optimize.minimize_scalar(
        lambda dispersion: -stats.nbinom.logpmf(COUNTS, 1 / dispersion, 1 / (1 + dispersion * means)).sum(),
        bounds=(0.01, 5),
        options={"xatol": 1e-7},
    )
    return -best.fun, best.x


def test_a_negative_binomial_models_variances_and_its_deviance_at_no_effect():
    """Without covariates or exposure, the fitted means are the arms' own, or under no effect the common one."""
    (apart, dispersion), (together, _) = negative_binomial(MEANS), negative_binomial(COUNTS.mean())
    weights = MEANS / (1 + dispersion * MEANS)
    inverse = np.linalg.inv(DESIGN.T * weights @ DESIGN)
    residuals = (COUNTS - MEANS) / (1 + dispersion * MEANS)
    found = estimated(DATA, working_model={"family": "negative_binomial"}, **REGRESSION)
    assert found.covariance.item() == pytest.approx(inverse[0, 0], rel=1e-5)
    assert_close(found.finite_sample.influence_values[0, 0], DESIGN @ inverse[0] * residuals * np.sqrt(20 / 19), 1e-5)

    def dispersion_along(direction):
        return (direction**2 @ residuals**2) / (direction**2 @ weights)

    scale = dispersion_along(DESIGN @ inverse[0]) / dispersion_along(ARM - 0.5)
    deviance = found.comparisons[0].profile.deviance(np.zeros(1)).item()
    assert deviance == pytest.approx(2 * (apart - together) * scale, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_poisson_model_of_a_measurement_does_not_depend_on_its_unit(unit):
    fit = sm.GLM(COUNTS, np.column_stack([DESIGN, X]), sm.families.Poisson()).fit(cov_type="HC0")
    model = {"covariates": ["x"], "family": "poisson"}
    found = estimated(DATA.assign(y=unit * COUNTS), estimator="regression", estimand="logrr", working_model=model)
    assert [found.value.item(), found.covariance.item()] == pytest.approx([fit.params[0], fit.bse[0] ** 2], rel=1e-5)


def test_a_linear_model_has_the_textbook_variance_and_degrees_of_freedom():
    fit = sm.OLS(COUNTS, np.column_stack([DESIGN, X])).fit()
    found = estimated(DATA.assign(twice=2 * X), estimator="regression", working_model={"covariates": ["x", "twice"]})
    assert [found.covariance.item(), found.effect_df.item()] == pytest.approx([fit.bse[0] ** 2, fit.df_resid])
    assert np.linalg.norm(found.finite_sample.influence_values) == pytest.approx(fit.HC2_se[0])
    assert found.finite_sample.coefficients.item() == 3 and raised(found.warnings) == ["aliased_covariate"]


def test_a_category_without_events_has_an_infinite_coefficient_and_leaves_the_effect_to_the_others():
    site = 1 * (np.arange(N) < 6)
    found = estimated(
        DATA.assign(site=site, y=COUNTS * (1 - site)),
        working_model={"covariates": ["site"], "family": "poisson"},
        **REGRESSION,
    )
    assert raised(found.warnings) == ["infinite_coefficient"]
    assert found.value.item() == pytest.approx(np.log(COUNTS[7::2].mean() / COUNTS[6::2].mean()))


def test_proportional_odds_have_the_derivatives_of_each_patients_likelihood():
    used, outcome = np.arange(N) > 1, np.array([-3.0, 0, 7])[np.digitize(COUNTS, [2, 5])]
    level = level_numbers(outcome[None], used[None], key=())
    assert (level[0] == used * np.digitize(COUNTS, [2, 5])).all()
    columns = (np.array([ARM, X]) * used)[None]
    fit = proportional_odds(level, used[None], columns, X[None] / 3, columns)
    beta, cuts = fit.coefficients[0, :2], np.r_[-np.inf, fit.coefficients[0, 2:], np.inf]

    def log_likelihoods(shift):
        eta = beta @ columns[0] + X / 3 + shift
        return used * np.log(expit(cuts[level[0] + 1] - eta) - expit(cuts[level[0]] - eta))

    below, at, above = map(log_likelihoods, (-1e-4, 0, 1e-4))
    assert fit.log_likelihood.item() == pytest.approx(at.sum())
    assert_close(fit.residuals[0], (above - below) / 2e-4)
    assert_close(fit.weights[0], (2 * at - above - below) / 1e-8, 1e-5)
    assert_close(fit.information[0, :2, :2], columns[0] * fit.weights @ columns[0].T)
    assert np.abs(fit.scores.sum(axis=2)).max() < 1e-6
