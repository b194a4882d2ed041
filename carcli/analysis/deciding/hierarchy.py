"""Analyses tested in a fixed order: each is tested only if every comparison before it shows a benefit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from carcli.analysis.stage_result import Row
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import Verdict


def gated(plans: Sequence[Plan], verdicts: Mapping[str, Verdict]) -> dict[str, Verdict]:
    """Each p-value is raised to the largest before it. P-values are compared as shares of their own alpha."""
    largest = 0.0
    stopped_at = None
    after_gate = {}
    for plan in plans:
        verdict = verdicts.get(plan.name)
        if verdict and verdict.is_last and not verdict.withheld:
            arms = [
                replace(
                    arm,
                    p=max(arm.p, min(largest * plan.alpha, 1)),
                    action="not_rejected" if stopped_at and arm.rejected else arm.action,
                )
                for arm in verdict.arms
            ]
            after_gate[plan.name] = replace(verdict, arms=tuple(arms), stopped_at=stopped_at)
        largest = max(largest, _against_going_on(plan, verdict) / plan.alpha)
        stopped_at = stopped_at or (plan.name if largest > 1 else None)
    return after_gate


def _against_going_on(plan: Plan, verdict: Verdict | None) -> float:
    """The analysis's largest p-value. It is infinite for a harm, or where there is no test."""
    if verdict is None or verdict.withheld or any(math.isnan(arm.p) for arm in verdict.arms):
        return math.inf
    is_harm = (
        plan.sides == 2 and plan.outcome.better and any(arm.is_higher != (plan.direction > 0) for arm in verdict.arms)
    )
    return math.inf if is_harm else max(arm.p for arm in verdict.arms)


def hierarchy_rows(verdicts: Mapping[Variance, Mapping[str, Verdict]], names: Sequence[str]) -> Iterator[Row]:
    for name in names:
        under = {variance: by_name[name].arms for variance, by_name in verdicts.items() if name in by_name}
        for arms in zip(*under.values(), strict=True):
            for variance, arm in zip(under, arms, strict=True):
                who = {"analysis": name, "arm": arm.arm, "reference": arm.reference, "variance": variance}
                yield who | {"p_adjusted": arm.p, "rejected": None if math.isnan(arm.p) else arm.rejected}
