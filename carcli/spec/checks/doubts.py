"""Settings that are valid, but may well not be what was meant. `written` is what an analysis sets for itself."""

from typing import Any

from carcli.errors import quoted
from carcli.spec.checks.margins import as_ratio
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Outcome
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key, label_order


def direction_doubt(plan: Plan, spec: Spec, written: dict[str, Any], is_kept: bool) -> str | None:
    """A doubtful direction `is_kept` where a decision rests on it."""
    better = plan.outcome.better
    shared = spec.outcome
    if plan.outcome.levels:  # they are listed worst first
        return None
    choice = "better: longer or better: shorter" if plan.outcome_type.is_censored else "better: higher or better: lower"
    if better is None and (plan.sides == 1 or plan.is_mirrored):
        taken = "a longer time" if plan.outcome_type.is_censored else f"a higher {quoted(plan.column)}"
        need = "the test is one-sided" if plan.sides == 1 else f"the {plan.schedule.noun}s tell benefit from harm"
        return f"{need}, and no direction is given, so {taken} was taken to be better. Write {choice}."
    if better is None and plan.missing.outcome == "failure":
        return f"no direction is given, so a missing {quoted(plan.column)} was taken to be no response. Write {choice}."
    if plan.outcome_type.is_censored and better == "lower":
        taken = "A shorter time was taken. " if is_kept else ""
        return f"better: lower could mean a lower hazard or a shorter time. {taken}Write {choice}."
    if not better or "better" in written.get("outcome", {}):
        return None
    fate = "It was taken to hold here too." if is_kept else "No direction was taken."
    remedy = f"{fate} Say which way is better for {quoted(plan.column)}."
    is_same_column = shared.column in (None, plan.column)
    if shared.type not in (None, plan.outcome.type) and not is_same_column:
        return f"better: {better} is inherited from {quoted(shared.column)}, another kind of outcome. {remedy}"
    if shared.type and (is_same_column or shared.levels) and _own_order(shared) != _own_order(plan.outcome):
        return f"better: {better} is inherited from an outcome whose values are in another order. {remedy}"
    return None


def _own_order(outcome: Outcome) -> tuple[str, ...]:
    """What `higher` refers to, where that is not the size of the column's numbers."""
    if outcome.type == "binary" and outcome.event and label_key(outcome.event) != "1":
        return (label_key(outcome.event),)
    places = list(map(label_order, outcome.levels if outcome.type == "ordinal" else ()))
    are_rising_numbers = places == sorted(places) and not any(is_word for is_word, _, _ in places)
    return () if are_rising_numbers else outcome.levels


def margin_doubt(plan: Plan, spec: Spec, written: dict[str, Any], shared_measure: str | None) -> str | None:
    """`shared_measure` is the estimand at the top of the spec, and the plan's margin is still as it was written."""
    margin = plan.inference.margin
    ratio = plan.inference.margin_ratio
    shared = spec.outcome
    is_inherited = margin and not written.get("inference", {}).keys() & {"margin", "margin_ratio"}
    has_same_scale = (shared_measure, shared.type) == (plan.measure.name, plan.outcome.type)
    if is_inherited and shared.type and shared.column and not has_same_scale:
        return (
            f"the margin is inherited from an analysis on another scale ({shared_measure} of "
            f"{quoted(shared.column)}). Give this analysis its own, or margin: 0."
        )
    if plan.outcome_type.has_levels and plan.outcome.better == "lower" and margin < 0:
        opposite = f"margin_ratio: {as_ratio(-margin):.4g}" if plan.measure.is_ratio else f"margin: {-margin:g}"
        return (
            f"the margin is read with a higher {quoted(plan.column)} winning. As lower is better, "
            f"this one tests superiority by that much. For non-inferiority, write {opposite}."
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
