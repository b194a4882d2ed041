"""Inference once cumulative data have stopped a trial, by the stage-wise ordering (Tsiatis, Rosner and Mehta).

A result is more extreme than the observed one if it crosses an earlier efficacy boundary, or has a larger z at the same
look. A `path` runs to the look at which the trial stopped, and `z` is the statistic there.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Floats
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.crossing import chance_of_crossing, has_risen
from carcli.inference.sequential.monitoring import monitor
from carcli.inference.sequential.stage_statistics import Analyses
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.inference.sequential.timing import Path


class Chance(NamedTuple):
    """Bounds on a probability. They differ only if information has fallen, which leaves a correlation unknown."""

    at_least: float
    at_most: float


def chance_as_extreme(rule: StoppingRule, path: Path, z: float, mean: float = 0.0) -> Chance:
    """The chance of a result as extreme as this one, if this look's z has this `mean`. At 0 it is the p-value.

    If information has fallen, the upper bound is Bonferroni's, which also set this look's boundary. The lower bound
    takes this look to be almost perfectly correlated with the most informative one.
    """
    counts = has_risen(path.information)
    earlier = np.array(path.information[:-1])[counts[:-1]]
    information = np.append(earlier, path.information[-1] if counts[-1] else 1.001 * earlier.max(initial=1e-9))
    thresholds = np.append(rule.spending(path).z[:-1][counts[:-1]], z) - mean * np.sqrt(information / information[-1])
    chance = chance_of_crossing(information, thresholds)
    if counts[-1]:
        return Chance(chance, chance)
    return Chance(chance, min(chance_of_crossing(earlier, thresholds[:-1]) + float(ndtr(mean - z)), 1))


def means_of_z(rule: StoppingRule, path: Path, z: float) -> tuple[float, float, float]:
    """The median-unbiased estimate of the mean of this look's z, and its lower and upper confidence limits."""
    from scipy.optimize import brentq

    def root(chance: float, bound: str) -> float:
        def excess(mean: float) -> float:
            return getattr(chance_as_extreme(rule, path, z, mean), bound) - chance

        return float(brentq(excess, -abs(z) - 40, abs(z) + 40, xtol=1e-9))

    return root(0.5, "at_least"), root(rule.alpha, "at_most"), root(1 - rule.alpha, "at_least")


def reported_p(test: ClosedTest, analyses: Analyses) -> Floats:
    """(R, K): the adjusted p-value of a plan that shares alpha with no other, with the plan's sides.

    With looks it is that of the stage-wise ordering, and otherwise the closed test's. It is NaN while there is none.
    """
    sides = [analyses, [analysis.mirrored for analysis in analyses]][: test.sides]
    if not test.schedule.is_monitored:
        return np.min([test.p_values(side).adjusted for side in sides], axis=0)
    p = np.full(analyses[-1].z.shape, np.nan)
    has_crossed = np.zeros(p.shape, bool)
    for count in range(1, len(analyses) + 1):
        until, latest = analyses[:count], analyses[count - 1]
        crosses = (test.rejected(until) | test.rejected_for_harm(until)) & ~has_crossed
        stops = crosses
        if count == len(analyses):
            rules = monitor(test, analyses)
            stops = ~has_crossed & (crosses | rules.harm | (rules.futile | test.is_final(analyses))[:, None])
        timing = test.timing(until)
        for r, k in np.argwhere(stops & (latest.usable & timing.is_due)[:, None] & ~np.isnan(latest.z)):
            z = abs(latest.z[r, k]) if test.rule.is_mirrored else latest.z[r, k]
            chance = chance_as_extreme(test.rule, timing.path(r), z).at_most
            # The ordering does not count a stop for futility or harm, so near the boundary it would contradict one.
            is_consistent = crosses[r, k] or timing.is_last[r] or chance > test.rule.alpha
            p[r, k] = min(test.sides * chance, 1) if is_consistent else np.nan
        has_crossed |= crosses
    return p
