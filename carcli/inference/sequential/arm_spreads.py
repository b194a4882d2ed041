"""How much more an arm's outcomes vary than the control's. That sets the correlation of two arms' effects."""

import numpy as np

from carcli.arrays import Floats
from carcli.data.sample import Assignment
from carcli.estimation.estimate import Estimate


def variance_ratios(estimate: Estimate, covariance: Floats, assignment: Assignment) -> Floats:
    """(R, K): the variance that an arm's own patients add to its effect, over what the reference's add.

    For two means with `covariance` (R, P, P), each part is the mean's variance less the covariance of the two, which
    comes from the covariates and cancels in the effect. A ratio's parts are both on the scale of the means, whose
    slopes are alike under the null. For any other effect, a part is the sum of the arm's squared contributions.
    """
    ratios = []
    for comparison in estimate.comparisons:
        if comparison.means:
            shared = covariance[:, comparison.means[0], comparison.means[1]]
            parts = [covariance[:, position, position] - shared for position in comparison.means]
        else:
            squares = (
                estimate.contributions[:, comparison.score if comparison.effect is None else comparison.effect] ** 2
            )
            parts = [(squares * (assignment.arm == arm)).sum(axis=1) for arm in (comparison.arm, comparison.reference)]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(np.maximum(parts[0], 0) / np.maximum(parts[1], 0))
    return np.stack(ratios, axis=1)
