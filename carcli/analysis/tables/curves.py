"""Kaplan-Meier curves with design-aware pointwise intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from carcli.analysis.stage_result import StageResult
from carcli.arrays import Floats, diagonals
from carcli.estimation.survival.kaplan_meier import incidence_at, last_times, survival_at
from carcli.estimation.survival.risk_sets import TIE_TOLERANCE
from carcli.inference.statistics.wald import NEGLIGIBLE
from carcli.inference.variance.covariances import covariances
from carcli.spec.sections.analysis import VARIANCES, Variance

_MOST_TIMES = 1000
_FEWEST_TIMES = 50
_WORK = 2_500_000  # times x patients: each time has its own influence values, so a huge trial gets a coarser grid
_BATCH_PATIENTS = 200_000


@dataclass(frozen=True)
class _Curves:
    """Arrays are (times, arms), or (arms,) at one time. With competing events, `survival` is the incidence."""

    survival: Floats
    se: dict[Variance, Floats]


def curve_table(results: Sequence[StageResult]) -> pd.DataFrame | None:
    """Each arm's survival or cumulative incidence over time, or None if no outcome is a time to event.

    Analyses of the same times share the work.
    """
    parts = list[pd.DataFrame]()
    known = dict[str, dict[float, _Curves]]()
    for result in results:
        if result.sample.event is not None:
            plan = result.plan
            times = _times(result)
            key = repr((result.stage.number, result.stage.unseen, plan.outcome, plan.subset, plan.inference.bootstrap))
            parts += _of_each_arm(result, times, _estimates(result, times, known.setdefault(key, {})))
    return pd.concat(parts, ignore_index=True) if parts else None


def _of_each_arm(result: StageResult, times: Floats, curves: _Curves) -> Iterator[pd.DataFrame]:
    sample = result.sample
    (ends,) = last_times(result.sample)
    for k, arm in enumerate(sample.assignment.arms):
        in_arm = sample.assignment.arm == k
        followed = times <= ends[k]
        exits, events = (np.sort(sample.outcome[in_arm & np.asarray(rows)]) for rows in (sample.observed, sample.event))
        counts = {
            "time": times[followed],
            "at_risk": len(exits) - np.searchsorted(exits, times[followed] * (1 - TIE_TOLERANCE)),
            "events": np.searchsorted(events, times[followed] * (1 + TIE_TOLERANCE), side="right"),
        }
        for variance, se in curves.se.items():
            survival = curves.survival[followed, k]
            lower, upper = log_log_interval(survival, se[followed, k], result.plan.tail)
            figures = {"survival": survival, "se": se[followed, k], "ci_lower": lower, "ci_upper": upper}
            figures |= (
                {"survival": np.nan * survival, "incidence": survival}
                if sample.competing is not None
                else {"incidence": np.nan * survival}
            )
            yield pd.DataFrame(result.row(arm=arm, variance=variance, **counts, **figures))


def log_log_interval(survival: Floats, se: Floats, tail: float) -> tuple[Floats, Floats]:
    """Pointwise limits with probability `tail` beyond each. The log(-log) scale keeps them within 0 and 1."""
    with np.errstate(all="ignore"):
        power = np.exp(ndtri(tail) * se / (survival * np.log(survival)))
        return np.where(np.isnan(se), np.nan, survival**power), np.where(np.isnan(se), np.nan, survival ** (1 / power))


def _times(result: StageResult) -> Floats:
    """Event times, the ends of follow-up, the horizon, and round times for the numbers at risk under a plot."""
    sample = result.sample
    events = np.unique(sample.outcome[sample.event])
    most = min(_MOST_TIMES, max(_FEWEST_TIMES, _WORK // sample.outcome.size))
    if len(events) > most:
        events = events[np.linspace(0, len(events) - 1, most).round().astype(int)]
    ends = last_times(sample)[0]
    return np.unique(np.concatenate([events, ends, round_times(ends.max()), [result.plan.horizon or 0]]))


def round_times(end: float) -> Floats:
    """Up to eight evenly spaced round times from 0 to `end`, at which a plot gives the numbers at risk."""
    if end <= 0:
        return np.zeros(1)
    unit = 10.0 ** np.floor(np.log10(end / 7))
    step = next(unit * multiple for multiple in (1, 2, 5, 10) if end / (unit * multiple) <= 7 + 1e-9)
    return np.array([float(f"{step * count:.3g}") for count in range(int(end / step) + 1)])


def _estimates(result: StageResult, times: Floats, known: dict[float, _Curves]) -> _Curves:
    """Each time that is not yet `known` is worked out as one replicate of the trial."""
    assignment = result.sample.assignment
    new = np.array([time for time in times if time not in known])
    batch = max(1, _BATCH_PATIENTS // assignment.arm.size)
    for start in range(0, len(new), batch):
        horizons = new[start : start + batch]
        repeated = assignment.repeated(len(horizons))
        fitted = (incidence_at if result.plan.outcome.competing else survival_at)(
            result.sample.unadjusted().reallocated(repeated), horizons
        )
        se = {}
        for variance, covariance in covariances(fitted, repeated, result.design).items():
            variances = covariance.variances()
            usable = (variances > NEGLIGIBLE * diagonals(fitted.covariance)) & (fitted.value > 0) & (fitted.value < 1)
            se[variance] = np.sqrt(np.where(usable, variances, np.nan))
        for t, time in enumerate(horizons):
            known[time] = _Curves(fitted.value[t], {variance: values[t] for variance, values in se.items()})
    se = {variance: np.array([known[time].se[variance] for time in times]) for variance in VARIANCES}
    return _Curves(np.array([known[time].survival for time in times]), se)
