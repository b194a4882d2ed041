"""The rows of combined, overall and boundaries."""

import math
from collections.abc import Iterator, Sequence

from carcli.analysis.stage_result import Row, StageResult, by_comparison, evidence_in
from carcli.inference.evidence import pooled_estimate
from carcli.inference.rules import closed_test_of
from carcli.inference.sequential.after_selection import unbiased_estimates
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, Variance
from carcli.verdicts import Verdict

_BISECTIONS = 36


def combined_rows(plan: Plan, verdicts: dict[Variance, Verdict]) -> Iterator[Row]:
    numbers = range(1, closed_test_of(plan).stages + 1)
    for k in range(len(plan.pairs)):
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


def overall_rows(results: list[StageResult], verdict: Verdict, ratio: Sequence[int]) -> Iterator[Row]:
    """Once the trial has ended: for the arms that were kept, or that stopped for efficacy."""
    plan = results[0].plan
    rule = closed_test_of(results[0].plan)
    if not verdict.is_final or verdict.withheld or not plan.estimator.gives_effect:
        return
    columns = {}
    deciding = evidence_in(results, plan.variance)[0]
    for variance in VARIANCES:
        evidence = evidence_in(results, variance)
        estimate, se = pooled_estimate(evidence)
        estimates = {"estimate_pooled": estimate, "se_pooled": se}
        if len(evidence) == rule.stages == 2 and not plan.is_chosen_by_another:
            estimates["estimate_unbiased"] = unbiased_estimates(
                rule, evidence[0], evidence[1], deciding, ratio, _BISECTIONS
            )
        columns[variance] = by_comparison(**estimates)
    for k, arm in enumerate(verdict.arms):
        for variance in VARIANCES if arm.selected or arm.rejected else ():
            row = {"analysis": plan.name, "arm": arm.arm, "variance": variance, **columns[variance][k]}
            yield row | {"estimate_unbiased": row.get("estimate_unbiased", math.nan)}
