"""Newton's method on a batch of concave log likelihoods."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.estimation.linear_algebra import solve

LONG_STEP = 1e-2  # the gain that it promised. Along a ridge that rises for ever, the curvature goes only after far less


@dataclass(frozen=True)
class Maximum:
    coefficients: Floats  # (R, p)
    aliased: Bools  # (R, p)
    converged: Bools  # (R,)
    is_infinite: Bools  # (R,): the likelihood rises for ever in some direction


def maximize(score_and_information: Callable[[Floats], tuple[Floats, Floats]], start: Floats) -> Maximum:
    beta = start.copy()
    step = np.zeros(beta.shape)
    aliased = np.zeros(beta.shape, bool)
    gain = np.zeros(len(beta))
    converged = np.full(len(beta), beta.shape[1] == 0)
    for iteration in range(100):
        if converged.all():
            break
        score, information = score_and_information(beta)
        newton, dropped = solve(information, score)
        aliased = aliased if iteration else dropped
        # Half of the last step is taken back if the slope has turned, or if it was so long that no curvature is left.
        is_flat = (dropped & ~aliased).any(axis=1) & (gain > LONG_STEP)
        overshot = is_flat | ~((score * step).sum(axis=1) >= -0.5 * gain)
        beta += np.where(converged[:, None], 0.0, np.where(overshot[:, None], -step / 2, newton))
        step = np.where(converged[:, None], step, np.where(overshot[:, None], step / 2, newton))
        gain = np.where(overshot, gain / 2, (score * newton).sum(axis=1))
        converged |= ~overshot & (gain < 1e-8)
    # At a finite maximum the last step is tiny. Along a ridge that rises for ever it stays large.
    return Maximum(beta, aliased, converged, np.abs(step).max(axis=1, initial=0) > 1e-2)
