"""Choosing the arms on one analysis (`stages.select_on`): which patients each other one has."""

from dataclasses import replace

from carcli.analysis.trial import Stage, Trial
from carcli.errors import listed
from carcli.inference.sequential.surrogate import may_be_cut_short
from carcli.spec.plan import Plan


def stages_of(trial: Trial, plan: Plan) -> list[Stage]:
    """The stages that a plan analyses. It has none at an interim if its outcomes are still to come."""
    stages = trial.stages
    if not plan.schedule.adaptation.select_on:
        return stages
    is_last = len(stages) == plan.schedule.count
    if not plan.is_chosen_by_another:  # it need not be measured once the arms have been chosen
        is_unmeasured = is_last and plan is not trial.plans[0] and _blanks(stages[-1], plan) == 1
        return stages[:-1] if is_unmeasured else stages
    if not is_last:
        return [] if any(_blanks(stage, plan) for stage in stages) else stages
    return [*(_without_unseen(trial, stage, plan) for stage in stages[:-1]), stages[-1]]


def _blanks(stage: Stage, plan: Plan) -> float:
    """The proportion of the stage's patients who have no outcome."""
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
