"""Cox's regression by Newton's method on Breslow's partial likelihood."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, ratio_or_zero
from carcli.estimation.linear_algebra import column_sums, combined, solve, weighted_products
from carcli.estimation.survival.risk_sets import RiskSets


@dataclass(frozen=True)
class CoxFit:
    coefficients: Floats  # (R, p)
    risk: Floats  # (R, n): exp(x'b) for the members, and 0 for the others
    aliased: Bools  # (R, p)
    converged: Bools  # (R,)
    is_infinite: Bools  # (R,): the likelihood rises for ever in some direction


def fit_cox(sets: RiskSets, x: Floats, member: Bools, event: Bools) -> CoxFit:
    """Arrays are in the order of the risk sets."""
    beta = np.zeros(x.shape[:2])
    step = np.zeros(x.shape[:2])
    aliased = np.zeros(beta.shape, bool)
    gain = np.zeros(len(x))
    converged = np.full(len(x), x.shape[1] == 0)
    # Lowering the diagonal keeps the rounding left by the information's subtraction from passing for information.
    rounding = 1e-12 * event.sum(axis=1)[:, None, None] * np.eye(x.shape[1])
    for iteration in range(100):
        if converged.all():
            break
        score, information = score_and_information(sets, x, event, _risk(x, member, beta))
        newton, dropped = solve(information - rounding, score)
        aliased = aliased if iteration else dropped
        overshot = ~((score * step).sum(axis=1) >= -0.5 * gain)  # then half of the last step is taken back
        beta += np.where(overshot[:, None], -step / 2, newton) * ~converged[:, None]
        step = np.where(converged[:, None], step, np.where(overshot[:, None], step / 2, newton))
        gain = np.where(overshot, gain / 2, (score * newton).sum(axis=1))
        converged |= ~overshot & (gain < 1e-8)
    # At a finite maximum the last step is tiny. Along a ridge that rises for ever it stays large.
    return CoxFit(beta, _risk(x, member, beta), aliased, converged, np.abs(step).max(axis=1, initial=0) > 1e-2)


def score_and_information(sets: RiskSets, x: Floats, event: Bools, risk: Floats) -> tuple[Floats, Floats]:
    inverse_total = ratio_or_zero(1.0, sets.at_risk(risk))
    risk_set_means = sets.at_risk(x * risk[:, None]) * inverse_total[:, None]
    expected_events = risk * sets.so_far(event * inverse_total)
    information = weighted_products(x, expected_events, x) - weighted_products(risk_set_means, event, risk_set_means)
    return column_sums(x - risk_set_means, event), information


def _risk(x: Floats, member: Bools, beta: Floats) -> Floats:
    return np.where(member, np.exp(combined(beta, x)), 0.0)
