"""The power of a trial without looks. `units` are its patients with an outcome, or its events."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import nctdtr, ndtr, ndtri, stdtrit

from carcli.arrays import Floats
from carcli.sizing.assumed import Assumed
from carcli.sizing.calendar_time import chances_of_event

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)


@dataclass(frozen=True)
class Comparison:
    """The statistic is gap * sqrt(units / null_variance)."""

    gap: float  # from the margin, and positive for benefit
    null_variance: float
    variance: float


def comparison_of(assumed: Assumed, arm: int) -> Comparison:
    shares = (assumed.shares[0], assumed.shares[arm])
    values = (assumed.values[0], assumed.values[arm])
    gap = assumed.effects[arm - 1] - assumed.margin
    if assumed.kind == "proportions":
        gap, null_variance, variance = _of_proportions(values, shares, assumed)
    elif assumed.is_timed:  # Schoenfeld
        null_variance = variance = sum(shares) ** 2 / math.prod(shares) / _share_of_events(assumed, arm)
    else:
        null_variance = variance = sum(
            assumed.scale.slope(value) ** 2 * spread_of(assumed, value) / share
            for value, share in zip(values, shares, strict=True)
        )
    return Comparison(assumed.side * gap, null_variance * assumed.unexplained, variance * assumed.unexplained)


def _of_proportions(
    p: tuple[float, float], shares: tuple[float, float], assumed: Assumed
) -> tuple[float, float, float]:
    """Farrington and Manning's score test, on any scale. Without a margin the null proportion is the pooled one."""
    scale = assumed.scale

    def on_margin(control: float) -> tuple[float, float]:
        return control, scale.inverse(scale.of(control) + assumed.margin)

    def score(control: float) -> float:
        terms = zip(shares, p, on_margin(control), strict=True)
        return sum(share * (seen - null) / (null * (1 - null) * scale.slope(null)) for share, seen, null in terms)

    # The likeliest control under the null lies between its own proportion and the one that the other arm implies.
    ends = [scale.inverse(scale.of(edge) - assumed.margin) for edge in (1e-10, p[1], 1 - 1e-10)]
    low = max(min(p[0], ends[1]) * (1 - 1e-9), ends[0], 1e-10)
    high = min(max(p[0], ends[1]) * (1 + 1e-9), ends[2], 1 - 1e-10)
    null = on_margin(float(brentq(score, low, high)))
    slopes = [scale.slope(value) for value in null]

    def variance(at: tuple[float, float]) -> float:
        return sum(slope**2 * q * (1 - q) / share for slope, q, share in zip(slopes, at, shares, strict=True))

    return slopes[1] * (p[1] - null[1]) - slopes[0] * (p[0] - null[0]), variance(null), variance(p)


def _share_of_events(assumed: Assumed, arm: int) -> float:
    """That fall in this arm and the control. Among several arms they are taken to follow the hazards."""
    given = assumed.given
    chances = assumed.values
    if given.median and given.follow_up:
        chances = tuple(chances_of_event(assumed, (given.accrual or 0) + given.follow_up))
    events = [share * chance for share, chance in zip(assumed.shares, chances, strict=True)]
    return (events[0] + events[arm]) / sum(events)


def spread_of(assumed: Assumed, value: float) -> float:
    """One patient's part in the variance of an arm's mean or rate."""
    if assumed.kind == "means":
        return (assumed.given.sd or 0) ** 2
    mean, square = exposure_moments(assumed)
    return value / mean + (assumed.given.dispersion or 0) * value**2 * square / mean**2


def exposure_moments(assumed: Assumed) -> tuple[float, float]:
    """The mean exposure and its mean square. A plain count is of one unit of time."""
    planned = assumed.given.follow_up or 1 if assumed.plan.measure.needs_exposure else 1.0
    hazard = assumed.dropout_hazard
    if hazard * planned < 1e-6:
        return planned, planned**2
    mean = -math.expm1(-hazard * planned) / hazard
    return mean, 2 * (mean - planned * math.exp(-hazard * planned)) / hazard


def explained_dispersion(assumed: Assumed) -> float:
    """The part of a count's dispersion that `explained` stands for."""
    mean, square = exposure_moments(assumed)
    relative = np.mean([spread_of(assumed, rate) / rate**2 for rate in assumed.values])
    return float((assumed.given.explained or 0) * relative * mean**2 / square)


def fixed_power(assumed: Assumed, units: float) -> float:
    """To reject for at least one arm, on the side of benefit."""
    critical = critical_value(assumed.ratio, assumed.plan.alpha, assumed.plan.sides)
    quantiles = [_quantile_of_power(assumed, arm, units, critical) for arm in range(1, len(assumed.ratio))]
    if len(quantiles) == 1:
        return float(ndtr(quantiles[0]))
    return 1 - _chance_all_within(assumed.ratio, -np.inf, -np.array(quantiles))


def _quantile_of_power(assumed: Assumed, arm: int, units: float, critical: float) -> float:
    one = comparison_of(assumed, arm)
    mean = one.gap * math.sqrt(units / one.variance)
    if assumed.kind != "means":
        return mean - critical * math.sqrt(one.null_variance / one.variance)
    df = degrees_of_freedom(assumed, units)
    t = -float(stdtrit(df, ndtr(-critical)))
    misses = float(nctdtr(df, mean, t))
    return -float(ndtri(misses)) if 1e-12 < misses < 1 - 1e-12 else (mean - t) / math.sqrt(1 + t**2 / (2 * df))


def degrees_of_freedom(assumed: Assumed, units: float) -> float:
    return max(units - len(assumed.ratio), 1)


@lru_cache(256)
def critical_value(ratio: tuple[int, ...], alpha: float, sides: int) -> float:
    """Dunnett's."""
    alone, bonferroni = -ndtri(np.array([1, 1 / (len(ratio) - 1)]) * alpha / sides)

    def excess(z: float) -> float:
        return 1 - _chance_all_within(ratio, -z if sides == 2 else -np.inf, np.full(len(ratio) - 1, z)) - alpha

    return float(bonferroni if len(ratio) == 2 or excess(bonferroni) >= 0 else brentq(excess, alone, bonferroni))


def _chance_all_within(ratio: tuple[int, ...], low: float, high: Floats) -> float:
    """Of standard normal statistics that are correlated through their common control."""
    loading = np.sqrt(np.array(ratio[1:]) / (np.array(ratio[1:]) + ratio[0]))
    common = _POINTS[:, None] * loading
    rest = np.sqrt(1 - loading**2)
    within = ndtr((high - common) / rest) - ndtr((low - common) / rest)
    return float(_WEIGHTS @ within.prod(axis=1) / _WEIGHTS.sum())
