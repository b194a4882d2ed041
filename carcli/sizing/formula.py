"""The size or the power by formula: a fixed design's, inflated for looks, and turned into patients and time."""

import math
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
from carcli.spec.plan import Plan
from carcli.spec.schedule import schedule_of
from carcli.spec.sections.looks import Looks

_USUAL_POWER = 0.9  # at which the looks' inflation is found, if no power is aimed at


@dataclass(frozen=True)
class Size:
    """Without a median, a time to event has events only."""

    n: int | None
    events: int | None
    duration: float
    power: float
    units: float  # what the formula counts: the events, or the patients with an outcome


def size_of(assumed: Assumed) -> Size:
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
    def shortfall(log_units: float) -> float:
        return fixed_power(assumed, math.exp(log_units)) - power

    fewest = math.log(len(assumed.ratio) + 1)
    most = math.log(limits.SIMULATED_PATIENTS)
    if shortfall(most) < 0:
        raise _too_large(assumed)
    fixed = math.exp(fewest if shortfall(fewest) >= 0 else brentq(shortfall, fewest, most, xtol=1e-11))
    return fixed * inflation(assumed.plan, power)


def _too_large(assumed: Assumed) -> SpecError:
    problem = f"would need over {limits.SIMULATED_PATIENTS:,} patients. Check them, their units and the margin."
    return SpecError(assumed.key(assumed.kind), problem)


def power_of(assumed: Assumed, units: float) -> float:
    plan = assumed.plan
    if plan.looks is None:
        return fixed_power(assumed, units)
    factor = inflation(plan, assumed.given.power or _USUAL_POWER)
    fixed = min(fixed_power(assumed, units / factor), 1 - 1e-15)
    return _power_over_looks(plan.looks, plan.tail, math.sqrt(factor) * (ndtri(fixed) - ndtri(plan.tail)))


def inflation(plan: Plan, power: float) -> float:
    """The largest size with the looks, over the size without them."""
    return (
        1.0
        if plan.looks is None
        else (_drift_for(plan.looks, plan.tail, power) / (ndtri(power) - ndtri(plan.tail))) ** 2
    )


@lru_cache(256)
def _drift_for(looks: Looks, tail: float, power: float) -> float:
    without_looks = ndtri(power) - ndtri(tail)
    return float(
        brentq(
            lambda drift: _power_over_looks(looks, tail, drift) - power,
            0.99 * without_looks,
            without_looks + 30,
            xtol=1e-9,
        )
    )


def _power_over_looks(looks: Looks, tail: float, drift: float) -> float:
    """`drift` is the mean of the last look's z. Every stop for futility or harm is obeyed."""
    upper, lower = _limits(looks, tail)
    means = drift * np.sqrt(looks.shares)
    return min(float(crossings(looks.shares, upper - means, lower - means)[0].sum()), 1.0)


@lru_cache(256)
def _limits(looks: Looks, tail: float) -> tuple[Floats, Floats]:
    rule = StoppingRule(schedule_of(None, looks), tail)
    path = Path.as_planned(rule.schedule)
    so_far = [path.first(number) for number in range(1, looks.count + 1)]
    return rule.spending(path).z, np.array([max(rule.futility(until), rule.harm(until)) for until in so_far])


def effect_at(assumed: Assumed, z: float, units: float) -> float:
    """The first arm's estimate that would just reach this z, if the control is as assumed. NaN if none would."""
    if not math.isfinite(z):
        return math.nan
    if assumed.kind == "means":
        z = -float(stdtrit(degrees_of_freedom(assumed, units), ndtr(-z)))

    def z_of(distance: float) -> float:
        tried = assumed.with_effects([assumed.margin + assumed.side * distance, *assumed.effects[1:]])
        one = comparison_of(tried, 1) if tried.is_possible else None
        return one.gap * math.sqrt(units / one.null_variance) if one else math.nan

    distance = max(abs(effect - assumed.margin) for effect in assumed.effects) / 10
    for _ in range(50):  # z is nearly in proportion to the distance from the margin
        factor = z / z_of(distance)
        if not abs(factor - 1) > 1e-8 or (assumed.plan.measure.is_ratio and distance > 50):
            break
        distance *= min(factor, 20)
    return assumed.margin + assumed.side * distance if abs(factor - 1) < 1e-4 else math.nan


def planned_se(assumed: Assumed, units: float) -> float:
    return math.sqrt(comparison_of(assumed, 1).variance / units)


def time_of(assumed: Assumed, size: Size, share: float) -> float:
    """When this share of the information is expected."""
    given = assumed.given
    if share == 1 or math.isnan(size.duration):
        return size.duration
    if assumed.is_timed:
        return day_of(assumed, share * size.units, size.n or 0)
    return share * (given.accrual or 0) + (given.follow_up or 0)
