"""The fit for batches: Fisher scoring, on every replicate at once."""

from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints, all_along
from carcli.estimation.linear_algebra import column_sums, combined, solve, weighted_products
from carcli.estimation.models.glm_fitting import Fit, Problem
from carcli.estimation.models.links import INVERSE_LINK, mean_slope, variance_function
from carcli.estimation.newton import Derivatives, maximize
from carcli.seam import with_kernel

# Beyond these a mean is 0 or 1 to rounding.
_LINEAR_PREDICTORS = {"log": (-36, 36), "logit": (-36, 36), "probit": (-8, 8), "cloglog": (-36, 3.5)}


def fit_by_scoring(problem: Problem) -> Fit:
    """Fits a generalized linear model to each replicate of the problem, by maximum likelihood."""
    data = (problem.design, problem.outcome, problem.weights)
    return Fit(*_fisher_scoring(*data, problem.family, problem.link, problem.dispersion, problem.start, problem.offset))


@with_kernel("glm")
def _fisher_scoring(
    design: Floats,
    outcome: Floats,
    prior: Floats,
    family: str,
    link: str,
    dispersion: Floats,
    start: Floats,
    offset: Floats,
) -> tuple[Floats, Bools, Bools]:
    """The coefficients (R, p) of `design` (R, p, n), which are aliased (R, p), and which fits converged (R,)."""

    def derivatives(beta: Floats, rows: Ints) -> Derivatives:
        fitting = rows if len(rows) < len(start) else slice(None)  # a slice copies nothing
        x = design[fitting]
        eta = combined(beta[fitting], x) + offset[fitting]
        working = _working_values(eta, outcome[fitting], prior[fitting], family, link, dispersion[fitting])
        return Derivatives(column_sums(x, working.score), weighted_products(x, working.weight, x), working.in_range)

    if (family, link) == ("gaussian", "identity"):  # least squares takes one step
        score, information, _ = derivatives(start, np.arange(len(start)))
        step, aliased = solve(information, score)
        return start + step, aliased, np.ones(len(start), bool)
    # With a canonical link this is Newton's method, whose last step squares the error that is left.
    tolerance = 1e-8 if link == "logit" or (family, link) == ("poisson", "log") else 1e-12
    best = maximize(derivatives, start, tolerance=tolerance, iterations=300)
    return best.coefficients, best.aliased, best.converged


class _WorkingValues(NamedTuple):
    weight: Floats  # (R, n): each patient's Fisher information on their linear predictor
    score: Floats  # (R, n): their score for it
    in_range: Bools  # (R,): whether every mean is within the family's range


def _working_values(
    eta: Floats, outcome: Floats, prior: Floats, family: str, link: str, dispersion: Floats
) -> _WorkingValues:
    with np.errstate(all="ignore"):
        mean = INVERSE_LINK[link](eta if link == "identity" else np.clip(eta, *_LINEAR_PREDICTORS[link]))
        slope = mean_slope(mean, link)
        if link == "logit" or (family, link) == ("gaussian", "identity"):  # the slope and the variance cancel
            return _WorkingValues(prior * slope, prior * (outcome - mean), np.ones(len(eta), bool))
        is_inside = (family == "gaussian") | ((mean > 0) & ((mean < 1) | (family != "binomial")))
        scale = np.where(is_inside, prior * slope / variance_function(mean, family, dispersion), 0.0)
        return _WorkingValues(scale * slope, scale * (outcome - mean), all_along(is_inside | (prior == 0), 1))
