"""How much of a comparison's variance is its arm's, and how much the reference's, which all comparisons share."""

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.estimation.estimate import Estimate


def variance_ratios(estimate: Estimate, gradient: Floats, covariance: Floats, arm_of: Ints) -> Floats:
    """(R, K): the variance that an arm's patients add to a quantity with this gradient (R, K, P), over the reference's.

    Each part is the sum of the squared influence values of that arm, which `arm_of` (R, n) gives. But those still hold
    what the design balances, which makes two arms look alike. So for two means the parts are also read from their
    `covariance` (R, P, P), as each one's covariance with the effect, and the larger ratio counts.
    """
    squares = (gradient @ estimate.influence_values) ** 2
    by_parameter = gradient * (gradient @ covariance)
    ratios = []
    for k, pair in enumerate(estimate.comparisons):
        ratio = _ratio(*((squares[:, k] * (arm_of == arm)).sum(axis=1) for arm in (pair.arm, pair.reference)))
        if pair.means:
            ratio = np.fmax(ratio, _ratio(*(by_parameter[:, k, mean] for mean in pair.means)))
        ratios.append(ratio)
    return np.stack(ratios, axis=1)


def _ratio(of_arm: Floats, of_reference: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.maximum(of_arm, 0) / np.maximum(of_reference, 0)
