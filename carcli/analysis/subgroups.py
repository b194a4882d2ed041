"""Each subgroup's effect, and each factor's interaction test. All levels are analysed together, as one batch."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np
from scipy.special import ndtri

from carcli.analysis.stage_result import Row, StageResult
from carcli.arrays import Bools, Floats
from carcli.data.sample import Sample, within
from carcli.estimation.estimators import estimate
from carcli.estimation.fit_compiled import fit_compiled
from carcli.inference.contrasts import Contrasts, contrasts
from carcli.inference.interaction import equal_effects, joint_covariances
from carcli.spec.labels import Text
from carcli.spec.sections.analysis import Variance

UNKNOWN = "(missing)"  # the level of those who have none
_BATCH_PATIENTS = 500_000
_REASONS = {
    "too_few_patients": "an arm has under two outcomes",
    "no_events": "an arm has no events",
    "only_events": "an arm has only events",
    "constant_outcome": "the outcome does not vary",
    "saturated_model": "too few patients for the model",
    "too_few_for_folds": "too few patients for the model",
    "not_converged": "the model does not converge",
    "horizon_beyond_follow_up": "follow-up ends before the horizon",
    "undefined_effect": "the ratio is undefined",
}


@dataclass(frozen=True)
class _Level:
    factor: str
    name: str
    members: Bools  # (n,)
    is_known: bool = True


def subgroup_tables(result: StageResult, factors: dict[str, Text]) -> tuple[list[Row], list[Row]]:
    """The rows of subgroups, and of interactions."""
    by_factor = [list(_levels(name, text, result.sample.eligible)) for name, text in factors.items()]
    everything = [level for levels in by_factor for level in levels]
    subgroups, interactions = list[Row](), list[Row]()
    for levels in [everything] if len(everything) * result.sample.outcome.size <= _BATCH_PATIENTS else by_factor:
        sample = within(result.sample, result.stage.table, result.plan, np.array([level.members for level in levels]))
        found = contrasts(estimate(sample, result.plan, fit_compiled), sample.assignment, result.design, result.plan)
        reasons = {variance: _reasons(found, variance, levels) for variance in found.under}
        subgroups += _effect_rows(result, levels, sample, found, reasons)
        interactions += _interaction_rows(result, levels, found, reasons)
    return subgroups, interactions


def _levels(factor: str, text: Text, eligible: Bools) -> Iterator[_Level]:
    for code, name in (*enumerate(text.labels), (-1, UNKNOWN)):
        if (members := ((text.codes == code) & eligible)[0]).any():
            yield _Level(factor, name, members, code >= 0)


def _reasons(found: Contrasts, variance: Variance, levels: list[_Level]) -> list[list[str | None]]:
    """For each level and comparison, why it has no effect."""
    tests = found.under[variance]
    assert tests.effects

    def reason(r: int, k: int, value: Floats, se: Floats) -> str | None:
        causes = (*found.estimate.failures, *found.estimate.comparisons[k].no_effect, *tests.failures)
        if not levels[r].is_known:
            return "their level is not known"
        if code := next((cause.code for cause in causes if cause.where[r]), None):
            return _REASONS.get(code, code.replace("_", " "))
        return (
            _REASONS["undefined_effect"]
            if np.isnan(value[r, k])
            else "the variance is not positive"
            if np.isnan(se[r, k])
            else None
        )

    comparisons = range(len(found.estimate.comparisons))
    return [[reason(r, k, tests.effects.value, tests.effects.se) for k in comparisons] for r in range(len(levels))]


def _effect_rows(
    result: StageResult,
    levels: list[_Level],
    sample: Sample,
    found: Contrasts,
    reasons: dict[Variance, list[list[str | None]]],
) -> Iterator[Row]:
    quantile, arms, columns = -ndtri(result.plan.tail), sample.assignment.arms, {}
    for variance, tests in found.under.items():
        assert tests.effects
        with np.errstate(all="ignore"):
            lower, upper = tests.effects.null_at(quantile), tests.effects.null_at(-quantile)
        columns[variance] = {
            "estimate": tests.effects.value,
            "se": tests.effects.se,
            "ci_lower": lower,
            "ci_upper": upper,
        }
    outcomes = sample.assignment.count(sample.observed).astype(int)
    events = sample.assignment.count(sample.outcome if sample.event is None else sample.event)
    for r, level in enumerate(levels):
        for k, pair in enumerate(found.estimate.comparisons):
            sides = {"arm": pair.arm, "reference": pair.reference}
            counts: Row = {f"n_{side}": outcomes[r, arm] for side, arm in sides.items()}
            counts |= {
                f"events_{side}": events[r, arm] if result.plan.outcome_type.counts_events else None
                for side, arm in sides.items()
            }
            for variance, by_name in columns.items():
                reason = reasons[variance][r][k]
                figures = {name: np.nan if reason else values[r, k] for name, values in by_name.items()}
                who = {"factor": level.factor, "level": level.name, **{side: arms[arm] for side, arm in sides.items()}}
                yield result.row(**who, variance=variance, n=pair.patients[r], **figures, **counts, reason=reason)


def _interaction_rows(
    result: StageResult, levels: list[_Level], found: Contrasts, reasons: dict[Variance, list[list[str | None]]]
) -> Iterator[Row]:
    """Among the levels that have an effect under the variance."""
    arms, effects = result.sample.assignment.arms, found.effects
    assert effects
    for factor in dict.fromkeys(level.factor for level in levels):
        for k, pair in enumerate(found.estimate.comparisons):
            own = [r for r, level in enumerate(levels) if level.factor == factor]
            rows = np.array([r for r in own if any(reasons[variance][r][k] is None for variance in reasons)], np.intp)
            joint = (
                joint_covariances(
                    found.estimate, effects.gradient[:, k, None], rows, result.sample.assignment, result.design
                )
                if len(rows)
                else {}
            )
            for variance, tests in found.under.items():
                assert tests.effects
                kept = np.flatnonzero([reasons[variance][r][k] is None for r in rows])
                covariance = joint.get(variance, np.zeros((0, 0)))[np.ix_(kept, kept)]
                test = equal_effects(effects.value[rows[kept], k], covariance, tests.effects.df[rows[kept], k])
                yield result.row(
                    factor=factor, arm=arms[pair.arm], reference=arms[pair.reference], variance=variance, **asdict(test)
                )
