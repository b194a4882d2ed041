"""Kaplan-Meier curves with design-aware pointwise intervals."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import ndtri

from carcli.analysis.stage_result import Row, StageResult
from carcli.arrays import Floats, diagonals
from carcli.estimation.kaplan_meier import last_times, survival_at
from carcli.estimation.risk_sets import TIE_TOLERANCE
from carcli.inference.contrasts import positive
from carcli.inference.variance import covariances
from carcli.spec.models import VARIANCES

_MOST_TIMES, _FEWEST_TIMES = 1000, 50
_WORK = 2_500_000  # times x patients: each time has its own contributions, so a huge trial gets a coarser grid
_BATCH_PATIENTS = 200_000


def curve_rows(result: StageResult) -> Iterator[Row]:
    sample = result.sample
    if sample.event is None:
        return
    ends, times = last_times(sample)[0], _times(result)
    survival, se = _estimates(result, times)
    with np.errstate(all="ignore"):  # intervals on the log(-log) scale stay within 0 and 1
        spread = np.exp(ndtri(result.plan.tail) * se / (survival * np.log(survival)))
        lower, upper = np.where(np.isnan(se), np.nan, [survival**spread, survival ** (1 / spread)])
    for k, arm in enumerate(sample.assignment.arms):
        own = sample.assignment.arm == k
        everyone, events = np.sort(sample.outcome[own & sample.observed]), np.sort(sample.outcome[own & sample.event])
        at_risk = len(everyone) - np.searchsorted(everyone, times * (1 - TIE_TOLERANCE))
        so_far = np.searchsorted(events, times * (1 + TIE_TOLERANCE), side="right")
        for (v, variance), t in product(enumerate(VARIANCES), np.flatnonzero(times <= ends[k])):
            yield result.row(
                arm=arm,
                variance=variance,
                time=times[t],
                at_risk=int(at_risk[t]),
                events=int(so_far[t]),
                survival=survival[t, k],
                se=se[v, t, k],
                ci_lower=lower[v, t, k],
                ci_upper=upper[v, t, k],
            )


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
    if end <= 0:
        return np.zeros(1)
    unit = 10.0 ** np.floor(np.log10(end / 7))
    step = next(unit * multiple for multiple in (1, 2, 5, 10) if end / (unit * multiple) <= 7 + 1e-9)
    return np.array([float(f"{step * count:.3g}") for count in range(int(end / step) + 1)])


def _estimates(result: StageResult, times: Floats) -> tuple[Floats, Floats]:
    """Survival (times, arms) and its standard errors (3, times, arms), with each time as one replicate."""
    assignment, values, errors = result.sample.assignment, [], []
    batch = max(1, _BATCH_PATIENTS // assignment.arm.size)
    for start in range(0, len(times), batch):
        horizons = times[start : start + batch]
        arm, stratum = (np.repeat(x, len(horizons), axis=0) for x in (assignment.arm, assignment.stratum))
        repeated = replace(assignment, arm=arm, stratum=stratum)
        fitted = survival_at(result.sample.unadjusted().reallocated(repeated), horizons)
        variances = diagonals(covariances(fitted, repeated, result.design))
        usable = positive(variances) & (fitted.value > 0) & (fitted.value < 1)
        values.append(fitted.value)
        errors.append(np.sqrt(np.where(usable, variances, np.nan)))
    return np.concatenate(values), np.concatenate(errors, axis=1)
