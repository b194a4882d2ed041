"""By how much minimization can make the conventional variance too small (Zhao et al., section 2.5).

It balances the factors' margins, and may leave their interactions less balanced than complete randomization would.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Ints
from carcli.randomization.imbalance import Bootstrap
from carcli.randomization.rule import Rule

_REPLICATES = 40_000
_MOST_PATIENTS = 1000
_MOST_CELLS = 200


@dataclass(frozen=True)
class WorstCase:
    """The largest factor by which the conventional variance can be too small, and its Monte Carlo standard error."""

    variance_ratio: float  # of the true variance to the conventional one, for the least favourable outcome
    mc_se: float


def can_understate(rule: Rule) -> bool:
    """Whether the design is minimization on several margins, which can make the conventional variance too small.

    Every other design balances the strata themselves, or nothing. Continuous covariates are not covered.
    """
    return rule.scheme.method == "ps" and len(rule.counters) > 1 and not rule.scheme.measurements


def worst_case(rule: Rule, pool: Ints, patients: int) -> WorstCase | None:
    """The largest eigenvalue of the imbalance covariance, relative to that under complete randomization.

    Patients' strata are drawn from `pool`, and the result is None if there are too many strata. A sample's largest
    eigenvalue is biased upwards, so each half of the replicates finds the eigenvector for the other half.
    """
    proportions = np.bincount(pool, minlength=len(rule.strata)) / len(pool)
    n = min(patients, _MOST_PATIENTS)
    present = np.flatnonzero(proportions)
    if len(present) * rule.arms > _MOST_CELLS:
        return None
    bootstrap = Bootstrap(rule, (np.sort(pool),), present, n, _REPLICATES, 0)
    under_cr = np.sqrt(n * proportions[:, None] * rule.targets)[present]  # scales CR's covariance to a projection
    scaled = np.concatenate([batch[:, present] / under_cr for batch in bootstrap.imbalances()])
    first, second = scaled.reshape(2, _REPLICATES // 2, -1)
    squares = np.concatenate(
        [(other @ np.linalg.eigh(half.T @ half)[1][:, -1]) ** 2 for half, other in ((first, second), (second, first))]
    )
    return WorstCase(float(squares.mean()), float(squares.std() / np.sqrt(len(squares))))
