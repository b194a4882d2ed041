"""One design for all of a graph's analyses. They share their patients, and the days of their looks."""

import math
from collections.abc import Mapping
from dataclasses import replace

from carcli.errors import SpecError
from carcli.simulation.trials.calendar import timer_of
from carcli.sizing.assumed import Assumed
from carcli.sizing.calendar_time import events_per_patient
from carcli.sizing.formula import Size, size_of, time_of, units_for

Designs = Mapping[str, tuple[Assumed, Size]]  # by analysis, the primary first


def together(members: Mapping[str, Assumed]) -> Designs:
    """By formula. Every hypothesis has the patients of the one that needs most."""
    designs = {name: (assumed, size_of(assumed)) for name, assumed in members.items()}
    if len(designs) == 1:
        return designs
    for assumed, size in designs.values():
        if size.n is None:
            raise SpecError(assumed.key("median"), "is needed for a graph, with accrual and follow_up.")
    return at_patients(members, max(size.n or 0 for _, size in designs.values()))


def at_patients(members: Mapping[str, Assumed], n: int) -> Designs:
    def size(assumed: Assumed) -> Size:
        return size_of(assumed if assumed.given.patients else assumed.changed(power=None, events=None, patients=n))

    return _on_common_days({name: (assumed, size(assumed)) for name, assumed in members.items()})


def at_events(members: Mapping[str, Assumed], factor: float) -> Designs:
    """With a fixed enrollment: the events that are to be found are this multiple of their formulas'."""

    def size(assumed: Assumed) -> Size:
        by_formula = size_of(assumed)
        events = math.ceil(factor * by_formula.units - 1e-9)
        return size_of(assumed.changed(power=None, events=events)) if assumed.given.power else by_formula

    return _on_common_days({name: (assumed, size(assumed)) for name, assumed in members.items()})


def _on_common_days(designs: Designs) -> Designs:
    """A time to event that has every look is planned with the events that are expected on that look's day."""
    schedules = [assumed.plan.looks for assumed, _ in designs.values() if assumed.plan.looks]
    if len(schedules) < 2:
        return designs
    in_order = list(designs.values())
    timers = [
        timer_of([assumed.plan.schedule for assumed, _ in in_order], number)
        for number in range(max(looks.count for looks in schedules))
    ]
    days = [time_of(*in_order[timer], schedules[timer].shares[number]) for number, timer in enumerate(timers)]
    aligned = dict(designs)
    for position, (name, (assumed, size)) in enumerate(designs.items()):
        looks = schedules[position]
        if assumed.is_timed and looks.count == len(days) and set(timers) != {position} and days == sorted(days):
            events = [(size.n or 0) * events_per_patient(assumed, day) for day in days]
            if not any(map(math.isnan, events)):
                fractions = tuple(count / events[-1] for count in events)
                plan = replace(assumed.plan, looks=looks.model_copy(update={"events": (), "fractions": fractions}))
                final = round(events[-1])
                aligned[name] = replace(assumed, plan=plan), replace(size, events=final, units=final, duration=days[-1])
    return aligned


def calibrated(assumed: Assumed, size: Size, power: float) -> tuple[Assumed, Size]:
    """The nearest formula, with its variance scaled so that it gives the simulated power at this size."""
    efficiency = units_for(assumed, min(max(power, 0.2), 0.9999)) / size.units
    return replace(assumed, efficiency=efficiency), replace(size, power=power)
