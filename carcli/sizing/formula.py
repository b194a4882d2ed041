"""The size or the power by formula: that of a fixed design, inflated for looks, in patients and calendar time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtrit

from carcli import limits
from carcli.arrays import Floats
from carcli.errors import SpecError
from carcli.inference.sequential.crossing import crossings
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.inference.sequential.timing import Path
from carcli.sizing.assumed import Assumed
from carcli.sizing.calendar_time import day_of, events_per_patient
from carcli.sizing.fixed_design import comparison_of, degrees_of_freedom, fixed_power

USUAL_POWER = 0.9
_WIDENING = 1.2  # of the interval in which a root is sought


@dataclass(frozen=True)
class Size:
    """The size of one analysis. A time to event without an assumed median has events, but no patients or duration."""

    n: int | None
    events: int | None
    duration: float
    power: float
    units: float  # what the formula counts: the events, or the patients with an outcome


def size_of(assumed: Assumed) -> Size:
    """Solves for whichever of the patients, events, duration and power the assumptions leave open."""
    given = assumed.given
    step = sum(assumed.ratio)
    needed = units_for(assumed, given.power) if given.power else None

    def rounded(patients: float) -> int:
        if patients > limits.SIMULATED_PATIENTS:
            raise _too_large(assumed)
        return step * max(math.ceil(patients / step - 1e-9), 2)

    duration = math.nan if None in (given.accrual, given.follow_up) else (given.accrual or 0) + (given.follow_up or 0)
    if not assumed.is_timed:
        n = given.patients or rounded((needed or 0) / assumed.with_outcome)
        return Size(n, None, duration, power_of(assumed, n * assumed.with_outcome), n * assumed.with_outcome)
    wanted = needed or given.events or (given.patients or 0) * events_per_patient(assumed, duration)
    events = math.ceil(wanted - 1e-9) if needed else max(round(wanted), 1)
    patients = given.patients
    if patients and not given.follow_up:
        duration = day_of(assumed, events, patients)
    elif given.follow_up:
        patients = patients or rounded(wanted / events_per_patient(assumed, duration))
    return Size(patients, events, duration, power_of(assumed, events), events)


def units_for(assumed: Assumed, power: float) -> float:
    """The events, or patients with an outcome, that give this power. The result is not rounded."""

    def shortfall(log_units: float) -> float:
        return fixed_power(assumed, math.exp(log_units)) - power

    fewest = math.log(len(assumed.ratio) + 1)
    most = math.log(limits.SIMULATED_PATIENTS)
    if shortfall(most) < 0:
        raise _too_large(assumed)
    fixed = math.exp(fewest if shortfall(fewest) >= 0 else brentq(shortfall, fewest, most, xtol=1e-11))
    if math.isnan(factor := inflation(assumed, power)):
        problem = f"would stop the trial so often, under these assumptions, that no size has {100 * power:g}% power."
        raise SpecError(assumed.plan.key("looks", "harm"), f"{problem} It tests against no effect. Lower it.")
    return fixed * factor


def _too_large(assumed: Assumed) -> SpecError:
    problem = f"would need over {limits.SIMULATED_PATIENTS:,} patients. Check them, their units and the margin."
    return SpecError(assumed.key(assumed.kind), problem)


def power_of(assumed: Assumed, units: float) -> float:
    """The power with so many events, or patients with an outcome, at the final analysis.

    With looks, the drift is read from the fixed design of about the same power, so that it inherits that design's
    allowance for an estimated variance.
    """
    if not assumed.plan.schedule.is_monitored:
        return fixed_power(assumed, units)
    factor = inflation(assumed, assumed.given.power or USUAL_POWER)
    factor = 1.0 if math.isnan(factor) else factor
    fixed = min(fixed_power(assumed, units / factor), 1 - 1e-15)
    drift = math.sqrt(factor) * (ndtri(fixed) - ndtri(assumed.tail))
    return _power_over_looks(assumed.rule, _drift_ratio(assumed), drift)


def inflation(assumed: Assumed, power: float) -> float:
    """The inflation factor: the maximum size with the looks, over the size without them. NaN if no size would do."""
    if not assumed.plan.schedule.is_monitored:
        return 1.0
    return _inflation(assumed.rule, _drift_ratio(assumed), power)


def _drift_ratio(assumed: Assumed) -> float:
    """The mean of the z against no effect, which the rule for harm reads, over that of the z against the margin."""
    (effect,) = assumed.effects
    return effect / (effect - assumed.margin) if assumed.plan.schedule.harm and effect != assumed.margin else 1.0


@lru_cache(256)
def _inflation(rule: StoppingRule, drift_ratio: float, power: float) -> float:
    fixed = float(ndtri(power) - ndtri(rule.alpha * rule.weight))
    drift = _first_root(lambda tried: _power_over_looks(rule, drift_ratio, tried) - power, 0.99 * fixed, fixed + 30)
    return (drift / fixed) ** 2


def _power_over_looks(rule: StoppingRule, drift_ratio: float, drift: float) -> float:
    """The power if the last look's z has the mean `drift`, and every stop for futility or harm is obeyed."""
    information = rule.schedule.planned_information
    means = drift * np.sqrt(information)
    efficacy, futility, harm = _planned_boundaries(rule)
    lower = np.maximum(futility - means, harm - drift_ratio * means)
    return min(float(crossings(information, efficacy - means, lower)[0].sum()), 1.0)


