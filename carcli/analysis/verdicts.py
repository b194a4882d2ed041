"""One real trial through the decision rule."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from carcli.analysis.stage_result import Row, StageResult, by_comparison
from carcli.analysis.trial import Trial
from carcli.arrays import Floats
from carcli.errors import listed
from carcli.inference.decision import Rule
from carcli.inference.evidence import Evidence, evidence_of
from carcli.inference.rules import rule_of
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import ArmVerdict, Verdict

_BISECTIONS = 50
_FARTHEST = 20.0  # a bound on a log ratio that reaches this is infinite


def verdict_of(trial: Trial, results: list[StageResult], variance: Variance) -> Verdict:
    plan, arms = results[0].plan, trial.spec.arms
    rule, evidence = rule_of(plan), evidence_in(results, variance)
    decision, p = rule.decide(evidence, np.zeros(())), rule.p_values(evidence)
    # The arms that go on are chosen under the deciding variance alone.
    selection = rule.decide(evidence_in(results, plan.variance), np.zeros(()))
    z = results[0].contrasts.under[variance].deciding.z(plan.inference.margin)
    has_bounds = plan.stages and decision.is_final and plan.estimator.gives_effect
    columns = by_comparison(
        rejected=decision.rejected,
        is_higher=z > 0,
        selected=selection.selected,
        tied=selection.tied,
        p=p.adjusted,
        p_by_stage=np.stack(
            [
                np.where(stage.present & stage.usable, found, np.nan)
                for stage, found in zip(evidence, p.by_stage, strict=True)
            ],
            axis=2,
        ),
        last_p_needed=np.where(selection.selected, p.last_needed, np.nan),
        bound=_simultaneous_bounds(results, variance, rule) if has_bounds else np.full(z.shape, np.nan),
    )
    is_usable = all(stage.usable.item() for stage in evidence)
    return Verdict(
        arms=tuple(
            ArmVerdict(arms[arm], arms[reference], **found)
            for (arm, reference), found in zip(plan.pairs, columns, strict=True)
        ),
        stage=len(results),
        is_final=decision.is_final,
        futile=rule.decide(evidence[:1], np.zeros(())).futile.item(),
        p_overall=tuple(found.item() if is_usable else math.nan for found in p.overall),
        withheld=None if is_usable else f"the {variance} variance is not positive",
    )


def evidence_in(results: list[StageResult], variance: Variance, nulls: Floats | None = None) -> list[Evidence]:
    return [evidence_of(result.contrasts.under[variance], result.plan, result.comparisons, nulls) for result in results]


def _simultaneous_bounds(results: list[StageResult], variance: Variance, rule: Rule) -> Floats:
    """(1, K): the null value nearest to benefit that is excluded, found by bisection."""
    plan, direction = results[0].plan, results[0].plan.direction

    def by_stage(z: float) -> Floats:
        """(stages, 1, K): the null value at which each stage has this z, turned so that more is better."""
        limits = np.full((len(results), 1, len(plan.pairs)), np.nan)
        for row, result in zip(limits, results, strict=True):
            effects = result.contrasts.under[variance].effects
            assert effects is not None
            row[:, result.comparisons] = direction * effects.null_at(direction * z)
        return np.clip(limits, -_FARTHEST, _FARTHEST) if plan.measure.is_ratio else limits

    excluded, included = direction * by_stage(8).min(axis=0), direction * by_stage(-3).max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (excluded + included) / 2
        is_excluded = rule.excludes(evidence_in(results, variance, middle))
        excluded, included = np.where(is_excluded, middle, excluded), np.where(is_excluded, included, middle)
    return np.where(plan.measure.is_ratio & (np.abs(excluded) == _FARTHEST), np.sign(excluded) * np.inf, excluded)


def check_selection(trial: Trial, results: list[StageResult]) -> None:
    """Warns of ties at each interim so far, and of arms that went on against the rule."""
    plan, arms = results[0].plan, np.array(trial.spec.arms[1:])
    rule, evidence = rule_of(plan), evidence_in(results, plan.variance)
    for stage in range(1, min(len(evidence), rule.stages - 1) + 1):
        went_on = evidence[min(stage, len(evidence) - 1)].present
        decision = rule.decide(evidence[:stage], went_on.astype(float))  # so either side of a tie follows the rule
        if decision.tied.any():
            message = f"{' and '.join(arms[decision.tied[0]])} are tied at the interim. Either choice follows the rule."
            trial.notices.add("tied_selection", trial.sentence(results[stage - 1].stage, plan, message))
        if stage < len(evidence) and plan is trial.plans[0] and (decision.selected != went_on).any():
            message = (
                f"Stage {stage + 1} went on with {listed(arms[went_on[0]])}, where the spec's rule picks "
                f"{listed(arms[decision.selected[0]])}. The closed test is valid either way."
            )
            trial.notices.add("selection_differs", message)


def withheld(verdict: Verdict, reasons: list[str]) -> Verdict:
    return replace(verdict, withheld=" and ".join(reasons)) if reasons else verdict


def combined_rows(plan: Plan, verdicts: dict[Variance, Verdict]) -> Iterator[Row]:
    for k in range(len(plan.pairs)):
        for variance, verdict in verdicts.items():
            arm, stands = verdict.arms[k], verdict.withheld is None
            p_by_stage = dict(enumerate(arm.p_by_stage if stands else arm.p_by_stage[:1], 1))
            bound = arm.bound if stands else math.nan
            yield {
                "analysis": plan.name,
                "arm": arm.arm,
                "variance": variance,
                "selected": arm.selected if verdict.is_final or not verdicts[plan.variance].withheld else None,
                **{f"p_stage{stage}": p_by_stage.get(stage, math.nan) for stage in range(1, rule_of(plan).stages + 1)},
                "p_combined": arm.p if stands else math.nan,
                "rejected": arm.rejected if stands and not math.isnan(arm.p) else None,
                "simultaneous_lower": bound if plan.direction > 0 else math.nan,
                "simultaneous_upper": bound if plan.direction < 0 else math.nan,
                "p_stage2_needed": arm.last_p_needed if stands else math.nan,
                "p_stage1_global": verdict.p_overall[0],
                "futile": verdict.futile if stands else None,
            }
