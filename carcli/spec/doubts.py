"""Settings that are valid, but may well not be what was meant. `written` is what an analysis sets for itself."""

from typing import Any

from carcli.errors import quoted
from carcli.spec.margins import as_ratio
from carcli.spec.models import Spec
from carcli.spec.outcome_types import OUTCOME_TYPES
from carcli.spec.plan import Plan


def direction_doubt(plan: Plan, spec: Spec, written: dict[str, Any]) -> str | None:
    better, shared = plan.outcome.better, spec.outcome
    if plan.outcome_type.is_censored and better == "lower":
        taken = "A shorter time was taken. " if plan.sides == 1 else ""
        remedy = "Write better: longer or better: shorter."
        return f"better: lower could mean a lower hazard or a shorter time. {taken}{remedy}"
    is_inherited = better and "better" not in written.get("outcome", {})
    if is_inherited and shared.type not in (None, plan.outcome.type) and shared.column not in (None, plan.column):
        return (
            f"better: {better} is inherited from {quoted(shared.column)}, another kind of outcome. "
            f"Say which way is better for {quoted(plan.column)}."
        )
    return None


def margin_doubt(plan: Plan, spec: Spec, written: dict[str, Any]) -> str | None:
    margin, ratio, shared = plan.inference.margin, plan.inference.margin_ratio, spec.outcome
    is_inherited = margin and not written.get("inference", {}).keys() & {"margin", "margin_ratio"}
    if is_inherited and shared.type and shared.column:
        shared_measure = spec.estimand.measure or OUTCOME_TYPES[shared.type].measures[0].name
        if (shared_measure, shared.type) != (plan.measure.name, plan.outcome.type):
            return (
                f"the margin is inherited from an analysis on another scale ({shared_measure} of "
                f"{quoted(shared.column)}). Give this analysis its own, or margin: 0."
            )
    if ratio is not None:
        return f"margin_ratio {ratio:g} is far from 1. A loss of 10% is a ratio of 0.9." if abs(margin) > 1.5 else None
    if plan.measure.is_ratio and abs(margin) >= 0.5:
        return (
            f"the margin {margin:g} is a logarithm, so the test is against a ratio of {as_ratio(margin):.3g}. "
            "Write the ratio that you mean as margin_ratio."
        )
    if abs(margin) >= plan.measure.largest(plan.horizon) / 2:
        return f"the margin {margin:g} is at least half of the largest possible difference. Check its unit."
    return None
