"""The look that the data are: whether it can be one, its verdict, and its rows."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from carcli.analysis.deciding.completeness import ENOUGH
from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.trial import Trial
from carcli.data.sample import Sample
from carcli.errors import SpecError
from carcli.inference.evidence import Evidence
from carcli.inference.rules import group_sequential_of
from carcli.inference.sequential.crossing import chance_of_crossing
from carcli.inference.sequential.group_sequential import mean_at
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import LookVerdict, Verdict


def counts_so_far(trial: Trial, plan: Plan, sample: Sample) -> tuple[int, ...]:
    """Of the looks that were held and of this one, with a warning if they stray from the plan."""
    rule = group_sequential_of(plan)
    count = int(sample.informative.sum())
    looks = rule.settings
    number = len(rule.settings.held) + 1
    if count <= max(looks.held, default=0):
        problem = f"the data have {count:,} {looks.unit}, which is no more than the look before them."
        raise SpecError(("looks", "held"), f"{problem} List only the looks before this one, or give later data.")
    schedule = rule.schedule((*looks.held, count))
    if number == rule.stages and count < ENOUGH * looks.planned[-1]:
        message = (
            f"This is the last look, with {count:,} of the {looks.planned[-1]:,} planned {looks.unit}. It spends all "
            "the alpha that is left, which is valid only if the trial has ended for a reason unrelated to the results."
        )
        trial.notices.add("look_differs", message)
    elif number < rule.stages and count > (looks.planned[number - 1] + looks.planned[number]) / 2:
        message = (
            f"These data are taken as look {number}, but their {count:,} {looks.unit} are nearer to a later one. If an "
            "earlier look was held, the boundary is wrong until its count is added to looks.held."
        )
        trial.notices.add("look_differs", message)
    crossed = np.flatnonzero(np.array(looks.held_z) >= schedule.z[: len(looks.held_z)])
    if len(crossed):
        message = (
            f"The trial went on after look {crossed[0] + 1} had crossed the efficacy boundary. That look's verdict, "
            "adjusted p-value and estimate stand, and these data are an update."
        )
        trial.notices.add("after_boundary", message)
    return (*looks.held, count)


def look_verdict(verdict: Verdict, result: StageResult, evidence: Evidence, variance: Variance) -> Verdict:
    plan = result.plan
    look = evidence.required_look
    z = evidence.z.item()
    (arm,) = verdict.arms
    effects = result.contrasts.under[variance].effects

    def effect_at(chance: float) -> float:
        """The effect under which a result as extreme as this one has this chance."""
        if math.isnan(arm.p) or effects is None:
            return math.nan
        return effects.null_at(plan.direction * (z - mean_at(evidence, 0, chance))).item()

    lower, upper = (effect_at(chance) for chance in (plan.alpha, 1 - plan.alpha)[:: plan.direction])
    at_look = LookVerdict(int(look.counts[0, -1]), z, look.boundaries[0, -1], effect_at(0.5), lower, upper)
    if arm.goes_on and not verdict.withheld and plan.count_is_information:
        arm = replace(arm, conditional_power=group_sequential_of(plan).conditional_power(evidence, 0))
    return replace(verdict, arms=(arm,), stage=look.number, look=at_look)


def after_earlier_looks(verdict: Verdict, plan: Plan, evidence: Evidence) -> Verdict:
    """If one of them crossed the efficacy boundary, the trial was decided there. Its estimate is not known here."""
    held_z = np.array(group_sequential_of(plan).settings.held_z)
    look = evidence.required_look
    crossed = np.flatnonzero(held_z >= look.boundaries[0, : len(held_z)])
    if not len(crossed):
        return verdict
    first = int(crossed[0])
    p = chance_of_crossing(look.counts[0, : first + 1], np.append(look.boundaries[0, :first], held_z[first]))
    (arm,) = verdict.arms
    assert verdict.look
    return replace(
        verdict,
        arms=(replace(arm, action="efficacy", is_higher=plan.direction > 0, p=p, conditional_power=math.nan),),
        look=replace(verdict.look, estimate=math.nan, lower=math.nan, upper=math.nan, crossed_before=first + 1),
        futile=False,
        withheld=None,
    )


def sequential_rows(plan: Plan, verdicts: dict[Variance, Verdict]) -> Iterator[Row]:
    for variance, verdict in verdicts.items():
        (arm,) = verdict.arms
        look = verdict.look
        assert look
        yield {
            "analysis": plan.name,
            "variance": variance,
            "look": verdict.stage,
            "count": look.count,
            "z": look.z,
            "decision": None if verdict.withheld else arm.action,
            "conditional_power": arm.conditional_power,
            "p_final": arm.p,
            "estimate": look.estimate,
            "ci_lower": look.lower,
            "ci_upper": look.upper,
            "look_rejected": (look.crossed_before or verdict.stage) if arm.rejected else None,
            "harm": arm.harm is not None,
        }
