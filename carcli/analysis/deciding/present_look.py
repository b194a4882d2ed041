"""Which look the data are, for each analysis, with a warning if they stray from the plan."""

from collections.abc import Mapping, Sequence

import numpy as np

from carcli.analysis.trial import Trial
from carcli.errors import SpecError
from carcli.inference.sequential.look_timing import ENOUGH, Look, Reached, next_looks
from carcli.spec.plan import Plan


def present_looks(trial: Trial, counts: Mapping[str, int], errors: Mapping[str, float]) -> dict[str, Look]:
    """From each analysis's count and standard error. One that is outside the graph is taken alone."""
    members = trial.rule.members
    _check_new_data(members, counts)
    looks: dict[str, Look] = {}
    for group in (members, *((plan,) for plan in trial.plans if plan.looks and plan.name not in trial.graph.analyses)):
        reached = [
            Reached(np.array([counts[plan.name]], float), np.array([errors.get(plan.name, np.nan)])) for plan in group
        ]
        now = next_looks(group, list(map(_held, group)), reached, trial.look_number, trial.is_final)
        looks |= {plan.name: look for plan, look in zip(group, now, strict=True)}
    return looks


def _held(plan: Plan) -> Look:
    assert plan.looks
    return Look(np.array([plan.looks.held_information], float), np.array([plan.looks.has_ended]))


def _check_new_data(members: Sequence[Plan], counts: Mapping[str, int]) -> None:
    """With `final_se` a count may stand still while the information grows."""
    schedules = [(plan, plan.looks, counts[plan.name]) for plan in members if plan.looks and not plan.looks.has_ended]
    has_none = all(count <= max(looks.held, default=0) and not looks.final_se for _, looks, count in schedules)
    for plan, looks, count in schedules:
        if has_none or count < max(looks.held, default=0):
            problem = f"the data have {count:,} {unit_of(plan)}, which is no more than the look before them."
            raise SpecError(
                plan.key("looks", "held"), f"{problem} List only the looks before this one, or give later data."
            )


def unit_of(plan: Plan) -> str:
    return "events" if plan.outcome_type.is_censored else "patients"


def warn_of_timing(trial: Trial, plan: Plan, look: Look, count: int) -> None:
    looks = plan.looks
    if looks is None or not look.is_due.item() or plan.name not in trial.graph.analyses:
        return
    *earlier, now = look.taken(0)
    number = len(earlier) + 1
    reached = f"{now:.0%} of the planned information"
    if not looks.final_se:
        reached = f"{count:,} of the {looks.planned[-1]:,} planned {looks.unit}"
    messages = []
    if look.is_last.item() and (now < ENOUGH or (trial.is_final and number < looks.count)):
        messages.append(
            f"this is the last look, with {reached}. It spends all the alpha that is left, which is valid only if the "
            "trial has ended for a reason unrelated to the results, another endpoint's included."
        )
    elif number < looks.count and not looks.times and now > (looks.shares[number - 1] + looks.shares[number]) / 2:
        messages.append(
            f"these data are taken as look {number}, but with {reached} they are nearer to a later one. If an earlier "
            "look was held, the boundary is wrong until it is added to looks.held, or read with --previous."
        )
    if now <= max(earlier, default=0):
        messages.append("this look has no more information than an earlier one, so it earns no new alpha.")
    for message in messages:
        trial.notices.add("look_differs", trial.sentence(None, plan, message))


def plans_with_outcomes(trial: Trial) -> list[Plan]:
    """At an interim look, a later endpoint may have none yet."""

    def is_empty(plan: Plan) -> bool:
        table = trial.stages[0].tables[plan.name]
        return plan.column in table and bool(table.is_blank(plan.column).all())

    members = trial.rule.members
    is_interim = (
        not trial.is_final and any(plan.looks and trial.look_number < plan.looks.count for plan in members)
        if trial.spec.looks
        else False
    )
    return [
        plan
        for plan in trial.plans
        if not (is_interim and plan.looks and plan is not trial.plans[0] and is_empty(plan))
    ]
