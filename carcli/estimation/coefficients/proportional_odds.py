"""The cumulative logit model: P(level <= j) = F(cut_j - x'beta), where F is the logistic distribution.

The parameters are beta, and then the cuts. A patient's likelihood is F(upper) - F(lower), at the cuts on either side.
"""

import numpy as np
from scipy.special import expit, logit

from carcli import limits
from carcli.arrays import Bools, Floats, Ints, group_sums, indicators_of, per_patient, transposed
from carcli.errors import SpecError
from carcli.estimation.coefficients.m_estimator import Fitted
from carcli.estimation.linear_algebra import combined, weighted_products
from carcli.estimation.newton import maximize
from carcli.spec.plan import Plan


def level_numbers(outcome: Floats, observed: Bools, plan: Plan) -> Ints:
    """(R, n): from 0, among the levels that each trial has."""
    values = np.unique(outcome[observed])
    if len(values) > limits.ORDINAL_LEVELS:
        problem = f"has {len(values):,} values, too many for proportional odds. Group them, or use log_win_odds."
        raise SpecError(plan.key("outcome", "column"), problem)
    position = np.searchsorted(values, outcome) * observed
    occurs = group_sums(position, max(len(values), 1), observed) > 0
    return per_patient(np.cumsum(occurs, axis=1) - 1, position) * observed


def proportional_odds(level: Ints, used: Bools, columns: Floats, offset: Floats, scored: Floats) -> Fitted:
    cuts = max(int(level.max()), 1)
    has_upper = used & (level < level.max(axis=1, keepdims=True))
    has_lower = used & (level > 0)
    at_upper = (indicators_of(level, cuts) & has_upper[:, None]).astype(float)
    at_lower = (indicators_of(level - 1, cuts) & has_lower[:, None]).astype(float)

    def derivatives(theta: Floats, x: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Each patient's scores, the information, the two for their linear predictor, and their likelihood."""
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
        return scores, information, F_upper + F_lower - 1, f_upper + f_lower, likelihood

    def score_and_information(theta: Floats) -> tuple[Floats, Floats]:
        scores, information, *_ = derivatives(theta, columns)
        return scores.sum(axis=2), information

    at_or_below = np.cumsum(group_sums(level, cuts + 1, used), axis=1)[:, :-1] / used.sum(axis=1, keepdims=True)
    start = np.hstack([np.zeros(columns.shape[:2]), logit(np.clip(at_or_below, 1e-9, 1 - 1e-9))])
    best = maximize(score_and_information, start)
    scores, information, residuals, weights, likelihood = derivatives(best.coefficients, scored)
    log_likelihood = np.log(likelihood).sum(axis=1)
    return Fitted(
        best.coefficients, scores, information, weights, best.converged, best.aliased, residuals, log_likelihood
    )
