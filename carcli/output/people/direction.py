"""An ordinal outcome for which lower is better, turned for people so that a win is a better outcome.

The files keep `estimate` as it is defined, and the spec its margin, with a higher value winning. The odds of a better
level, and their plan's margin, point towards benefit already.
"""

from dataclasses import replace
from typing import Any, TypeVar

from carcli.output.shown import ShownPlan, ShownResults
from carcli.verdicts import ArmVerdict, Harm, Interval, Verdict

Limits = TypeVar("Limits", Harm, Interval)

_LIMITS = {"ci_lower": "ci_upper", "simultaneous_lower": "simultaneous_upper"}
_SIGNED = {"estimate": "estimate", "estimate_pooled": "estimate_pooled", "estimate_unbiased": "estimate_unbiased"}
_OPPOSITES = _SIGNED | _LIMITS | {upper: lower for lower, upper in _LIMITS.items()}  # each is minus the other


def turned(results: ShownResults) -> ShownResults:
    """Reverse the effects and the margin of each ordinal outcome for which lower is better."""
    lower_wins = {
        name: _plan(plan)
        for name, plan in results.plans.items()
        if plan.outcome_type.has_levels and plan.outcome.better == "lower"
    }
    if not lower_wins:
        return results
    names = [name for name, plan in lower_wins.items() if not plan.measure.is_of_benefit]
    return replace(
        results,
        plans=results.plans | lower_wins,
        tables={name: _table(name, table, names) for name, table in results.tables.items()},
        verdicts=results.verdicts | {name: _verdict(one) for name, one in results.verdicts.items() if name in names},
    )


def _plan(plan: ShownPlan) -> ShownPlan:
    margin = plan.inference.margin if plan.measure.is_of_benefit else -plan.inference.margin
    return replace(
        plan,
        outcome=plan.outcome.model_copy(update={"better": "higher"}),
        inference=plan.inference.model_copy(update={"margin": margin}),
        lower_wins=True,
    )


def _table(name: str, table: Any, analyses: list[str]) -> Any:
    if name == "operating":
        rows = table.analysis.isin(analyses) & table.metric.str.match("true_value|bias")
        return table.assign(value=table.value.mask(rows, -table.value))
    if name not in ("effects", "subgroups", "overall", "sequential", "tests"):
        return table
    rows = table.analysis.isin(analyses)
    opposites = {"z": "z"} if name == "tests" else _OPPOSITES
    return table.assign(
        **{column: table[column].mask(rows, -table[other]) for column, other in opposites.items() if column in table}
    )


def _verdict(verdict: Verdict) -> Verdict:
    return replace(
        verdict,
        arms=tuple(map(_arm, verdict.arms)),
        corrected=verdict.corrected and _verdict(verdict.corrected),
    )


def _arm(arm: ArmVerdict) -> ArmVerdict:
    def turned(found: Limits) -> Limits:
        return replace(found, estimate=-found.estimate, lower=-found.upper, upper=-found.lower)

    return replace(
        arm,
        is_higher=not arm.is_higher,
        bound=-arm.bound,
        harm=arm.harm and turned(arm.harm),
        median_unbiased=arm.median_unbiased and turned(arm.median_unbiased),
    )
