"""Kaplan-Meier curves with design-aware pointwise intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from carcli.analysis.stage_result import Row, StageResult
from carcli.arrays import Floats, diagonals
from carcli.estimation.kaplan_meier import last_times, survival_at
from carcli.estimation.risk_sets import TIE_TOLERANCE
from carcli.inference.statistics import NEGLIGIBLE
from carcli.inference.variance import covariances
from carcli.spec.sections.analysis import VARIANCES, Variance

_MOST_TIMES, _FEWEST_TIMES = 1000, 50
_WORK = 2_500_000  # times x patients: each time has its own contributions, so a huge trial gets a coarser grid
_BATCH_PATIENTS = 200_000


@dataclass(frozen=True)
class _Curves:
    """Arrays are (times, arms)."""

    survival: Floats
    se: dict[Variance, Floats]


def curve_rows(result: StageResult) -> Iterator[Row]:
    sample = result.sample
    if sample.event is None:
        return
    (ends,), times = last_times(sample), _times(result)
    curves = _estimates(result, times)
    intervals = {name: log_log_interval(curves.survival, se, result.plan.tail) for name, se in curves.se.items()}
    for k, arm in enumerate(sample.assignment.arms):
        in_arm = sample.assignment.arm == k
        exits, events = (
            np.sort(sample.outcome[in_arm & sample.observed]),
            np.sort(sample.outcome[in_arm & sample.event]),
        )
        at_risk = len(exits) - np.searchsorted(exits, times * (1 - TIE_TOLERANCE))
        so_far = np.searchsorted(events, times * (1 + TIE_TOLERANCE), side="right")
        for variance, (lower, upper) in intervals.items():
            for t in np.flatnonzero(times <= ends[k]):
                yield result.row(
                    arm=arm,
                    variance=variance,
                    time=times[t],
                    at_risk=int(at_risk[t]),
                    events=int(so_far[t]),
                    survival=curves.survival[t, k],
                    se=curves.se[variance][t, k],
                    ci_lower=lower[t, k],
                    ci_upper=upper[t, k],
                )


def log_log_interval(survival: Floats, se: Floats, tail: float) -> tuple[Floats, Floats]:
    """On the log(-log) scale, so that it stays within 0 and 1."""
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
    if end <= 0:
        return np.zeros(1)
    unit = 10.0 ** np.floor(np.log10(end / 7))
    step = next(unit * multiple for multiple in (1, 2, 5, 10) if end / (unit * multiple) <= 7 + 1e-9)
    return np.array([float(f"{step * count:.3g}") for count in range(int(end / step) + 1)])


def _estimates(result: StageResult, times: Floats) -> _Curves:
    """Each time is worked out as one replicate of the trial."""
    assignment, parts = result.sample.assignment, []
    batch = max(1, _BATCH_PATIENTS // assignment.arm.size)
    for start in range(0, len(times), batch):
        horizons = times[start : start + batch]
        arm, stratum = (np.repeat(x, len(horizons), axis=0) for x in (assignment.arm, assignment.stratum))
        repeated = replace(assignment, arm=arm, stratum=stratum)
        fitted = survival_at(result.sample.unadjusted().reallocated(repeated), horizons)
        se = {}
        for variance, covariance in covariances(fitted, repeated, result.design).items():
            variances = covariance.variances()
            usable = (variances > NEGLIGIBLE * diagonals(fitted.covariance)) & (fitted.value > 0) & (fitted.value < 1)
            se[variance] = np.sqrt(np.where(usable, variances, np.nan))
        parts.append(_Curves(fitted.value, se))
    se = {variance: np.concatenate([part.se[variance] for part in parts]) for variance in VARIANCES}
    return _Curves(np.concatenate([part.survival for part in parts]), se)
