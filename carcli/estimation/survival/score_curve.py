"""The log-rank score of two arms as a function of the log hazard ratio."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.seam import with_kernel

INFINITE = 20  # a log hazard ratio beyond this has no finite solution


@dataclass(frozen=True)
class ScoreCurve:
    """Arrays are (R, n), in the order of the risk sets."""

    event: Bools
    share: Floats  # of the treated among those at risk
    treated_events: Floats  # (R,)

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """(R,): the unadjusted score, and the information."""
        expected, information = _moments(self.event, self.share, np.exp(theta))
        return self.treated_events - expected, information

    def root(self, target: Floats | float) -> Floats:
        """The log hazard ratio at which the score equals `target`, by Newton's method. NaN if there is none."""
        theta = np.zeros(len(self.event))
        for _ in range(60):
            score, information = self.at(theta)
            step = np.clip(np.nan_to_num((score - target) / information), -1, 1)
            step[np.abs(theta) > INFINITE] = 0
            if (np.abs(step) < 1e-11).all():
                break
            theta = theta + step
        return np.where((np.abs(step) < 1e-8) & (information > 0), theta, np.nan)


@with_kernel("survival")
def _moments(event: Bools, share: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """(R,): the mean and the variance of the number of events that are the treated arm's, under this hazard ratio."""
    weighted = share * ratio[:, None]
    chance = event * weighted / (weighted + np.maximum(1 - share, 0))
    return chance.sum(axis=1), (chance * (1 - chance)).sum(axis=1)
