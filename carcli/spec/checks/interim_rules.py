"""What `stages` and `looks` cannot be combined with."""

import math

from carcli import limits
from carcli.errors import Notices, SpecError, quoted
from carcli.spec.plan import Plan
from carcli.spec.sections.stages import Looks, Spent, Stages
from carcli.spec.sections.whole import Spec


def check_trial(spec: Spec, is_platform: bool) -> None:
    if is_platform and (spec.stages or spec.looks):
        key = "stages" if spec.stages else "looks"
        raise SpecError((key,), "cannot be combined with a platform design, which carcli analyses once, at its end.")
    if spec.stages and spec.looks:
        raise SpecError(("looks",), "cannot be combined with stages. For an early stop there, use stages.efficacy.")
    if spec.looks and len(spec.arms) > 2:
        raise SpecError(("looks",), f"are for two arms, and there are {len(spec.arms)}. Use stages instead.")
    if spec.stages:
        _check_stages(spec.stages, len(spec.arms))


def check_plans(plans: list[Plan], notices: Notices) -> None:
    for plan in plans:
        if interims := plan.stages or plan.looks:
            check_spending(interims, plan.alpha)
        if plan.looks:
            _check_count(plan, plans[0], plan.looks)
        if plan.looks and not plan.count_is_information:
            source = "exposure" if plan.measure.needs_exposure else "follow-up"
            message = (
                f"In analysis {quoted(plan.name)}: the looks count {plan.looks.unit}, but the information on this "
                f"estimand grows with {source}. So there is no conditional power, and the boundaries and the estimate "
                "after stopping are approximate. Simulate this design."
            )
            notices.add("information_differs", message)


def check_spending(interims: Stages | Looks, alpha: float) -> None:
    if isinstance(interims.efficacy, Spent) and not math.isclose(interims.efficacy.spent[-1], alpha):
        problem = f"ends at {interims.efficacy.spent[-1]:g}, and must end at the one-sided alpha, {alpha:g}."
        raise SpecError(("stages" if isinstance(interims, Stages) else "looks", "efficacy", "spent"), problem)


def _check_stages(stages: Stages, arms: int) -> None:
    if arms > limits.SEAMLESS_ARMS:
        raise SpecError(("arms",), f"a trial with stages may have at most {limits.SEAMLESS_ARMS} arms.")
    if stages.kept_after(1) >= arms:
        raise SpecError(("stages", "keep"), f"must be from 1 to {arms - 1}, the number of experimental arms.")
    if stages.combination == "inverse_normal" and not (stages.sizes or stages.weights):
        raise SpecError(("stages", "combination"), "inverse_normal needs the planned sizes, or weights. Add either.")
    if stages.combination == "fisher" and stages.weights:
        raise SpecError(("stages", "weights"), "are for combination: inverse_normal. Set that, or remove them.")


def _check_count(plan: Plan, first: Plan, looks: Looks) -> None:
    """The boundaries hold only if the counts measure this analysis's own information."""
    if len({repr((one.outcome_columns, one.outcome.where, one.outcome.at, one.subset)) for one in (plan, first)}) > 1:
        problem = (
            f"has another outcome or subset than {quoted(first.name)}, so the looks' counts are not its own. "
            "Put it in a spec of its own, as a supporting analysis: it has no share of this alpha."
        )
        raise SpecError(plan.key(), problem)
    if plan.outcome_type.is_censored and looks.patients:
        raise SpecError(("looks", "patients"), "do not measure the information on a time to event. Plan the events.")
    if looks.events and not plan.outcome_type.is_censored:
        raise SpecError(("looks", "events"), f"are for a time to event. For {quoted(plan.column)}, plan the patients.")
