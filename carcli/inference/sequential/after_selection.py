"""An estimate from both of two stages that is unbiased given the interim's choice (Robertson, Prevost and Bowden).

Stage 1 gives estimates theta with covariance Sigma, and stage 2 gives Y with variance tau^2 for the arm s. Given
S = theta + Sigma[:, s] Y / tau^2, Y is normal about the pooled estimate, but only where the choice stays the same.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats, Ints, all_along
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.monitoring import monitor
from carcli.inference.sequential.outlook import next_size
from carcli.inference.sequential.stage_statistics import StageStatistics, pooled_estimate

_REACH = 8  # standard deviations


def unbiased_estimates(
    test: ClosedTest,
    first: StageStatistics,
    second: StageStatistics,
    deciding: StageStatistics,
    ratio: Sequence[int],
    steps: int,
) -> Floats:
    """(R, K): the conditionally unbiased estimates, or NaN unless the arms went on as the rule says.

    `deciding` holds the stage 1 statistics that chose the arms. The edges of the region in which the choice stays the
    same are found by `steps` halvings, as a choice is a yes or a no that no root finder could interpolate.
    """
    priority = second.present.astype(float)  # either side of a tie follows the rule

    def size_after(stage: StageStatistics) -> Ints:
        return next_size(test, [stage], second.present, ratio, test.rule.weight)

    size = size_after(deciding) if test.schedule.adaptation.resize else None

    def goes_on_alike(stage: StageStatistics) -> Bools:
        """Whether the trial would go on with the same arms and, since it sets tau, the same size."""
        chosen = monitor(test, [stage], priority)
        continuing = chosen.selected & ~chosen.harm & ~test.rejected([stage])
        is_alike = all_along(continuing == second.present, 1) & ~chosen.futile
        return is_alike if size is None else is_alike & (size_after(stage) == size)

    pooled, _ = pooled_estimate([first, second])
    spread = second.se**2 / np.hypot(first.se, second.se)
    estimates = np.full(pooled.shape, np.nan)
    rows = np.arange(len(pooled))
    for arm in np.argsort(~second.present, axis=1, kind="stable").T[: second.present.sum(axis=1).max()]:
        y, mean, sd = (values[rows, arm] for values in (second.estimate, pooled, spread))
        slopes = first.correlation[rows, arm] * first.se * (first.se / second.se**2)[rows, arm, None]
        limits = []
        for side in (-1, 1):
            inside = y
            outside = y + side * (np.abs(y - mean) + _REACH * sd)
            for _ in range(steps):
                middle = (inside + outside) / 2
                is_alike = goes_on_alike(
                    _moved(deciding, np.nan_to_num(slopes * (y - middle)[:, None]), test.direction)
                )
                inside = np.where(is_alike, middle, inside)
                outside = np.where(is_alike, outside, middle)
            limits.append(((inside + outside) / 2 - mean) / sd)
        estimates[rows, arm] = mean + sd * _truncated_mean(*limits)
    return np.where((goes_on_alike(deciding) & all_along(np.isfinite(first.se), 1))[:, None], estimates, np.nan)


def _moved(stage: StageStatistics, change: Floats, direction: int) -> StageStatistics:
    gain = direction * np.nan_to_num(change / stage.se)
    benefit = None if stage.z_of_benefit is None else stage.z_of_benefit + gain
    return replace(stage, estimate=stage.estimate + change, z=stage.z + gain, z_of_benefit=benefit)


def _truncated_mean(low: Floats, high: Floats) -> Floats:
    """The mean of a standard normal between these limits. It uses the lower tail, which keeps its digits."""
    sign = np.where(low + high > 0, -1, 1)
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    with np.errstate(all="ignore"):
        mean = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi) / (ndtr(high) - ndtr(low))
    return sign * np.clip(np.where(np.isnan(mean), high, mean), low, high)
