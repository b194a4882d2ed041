"""One analysis of a real trial without looks, through its own rule."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from carcli.analysis.deciding.bounds import simultaneous_bounds
from carcli.analysis.deciding.harm import harms
from carcli.analysis.early_outcome import steering_plan
from carcli.analysis.stage_result import StageResult, by_comparison, evidence_in
from carcli.analysis.trial import Trial
from carcli.arrays import Bools, Floats
from carcli.errors import listed
from carcli.inference.decision import AdjustedPValues, Decision
from carcli.inference.evidence import Evidence
from carcli.inference.rules import closed_test_of, rule_of
from carcli.inference.sequential.outlook import conditional_powers, next_size
from carcli.inference.trial_rule import at_level
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import Action, ArmVerdict, Verdict

_NO_PRIORITY = np.zeros(())


def verdict_of(trial: Trial, results: list[StageResult], variance: Variance) -> Verdict:
    plan = results[0].plan
    names = trial.spec.arms
    rule = rule_of(plan)
    evidence = evidence_in(results, variance)
    # The arms that go on are chosen under the deciding variance alone.
    selection = rule.decide(evidence_in(results, plan.variance), _NO_PRIORITY)
    decision = replace(rule.decide(evidence, _NO_PRIORITY), selected=selection.selected, tied=selection.tied)
    p = rule.p_values(evidence)
    is_usable = all(stage.usable.item() for stage in evidence)
    by_stage = [
        np.where(stage.present & stage.usable, p_values, np.nan)
        for stage, p_values in zip(evidence, p.by_stage, strict=True)
    ]
    columns = by_comparison(
        is_higher=np.asarray(evidence[0].is_higher),
        selected=decision.selected,
        tied=decision.tied,
        p=p.adjusted,
        p_by_stage=np.stack(by_stage, axis=2),
    )
    harm = harms(results, variance)
    verdict = Verdict(
        arms=tuple(
            ArmVerdict(names[arm], names[reference], _action(decision, k), harm=harm[k], **columns[k])
            for k, (arm, reference) in enumerate(plan.pairs)
        ),
        stage=len(results),
        is_last=decision.is_final.item(),
        futile=decision.futile.item(),
        p_overall=tuple(overall.item() if is_usable else math.nan for overall in p.overall),
        assumes_direction=plan.assumes_direction,
        only_describes=plan.only_describes,
        withheld=None if is_usable else f"the {variance} variance is not positive",
    )
    return _with_stages(verdict, trial, results, variance, decision, evidence, p) if plan.stages else verdict


def _action(decision: Decision, k: int) -> Action:
    if decision.rejected[0, k]:
        return "efficacy"
    if decision.harm[0, k]:
        return "harm"
    if decision.futile.item():
        return "futile"
    return "drop" if not decision.selected[0, k] else "not_rejected" if decision.is_final.item() else "continue"


def _with_stages(
    verdict: Verdict,
    trial: Trial,
    results: list[StageResult],
    variance: Variance,
    decision: Decision,
    evidence: list[Evidence],
    p: AdjustedPValues,
) -> Verdict:
    plan = results[0].plan
    ratio = trial.setup.scheme.ratio
    rule = closed_test_of(plan)
    blank = np.full(decision.rejected.shape, np.nan)
    so_far = [rule.decide(evidence[:count], _NO_PRIORITY) for count in range(1, len(evidence) + 1)]
    rejected_by = np.array([interim.rejected for interim in so_far])
    went_on = [*(stage.present for stage in evidence[1:]), decision.continuing]
    foresees = rule.settings.sizes and not verdict.is_final and not verdict.withheld
    has_bounds = plan.estimator.gives_effect and (verdict.is_last or rule.settings.efficacy)
    was_open = [
        stage.present & ~before
        for stage, before in zip(evidence, [np.zeros_like(decision.rejected), *rejected_by], strict=False)
    ]
    columns = by_comparison(
        stage_rejected=(rejected_by.argmax(axis=0) + 1) * decision.rejected,
        z_by_stage=_where([-ndtri(hardest) for hardest in p.hardest], was_open),
        p_needed=_where(list(p.needed), went_on),
        conditional_power=conditional_powers(rule, evidence, decision.continuing, ratio) if foresees else blank,
        bound=simultaneous_bounds(results, variance) if has_bounds else blank,
    )
    was_harmful = np.any([interim.harm[0] for interim in so_far[:-1]], axis=0) & ~evidence[-1].present[0]
    for k in np.flatnonzero(was_harmful & ~decision.rejected[0]):
        columns[k]["action"] = "harm"
    return replace(
        verdict,
        arms=tuple(replace(arm, **figures) for arm, figures in zip(verdict.arms, columns, strict=True)),
        futile=so_far[: rule.stages - 1][-1].futile.item(),
        n_next=next_size(rule, evidence, decision.continuing, ratio).item() if foresees else None,
    )


def _where(by_stage: list[Floats], applies: list[Bools]) -> Floats:
    """(1, K, stages)"""
    return np.stack([np.where(where, values, np.nan) for values, where in zip(by_stage, applies, strict=False)], axis=2)


def planned_size(trial: Trial, results: list[StageResult], number: int) -> int | None:
    """What the interim before this stage asks for."""
    plan = results[0].plan
    if not plan.stages or not plan.stages.sizes:
        return None
    if number == 1 or not plan.stages.resize or plan is not trial.plans[0]:  # the primary analysis sets the size
        return plan.stages.sizes[number - 1]
    evidence = evidence_in(results, plan.variance)
    went_on = evidence[number - 1].present
    ratio = trial.setup.scheme.ratio
    return next_size(closed_test_of(plan), evidence[: number - 1], went_on, ratio).item()


def check_interims(trial: Trial, results: list[StageResult]) -> None:
    """Warns of ties at each interim so far, and of arms that went on against the rule."""
    plan = results[0].plan
    arms = np.array(trial.spec.arms[1:])
    if plan is not steering_plan(trial):
        return
    rule = rule_of(at_level(plan, trial.graph.first_share(plan.name) or 1))
    evidence = evidence_in(results, plan.variance)
    for stage in range(1, min(len(evidence), rule.stages - 1) + 1):
        following = trial.stages[min(stage, len(trial.stages) - 1)]
        went_on = np.isin(np.arange(1, len(arms) + 1), following.positions)[None]
        decision = rule.decide(evidence[:stage], went_on.astype(float))  # so either side of a tie follows the rule
        if decision.tied.any():
            message = f"{' and '.join(arms[decision.tied[0]])} are tied at the interim. Either choice follows the rule."
            trial.notices.add("tied_selection", trial.sentence(results[stage - 1].stage, plan, message))
        if stage == len(trial.stages):
            continue
        crossed = decision.rejected & went_on
        if crossed.any() or decision.futile.item():
            what = (
                f"{listed(arms[crossed[0]])} had crossed the efficacy"
                if crossed.any()
                else "it had crossed the futility"
            )
            message = f"The trial went on after stage {stage}, though {what} boundary. The closed test stays valid."
            trial.notices.add("after_boundary", message)
        if (decision.harm & went_on).any():
            harmful = listed(arms[(decision.harm & went_on)[0]])
            trial.notices.add(
                "after_boundary", f"{harmful} went on after stage {stage}, though it crossed the harm boundary."
            )
        if ((decision.selected != went_on) & ~decision.rejected).any():
            message = (
                f"Stage {stage + 1} went on with {listed(arms[went_on[0]])}, where the spec's rule picks "
                f"{listed(arms[decision.selected[0]])}. The closed test is valid either way."
            )
            trial.notices.add("selection_differs", message)


def withheld(verdict: Verdict, reasons: list[str]) -> Verdict:
    return replace(verdict, withheld=" and ".join(reasons)) if reasons else verdict
