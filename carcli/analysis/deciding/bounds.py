"""The simultaneous confidence bounds of a trial with stages."""

from collections.abc import Callable

import numpy as np

from carcli.analysis.stage_result import StageResult, evidence_in
from carcli.arrays import Floats
from carcli.inference.rules import closed_test_of
from carcli.spec.sections.analysis import Variance

_BISECTIONS = 12  # cheap limits on Dunnett's integral settle these
_INTERPOLATIONS = 2  # these need the integral itself
_FARTHEST = 20.0  # a bound on a log ratio that reaches this is infinite


def simultaneous_bounds(results: list[StageResult], variance: Variance) -> Floats:
    """(1, K): the null value nearest to benefit that is excluded, as a root. NaN if none is."""
    plan = results[0].plan
    direction = results[0].plan.direction
    rule = closed_test_of(results[0].plan)

    def by_stage(z: float) -> Floats:
        """(stages, 1, K): the null value at which each stage has this z, turned so that more is better."""
        limits = np.full((len(results), 1, len(plan.pairs)), np.nan)
        for row, result in zip(limits, results, strict=True):
            effects = result.contrasts.under[variance].effects
            assert effects is not None
            row[:, result.comparisons] = direction * effects.null_at(direction * z)
        return np.clip(limits, -_FARTHEST, _FARTHEST) if plan.measure.is_ratio else limits

    excluded = direction * np.fmin.reduce(by_stage(8))
    included = direction * np.fmax.reduce(by_stage(-3))
    at_start = evidence_in(results, variance, excluded)
    is_known = np.all([~stage.present | ~np.isnan(stage.z) for stage in at_start], axis=0)
    is_unbounded = plan.measure.is_ratio & (np.abs(excluded) == _FARTHEST) & at_start[-1].present
    exists = is_known & (rule.excludes(at_start) | is_unbounded)
    for _ in range(_BISECTIONS):
        middle = np.where(exists, (excluded + included) / 2, np.nan)
        is_excluded = rule.excludes(evidence_in(results, variance, middle))
        excluded = np.where(is_excluded, middle, excluded)
        included = np.where(is_excluded, included, middle)
    is_infinite = plan.measure.is_ratio & (np.abs(excluded) == _FARTHEST)
    bound = _false_position(
        lambda nulls: rule.clearance(evidence_in(results, variance, nulls)),
        np.where(exists & ~is_infinite, excluded, np.nan),
        np.where(exists & ~is_infinite, included, np.nan),
    )
    return np.where(exists & is_infinite, np.sign(excluded) * np.inf, bound)


def _false_position(clearance: Callable[[Floats], Floats], excluded: Floats, included: Floats) -> Floats:
    """Where the clearance is 0, between two null values that are close already."""
    with np.errstate(all="ignore"):
        outside = clearance(excluded)
        inside = clearance(included)
        for step in range(_INTERPOLATIONS):
            share = np.clip(np.nan_to_num(outside / (outside - inside)), 0, 1)
            root = excluded + share * (included - excluded)
            if step + 1 < _INTERPOLATIONS:
                at_root = clearance(root)
                excluded = np.where(at_root >= 0, root, excluded)
                outside = np.where(at_root >= 0, at_root, outside)
                included = np.where(at_root >= 0, included, root)
                inside = np.where(at_root >= 0, inside, at_root)
    return root
