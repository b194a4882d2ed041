"""The log-rank score of two arms as a function of the log hazard ratio."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.compiled import vectorized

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


@vectorized
def _moments(event: Bools, treated: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    means, variances = np.empty(len(event)), np.empty(len(event))
    for r in range(len(event)):
        mean = variance = 0.0
        for i in range(event.shape[1]):
            weighted = treated[r, i] * ratio[r]
            share = event[r, i] * weighted / (weighted + max(1 - treated[r, i], 0.0))
            mean += share
            variance += share * (1 - share)
        means[r], variances[r] = mean, variance
    return means, variances