@lru_cache(256)
def _planned_boundaries(rule: StoppingRule) -> Floats:
    """(3, looks): the rule's upper and lower boundaries on the test's own z, and its boundary for harm."""
    path = Path.as_planned(rule.schedule)
    looks = map(path.first, range(1, path.length + 1))
    return np.array([(rule.efficacy(at), max(rule.futility(at), rule.mirrored(at)), rule.harm(at)) for at in looks]).T


def _first_root(function: Callable[[float], float], start: float, limit: float) -> float:
    """The root of a function that is negative near 0 and rises, though it may fall again. NaN if none is in reach."""
    low, high = start, start * _WIDENING
    while function(high) < 0:
        low, high = high, high * _WIDENING
        if low > limit:
            return math.nan
    return float(brentq(function, low if function(low) < 0 else 0, high, xtol=1e-9 * start))


def effect_at(assumed: Assumed, z: float, units: float) -> float:
    """The first arm's estimate that would just reach this z, if the control is as assumed. NaN if none would."""
    if not math.isfinite(z):
        return math.nan
    if assumed.kind == "means":
        z = -float(stdtrit(degrees_of_freedom(assumed, units), ndtr(-z)))

    def excess(distance: float) -> float:
        """An impossible effect counts as enough, so the search ends at the root or at the edge of what is possible."""
        tried = assumed.with_effects([assumed.margin + assumed.side * distance, *assumed.effects[1:]])
        one = comparison_of(tried, 1) if tried.is_possible else None
        return one.gap * math.sqrt(units / one.null_variance) - z if one else 1.0

    limit = 50 if assumed.plan.measure.is_ratio else math.inf
    distance = _first_root(excess, min(0.9 * z * planned_se(assumed, units), limit), limit)
    is_reached = not math.isnan(distance) and abs(excess(distance)) < 1e-4 * z
    return assumed.margin + assumed.side * distance if is_reached else math.nan


def planned_se(assumed: Assumed, units: float) -> float:
    """The standard error of the first arm's estimate at this size."""
    return math.sqrt(comparison_of(assumed, 1).variance / units)


def time_of(assumed: Assumed, size: Size, fraction: float) -> float:
    """The calendar time at which this information fraction is expected."""
    given = assumed.given
    if fraction == 1 or math.isnan(size.duration):
        return size.duration
    if assumed.is_timed:
        return day_of(assumed, fraction * size.units, size.n or 0)
    return fraction * (given.accrual or 0) + (given.follow_up or 0)
