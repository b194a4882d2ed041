"""Tables that describe each arm's outcomes: median times, and the distribution of an ordinal outcome."""

import math
from collections.abc import Iterator

import numpy as np

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.tables.curves import log_log_interval
from carcli.arrays import Bools, Floats, ratio_or_zero
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.spec.text.labels import label_of

_HALF = 1e-9  # a curve this close to a half is on it


def median_rows(result: StageResult) -> Iterator[Row]:
    """Each arm's median time to event with its interval, and its median follow-up by reverse Kaplan-Meier.

    Brookmeyer and Crowley's interval holds the times at which the curve's own interval holds a half. There are no rows
    if there are competing events.
    """
    sample = result.sample
    for k, arm in enumerate(sample.assignment.arms) if sample.event is not None and sample.competing is None else ():
        rows = sample.observed & (sample.assignment.arm == k)
        time = sample.outcome[rows]
        event = np.asarray(sample.event)[rows]
        times, survival, se = _kaplan_meier(time, event)
        lower, upper = (_half_time(times, limit) for limit in log_log_interval(survival, se, result.plan.tail))
        follow_up = _half_time(*_kaplan_meier(time, ~event)[:2])
        yield result.row(
            arm=arm, median=_half_time(times, survival), ci_lower=lower, ci_upper=upper, follow_up=follow_up
        )


def _kaplan_meier(time: Floats, event: Bools) -> tuple[Floats, Floats, Floats]:
    """The event times, and at each the curve and Greenwood's standard error."""
    sets = RiskSets(time[None], None)
    at_risk = sets.at_risk(np.ones(sets.time.shape))
    events = sets.tied(sets.sorted(event[None]))
    steps = sets.new_time[:, :-1] & (events > 0)
    at_risk = at_risk[steps]
    events = events[steps]
    survival = np.cumprod(1 - events / at_risk, dtype=np.float64)
    se = survival * np.sqrt(np.cumsum(ratio_or_zero(events, at_risk * (at_risk - events))))
    return sets.time[steps], survival, np.where(survival > 0, se, np.nan)


def _half_time(times: Floats, curve: Floats) -> float:
    """When the curve first reaches a half; if it stays exactly there, midway to its next step."""
    reached = times[curve <= 0.5 + _HALF]
    passed = times[curve < 0.5 - _HALF]
    return math.nan if not len(reached) else (reached[0] + passed[0]) / 2 if len(passed) else reached[0]


def distribution_rows(result: StageResult) -> Iterator[Row]:
    """The number and the proportion of each arm's patients at each level of an ordinal outcome."""
    sample = result.sample
    levels = result.plan.outcome.levels
    if not result.plan.outcome_type.has_levels:
        return
    values = np.arange(len(levels)) if levels else np.unique(sample.outcome[sample.observed])
    names = result.stage.tables[result.plan.name].names_of_codes(result.plan.column)
    levels = levels or tuple(names.get(value, label_of(value)) for value in values.tolist())
    for k, arm in enumerate(sample.assignment.arms):
        outcomes = sample.outcome[sample.observed & (sample.assignment.arm == k)]
        counts = np.bincount(np.searchsorted(values, outcomes), minlength=len(values))
        for level, count in zip(levels, counts, strict=True):
            yield result.row(arm=arm, level=level, n=count, proportion=count / len(outcomes))
