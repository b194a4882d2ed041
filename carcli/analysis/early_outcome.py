"""Choosing the arms on one analysis (`stages.select_on`): what each other one has, and what it follows."""

import math
from dataclasses import replace

from carcli.analysis.trial import Stage, Trial
from carcli.errors import listed
from carcli.inference.sequential.surrogate import may_be_cut_short
from carcli.spec.plan import Plan
from carcli.verdicts import ArmVerdict, Verdict


def steering_plan(trial: Trial) -> Plan:
    """The one that chooses the arms."""
    name = trial.spec.stages and trial.spec.stages.select_on
    return next(plan for plan in trial.plans if plan.name == name or not name)


def stages_of(trial: Trial, plan: Plan) -> list[Stage]:
    """It has none at an interim if its outcomes are still to come."""
    stages = trial.stages
    if not plan.stages or not plan.stages.select_on:
        return stages
    is_last = len(stages) == plan.stages.count
    if not plan.is_chosen_by_another:  # it need not be measured once the arms have been chosen
        is_unmeasured = is_last and plan is not trial.plans[0] and _blanks(stages[-1], plan) == 1
        return stages[:-1] if is_unmeasured else stages
    if not is_last:
        return [] if any(_blanks(stage, plan) for stage in stages) else stages
    return [*(_without_unseen(trial, stage, plan) for stage in stages[:-1]), stages[-1]]


def _blanks(stage: Stage, plan: Plan) -> float:
    """The share of the patients."""
    table = stage.tables[plan.name]
    return float(table.is_blank(plan.column).mean()) if plan.column in table else 1.0


def _without_unseen(trial: Trial, stage: Stage, plan: Plan) -> Stage:
    lenient = (
        plan
        if plan.missing.outcome != "error"
        else replace(plan, missing=plan.missing.model_copy(update={"outcome": "drop"}))
    )
    (in_doubt,) = may_be_cut_short(stage.sample(lenient))
    kept = trial.stages[-1].positions
    seen = [k for k, position in enumerate(stage.positions) if position in kept or not in_doubt[k]]
    if len(seen) == len(stage.positions):
        return stage
    unseen = [k for k in range(len(stage.positions)) if k not in seen]
    message = (
        f"the follow-up of {listed(stage.assignment.arms[k] for k in unseen)} may have ended when dropped, so those "
        "patients are left out. The closed test counts each such arm as the worst result, which keeps it valid."
    )
    trial.notices.add("dropped_arms_unseen", trial.sentence(stage, plan, message))
    return replace(
        stage,
        positions=[stage.positions[k] for k in seen],
        assignment=stage.assignment.among(seen),
        unseen=tuple(stage.positions[k] for k in unseen),
    )


def following_selection(trial: Trial, verdicts: dict[str, Verdict]) -> dict[str, Verdict]:
    """An interim's decision is the steering analysis's, whether or not the others have outcomes yet."""
    steering = verdicts.get(steering_plan(trial).name)
    followed = dict(verdicts)
    for plan in [plan for plan in trial.plans if plan.is_chosen_by_another]:
        own = verdicts.get(plan.name)
        is_interim = plan.stages and len(trial.stages) < plan.stages.count
        if steering and is_interim:
            arms = tuple(
                _untested(arm, own.arms[k] if own else None, steering.stage) for k, arm in enumerate(steering.arms)
            )
            followed[plan.name] = replace(steering, arms=arms, n_next=None, is_awaited=own is None)
        elif own and is_interim:
            followed[plan.name] = replace(own, withheld="the analysis that chooses the arms could not be computed")
        elif own and steering:
            p_overall = (steering.p_overall[0], *own.p_overall[1:])
            followed[plan.name] = replace(own, futile=steering.futile, p_overall=p_overall)
    return followed


def _untested(chosen: ArmVerdict, own: ArmVerdict | None, stages: int) -> ArmVerdict:
    blank = (math.nan,) * stages
    return replace(
        chosen,
        p=math.nan,
        p_by_stage=own.p_by_stage if own else blank,
        harm=own.harm if own else None,
        conditional_power=math.nan,
        z_by_stage=blank,
        p_needed=blank,
    )
