"""Each comparison's nominal p-value, and the threshold at which the trial's rule rejects it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from scipy.special import ndtr

from carcli.analysis.stage_result import StageResult, evidence_in
from carcli.analysis.trial import Trial
from carcli.inference.evidence import Evidence
from carcli.inference.multiplicity.dunnett import critical_value
from carcli.inference.rules import closed_test_of, group_sequential_of
from carcli.spec.plan import Plan
from carcli.verdicts import LookVerdict, NominalTest, Verdict


def with_thresholds(
    trial: Trial, analysed: Mapping[str, list[StageResult]], verdicts: Mapping[str, Verdict]
) -> dict[str, Verdict]:
    """The verdicts, with each arm's `nominal` test under the deciding variance."""
    return {
        plan.name: _with_nominal_tests(trial, plan, analysed.get(plan.name, []), verdicts[plan.name])
        for plan in trial.plans
        if plan.name in verdicts
    }


def _with_nominal_tests(trial: Trial, plan: Plan, results: list[StageResult], verdict: Verdict) -> Verdict:
    if verdict.withheld or not (results or verdict.look):
        return verdict
    evidence = evidence_in(results, plan.variance) if results else []
    has_doses = any(one.analysis == plan.name and one.comparison is not None for one in trial.graph.hypotheses)
    arms = []
    for k, arm in enumerate(verdict.arms):
        level = plan.alpha if math.isnan(arm.alpha) else arm.alpha
        if verdict.look:
            nominal = _at_look(plan, verdict.look, level)
        elif plan.stages:
            nominal = _of_closed_test(plan, evidence, k, level)
        else:
            nominal = _in_one_stage(evidence[0], k, level, has_doses)
        arms.append(replace(arm, nominal=nominal))
    return replace(verdict, arms=tuple(arms))


def _in_one_stage(evidence: Evidence, k: int, level: float, has_doses: bool) -> NominalTest:
    """Dunnett's critical value sets the threshold, unless the graph has a hypothesis for each dose."""
    if math.isnan(evidence.z[0, k]):
        return NominalTest()
    threshold = level
    if level and not has_doses and evidence.z.shape[1] > 1:
        threshold = evidence.sides * float(ndtr(-critical_value(level, evidence.correlation[0], evidence.sides)))
    return NominalTest(float(evidence.p[0, k]), threshold)


def _at_look(plan: Plan, look: LookVerdict, level: float) -> NominalTest:
    """Of the look that crossed its boundary, or else of the analysis's latest."""
    assert plan.looks
    z_by_look = [*(plan.looks.held_z or [None] * plan.looks.taken), *[look.z] * look.is_due]
    number = look.crossed_before or len(z_by_look)
    if not number or (z := z_by_look[number - 1]) is None:
        return NominalTest()
    boundary = math.inf
    if level:
        ends = look.is_last and number == len(z_by_look)
        boundary = group_sequential_of(replace(plan, alpha=level)).boundaries(look.information[:number], ends).z[-1]
    p = plan.sides * ndtr(-abs(z) if plan.sides == 2 else -z)
    return NominalTest(float(p), plan.sides * float(ndtr(-boundary)), number)


def _of_closed_test(plan: Plan, evidence: Sequence[Evidence], k: int, level: float) -> NominalTest:
    """The largest combined p-value among the arm's open intersections, at the stage that rejects it or the latest."""
    rule = closed_test_of(replace(plan, alpha=level or plan.alpha))
    if not rule.settings.efficacy and len(evidence) < rule.stages:
        return NominalTest()
    stages = range(1, len(evidence) + 1)
    stage = next((stage for stage in stages if level and rule.rejected(evidence[:stage])[0, k]), stages[-1])
    if not evidence[stage - 1].present[0, k]:
        return NominalTest()
    threshold = float(ndtr(-rule.boundaries().z[stage - 1])) if rule.settings.efficacy and level else level
    return NominalTest(float(rule.p_values(evidence[:stage]).hardest[-1][0, k]), threshold, stage)
