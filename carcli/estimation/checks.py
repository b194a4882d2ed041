"""Conditions that several estimators need of the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers, any_along
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Estimate, Finding, findings, without_effects
from carcli.spec.plan import Plan


def too_few(observed: Numbers, arms: Sequence[str], where: str = "") -> tuple[Finding, ...]:
    """`observed` is (R, arms)."""
    remedy = "Check the arms, the subset and the missing values."
    none = [f"arm {quoted(arm)} has no observed outcome{where}. {remedy}" for arm in arms]
    one = [f"arm {quoted(arm)} has one observed outcome{where}, and a variance needs two. {remedy}" for arm in arms]
    return findings("too_few_patients", observed == 0, none) + findings("too_few_patients", observed == 1, one)


def undefined_ratio(
    totals: Floats, observed: Floats, arms: Sequence[str], plan: Plan, where: str = ""
) -> list[tuple[Finding, ...]]:
    """For each arm. It is judged on the outcomes: a fitted mean would stop just short of 0, and give a huge ratio."""
    if plan.measure.scale == "identity":
        return [() for _ in arms]

    def finding(code: str, problem: str, k: int, by_arm: Bools) -> Finding:
        message = f"arm {quoted(arms[k])} has {problem}{where}, so {plan.measure.name} is undefined."
        return Finding(code, f"{message} {without_a_ratio(plan)}".strip(), by_arm[:, k])

    empty = "no events" if plan.outcome_type.counts_events else "a mean of 0 or less"
    all_events = (totals >= observed) & (plan.measure.scale == "logit")
    return [
        (finding("no_events", empty, k, totals <= 0), finding("only_events", "only events", k, all_events))
        for k in range(len(arms))
    ]


def without_a_ratio(plan: Plan) -> str:
    """The remedy where a ratio is undefined. Another estimand comes last, since it may test another hypothesis."""
    if plan.outcome_type.counts_events or plan.measure.compares_ranks:
        return "" if plan.variance == "corrected" else "Use inference.variance: corrected, whose test needs no ratio."
    return f"Use estimand: {plan.measure.plain}{', with a margin on that scale' if plan.inference.margin else ''}."


def constant_outcome(sample: Sample, plan: Plan) -> Finding:
    first = np.take_along_axis(sample.outcome, sample.observed.argmax(axis=1)[:, None], axis=1)
    varies = any_along((sample.outcome != first) & sample.observed, 1)
    message = f"{quoted(plan.column)} is the same for every patient. Check outcome.column and outcome.event."
    return Finding("constant_outcome", message, ~varies)


def with_outcome_checks(estimate: Estimate, sample: Sample, plan: Plan) -> Estimate:
    """An estimate of each arm's mean, with whatever the outcomes themselves rule out."""
    assignment = sample.assignment
    observed = sample.outcomes_by_arm
    failures = (*too_few(observed, assignment.arms), constant_outcome(sample, plan), *estimate.failures)
    ratios = undefined_ratio(assignment.count(sample.outcome), observed, assignment.arms, plan)
    return without_effects(replace(estimate, failures=failures), ratios)


def aliased_columns(aliased: Bools, names: Sequence[str], model: str) -> tuple[Finding, ...]:
    """`aliased` is (R, columns)."""
    messages = [f"{name} is constant or follows from other columns, and was dropped from {model}." for name in names]
    return findings("aliased_covariate", aliased, messages)


def model_size(slopes: Ints, intercepts: int, patients: Numbers, model: str) -> tuple[Finding, Finding]:
    """A failure if no residual is left, and a warning if few are."""
    failure = f"{model} has as many coefficients as patients. Use fewer covariates."
    warning = (
        f"{model} has under 10 patients for each slope, so the conventional and robust standard errors may be too "
        "small. Use fewer covariates, or inference.variance: corrected."
    )
    return (
        Finding("saturated_model", failure, (slopes > 0) & (slopes + intercepts >= patients)),
        Finding("many_covariates", warning, 10 * slopes > patients),
    )
