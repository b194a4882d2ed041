"""Fits a generalized linear model with a Solver: `fit_statsmodels` for real data, or `fit_by_scoring` for batches."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from carcli.arrays import Bools, Floats, Ints, Numbers, any_along, indicators_of, ratio_or_zero, under_own_arm
from carcli.estimation.estimate import Diagnostic
from carcli.estimation.linear_algebra import column_sums, combined
from carcli.estimation.models.links import BOUNDED_LINKS, INVERSE_LINK, LINK
from carcli.seam import with_kernel

_SIZES = (1e-6, 1e5)  # the negative binomial size is kept in this range; the upper end is as good as Poisson


@dataclass(frozen=True)
class Problem:
    """The data, family, link and starting values of R generalized linear models, as a Solver takes them."""

    design: Floats  # (R, p, n)
    outcome: Floats  # (R, n)
    weights: Floats  # (R, n); 0 leaves a patient out
    family: str
    link: str
    start: Floats  # (R, p)
    dispersion: Floats  # (R,): the negative binomial variance is mean + dispersion * mean^2
    offset: Floats  # (R, n): added to the linear predictor


@dataclass(frozen=True)
class Fit:
    """The maximum likelihood estimates that a Solver returns."""

    coefficients: Floats  # (R, p); 0 where aliased
    aliased: Bools  # (R, p)
    converged: Bools  # (R,)
    dispersion: Floats | None = None  # (R,), for the negative binomial

    def not_converged(self, model: str) -> Diagnostic:
        """Fails the replicates in which this fit did not converge. `model` names it in the message."""
        message = f"{model} did not converge. Use fewer covariates, or the default link: the estimand stays the same."
        return Diagnostic("not_converged", message, ~self.converged)


Solver = Callable[[Problem], Fit]


def fit_glm(
    design: Floats,
    intercepts: int,
    outcome: Floats,
    prior: Numbers,
    family: str,
    link: str,
    solver: Solver,
    offset: Floats | None = None,
) -> Fit:
    """Fits a generalized linear model by maximum likelihood, for a `design` (R, p, n) and `prior` weights (R, n).

    The first `intercepts` columns of the design must be indicators that split the patients, and the fit starts from
    those groups' means.
    """
    weights = np.asarray(prior, float)
    shift, scale = _outcome_units(outcome, weights, family, link)
    scaled = outcome if shift is None else (outcome - shift) / scale
    groups = design[:, :intercepts]
    means = ratio_or_zero(column_sums(groups, weights * scaled), column_sums(groups, weights))
    if (family, link) != ("gaussian", "identity"):
        means = np.clip(means, 1e-3, 1 - 1e-3 if family == "binomial" else np.inf)
    start = np.zeros(design.shape[:2])
    start[:, :intercepts] = LINK[link](means)
    if offset is not None:
        start[:, :intercepts] -= ratio_or_zero(column_sums(groups, weights * offset), column_sums(groups, weights))
    offset = np.zeros(outcome.shape) if offset is None else offset
    problem = Problem(design, scaled, weights, family, link, start, np.full(len(design), 1 / _SIZES[1]), offset)
    fit = _fit_negative_binomial(problem, solver) if family == "negative_binomial" else solver(problem)
    if (family, link) in BOUNDED_LINKS:  # a fit that ends on the edge does not solve the score equations
        fitted = fitted_means(design, fit, link, offset)
        on_edge = ((fitted > 1 - 1e-8) & (family == "binomial")) | ((fitted < 1e-8) & (link == "identity"))
        fit = replace(fit, converged=fit.converged & ~(on_edge & (weights > 0)).any(axis=1))
    if shift is None:
        return fit
    coefficients = fit.coefficients * (scale if link == "identity" else 1)
    coefficients[:, :intercepts] += shift if link == "identity" else np.log(scale)
    return replace(fit, coefficients=coefficients)


def fitted_means(design: Floats, fit: Fit, link: str, offset: Floats) -> Floats:
    """Computes each patient's fitted mean (R, n) from a design matrix (R, p, n) and an offset (R, n)."""
    return INVERSE_LINK[link](combined(fit.coefficients, design) + offset)


