"""The simultaneous confidence bounds of a trial with stages."""

import numpy as np

from carcli.analysis.stage_result import StageResult, evidence_in
from carcli.arrays import Floats
from carcli.inference.evidence import Evidence
from carcli.inference.rules import closed_test_of
from carcli.spec.sections.analysis import Variance

_BISECTIONS = 50
_CLOSE = 1e-4  # in z. A line is drawn between ends this close
# With this many arms Dunnett's integral is slow, and only good to 1e-5. Cheap limits on it bisect this far.
_MANY_ARMS = 5
_CLOSE_WITH_MANY = 0.025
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

    def at(nulls: Floats) -> list[Evidence]:
        return evidence_in(results, variance, np.where(exists, nulls, np.nan))

    close = _CLOSE if len(plan.pairs) < _MANY_ARMS else _CLOSE_WITH_MANY
    for _ in range(_BISECTIONS):
        if not any(
            (np.abs(one.z - other.z) > close).any() for one, other in zip(at(excluded), at(included), strict=True)
        ):
            break
        middle = (excluded + included) / 2
        is_excluded = rule.excludes(at(middle))
        excluded = np.where(is_excluded, middle, excluded)
        included = np.where(is_excluded, included, middle)
    with np.errstate(all="ignore"):
        outside = rule.clearance(at(excluded))
        share = np.clip(np.nan_to_num(outside / (outside - rule.clearance(at(included)))), 0, 1)
    bound = excluded + share * (included - excluded)
    is_infinite = plan.measure.is_ratio & (np.abs(excluded) == _FARTHEST) & (outside < 0)
    return np.where(exists, np.where(is_infinite, np.sign(excluded) * np.inf, bound), np.nan)
