"""The tables that state a decision: combined, sequential, hierarchy and overall. They only read the verdicts."""

import math
from collections.abc import Iterator, Mapping

from carcli.analysis.stage_result import Row, StageResult, by_comparison, statistics_in
from carcli.analysis.trial import Trial
from carcli.inference.sequential.after_selection import unbiased_estimates
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.stage_statistics import pooled_estimate
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, Variance
from carcli.verdicts import Interval, Verdict

_HALVINGS = 36


def combined_rows(plan: Plan, verdicts: dict[Variance, Verdict]) -> Iterator[Row]:
    """The decision of a trial with stages, for each arm and variance."""
    numbers = range(1, plan.schedule.count + 1)
    for k in range(len(plan.pairs)) if plan.schedule.has_cohorts else ():
        for variance, verdict in verdicts.items():
            arm = verdict.arms[k]
            stands = verdict.withheld is None
            p_by_stage = dict(enumerate(arm.p_by_stage if stands else arm.p_by_stage[:1], 1))
            needed = dict(enumerate(arm.p_needed if stands else (), 2))
            bound = arm.bound if stands else math.nan
            yield {
                "analysis": plan.name,
                "arm": arm.arm,
                "variance": variance,
                "selected": arm.selected if verdict.is_last or not verdicts[plan.variance].withheld else None,
                **{f"p_stage{stage}": p_by_stage.get(stage, math.nan) for stage in numbers},
                "p_combined": arm.p if stands else math.nan,
                "rejected": arm.rejected if stands and not math.isnan(arm.p) else None,
                "simultaneous_lower": bound if plan.direction > 0 else math.nan,
                "simultaneous_upper": bound if plan.direction < 0 else math.nan,
                **{f"p_stage{stage}_needed": needed.get(stage, math.nan) for stage in numbers[1:]},
                "p_stage1_global": verdict.p_overall[0],
                "futile": verdict.futile if stands else None,
                "stage_rejected": (arm.stage_rejected or None) if stands else None,
                "conditional_power": arm.conditional_power if stands else math.nan,
                "n_next": verdict.n_next if stands else None,
                "decision": arm.action if stands else None,
                "harm": arm.harm is not None,
            }


def overall_rows(trial: Trial, results: list[StageResult], verdict: Verdict, test: ClosedTest | None) -> Iterator[Row]:
    """The estimates over all stages once the trial has ended, for the arms that were kept or stopped for efficacy.

    The unbiased one is conditional on the interim's decision, so it needs the `test` that made that.
    """
    plan = results[0].plan
    if not plan.schedule.has_cohorts or not verdict.is_final or verdict.withheld or not plan.estimator.gives_effect:
        return
    columns = {}
    deciding = statistics_in(results, plan.variance)[0]
    for variance in VARIANCES:
        cohorts = statistics_in(results, variance)
        estimate, se = pooled_estimate(cohorts)
        estimates = {"estimate_pooled": estimate, "se_pooled": se}
        if test and len(cohorts) == plan.schedule.count == 2:
            estimates["estimate_unbiased"] = unbiased_estimates(
                test, cohorts[0], cohorts[1], deciding, trial.setup.scheme.ratio, _HALVINGS
            )
        columns[variance] = by_comparison(**estimates)
    for k, arm in enumerate(verdict.arms):
        for variance in VARIANCES if arm.selected or arm.rejected else ():
            row = {"analysis": plan.name, "arm": arm.arm, "variance": variance, **columns[variance][k]}
            yield row | {"estimate_unbiased": row.get("estimate_unbiased", math.nan)}


def sequential_rows(plan: Plan, verdicts: dict[Variance, Verdict]) -> Iterator[Row]:
    """The decision at a look, for each variance."""
    for variance, verdict in verdicts.items():
        if not (look := verdict.look):
            continue
        for arm in verdict.arms:
            adjusted = arm.median_unbiased or Interval(math.nan, math.nan, math.nan)
            yield {
                "analysis": plan.name,
                "variance": variance,
                "look": verdict.stage,
                "count": look.count,
                "z": arm.z,
                "decision": None if verdict.withheld else arm.action,
                "conditional_power": arm.conditional_power,
                "p_final": math.nan if verdict.is_in_graph or verdict.withheld else arm.p,
                "estimate": adjusted.estimate,
                "ci_lower": adjusted.lower,
                "ci_upper": adjusted.upper,
                "look_rejected": arm.stage_rejected if arm.is_update else verdict.stage if arm.rejected else None,
                "harm": arm.harm is not None or arm.action == "harm",
                "se": arm.se,
                "due": look.is_due,
            }


def hierarchy_rows(trial: Trial, verdicts: Mapping[Variance, Mapping[str, Verdict]]) -> Iterator[Row]:
    """The claims of a graph or a hierarchy. An interim has them only if something can be claimed there."""
    for name in trial.graph.analyses if trial.spec.graph or trial.spec.hierarchy else ():
        under = {
            variance: verdict.arms
            for variance, by_name in verdicts.items()
            if (verdict := by_name.get(name)) and not verdict.withheld
            if verdict.is_last or trial.schedule.tests_at_interims
        }
        for arms in zip(*under.values(), strict=True):
            for variance, arm in zip(under, arms, strict=True):
                who = {"analysis": name, "arm": arm.arm, "reference": arm.reference, "variance": variance}
                rejected = None if math.isnan(arm.p) else arm.rejected
                yield who | {"p_adjusted": arm.p, "rejected": rejected, "alpha": arm.alpha}
