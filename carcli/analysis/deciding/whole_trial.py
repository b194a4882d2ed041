"""Every analysis's verdict under one variance, once the trial's rule has shared out alpha."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from carcli.analysis.deciding.decide import verdict_of, withheld
from carcli.analysis.deciding.look_verdict import look_verdict
from carcli.analysis.early_outcome import following_selection
from carcli.analysis.stage_result import Row, StageResult, evidence_in, with_held_looks
from carcli.analysis.trial import Trial
from carcli.arrays import Floats
from carcli.inference.evidence import only_z
from carcli.inference.sequential.look_timing import Look
from carcli.inference.trial_rule import Claims, Course
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import Action, Advice, Verdict

Analysed = Mapping[str, list[StageResult]]  # those that could be computed


def verdicts_under(
    trial: Trial, analysed: Analysed, looks: Mapping[str, Look], unfinished: Mapping[str, list[str]], variance: Variance
) -> dict[str, Verdict]:
    evidence = {name: evidence_in(results, variance) for name, results in analysed.items()}
    for plan in trial.plans:
        if plan.name in looks and plan.name not in analysed:
            evidence[plan.name] = with_held_looks(
                plan, only_z(np.full((1, 1), np.nan), plan.direction), looks[plan.name]
            )
    rule = trial.rule
    tested = {
        plan.name: evidence[plan.name]
        for plan in rule.members
        if plan.name in evidence
        and not unfinished.get(plan.name)
        and (plan.looks or all(stage.usable.item() for stage in evidence[plan.name]))
    }
    claims = rule.claims(tested, {plan.name: np.ones(1, bool) for plan in rule.members})

    verdicts = {}
    for plan in trial.plans:
        results = analysed.get(plan.name)
        if plan.name in looks and (results or not looks[plan.name].is_due.item()):
            share = claims.share[plan.name].item() if plan.name in claims.share else 1.0
            verdicts[plan.name] = look_verdict(
                trial, plan, results[0] if results else None, evidence[plan.name], variance, share
            )
        elif results:
            verdicts[plan.name] = withheld(verdict_of(trial, results, variance), unfinished[plan.name])
    verdicts = following_selection(trial, verdicts)
    if not trial.graph.is_shared and not trial.spec.hierarchy:
        return verdicts

    p = rule.p_values(tested)
    course = rule.course(tested, claims) if looks else None
    primary = verdicts.get(trial.plans[0].name)
    for plan in [plan for plan in rule.members if plan.name in verdicts and not verdicts[plan.name].withheld]:
        verdict = _with_claims(trial, plan, verdicts[plan.name], claims, p[plan.name], primary)
        verdicts[plan.name] = (
            _with_course(trial, plan, verdict, course, claims) if course and trial.graph.is_shared else verdict
        )
    return verdicts


def _with_claims(
    trial: Trial, plan: Plan, verdict: Verdict, claims: Claims, p: Floats, primary: Verdict | None
) -> Verdict:
    """What is worked out at the whole of alpha is left blank for an analysis that does not start with it."""
    (shares,) = claims.share[plan.name]
    is_whole = trial.graph.first_share(plan.name) == 1 and plan is trial.plans[0] and shares.min() == 1
    arms = []
    for k, arm in enumerate(verdict.arms):
        action = arm.action
        if not plan.looks:
            steering = primary.arms[k] if primary and plan.stages else arm
            otherwise: Action = "not_rejected" if verdict.is_last else "continue"
            otherwise = (
                steering.action
                if steering.action in ("drop", "futile", "harm")
                else otherwise
                if steering.selected
                else "drop"
            )
            action = "efficacy" if claims.rejected[plan.name][0, k] else "harm" if action == "harm" else otherwise
            arm = replace(arm, selected=steering.selected, stage_rejected=arm.stage_rejected * (action == "efficacy"))
        if plan.stages and not is_whole:
            blank = (math.nan,) * len(arm.p_needed)
            arm = replace(
                arm, p_needed=blank, conditional_power=math.nan, bound=arm.bound if shares.min() == 1 else math.nan
            )
        keeps_p = plan.looks and not trial.graph.is_shared
        arms.append(
            replace(arm, action=action, p=arm.p if keeps_p else float(p[k]), alpha=plan.alpha * float(shares[k]))
        )
    look = verdict.look
    if look and not is_whole:
        look = replace(look, estimate=math.nan, lower=math.nan, upper=math.nan)
    stopped_at = None
    if trial.spec.hierarchy and not shares.any():
        stopped_at = next(name for name in reversed(trial.spec.hierarchy) if claims.share[name].any())
    return replace(verdict, arms=tuple(arms), look=look, stopped_at=stopped_at, is_in_graph=trial.graph.is_shared)


def _with_course(trial: Trial, plan: Plan, verdict: Verdict, course: Course, claims: Claims) -> Verdict:
    """A hypothesis stays pending while the trial may go on, if it has a look or more alpha to come."""
    (arm,) = verdict.arms
    assert verdict.look
    may_go_on = course.may_go_on.item()
    if arm.action not in ("efficacy", "harm"):
        is_pending = may_go_on and not (verdict.look.is_last and arm.alpha >= plan.alpha * (1 - 1e-9))
        action: Action = "not_rejected" if not is_pending else "futile" if arm.action == "futile" else "continue"
        arm = replace(arm, action=action, conditional_power=arm.conditional_power if is_pending else math.nan)
    is_last = all(decision.is_final.item() for decision in course.decisions.values())
    advice: Advice = "end"
    if may_go_on:
        advice = "futile" if course.futile.item() else "continue"
    elif course.harm.item():
        advice = "harm"
    elif not is_last and any(rejected.item() for rejected in claims.rejected.values()):
        advice = "efficacy"
    return replace(verdict, arms=(arm,), is_last=is_last, advice=advice if plan is trial.plans[0] else None)


def hierarchy_rows(trial: Trial, verdicts: Mapping[Variance, Mapping[str, Verdict]]) -> Iterator[Row]:
    """At an interim, only if something can be claimed there."""
    stages = trial.spec.stages
    for name in trial.graph.analyses if trial.spec.graph or trial.spec.hierarchy else ():
        under = {
            variance: by_name[name].arms
            for variance, by_name in verdicts.items()
            if name in by_name
            and not by_name[name].withheld
            and (by_name[name].is_last or not stages or stages.efficacy)
        }
        for arms in zip(*under.values(), strict=True):
            for variance, arm in zip(under, arms, strict=True):
                who = {"analysis": name, "arm": arm.arm, "reference": arm.reference, "variance": variance}
                yield who | {
                    "p_adjusted": arm.p,
                    "rejected": None if math.isnan(arm.p) else arm.rejected,
                    "alpha": arm.alpha,
                }