def separation(predictions: Floats, arm: Ints, used: Bools, family: str, model: str) -> tuple[Diagnostic, ...]:
    """Warns if a fitted mean is at the edge of its range, which means that some coefficient is infinite."""
    if family in ("gaussian", "gamma") or len(arm) > 1:  # a batch's warnings are not shown
        return ()
    fitted = under_own_arm(predictions, arm)
    at_edge = (fitted < 1e-8) | ((fitted > 1 - 1e-8) & (family == "binomial"))
    message = (
        f"{model} predicts some outcomes with certainty (separation), as when a site has no events. The marginal "
        "means still exist, but their standard errors may be too small. Consider merging small categories."
    )
    return (Diagnostic("separation", message, any_along(at_edge & used, 1)),)


def arm_design(arm: Ints, arms: int, covariates: Floats, by_arm: bool) -> Floats:
    """Builds the design matrix (R, p, n): an intercept for each arm, then common slopes or each arm's own."""
    in_arm = indicators_of(arm, arms)
    slopes = [covariates * in_arm[:, k, None] for k in range(arms)] if by_arm else [covariates]
    return np.concatenate([in_arm, *slopes], axis=1, dtype=float)


@with_kernel("glm")
def predict_every_arm(coefficients: Floats, arms: int, covariates: Floats, link: str) -> Floats:
    """Predicts each patient's outcome under each arm (R, arms, n), from coefficients fitted to an `arm_design`."""
    replicates, columns, _ = covariates.shape
    slopes = coefficients[:, arms:].reshape(replicates, -1 if columns else 1, columns)
    return INVERSE_LINK[link](coefficients[:, :arms, None] + slopes @ covariates)


def _outcome_units(outcome: Floats, weights: Floats, family: str, link: str) -> tuple[Floats | None, Floats]:
    """Finds a shift and a scale that make the units of a continuous outcome irrelevant to convergence."""
    if family not in ("gaussian", "gamma"):
        return None, np.ones(())

    def average(values: Floats) -> Floats:
        return ratio_or_zero(np.einsum("rn,rn->r", weights, values), weights.sum(axis=1))[:, None]

    shift = average(outcome) * ((family, link) == ("gaussian", "identity"))
    scale = average(np.abs(outcome - shift))
    return shift, np.where(scale > 0, scale, 1.0)


def _fit_negative_binomial(problem: Problem, solver: Solver) -> Fit:
    """Maximizes the likelihood by alternating between the coefficients and the dispersion, as MASS::glm.nb does."""
    for _ in range(50):
        fit = solver(problem)
        dispersion = _dispersion(problem, fitted_means(problem.design, fit, problem.link, problem.offset))
        settled = np.abs(dispersion - problem.dispersion) <= 1e-7 * (dispersion + 1e-2)
        if (settled | ~fit.converged).all():
            break
        start = np.where(fit.converged[:, None], fit.coefficients, problem.start)
        problem = replace(problem, dispersion=dispersion, start=start)
    return replace(fit, converged=fit.converged & settled, dispersion=dispersion)


def _dispersion(problem: Problem, means: Floats) -> Floats:
    """Solves the score equation for the negative binomial dispersion (R,), with the `means` (R, n) held fixed."""
    from scipy.optimize.elementwise import find_root

    def score(log_size: Floats, unsolved: Floats) -> Floats:
        rows = unsolved.astype(int)
        size = np.exp(log_size)[:, None]
        y = problem.outcome[rows]
        mean = np.maximum(means[rows], 0)
        terms = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size) + (mean - y) / (mean + size)
        return np.where(problem.weights[rows] > 0, problem.weights[rows] * terms * size, 0).sum(axis=1)

    root = find_root(score, tuple(np.log(_SIZES)), args=(np.arange(len(means)),), tolerances={"xatol": 1e-9})
    return np.where(root.success, np.exp(-root.x), 1 / _SIZES[1])  # no root: no more variance than Poisson's
