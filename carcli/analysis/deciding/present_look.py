"""Which look the data are, for each analysis, with a warning if they stray from the plan."""

from collections.abc import Mapping, Sequence

import numpy as np

from carcli.analysis.trial import Trial
from carcli.errors import SpecError
from carcli.inference.sequential.timing import ENOUGH, Accrued, Timing, next_timings
from carcli.spec.plan import Plan


def present_timings(
    trial: Trial, counts: Mapping[str, int], errors: Mapping[str, float], awaiting_horizon: Sequence[str] = ()
) -> dict[str, Timing]:
    """Where each plan with looks stands, from its count and its standard error."""
    timings: dict[str, Timing] = {}
    for test in [test for test in trial.tests if test.leader.schedule.is_monitored]:
        accrued = [
            Accrued(
                np.array([counts.get(plan.name, 0)], float),
                np.array([errors.get(plan.name, np.nan)]),
                awaits_horizon=plan.name in awaiting_horizon,
            )
            for plan in test.members
        ]
        if test is trial.tests[0]:
            _check_new_data(test.members, counts)
        held = [_held(trial, plan) for plan in test.members]
        now = next_timings(test.schedules, held, accrued, trial.look_number, trial.is_final)
        timings |= {plan.name: timing for plan, timing in zip(test.members, now, strict=True)}
    return timings


def _held(trial: Trial, plan: Plan) -> Timing:
    """The plan's earlier looks, among the trial's.

    Unless a record says which they were, a plan that has ended took the first ones, and any other waited for the last.
    """
    held = plan.schedule.held
    earlier = max(trial.look_number - 1, len(held))
    numbers = trial.held_at.get(plan.name, [])
    if len(numbers) != len(held) or numbers != sorted(set(numbers) & set(range(1, earlier + 1))):
        first = 1 if plan.schedule.has_ended else earlier - len(held) + 1
        numbers = list(range(first, first + len(held)))
    information = np.full((1, earlier), np.nan)
    information[0, [number - 1 for number in numbers]] = [look.information_fraction for look in held]
    return Timing(information, information, np.array([plan.schedule.has_ended]))


def _check_new_data(members: Sequence[Plan], counts: Mapping[str, int]) -> None:
    """Refuses data that are no later than the look before. With `final_se`, a count may stand still."""
    running = [plan for plan in members if not plan.schedule.has_ended]
    before = {plan.name: max((look.count or 0 for look in plan.schedule.held), default=0) for plan in running}
    has_none = all(counts.get(plan.name, 0) <= before[plan.name] and not plan.schedule.final_se for plan in running)
    for plan in running:
        if has_none or counts.get(plan.name, 0) < before[plan.name]:
            problem = (
                f"the data have {counts.get(plan.name, 0):,} {_unit(plan)}, which is no more than the look before them."
            )
            raise SpecError(
                plan.key("looks", "held"), f"{problem} List only the looks before this one, or give later data."
            )


def _unit(plan: Plan) -> str:
    return "events" if plan.outcome_type.is_censored else "patients"


def warn_of_timing(trial: Trial, plan: Plan, timing: Timing, count: int) -> None:
    """Warns if a hypothesis's look is far from where the plan put it, or has gained no information."""
    if not timing.is_due.item() or plan.name not in trial.graph.analyses:
        return
    looks = plan.schedule
    *earlier, now = timing.path().information
    number = len(earlier) + 1
    reached = f"{now:.0%} of the planned information"
    if not looks.final_se:
        reached = f"{count:,} of the {looks.planned_counts[-1]:,} planned {_unit(plan)}"
    messages = []
    if timing.is_last.item() and (now < ENOUGH or (trial.is_final and number < looks.count)):
        messages.append(
            f"this is the last look, with {reached}. It spends all the alpha that is left, which is valid only if the "
            "trial has ended for a reason unrelated to the results, another endpoint's included."
        )
    elif number < looks.count and not looks.times and now > np.mean(looks.planned_information[number - 1 : number + 1]):
        messages.append(
            f"these data are taken as look {number}, but with {reached} they are nearer to a later one. If an earlier "
            "look was held, the boundary is wrong until it is added to looks.held, or read with --previous."
        )
    if now <= max(earlier, default=0):
        messages.append("this look has no more information than an earlier one, so it earns no new alpha.")
    for message in messages:
        trial.notices.add("look_differs", trial.sentence(None, plan, message))


def plans_with_outcomes(trial: Trial) -> list[Plan]:
    """The plans that have anything to analyse. At an interim look, a later endpoint may have no outcome yet."""

    def is_awaited(plan: Plan) -> bool:
        table = trial.stages[0].tables[plan.name]
        return plan.schedule.is_monitored and plan.column in table and bool(table.is_blank(plan.column).all())

    is_interim = not trial.is_final and any(trial.look_number < schedule.count for schedule in trial.tests[0].schedules)
    primary, *others = trial.plans
    return [primary, *(plan for plan in others if not (is_interim and is_awaited(plan)))]
