"""Conditions that several estimators need of the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers, any_along
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Diagnostic, Estimate, diagnostics, without_effects
from carcli.spec.plan import Plan


def too_few(observed: Numbers, arms: Sequence[str], where: str = "") -> tuple[Diagnostic, ...]:
    """`observed` is (R, arms)."""
    remedy = "Check the arms, the subset and the missing values."
    none = [f"arm {quoted(arm)} has no observed outcome{where}. {remedy}" for arm in arms]
    one = [f"arm {quoted(arm)} has one observed outcome{where}, and a variance needs two. {remedy}" for arm in arms]
    return diagnostics("too_few_patients", observed == 0, none) + diagnostics("too_few_patients", observed == 1, one)


def undefined_ratio(
    totals: Floats, observed: Numbers, arms: Sequence[str], plan: Plan, where: str = ""
) -> list[tuple[Diagnostic, ...]]:
    """For each arm. It is judged on the outcomes: a fitted mean would stop just short of 0, and give a huge ratio."""
    if plan.measure.scale == "identity":
        return [() for _ in arms]

    def diagnostic(code: str, problem: str, k: int, by_arm: Bools) -> Diagnostic:
        message = f"arm {quoted(arms[k])} has {problem}{where}, so {plan.measure.name} is undefined."
        return Diagnostic(code, f"{message} {without_a_ratio(plan)}".strip(), by_arm[:, k])

    empty = "no events" if plan.outcome_type.counts_events else "a mean of 0 or less"
    all_events = (totals >= observed) & (plan.measure.scale == "logit")
    return [
        (diagnostic("no_events", empty, k, totals <= 0), diagnostic("only_events", "only events", k, all_events))
        for k in range(len(arms))
    ]


def without_a_ratio(plan: Plan) -> str:
    """The remedy where a ratio is undefined. Another estimand comes last, since it may test another hypothesis."""
    if plan.outcome_type.counts_events or plan.measure.compares_ranks:
        return "" if plan.variance == "corrected" else "Use inference.variance: corrected, whose test needs no ratio."
    return f"Use estimand: {plan.measure.plain}{', with a margin on that scale' if plan.inference.margin else ''}."


def constant_outcome(sample: Sample, plan: Plan) -> Diagnostic:
    first = np.take_along_axis(sample.outcome, sample.observed.argmax(axis=1)[:, None], axis=1)
    varies = any_along((sample.outcome != first) & sample.observed, 1)
    message = f"{quoted(plan.column)} is the same for every patient. Check outcome.column and outcome.event."
    return Diagnostic("constant_outcome", message, ~varies)


def with_outcome_checks(estimate: Estimate, sample: Sample, plan: Plan) -> Estimate:
    """An estimate of each arm's mean, with whatever the outcomes themselves rule out."""
    assignment = sample.assignment
    observed = sample.outcomes_by_arm
    failures = (*too_few(observed, assignment.arms), constant_outcome(sample, plan), *estimate.failures)
    ratios = undefined_ratio(assignment.count(sample.outcome), observed, assignment.arms, plan)
    return without_effects(replace(estimate, failures=failures), ratios)


def aliased_columns(aliased: Bools, names: Sequence[str], model: str) -> tuple[Diagnostic, ...]:
    """`aliased` is (R, columns)."""
    messages = [f"{name} is constant or follows from other columns, and was dropped from {model}." for name in names]
    return diagnostics("aliased_covariate", aliased, messages)


def model_size(slopes: Ints, intercepts: int, patients: Numbers, model: str) -> tuple[Diagnostic, Diagnostic]:
    """A failure if no residual is left, and a warning if few are."""
    failure = f"{model} has as many coefficients as patients. Use fewer covariates."
    warning = (
        f"{model} has under 10 patients for each slope, so the conventional and robust standard errors may be too "
        "small. Use fewer covariates, or inference.variance: corrected."
    )
    return (
        Diagnostic("saturated_model", failure, (slopes > 0) & (slopes + intercepts >= patients)),
        Diagnostic("many_covariates", warning, 10 * slopes > patients),
    )
