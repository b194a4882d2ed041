"""What `stages` and `looks` cannot be combined with."""

import math

from carcli import limits
from carcli.errors import KeyPath, Notices, SpecError, listed, quoted, suggestion
from carcli.spec.graph import analyses_in_graph
from carcli.spec.look_plans import checked_looks
from carcli.spec.plan import Plan
from carcli.spec.schedule import Schedule, schedule_of, stops_with_primary
from carcli.spec.sections.looks import Looks
from carcli.spec.sections.stages import Stages
from carcli.spec.sections.stopping import Spent
from carcli.spec.sections.whole import Spec


def check_trial(spec: Spec, is_platform: bool) -> None:
    """Refuses a schedule that does not suit the design or the arms."""
    if is_platform and (spec.stages or spec.looks):
        key = "stages" if spec.stages else "looks"
        raise SpecError((key,), "cannot be combined with a platform design, which carcli analyses once, at its end.")
    if spec.stages and spec.looks:
        raise SpecError(("looks",), "cannot be combined with stages. For an early stop there, use stages.efficacy.")
    if spec.looks and len(spec.arms) > 2:
        raise SpecError(("looks",), f"are for two arms, and there are {len(spec.arms)}. Use stages instead.")
    if spec.stages:
        _check_stages(spec.stages, len(spec.arms))


def check_plans(plans: list[Plan], spec: Spec, notices: Notices) -> None:
    """Refuses a schedule that does not suit a plan's outcome or the other plans' schedules."""
    for plan in plans:
        _check_spending(plan.schedule, plan.tail, plan.key("looks") if plan.looks else ("stages",))
        if plan.looks:
            _check_count(plan, plan.looks)
        if plan.looks and not plan.count_is_information and not plan.looks.fractions:
            source = "exposure" if plan.measure.needs_exposure else "follow-up"
            message = (
                f"In analysis {quoted(plan.name)}: the looks count {plan.looks.unit}, but the information on this "
                f"estimand grows with {source}. So there is no conditional power, and the boundaries and the estimate "
                "after stopping are approximate. Set looks.final_se in a new plan."
            )
            notices.add("information_differs", message)
    if spec.stages and spec.stages.select_on:
        _check_selection(spec.stages, plans)
    if spec.looks:
        _check_together([plan for plan in plans if plan.name in analyses_in_graph(spec)])


def schedule_alone(spec: Spec, tail: float) -> Schedule:
    """The checked schedule of a spec that has no analysis yet."""
    schedule = schedule_of(spec.stages, spec.looks and checked_looks(spec.looks, ("looks",)))
    _check_spending(schedule, tail, (f"{schedule.noun}s",))
    return schedule


def _check_spending(schedule: Schedule, tail: float, key: KeyPath) -> None:
    if isinstance(schedule.efficacy, Spent) and not math.isclose(schedule.efficacy.spent[-1], tail):
        problem = f"ends at {schedule.efficacy.spent[-1]:g}, and must end at the one-sided alpha, {tail:g}."
        raise SpecError((*key, "efficacy", "spent"), problem)


def _check_stages(stages: Stages, arms: int) -> None:
    if arms > limits.SEAMLESS_ARMS:
        raise SpecError(("arms",), f"a trial with stages may have at most {limits.SEAMLESS_ARMS} arms.")
    if stages.keep[0] >= arms:
        raise SpecError(("stages", "keep"), f"must be from 1 to {arms - 1}, the number of experimental arms.")
    if stages.combination == "inverse_normal" and not (stages.sizes or stages.weights):
        raise SpecError(("stages", "combination"), "inverse_normal needs the planned sizes, or weights. Add either.")
    if stages.combination == "fisher" and stages.weights:
        raise SpecError(("stages", "weights"), "are for combination: inverse_normal. Set that, or remove them.")


def _check_selection(stages: Stages, plans: list[Plan]) -> None:
    names = [plan.name for plan in plans]
    if stages.select_on not in names:
        problem = f"{quoted(stages.select_on)} is not one of the analyses ({listed(names)})."
        raise SpecError(("stages", "select_on"), problem + suggestion(str(stages.select_on), names))
    if plans[0].is_chosen_by_another:
        for key in [key for key in ("efficacy", "resize") if getattr(stages, key)]:
            problem = "needs the primary outcome at the interim, which select_on does without. Remove one of the two."
            raise SpecError(("stages", key), problem)


def _check_count(plan: Plan, looks: Looks) -> None:
    if plan.outcome_type.is_censored and looks.patients:
        raise SpecError(
            plan.key("looks", "patients"), "do not measure the information on a time to event. Plan the events."
        )
    if looks.events and not plan.outcome_type.is_censored:
        problem = f"are for a time to event. For {quoted(plan.column)}, plan the patients."
        raise SpecError(plan.key("looks", "events"), problem)
    if looks.final_se and not plan.estimator.gives_effect:
        raise SpecError(plan.key("looks", "final_se"), f"needs a standard error, which {plan.estimator.name} lacks.")


def _check_together(members: list[Plan]) -> None:
    """The looks of the graph's analyses, the primary first."""
    schedules = [(plan, plan.looks) for plan in members if plan.looks]
    primary, first = schedules[0]
    longest = max((looks for _, looks in schedules), key=lambda looks: looks.count)
    for plan, looks in schedules:
        if first.stop == "primary" and looks.count > first.count:
            problem = f"would end the trial before the last look of {quoted(plan.name)}. Write stop: all."
            raise SpecError(("looks", "stop"), problem)
        if not set(looks.times) <= set(longest.times) or bool(looks.times) != bool(first.times):
            problem = "must all be at calendar times, each among those of the analysis with the most, or all at counts."
            raise SpecError(plan.key("looks"), problem)
    if all(plan.schedule.has_ended for plan in members) or (
        primary.schedule.has_ended and stops_with_primary([plan.schedule for plan in members])
    ):
        problem = f"makes these data look {first.taken + 1}, but only {first.count} are planned."
        if first.taken < first.count:
            problem = "reached the planned final count or information, so that look was the last."
        raise SpecError(primary.key("looks", "held"), f"{problem} List only the looks before this one.")
