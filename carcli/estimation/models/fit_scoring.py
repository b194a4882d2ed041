"""The fit for batches: Fisher scoring, on every replicate at once."""

import numpy as np

from carcli.arrays import Bools, Floats, all_along
from carcli.estimation.linear_algebra import column_sums, combined, solve, weighted_products
from carcli.estimation.models.glm_fitting import Fit, Problem
from carcli.estimation.models.links import INVERSE_LINK, mean_slope, variance_function
from carcli.estimation.newton import LONG_STEP
from carcli.seam import with_kernel

# Beyond these a mean is 0 or 1 to rounding.
_LINEAR_PREDICTORS = {"log": (-36, 36), "logit": (-36, 36), "probit": (-8, 8), "cloglog": (-36, 3.5)}


def fit_by_scoring(problem: Problem) -> Fit:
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
    """The coefficients, which columns are aliased, and which fits converged. A step that goes too far is halved."""
    beta = start.copy()
    step = np.zeros(start.shape)
    gain = np.zeros(len(start))
    aliased = np.zeros(start.shape, bool)
    converged = np.zeros(len(start), bool)
    # With a canonical link this is Newton's method, whose last step squares the error that is left.
    tolerance = 1e-8 if link == "logit" or (family, link) == ("poisson", "log") else 1e-12
    rows = np.arange(len(start))  # the fits that go on
    for iteration in range(300):
        going_on = rows if len(rows) < len(start) else slice(None)
        x = design[going_on]
        eta = combined(beta[going_on], x) + offset[going_on]
        weight, score, in_range = _working_values(
            eta, outcome[going_on], prior[going_on], family, link, dispersion[rows]
        )
        gradient = column_sums(x, score)
        newton, dropped = solve(weighted_products(x, weight, x), gradient, aliased[rows])
        if iteration == 0:  # later, separation can only freeze a direction
            aliased = dropped
        overshot = (iteration > 0) & ~(in_range & ((gradient * step[rows]).sum(axis=1) >= -gain[rows] / 2))
        overshot |= (dropped & ~aliased[rows]).any(axis=1) & (gain[rows] > LONG_STEP)
        step[rows] = np.where(overshot[:, None], step[rows] / 2, newton)
        beta[rows] += np.where(overshot[:, None], -step[rows], step[rows])
        gain[rows] = np.where(overshot, gain[rows] / 2, (gradient * newton).sum(axis=1))
        is_done = ~overshot & ((gain[rows] < tolerance) | ((family, link) == ("gaussian", "identity")))
        converged[rows] = is_done & in_range
        rows = rows[~is_done]
        if not len(rows):
            break
    return beta, aliased, converged


def _working_values(
    eta: Floats, outcome: Floats, prior: Floats, family: str, link: str, dispersion: Floats
) -> tuple[Floats, Floats, Bools]:
    """Each patient's Fisher weight and score, and whether every mean is within the family's range."""
    with np.errstate(all="ignore"):
        mean = INVERSE_LINK[link](eta if link == "identity" else np.clip(eta, *_LINEAR_PREDICTORS[link]))
        slope = mean_slope(mean, link)
        if link == "logit" or (family, link) == ("gaussian", "identity"):  # the slope and the variance cancel
            return prior * slope, prior * (outcome - mean), np.ones(len(eta), bool)
        is_inside = (family == "gaussian") | ((mean > 0) & ((mean < 1) | (family != "binomial")))
        scale = np.where(is_inside, prior * slope / variance_function(mean, family, dispersion), 0.0)
        return scale * slope, scale * (outcome - mean), all_along(is_inside | (prior == 0), 1)
