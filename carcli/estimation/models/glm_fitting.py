"""Generalized linear working models. The fit has two forms, `fit_statsmodels` and `fit_compiled`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from carcli.arrays import Bools, Floats, Ints, Numbers, any_along, ratio_or_zero
from carcli.compiled import vectorized
from carcli.estimation.estimate import Finding
from carcli.estimation.linear_algebra import fast_exp

LINK: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda mean: mean,
    "log": np.log,
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda mean: np.log(-np.log1p(-mean)),
}
BOUNDED_LINKS = (  # finite coefficients can give a mean on the edge of the family's range
    ("binomial", "log"),
    *((family, "identity") for family in ("binomial", "poisson", "negative_binomial", "gamma")),
)
_SIZES = (1e-6, 1e5)  # the negative binomial size is kept in this range; the upper end is as good as Poisson


@dataclass(frozen=True)
class Problem:
    design: Floats  # (R, p, n)
    outcome: Floats  # (R, n)
    weights: Floats  # (R, n); 0 leaves a patient out
    family: str
    link: str
    start: Floats  # (R, p)
    dispersion: Floats  # (R,): the negative binomial variance is mean + dispersion * mean^2


@dataclass(frozen=True)
class Fit:
    coefficients: Floats  # (R, p); 0 where aliased
    aliased: Bools  # (R, p)
    converged: Bools  # (R,)
    dispersion: Floats | None = None  # (R,), for the negative binomial

    def not_converged(self, model: str) -> Finding:
        message = f"{model} did not converge. Use fewer covariates, or the default link: the estimand stays the same."
        return Finding("not_converged", message, ~self.converged)


Solver = Callable[[Problem], Fit]


def fit_glm(
    design: Floats, intercepts: int, outcome: Floats, prior: Numbers, family: str, link: str, solver: Solver
) -> Fit:
    """The first `intercepts` columns of `design` are indicators that split the patients."""
    weights = np.asarray(prior, float)
    shift, scale = _outcome_units(outcome, weights, family, link)
    scaled = outcome if shift is None else (outcome - shift) / scale
    means = _group_means(design, intercepts, scaled, weights)
    if (family, link) != ("gaussian", "identity"):
        means = np.clip(means, 1e-3, 1 - 1e-3 if family == "binomial" else np.inf)
    start = np.zeros(design.shape[:2])
    start[:, :intercepts] = LINK[link](means)
    problem = Problem(design, scaled, weights, family, link, start, np.full(len(design), 1 / _SIZES[1]))
    fit = _fit_negative_binomial(problem, solver) if family == "negative_binomial" else solver(problem)
    if (family, link) in BOUNDED_LINKS:  # a fit that ends on the edge does not solve the score equations
        fitted = fitted_means(design, fit, link)
        on_edge = ((fitted > 1 - 1e-8) & (family == "binomial")) | ((fitted < 1e-8) & (link == "identity"))
        fit = replace(fit, converged=fit.converged & ~(on_edge & (weights > 0)).any(axis=1))
    if shift is None:
        return fit
    coefficients = fit.coefficients * (scale if link == "identity" else 1)
    coefficients[:, :intercepts] += shift if link == "identity" else np.log(scale)
    return replace(fit, coefficients=coefficients)


def fitted_means(design: Floats, fit: Fit, link: str) -> Floats:
    return _to_means((fit.coefficients[:, None] @ design)[:, 0], link)


def mean_slope(mean: Floats, link: str) -> Floats:
    """The derivative of the mean by the linear predictor."""
    if link == "logit":
        return mean * (1 - mean)
    if link == "probit":
        return np.exp(-(special.ndtri(mean) ** 2) / 2) / np.sqrt(2 * np.pi)
    if link == "cloglog":
        return -special.xlog1py(1 - mean, -mean)
    return mean if link == "log" else np.ones_like(mean)


def variance_function(mean: Floats, family: str, fit: Fit) -> Floats:
    if family == "binomial":
        return mean * (1 - mean)
    if fit.dispersion is not None:
        return mean + fit.dispersion[:, None] * mean**2
    return mean if family == "poisson" else mean**2 if family == "gamma" else np.ones_like(mean)


def separation(predictions: Floats, arm: Ints, used: Bools, family: str, model: str) -> tuple[Finding, ...]:
    if family in ("gaussian", "gamma") or len(arm) > 1:  # a batch's warnings are not shown
        return ()
    fitted = np.take_along_axis(predictions, arm[:, None], axis=1)[:, 0]
    at_edge = (fitted < 1e-8) | ((fitted > 1 - 1e-8) & (family == "binomial"))
    message = (
        f"{model} predicts some outcomes with certainty (separation), as when a site has no events. The marginal "
        "means still exist, but their standard errors may be too small. Consider merging small categories."
    )
    return (Finding("separation", message, any_along(at_edge & used, 1)),)


@vectorized
def arm_design(arm: Ints, arms: int, covariates: Floats, by_arm: bool) -> Floats:
    """(R, p, n): an intercept for each arm, then the slopes, common or arm by arm."""
    replicates, columns, n = covariates.shape
    design = np.empty((replicates, arms + columns * (arms if by_arm else 1), n))
    for r in range(replicates):
        for row in range(design.shape[1]):
            out = design[r, row]
            if row < arms:
                for i in range(n):
                    out[i] = arm[r, i] == row
            else:
                k, j = divmod(row - arms, columns)
                for i in range(n):
                    out[i] = covariates[r, j, i] * (not by_arm or arm[r, i] == k)
    return design


def predict_every_arm(fit: Fit, arms: int, covariates: Floats, link: str) -> Floats:
    """(R, arms, n): each patient's prediction under each arm, from a fit to `arm_design`."""
    replicates, columns, _ = covariates.shape
    slopes = fit.coefficients[:, arms:].reshape(replicates, -1 if columns else 1, columns)
    return _to_means(_linear_predictors(fit.coefficients[:, :arms].copy(), slopes.copy(), covariates), link)


