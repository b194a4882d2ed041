"""The simultaneous confidence bounds of a trial with stages."""

import numpy as np

from carcli.analysis.stage_result import StageResult, evidence_in
from carcli.arrays import Floats
from carcli.inference.rules import closed_test_of
from carcli.spec.sections.analysis import Variance

_BISECTIONS = 50
_FARTHEST = 20.0  # a bound on a log ratio that reaches this is infinite


def simultaneous_bounds(results: list[StageResult], variance: Variance) -> Floats:
    """(1, K): the null value nearest to benefit that is excluded, found by bisection. NaN if none is."""
    plan, direction, rule = results[0].plan, results[0].plan.direction, closed_test_of(results[0].plan)

    def by_stage(z: float) -> Floats:
        """(stages, 1, K): the null value at which each stage has this z, turned so that more is better."""
        limits = np.full((len(results), 1, len(plan.pairs)), np.nan)
        for row, result in zip(limits, results, strict=True):
            effects = result.contrasts.under[variance].effects
            assert effects is not None
            row[:, result.comparisons] = direction * effects.null_at(direction * z)
        return np.clip(limits, -_FARTHEST, _FARTHEST) if plan.measure.is_ratio else limits

    excluded, included = direction * np.fmin.reduce(by_stage(8)), direction * np.fmax.reduce(by_stage(-3))
    at_start = evidence_in(results, variance, excluded)
    is_known = np.all([~stage.present | ~np.isnan(stage.z) for stage in at_start], axis=0)
    is_unbounded = plan.measure.is_ratio & (np.abs(excluded) == _FARTHEST) & at_start[-1].present
    exists = is_known & (rule.excludes(at_start) | is_unbounded)
    for _ in range(_BISECTIONS):
        middle = np.where(exists, (excluded + included) / 2, np.nan)
        is_excluded = rule.excludes(evidence_in(results, variance, middle))
        excluded, included = np.where(is_excluded, middle, excluded), np.where(is_excluded, included, middle)
    bound = np.where(plan.measure.is_ratio & (np.abs(excluded) == _FARTHEST), np.sign(excluded) * np.inf, excluded)
    return np.where(exists, bound, np.nan)
