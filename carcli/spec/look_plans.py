"""Which looks each analysis has, once it has inherited the trial's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from carcli.errors import KeyPath, SpecError
from carcli.spec.graph import analyses_in_graph
from carcli.spec.plan import Plan
from carcli.spec.sections.fields import KeyProblem
from carcli.spec.sections.looks import SCHEDULES, Looks
from carcli.spec.sections.whole import Spec

_OF_ONE_OUTCOME = {"final_se": None, "held_se": ()}


def with_own_looks(plan: Plan, first: Plan, written: dict[str, Any], spec: Spec) -> Plan:
    """The plan with the trial's looks, overridden by its own `written` keys. It inherits no z from the primary."""
    if written and not spec.looks:
        raise SpecError(plan.key("looks"), "override the trial's, and it has none. Add a section looks at the top.")
    if "stop" in written:
        raise SpecError(plan.key("looks", "stop"), "is for the whole trial. Move it to the section looks at the top.")
    if plan.looks is None:
        return plan
    looks = plan.looks
    if plan.name != first.name:
        has_same_count = what_is_counted(plan) == what_is_counted(first)
        is_hypothesis = plan.name in analyses_in_graph(spec)
        has_same_scale = has_same_count and plan.measure == first.measure and plan.horizon == first.horizon
        if not is_hypothesis and not (has_same_scale if looks.final_se else has_same_count):
            return replace(plan, looks=None, only_describes=True)
        cleared = {"held_z": ()} | ({} if has_same_scale else _OF_ONE_OUTCOME)
        looks = looks.model_copy(update={key: value for key, value in cleared.items() if key not in written})
        has_other_counts = written.keys() & set(SCHEDULES) or (plan.outcome_type.is_censored and not has_same_count)
        if looks.held and has_other_counts and "held" not in written:
            problem = "are another outcome's counts. Give this analysis its own under looks.held, or use --previous."
            raise SpecError(plan.key("looks", "held"), problem)
    return replace(plan, looks=checked_looks(looks, plan.key("looks")))


def checked_looks(looks: Looks, key: KeyPath) -> Looks:
    """The looks, once their keys are known not to contradict each other."""
    try:
        looks.check()
    except KeyProblem as problem:
        raise SpecError((*key, problem.key), str(problem)) from None
    return looks


def what_is_counted(plan: Plan) -> object:
    """Equal for two plans that have the same count at every look."""
    return plan.outcome_columns, plan.outcome.event, plan.outcome.where, plan.outcome.at, plan.subset


def refuse_fractions(plans: Sequence[Plan]) -> None:
    """Refuses looks that have only fractions, which are for `carcli size`."""
    for plan in plans:
        if plan.looks and plan.looks.fractions:
            problem = "give no counts yet. Run carcli size, and use the spec that it writes."
            raise SpecError(plan.key("looks", "fractions"), problem)
