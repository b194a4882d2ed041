"""The cumulative logit model: P(level <= j) = F(cut_j - x'beta), where F is the logistic distribution.

The parameters are beta, and then the cuts. A patient's likelihood is F(upper) - F(lower), at the cuts on either side.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from carcli import limits
from carcli.arrays import Bools, Floats, Ints, group_sums, indicators_of, per_patient, transposed
from carcli.errors import KeyPath, SpecError
from carcli.estimation.coefficients.m_estimator import Fitted
from carcli.estimation.linear_algebra import combined, weighted_products
from carcli.estimation.newton import Derivatives, maximize


class _Terms(NamedTuple):
    scores: Floats  # (R, p, n): each patient's score for the parameters
    information: Floats  # (R, p, p): the observed information
    residuals: Floats  # (R, n): each patient's score for their linear predictor
    weights: Floats  # (R, n): their information on it
    likelihood: Floats  # (R, n)


def level_numbers(outcome: Floats, observed: Bools, *, key: KeyPath) -> Ints:
    """Numbers each patient's outcome (R, n) from 0, among the levels that occur in their replicate.

    `key` is the place in the spec that an outcome with too many levels is reported at.
    """
    values = np.unique(outcome[observed])
    if len(values) > limits.ORDINAL_LEVELS:
        problem = f"has {len(values):,} values, too many for proportional odds. Group them, or use log_win_odds."
        raise SpecError(key, problem)
    position = np.searchsorted(values, outcome) * observed
    occurs = group_sums(position, max(len(values), 1), observed) > 0
    return per_patient(np.cumsum(occurs, axis=1) - 1, position) * observed


def proportional_odds(level: Ints, used: Bools, columns: Floats, offset: Floats, scored: Floats) -> Fitted:
    """Fits the model to the levels (R, n) of the patients who are `used`. The other arguments are a `Fitter`'s."""
    cuts = max(int(level.max()), 1)
    has_upper = used & (level < level.max(axis=1, keepdims=True))
    has_lower = used & (level > 0)
    at_upper = (indicators_of(level, cuts) & has_upper[:, None]).astype(float)
    at_lower = (indicators_of(level - 1, cuts) & has_lower[:, None]).astype(float)

    def terms_at(theta: Floats, x: Floats) -> _Terms:
        eta = combined(theta[:, :-cuts], columns) + offset
        F_upper = np.where(has_upper, expit(combined(theta[:, -cuts:], at_upper) - eta), 1.0)
        F_lower = np.where(has_lower, expit(combined(theta[:, -cuts:], at_lower) - eta), 0.0)
        likelihood = np.where(F_upper > F_lower, F_upper - F_lower, np.nan)  # cuts that cross are out of range
        f_upper = F_upper * (1 - F_upper)
        f_lower = F_lower * (1 - F_lower)
        upper = np.concatenate([-x, at_upper], axis=1)  # the derivatives of F's arguments
        lower = np.concatenate([-x, at_lower], axis=1)
        scores = upper * (f_upper / likelihood)[:, None] - lower * (f_lower / likelihood)[:, None]
        information = (
            scores @ transposed(scores)
            - weighted_products(upper, f_upper * (1 - 2 * F_upper) / likelihood, upper)
            + weighted_products(lower, f_lower * (1 - 2 * F_lower) / likelihood, lower)
        )
        return _Terms(scores, information, F_upper + F_lower - 1, f_upper + f_lower, likelihood)

    def derivatives(theta: Floats, rows: Ints) -> Derivatives:
        terms = terms_at(theta, columns)
        return Derivatives(terms.scores.sum(axis=2)[rows], terms.information[rows])

    at_or_below = np.cumsum(group_sums(level, cuts + 1, used), axis=1)[:, :-1] / used.sum(axis=1, keepdims=True)
    start = np.hstack([np.zeros(columns.shape[:2]), logit(np.clip(at_or_below, 1e-9, 1 - 1e-9))])
    best = maximize(derivatives, start)
    scores, information, residuals, weights, likelihood = terms_at(best.coefficients, scored)
    log_likelihood = np.log(likelihood).sum(axis=1)
    return Fitted(
        best.coefficients, scores, information, weights, best.converged, best.aliased, residuals, log_likelihood
    )
