"""The verdict of one analysis at a look, and its rows."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from carcli.analysis.deciding.harm import harms
from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.trial import Trial
from carcli.inference.evidence import Evidence
from carcli.inference.rules import group_sequential_of
from carcli.inference.trial_rule import at_level
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import Action, ArmVerdict, LookVerdict, Verdict


def look_verdict(
    trial: Trial, plan: Plan, result: StageResult | None, evidence: list[Evidence], variance: Variance, share: float
) -> Verdict:
    """By its own rule, with this share of alpha. One that is not yet due may have no `result`."""
    latest = evidence[-1]
    look = latest.required_look
    rule = group_sequential_of(at_level(plan, share))
    planned_rule = group_sequential_of(plan)  # futility and harm do not depend on the share
    decision = planned_rule.decide(evidence, np.zeros(()))
    crossed = [share > 0 and bool(rule.rejected([earlier]).item()) for earlier in evidence]
    is_due = bool(look.is_due.item())
    action: Action = "not_rejected" if look.is_last.item() else "futile" if decision.futile.item() else "continue"
    action = "efficacy" if any(crossed) else "harm" if decision.harm.item() else action
    arm = ArmVerdict(
        trial.spec.arms[1],
        trial.spec.arms[0],
        action,
        is_higher=plan.direction > 0 if any(crossed) else bool(np.asarray(latest.is_higher).item()),
        selected=True,
        tied=False,
        p=math.nan,
        p_by_stage=(latest.p.item(),),
        harm=harms([result], variance)[0] if result else None,
    )
    figures = LookVerdict(
        int(result.sample.informative.sum()) if result else 0,
        latest.z.item() if is_due else math.nan,
        rule.boundary(look).item() if share else math.inf,
        estimate=math.nan,
        lower=math.nan,
        upper=math.nan,
        crossed_before=crossed.index(True) + 1 if any(crossed[:-1]) else 0,
        is_due=is_due,
        is_last=look.is_last.item(),
        information=look.taken(0),
        se=latest.se.item(),
        futility_p=float(ndtr(-look.of_each(planned_rule.futility_bound, -np.inf).item())),
    )
    is_usable = latest.usable.item() or not is_due or any(crossed[:-1])
    if figures.crossed_before:  # the trial was decided there, and that look's estimate is not known here
        arm = replace(arm, p=rule.stagewise_p(evidence[figures.crossed_before - 1], 0))
    elif result and is_due and is_usable and share:
        arm = replace(arm, p=rule.p_values(evidence).adjusted.item())
        figures = (
            _with_estimate(figures, result, latest, variance) if not math.isnan(arm.p) and action != "harm" else figures
        )
        if arm.goes_on and plan.count_is_information and figures.information[-1] > 0:
            arm = replace(arm, conditional_power=rule.conditional_power(latest, 0))
    return Verdict(
        (arm,),
        trial.look_number,
        look.is_last.item(),
        futile=action == "futile",
        p_overall=(latest.p.item() if is_usable else math.nan,),
        assumes_direction=plan.assumes_direction,
        look=figures,
        withheld=None if is_usable else f"the {variance} variance is not positive",
    )


def _with_estimate(figures: LookVerdict, result: StageResult, latest: Evidence, variance: Variance) -> LookVerdict:
    plan = result.plan
    effects = result.contrasts.under[variance].effects
    if effects is None:
        return figures

    def effect_at(chance: float) -> float:
        """The effect under which a result as extreme as this one has this chance."""
        mean = group_sequential_of(plan).mean_at(latest, 0, chance)
        return effects.null_at(plan.direction * (figures.z - mean)).item()

    lower, upper = (effect_at(chance) for chance in (plan.tail, 1 - plan.tail)[:: plan.direction])
    return replace(figures, estimate=effect_at(0.5), lower=lower, upper=upper)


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
            "p_final": math.nan if verdict.is_in_graph else arm.p,
            "estimate": look.estimate,
            "ci_lower": look.lower,
            "ci_upper": look.upper,
            "look_rejected": (look.crossed_before or verdict.stage) if arm.rejected else None,
            "harm": arm.harm is not None or arm.action == "harm",
            "se": look.se,
            "due": look.is_due,
        }
