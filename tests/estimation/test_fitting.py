"""Links, iterations and elimination, against statsmodels, SciPy and closed forms, from hard starts and on hard data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import SURVIVAL, codes, long, row
from scipy import optimize, special

import carcli
from carcli import seam
from carcli.estimation.linear_algebra import inverse, solve
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.fit_statsmodels import fit_statsmodels
from carcli.estimation.models.glm_fitting import Problem, fit_glm, separation
from carcli.estimation.models.links import INVERSE_LINK, LINK, mean_slope, variance_function
from carcli.estimation.newton import Derivatives, maximize
from carcli.estimation.roots import decreasing_root

LINKS = {name.lower(): getattr(sm.families.links, name)() for name in ("Identity", "Log", "Logit", "Probit", "CLogLog")}
FAMILIES = {name.lower(): getattr(sm.families, name) for name in ("Gaussian", "Binomial", "Poisson", "Gamma")}
MEANS = np.array([[0.05, 0.3, 0.8]])
SOLVERS = pytest.mark.parametrize("solver", [fit_by_scoring, fit_statsmodels])


@pytest.mark.parametrize("link", LINKS)
def test_links_and_their_slopes(link):
    eta = LINKS[link](MEANS)
    np.testing.assert_allclose(LINK[link](MEANS), eta)
    np.testing.assert_allclose(INVERSE_LINK[link](eta), MEANS)
    np.testing.assert_allclose(mean_slope(MEANS, link), LINKS[link].inverse_deriv(eta))


def test_variance_functions():
    families = {name: family() for name, family in FAMILIES.items() if name != "gamma"}
    families |= {"gamma": sm.families.Gamma(LINKS["log"]), "negative_binomial": sm.families.NegativeBinomial(alpha=0.7)}
    for name, family in families.items():
        np.testing.assert_allclose(variance_function(MEANS, name, np.array([0.7])), family.variance(MEANS))


def test_elimination_is_least_squares_without_the_aliased_columns():
    random = np.random.default_rng(1)
    x, y = random.normal(size=(30, 4)), random.normal(size=30)
    x[:, 2] = x[:, 0] - 2 * x[:, 1]
    kept = [0, 1, 3]
    solution, aliased = solve((x.T @ x)[None], (x.T @ y)[None])
    assert aliased.tolist() == [[False, False, True, False]] and solution[0, 2] == 0
    np.testing.assert_allclose(solution[0, kept], np.linalg.lstsq(x[:, kept], y, rcond=None)[0])
    expected = np.linalg.inv(x[:, kept].T @ x[:, kept])
    np.testing.assert_allclose(inverse((x.T @ x)[None], aliased)[0][np.ix_(kept, kept)], expected)


def logistic(x, y):
    def derivatives(beta, rows):
        p = special.expit(beta[rows] @ x)
        return Derivatives((y - p) @ x.T, (x * (p * (1 - p))[:, None]) @ x.T)

    return derivatives


def test_newtons_method_comes_back_from_a_step_that_goes_too_far():
    """From 4 and beyond, plain Newton steps on this likelihood diverge. Each start ends at its own iteration."""
    x, y = np.ones((1, 10)), 1.0 * (np.arange(10) < 3)
    best = maximize(logistic(x, y), np.array([[-1.0], [4], [9], [-12]]))
    assert best.converged.all() and not best.is_infinite.any() and not best.aliased.any()
    np.testing.assert_allclose(best.coefficients, special.logit(0.3), rtol=1e-7)


def test_a_fit_that_needs_full_rank_ignores_units_and_fails_on_an_aliased_column():
    x, y = np.array([np.ones(10), 1e-9 * (np.arange(10) % 2)]), 1.0 * (np.arange(10) < 3)
    best = maximize(logistic(x, y), np.zeros((1, 2)), full_rank=True)
    assert best.converged.all()
    np.testing.assert_allclose(special.expit(best.coefficients @ x[:, :2]), [[0.4, 0.2]])
    assert not maximize(logistic(np.ones((2, 10)), y), np.zeros((1, 2)), full_rank=True).converged.any()


def test_roots_beyond_the_bound_are_infinite_and_a_flat_stretch_gives_its_lower_end():
    centres = np.array([[-3, 0.5, 7], [-40, 40, np.nan]])
    expected = [[-3, 0.5, 7], [-np.inf, np.inf, np.nan]]
    np.testing.assert_allclose(decreasing_root(lambda x: np.sinh(centres - x), centres.shape, 25), expected, rtol=1e-12)
    assert decreasing_root(lambda x: np.clip(x, -2, 1) - x, (1,), 25) == pytest.approx(-2)


def test_a_rare_covariate_of_the_earliest_deaths_is_not_called_infinite():
    """The first step from 0 is so long that the partial likelihood has no curvature left there."""
    data = pd.DataFrame({"time": np.arange(1.0, 401), "died": 1, "arm": np.resize([0, 1, 1], 400)})
    data["rare"] = 1.0 * data.time.between(2, 6)
    x = data[["arm", "rare"]].to_numpy()

    def deviance(beta):
        return (np.logaddexp.accumulate((x @ beta)[::-1]) - x[::-1] @ beta).sum()

    keys = {"outcome": SURVIVAL, "estimator": "cox", "working_model": {"covariates": "rare"}}
    results = carcli.analyze({"arms": [0, 1], "design": "cr"} | keys, data)
    assert row(results.effects).estimate == pytest.approx(optimize.minimize(deviance, [0, 0]).x[0], abs=1e-5)
    assert "infinite_coefficient" not in codes(results)


@pytest.mark.parametrize("analysed", [0, long(seam.FEWEST_ANALYSED)], ids=["definition", "kernel"])
def test_a_small_group_at_high_risk_gets_its_own_proportion(analysed):
    x, y = np.repeat([0.0, 1], [990, 10]), np.repeat([1, 0, 1, 0], [5, 985, 9, 1])
    with seam.work_of(analysed=analysed):
        fit = fitted(x, y, "binomial", "logit", fit_by_scoring)
    np.testing.assert_allclose(special.expit(np.cumsum(fit.coefficients)), [5 / 990, 0.9])


def test_newtons_method_tells_an_infinite_coefficient_from_an_aliased_one():
    x = np.array([np.ones(12), np.arange(12) < 4, np.full(12, 2)], float)
    y = np.array([0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0.0])
    best = maximize(logistic(x, y), np.zeros((1, 3)))
    assert best.converged.all() and best.is_infinite.all() and best.aliased.tolist() == [[False, False, True]]
    assert best.coefficients[0, 0] == pytest.approx(special.logit(0.25)) and best.coefficients[0, 1] < -15


@pytest.mark.parametrize(
    ("family", "link", "starts"),
    [
        ("binomial", "logit", [-1, 4, 9, -12]),
        ("binomial", "cloglog", [-1, 2, -9]),
        ("binomial", "log", [-1, -4, -9]),
        ("binomial", "identity", [0.01, 0.99]),
        ("poisson", "log", [-1, -7, 5]),
        ("poisson", "identity", [0.01, 20]),
    ],
)
def test_fisher_scoring_reaches_the_mean_from_far_away(family, link, starts):
    y = np.tile(1.0 * (np.arange(10) < 3), (len(starts), 1))
    ones = np.ones(y.shape)
    fit = fit_by_scoring(Problem(ones[:, None], y, ones, family, link, np.c_[starts] * 1.0, ones[:, 0], 0 * ones))
    assert fit.converged.all() and not fit.aliased.any()
    np.testing.assert_allclose(fit.coefficients, LINKS[link](np.array(0.3)), rtol=1e-6)


def fitted(x, y, family, link, solver, weights=None, offset=None):
    design = np.array([[np.ones(len(x)), x]])
    weights = np.ones(len(x)) if weights is None else weights
    return fit_glm(design, 1, np.array([y], float), weights[None], family, link, solver, offset)


@SOLVERS
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "link"), [("gaussian", "identity"), ("gaussian", "log"), ("gamma", "log"), ("gamma", "identity")]
)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_measurements_fit_is_that_of_statsmodels_in_any_unit(solver, family, link, unit):
    random = np.random.default_rng(1)
    x, weights = random.normal(size=60), random.integers(1, 4, 60)
    y = random.gamma(8, np.exp(x / 4))
    own = FAMILIES[family](LINKS[link])
    expected = sm.GLM(y, sm.add_constant(x), own, var_weights=weights).fit(tol=1e-13).params
    expected = expected * unit if link == "identity" else np.array([expected[0] + np.log(unit), expected[1]])
    fit = fitted(x, y * unit, family, link, solver, weights)
    assert fit.converged.all()
    np.testing.assert_allclose(fit.coefficients[0], expected, rtol=1e-5)


@SOLVERS
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_weighted_fit_with_a_large_offset_maximizes_its_likelihood(solver, family):
    random = np.random.default_rng(2)
    x, weights, exposure = random.normal(size=80), random.integers(0, 4, 80), random.uniform(0.5, 2, 80)
    y = random.poisson(exposure * np.exp(1 + x / 2) * random.gamma(2, 0.5, 80))

    def deviance(theta):
        own = sm.families.Poisson() if family == "poisson" else sm.families.NegativeBinomial(alpha=np.exp(theta[2]))
        return -weights @ own.loglike_obs(y, exposure * np.exp(theta[0] + theta[1] * x))

    best = optimize.minimize(deviance, [1, 0, 0], jac="3-point").x
    fit = fitted(x, y, family, "log", solver, weights, np.log(exposure)[None] + 30)
    assert fit.converged.all()
    np.testing.assert_allclose(fit.coefficients[0], [best[0] - 30, best[1]], atol=1e-5)
    assert family == "poisson" or fit.dispersion[0] == pytest.approx(np.exp(best[2]), rel=1e-4)


def test_counts_that_vary_less_than_poissons_get_the_poisson_fit():
    fit = fitted(np.repeat([0.0, 1], 4), [2, 3, 2, 3, 5, 5, 6, 4], "negative_binomial", "log", fit_by_scoring)
    assert fit.converged.all() and 0 < fit.dispersion[0] < 1e-4
    np.testing.assert_allclose(fit.coefficients[0], np.log([2.5, 2]))


@SOLVERS
@pytest.mark.parametrize(
    ("family", "link", "second_group", "converges"),
    [
        ("binomial", "log", [1, 1, 1, 1], False),
        ("binomial", "log", [1, 1, 1, 0], True),
        ("binomial", "identity", [0, 0, 0, 0], False),
        ("binomial", "identity", [1, 1, 1, 1], False),
        ("binomial", "identity", [1, 0, 0, 0], True),
        ("poisson", "identity", [0, 0, 0, 0], False),
        ("poisson", "identity", [3, 1, 0, 4], True),
    ],
)
def test_a_fit_on_the_edge_of_its_range_has_not_converged(solver, family, link, second_group, converges):
    """The last patient has no weight, so their mean may lie anywhere."""
    x, weights = np.array([0.0] * 4 + [1] * 4 + [9]), np.array([1.0] * 8 + [0])
    fit = fitted(x, [0, 1, 0, 1, *second_group, 0], family, link, solver, weights)
    assert fit.converged.item() == converges
    if converges:
        np.testing.assert_allclose(np.cumsum(fit.coefficients), LINKS[link](np.array([0.5, np.mean(second_group)])))


@pytest.mark.parametrize(
    ("family", "mean", "is_used", "warns"),
    [
        ("binomial", 1e-10, True, True),
        ("binomial", 1 - 1e-10, True, True),
        ("binomial", 1e-10, False, False),
        ("binomial", 0.999, True, False),
        ("poisson", 1e-10, True, True),
        ("poisson", 4.0, True, False),
        ("gaussian", -1.0, True, False),
    ],
)
def test_separation_is_a_certain_prediction_for_a_patient_in_the_fit(family, mean, is_used, warns):
    found = separation(np.array([[[0.5, mean]]]), np.zeros((1, 2), int), np.array([[True, is_used]]), family, "it")
    assert any(finding.where.item() for finding in found) == warns