@vectorized
def _linear_predictors(intercepts: Floats, slopes: Floats, covariates: Floats) -> Floats:
    """`slopes` is (R, 1 or arms, columns)."""
    replicates, columns, n = covariates.shape
    eta = np.empty((replicates, intercepts.shape[1], n))
    for r in range(replicates):
        for k in range(intercepts.shape[1]):
            row, intercept = eta[r, k], intercepts[r, k]
            for i in range(n):
                row[i] = intercept
            for j in range(columns):
                slope, x = slopes[r, k % slopes.shape[1], j], covariates[r, j]
                for i in range(n):
                    row[i] += slope * x[i]
    return eta


def _to_means(eta: Floats, link: str) -> Floats:
    """The inverse link, in place."""
    if link == "logit":
        return _expit_in_place(eta.ravel()).reshape(eta.shape)
    if link == "cloglog":
        return -np.expm1(-np.exp(eta))
    return eta if link == "identity" else np.exp(eta, out=eta) if link == "log" else special.ndtr(eta)


@vectorized
def _expit_in_place(eta: Floats) -> Floats:
    for i in range(len(eta)):
        eta[i] = eta[i] if np.isnan(eta[i]) else 1 / (1 + fast_exp(-eta[i]))
    return eta


@vectorized
def _group_means(design: Floats, groups: int, outcome: Floats, weights: Floats) -> Floats:
    means = np.zeros((len(design), groups))
    for r in range(len(design)):
        for k in range(groups):
            count = total = 0.0
            for i in range(design.shape[2]):
                count += design[r, k, i] * weights[r, i]
                total += design[r, k, i] * weights[r, i] * outcome[r, i]
            means[r, k] = total / count if count else 0.0
    return means


def _outcome_units(outcome: Floats, weights: Floats, family: str, link: str) -> tuple[Floats | None, Floats]:
    """A shift and scale that make a measurement's units irrelevant to convergence."""
    if family not in ("gaussian", "gamma"):
        return None, np.ones(())

    def average(values: Floats) -> Floats:
        return ratio_or_zero(np.einsum("rn,rn->r", weights, values), weights.sum(axis=1))[:, None]

    shift = average(outcome) * ((family, link) == ("gaussian", "identity"))
    scale = average(np.abs(outcome - shift))
    return shift, np.where(scale > 0, scale, 1.0)


def _fit_negative_binomial(problem: Problem, solver: Solver) -> Fit:
    """Maximum likelihood, alternating between the coefficients and the dispersion as MASS::glm.nb does."""
    for _ in range(50):
        fit = solver(problem)
        dispersion = _dispersion(problem, fitted_means(problem.design, fit, problem.link))
        settled = np.abs(dispersion - problem.dispersion) <= 1e-7 * (dispersion + 1e-2)
        if (settled | ~fit.converged).all():
            break
        start = np.where(fit.converged[:, None], fit.coefficients, problem.start)
        problem = replace(problem, dispersion=dispersion, start=start)
    return replace(fit, converged=fit.converged & settled, dispersion=dispersion)


def _dispersion(problem: Problem, means: Floats) -> Floats:
    from scipy.optimize.elementwise import find_root

    def score(log_size: Floats, unsolved: Floats) -> Floats:
        rows = unsolved.astype(int)
        size, y, mean = np.exp(log_size)[:, None], problem.outcome[rows], np.maximum(means[rows], 0)
        terms = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size) + (mean - y) / (mean + size)
        return np.where(problem.weights[rows] > 0, problem.weights[rows] * terms * size, 0).sum(axis=1)

    found = find_root(score, tuple(np.log(_SIZES)), args=(np.arange(len(means)),), tolerances={"xatol": 1e-9})
    return np.where(found.success, np.exp(-found.x), 1 / _SIZES[1])  # no root: no more variance than Poisson's
