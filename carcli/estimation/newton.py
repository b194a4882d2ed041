"""Newton's method with step halving, which fits every likelihood in carcli for a batch of replicates at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints, diagonals, outer, ratio_or_zero
from carcli.estimation.linear_algebra import solve

# A step that promised more gain than this, and left the information singular, went too far. Along a ridge that rises
# for ever, the information becomes singular only after far smaller gains.
_LARGE_GAIN = 1e-2
_LARGE_STEP = 1e-2  # at a finite maximum the last step is far smaller than this


class Derivatives(NamedTuple):
    """The derivatives of a log likelihood, in the r replicates that are still being fitted."""

    score: Floats  # (r, p); NaN where the likelihood is undefined
    information: Floats  # (r, p, p): the observed one, or the expected one for Fisher scoring
    in_range: Bools | bool = True  # (r,): whether the parameters are allowed. The starting values need not be


@dataclass(frozen=True)
class Maximum:
    """Where Newton's method ended in each replicate."""

    coefficients: Floats  # (R, p)
    aliased: Bools  # (R, p): explained by earlier columns, and so left at the starting value
    converged: Bools  # (R,)
    is_infinite: Bools  # (R,): the likelihood rises for ever in some direction


def maximize(
    derivatives: Callable[[Floats, Ints], Derivatives],
    start: Floats,
    *,
    tolerance: float = 1e-8,
    iterations: int = 100,
    full_rank: bool = False,
) -> Maximum:
    """Maximizes each replicate's log likelihood from `start` (R, p).

    `derivatives` gets all the parameters (R, p), and the indices (r,) of the replicates to differentiate. A fit has
    converged when the gain that its step promises, score' information^-1 score, is under `tolerance`. Half of a step is
    taken back if it leaves the allowed range, or if the slope along it has turned to under minus half of what it was.

    With `full_rank`, a singular information ends a fit as a failure. Otherwise it marks coefficients as aliased at the
    start, and later holds still those that are running off to infinity.
    """
    beta = start.copy()
    step = np.zeros(beta.shape)
    gain = np.zeros(len(beta))
    aliased = np.zeros(beta.shape, bool)
    converged = np.full(len(beta), beta.shape[1] == 0)
    rows = np.flatnonzero(~converged)
    for iteration in range(iterations):
        if not len(rows):
            break
        score, information, in_range = derivatives(beta, rows)
        newton, singular = (
            _solve_unitless(information, score) if full_rank else solve(information, score, aliased[rows])
        )
        overshot = ~((score * step[rows]).sum(axis=1) >= -gain[rows] / 2)
        if iteration == 0:
            aliased = singular
        else:
            overshot |= np.logical_not(in_range)
        if not full_rank:
            overshot |= (singular & ~aliased[rows]).any(axis=1) & (gain[rows] > _LARGE_GAIN)
        step[rows] = np.where(overshot[:, None], step[rows] / 2, newton)
        beta[rows] += np.where(overshot[:, None], -step[rows], step[rows])
        gain[rows] = np.where(overshot, gain[rows] / 2, (score * newton).sum(axis=1))
        has_failed = np.where(overshot, iteration == 0, full_rank & singular.any(axis=1))
        is_done = has_failed | (~overshot & (gain[rows] < tolerance))
        converged[rows] = is_done & ~has_failed & in_range
        rows = rows[~is_done]
    return Maximum(beta, aliased, converged, np.abs(step).max(axis=1, initial=0) > _LARGE_STEP)


def _solve_unitless(information: Floats, score: Floats) -> tuple[Floats, Bools]:
    """Solves with the diagonal scaled to 1, so that a parameter's units cannot make the information seem singular."""
    scale = np.sqrt(np.abs(diagonals(information)))
    step, singular = solve(ratio_or_zero(information, outer(scale)), ratio_or_zero(score, scale))
    return ratio_or_zero(step, scale), singular
