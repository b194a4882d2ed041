"""The simultaneous confidence bounds of a trial with cohorts (Posch, Koenig, Branson and others).

A null value is excluded if the test rejects it with each stage's p-value adjusted for all its arms, which holds
whatever the other arms' effects are.
"""

from dataclasses import replace

import numpy as np

from carcli.analysis.stage_result import StageResult, statistics_in
from carcli.arrays import Floats, Ints
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.stage_statistics import WORST_Z, Analyses
from carcli.spec.sections.analysis import Variance

_CLOSE = 1e-8  # in z
_MANY_ARMS = 5  # with so many, Dunnett's integral is slow, and only good to 1e-5
_CLOSE_WITH_MANY = 3e-5
_FARTHEST = 20.0  # a bound on a log ratio that reaches this is infinite


def simultaneous_bounds(results: list[StageResult], variance: Variance) -> Floats:
    """(K,): the excluded null value that is nearest to benefit, or NaN if none is excluded."""
    from scipy.optimize.elementwise import find_root

    plan = results[0].plan
    test = ClosedTest.of(plan).in_one_step()
    arms = len(plan.pairs)

    def by_stage(z: float) -> Floats:
        """(stages, K): the null value at which each stage has this z, turned so that more is better."""
        limits = np.full((len(results), arms), np.nan)
        for row, result in zip(limits, results, strict=True):
            effects = result.contrasts.under[variance].effects
            assert effects is not None
            row[result.comparisons] = plan.direction * effects.null_at(plan.direction * z)[0]
        return np.clip(limits, -_FARTHEST, _FARTHEST) if plan.measure.is_ratio else limits

    def against(nulls: Floats) -> Analyses:
        """An exact z below 0 is of the other tail, and would understate this one's p-value. So that is taken as 1."""
        analyses = statistics_in(results, variance, nulls)
        if not plan.inference.exact:
            return analyses
        return [replace(stage, z=np.where(stage.z <= 0, WORST_Z, stage.z)) for stage in analyses]

    def clearance(tried: Floats, positions: Ints) -> Floats:
        """How far outside the confidence region these turned null values lie, on the scale of z."""
        nulls = np.full(arms, np.nan)
        nulls[positions] = plan.direction * tried
        return np.clip(test.clearance(against(nulls))[0, positions], -40, 40)

    excluded, included = np.fmin.reduce(by_stage(8)), np.fmax.reduce(by_stage(-3))
    at_start = against(plan.direction * excluded)
    (is_known,) = np.all([~stage.present | ~np.isnan(stage.z) for stage in at_start], axis=0)
    is_unbounded = plan.measure.is_ratio & (np.abs(excluded) == _FARTHEST) & at_start[-1].present[0]
    bounds = np.where(is_known & is_unbounded, np.sign(excluded) * np.inf, np.nan)
    sought = np.flatnonzero(is_known & test.rejected(at_start)[0])
    close = {"fatol": _CLOSE if arms < _MANY_ARMS else _CLOSE_WITH_MANY}
    if len(sought):
        root = find_root(clearance, (excluded[sought], included[sought]), args=(sought,), tolerances=close)
        bounds[sought] = np.where(root.success, root.x, included[sought])  # the whole range may be excluded
    return plan.direction * bounds
