"""An estimate from both of two stages that is unbiased given the interim's choice (Robertson, Prevost and Bowden).

Stage 1 gives estimates theta with covariance Sigma, and stage 2 gives Y with variance tau^2 for the arm s. Given
S = theta + Sigma[:, s] Y / tau^2, Y is normal about the pooled estimate, but only where the choice stays the same.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats, all_along
from carcli.inference.evidence import Evidence, pooled_estimate
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.outlook import next_size

_REACH = 8  # standard deviations


def unbiased_estimates(
    rule: ClosedTest, first: Evidence, second: Evidence, deciding: Evidence, ratio: Sequence[int], steps: int
) -> Floats:
    """(R, K). `deciding` is the stage 1 evidence that chose. NaN unless the arms went on as its rule says."""
    priority = second.present.astype(float)  # either side of a tie follows the rule

    size = next_size(rule, [deciding], second.present, ratio) if rule.settings.resize else None

    def goes_on_alike(evidence: Evidence) -> Bools:
        """With the same arms and, since it sets tau, the same size."""
        decision = rule.decide([evidence], priority)
        is_alike = all_along(decision.continuing == second.present, 1) & ~decision.futile
        return is_alike if size is None else is_alike & (next_size(rule, [evidence], second.present, ratio) == size)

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
                    _moved(deciding, np.nan_to_num(slopes * (y - middle)[:, None]), rule.direction)
                )
                inside = np.where(is_alike, middle, inside)
                outside = np.where(is_alike, outside, middle)
            limits.append(((inside + outside) / 2 - mean) / sd)
        estimates[rows, arm] = mean + sd * _truncated_mean(*limits)
    return np.where((goes_on_alike(deciding) & all_along(np.isfinite(first.se), 1))[:, None], estimates, np.nan)


def _moved(evidence: Evidence, change: Floats, direction: int) -> Evidence:
    gain = direction * np.nan_to_num(change / evidence.se)
    benefit = None if evidence.benefit is None else evidence.benefit + gain
    return replace(evidence, estimate=evidence.estimate + change, z=evidence.z + gain, benefit=benefit)


def _truncated_mean(low: Floats, high: Floats) -> Floats:
    """Of a standard normal between these. It is worked out in the lower tail, which keeps its digits."""
    sign = np.where(low + high > 0, -1, 1)
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    with np.errstate(all="ignore"):
        mean = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi) / (ndtr(high) - ndtr(low))
    return sign * np.clip(np.where(np.isnan(mean), high, mean), low, high)
