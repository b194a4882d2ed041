"""The power of a trial with one analysis. Its size in `units` is its patients with an outcome, or its events."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import nctdtr, ndtr, ndtri, stdtrit

from carcli.arrays import Floats, outer
from carcli.inference.multiplicity.dunnett import critical_value, one_factor_tail
from carcli.sizing.assumed import Assumed
from carcli.sizing.calendar_time import chances_of_event


@dataclass(frozen=True)
class Comparison:
    """One arm against the control. Its z has the mean gap * sqrt(units / null_variance).

    The variances are those of the estimate from one unit, under the null hypothesis and under the assumptions.
    """

    gap: float  # from the margin, and positive for benefit
    null_variance: float
    variance: float


def comparison_of(assumed: Assumed, arm: int) -> Comparison:
    """Compares the arm in this position with the control: by Schoenfeld's formula, a score test or the delta method."""
    allocation = (assumed.allocation[0], assumed.allocation[arm])
    values = (assumed.values[0], assumed.values[arm])
    if assumed.kind == "proportions":
        return _of_proportions(values, allocation, assumed)
    if assumed.is_timed:
        variance = sum(allocation) ** 2 / math.prod(allocation) / _proportion_of_events(assumed, arm)
    else:
        variance = sum(
            assumed.scale.slope(value) ** 2 * patient_variance(assumed, value) / part
            for value, part in zip(values, allocation, strict=True)
        )
    variance *= assumed.unexplained
    return Comparison(assumed.side * (assumed.effects[arm - 1] - assumed.margin), variance, variance)


def _of_proportions(p: tuple[float, float], allocation: tuple[float, float], assumed: Assumed) -> Comparison:
    """Farrington and Manning's score test, on any scale. Without a margin the null proportion is the pooled one."""
    scale = assumed.scale

    def on_margin(control: float) -> tuple[float, float]:
        return control, scale.inverse(scale.of(control) + assumed.margin)

    def score(control: float) -> float:
        terms = zip(allocation, p, on_margin(control), strict=True)
        return sum(part * (seen - null) / (null * (1 - null) * scale.slope(null)) for part, seen, null in terms)

    # The likeliest control under the null lies between its own proportion and the one that the other arm implies.
    ends = [scale.inverse(scale.of(edge) - assumed.margin) for edge in (1e-10, p[1], 1 - 1e-10)]
    low = max(min(p[0], ends[1]) * (1 - 1e-9), ends[0], 1e-10)
    high = min(max(p[0], ends[1]) * (1 + 1e-9), ends[2], 1 - 1e-10)
    null = on_margin(float(brentq(score, low, high)))
    slopes = [scale.slope(value) for value in null]

    def variance(at: tuple[float, float]) -> float:
        terms = zip(slopes, at, allocation, strict=True)
        return assumed.unexplained * sum(slope**2 * q * (1 - q) / part for slope, q, part in terms)

    gap = slopes[1] * (p[1] - null[1]) - slopes[0] * (p[0] - null[0])
    return Comparison(assumed.side * gap, variance(null), variance(p))


def _proportion_of_events(assumed: Assumed, arm: int) -> float:
    """The proportion of events that are in this arm or the control. Without a calendar, it follows the hazards."""
    given = assumed.given
    chances = assumed.values
    if given.median and given.follow_up:
        chances = tuple(chances_of_event(assumed, (given.accrual or 0) + given.follow_up))
    events = [part * chance for part, chance in zip(assumed.allocation, chances, strict=True)]
    return (events[0] + events[arm]) / sum(events)


def patient_variance(assumed: Assumed, value: float) -> float:
    """The variance of an arm's estimated mean or rate, times its number of patients, if its true one is `value`."""
    if assumed.kind == "means":
        return (assumed.given.sd or 0) ** 2
    mean, square = exposure_moments(assumed)
    return value / mean + (assumed.given.dispersion or 0) * value**2 * square / mean**2


def exposure_moments(assumed: Assumed) -> tuple[float, float]:
    """The mean exposure and its mean square, after dropout. A count without an exposure is over one unit of time."""
    planned = assumed.given.follow_up or 1 if assumed.plan.measure.needs_exposure else 1.0
    hazard = assumed.dropout_hazard
    if hazard * planned < 1e-6:
        return planned, planned**2
    mean = -math.expm1(-hazard * planned) / hazard
    return mean, 2 * (mean - planned * math.exp(-hazard * planned)) / hazard


def explained_dispersion(assumed: Assumed) -> float:
    """The part of a count's dispersion that the covariates must account for, to explain as much as is assumed."""
    mean, square = exposure_moments(assumed)
    relative = np.mean([patient_variance(assumed, rate) / rate**2 for rate in assumed.values])
    return float((assumed.given.explained or 0) * relative * mean**2 / square)


def fixed_power(assumed: Assumed, units: float) -> float:
    """The chance of rejecting for at least one arm, on the side of benefit."""
    critical = critical_z(assumed.ratio, assumed.alpha, assumed.plan.sides)
    quantiles = [_quantile_of_power(assumed, arm, units, critical) for arm in range(1, len(assumed.ratio))]
    if len(quantiles) == 1:
        return float(ndtr(quantiles[0]))
    return one_factor_tail(-np.array(quantiles), _loadings(assumed.ratio))


def _quantile_of_power(assumed: Assumed, arm: int, units: float, critical: float) -> float:
    """The normal quantile of one comparison's power. For means, that power comes from the noncentral t."""
    one = comparison_of(assumed, arm)
    mean = one.gap * math.sqrt(units / one.variance)
    if assumed.kind != "means":
        return mean - critical * math.sqrt(one.null_variance / one.variance)
    df = degrees_of_freedom(assumed, units)
    t = -float(stdtrit(df, ndtr(-critical)))
    misses = float(nctdtr(df, mean, t))
    return -float(ndtri(misses)) if 1e-12 < misses < 1 - 1e-12 else (mean - t) / math.sqrt(1 + t**2 / (2 * df))


def degrees_of_freedom(assumed: Assumed, units: float) -> float:
    """The degrees of freedom of the pooled variance of a continuous outcome."""
    return max(units - len(assumed.ratio), 1)


@lru_cache(256)
def critical_z(ratio: tuple[int, ...], alpha: float, sides: int) -> float:
    """Dunnett's critical value at this allocation ratio. With two arms it is the normal quantile."""
    loadings = _loadings(ratio)
    return critical_value(alpha, outer(loadings) + np.diag(1 - loadings**2), sides)


@lru_cache(256)
def _loadings(ratio: tuple[int, ...]) -> Floats:
    """(K,): each comparison's correlation with the mean of the common control, if the arms' variances are equal."""
    return np.sqrt(np.array(ratio[1:]) / (np.array(ratio[1:]) + ratio[0]))
