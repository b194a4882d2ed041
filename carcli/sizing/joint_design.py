"""One design for all of a graph's analyses, which share their patients and the days of their looks."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from carcli.errors import SpecError
from carcli.simulation.trials.calendar import timer_of
from carcli.sizing.assumed import Assumed
from carcli.sizing.calendar_time import events_per_patient
from carcli.sizing.formula import Size, power_of, size_of, time_of, units_for
from carcli.spec.look_plans import what_is_counted
from carcli.spec.plan import Plan

Designs = Mapping[str, tuple[Assumed, Size]]  # by analysis, the primary first


def joint_designs(members: Mapping[str, Assumed]) -> Designs:
    """Sizes each analysis alone by formula, and gives them all the patients of the one that needs most."""
    designs = {name: (assumed, size_of(assumed)) for name, assumed in members.items()}
    if len(designs) == 1:
        return designs
    for assumed, size in designs.values():
        if size.n is None:
            raise SpecError(assumed.key("median"), "is needed for a graph, with accrual and follow_up.")
    return at_patients(members, max(size.n or 0 for _, size in designs.values()))


def at_patients(members: Mapping[str, Assumed], n: int) -> Designs:
    """The designs with `n` patients, unless the assumptions fix the enrollment."""

    def size(assumed: Assumed) -> Size:
        return size_of(assumed if assumed.given.patients else assumed.changed(power=None, events=None, patients=n))

    return _on_one_schedule({name: (assumed, size(assumed)) for name, assumed in members.items()})


def at_events(members: Mapping[str, Assumed], factor: float) -> Designs:
    """The designs of a fixed enrollment, in which the events to be found are this multiple of their formulas'."""

    def size(assumed: Assumed) -> Size:
        by_formula = size_of(assumed)
        events = math.ceil(factor * by_formula.units - 1e-9)
        return size_of(assumed.changed(power=None, events=events)) if assumed.given.power else by_formula

    return _on_one_schedule({name: (assumed, size(assumed)) for name, assumed in members.items()})


def sharing_counts(plan: Plan, designs: Designs) -> list[str]:
    """The analyses that count the same outcomes as the plan at as many looks, as non-inferiority and superiority do."""
    own = what_is_counted(plan), plan.schedule.count
    return [name for name, (one, _) in designs.items() if (what_is_counted(one.plan), one.plan.schedule.count) == own]


def _on_one_schedule(designs: Designs) -> Designs:
    """Gives the analyses of one outcome the same events, and analyses of different outcomes the same days of looks."""
    if len(designs) == 1:
        return designs
    shared = {}
    for name, (assumed, size) in designs.items():
        most = max(designs[other][1].events or 0 for other in sharing_counts(assumed.plan, designs))
        is_event_driven = assumed.is_timed and (assumed.plan.schedule.is_monitored or not assumed.given.follow_up)
        if is_event_driven and size.events != most:
            size = size_of(assumed.changed(power=None, events=most, patients=size.n, follow_up=None))
        shared[name] = assumed, size
    return _on_common_days(shared) if assumed.plan.schedule.is_monitored else shared


def _on_common_days(designs: Designs) -> Designs:
    """Plans a time to event that has every look with the events that are expected on the day of each."""
    names = list(designs)
    schedules = [assumed.plan.schedule for assumed, _ in designs.values()]
    timers = [timer_of(schedules, number) for number in range(max(schedule.count for schedule in schedules))]
    days = [time_of(*designs[names[timer]], schedules[timer].planned_information[k]) for k, timer in enumerate(timers)]
    aligned = dict(designs)
    for name, (assumed, size) in designs.items():
        plan = assumed.plan
        first = sharing_counts(plan, designs)[0]
        is_timed_by_another = {names[timer] for timer in timers} != {first}
        if assumed.is_timed and plan.schedule.count == len(days) and is_timed_by_another and days == sorted(days):
            events = [(size.n or 0) * events_per_patient(designs[first][0], day) for day in days]
            if plan.looks and not any(map(math.isnan, events)):
                fractions = tuple(count / events[-1] for count in events)
                looks = plan.looks.model_copy(update={"events": (), "fractions": fractions})
                assumed, final = replace(assumed, plan=replace(plan, looks=looks)), round(events[-1])
                aligned[name] = assumed, Size(size.n, final, days[-1], power_of(assumed, final), final)
    return aligned


def calibrated(assumed: Assumed, size: Size, power: float) -> tuple[Assumed, Size]:
    """The nearest formula, with its variance scaled so that it gives the simulated power at this size, if it can."""
    with suppress(SpecError):
        assumed = replace(assumed, efficiency=units_for(assumed, min(max(power, 0.2), 0.9999)) / size.units)
    return assumed, replace(size, power=power)
