"""The conditions that several estimators need of the data, each with the message that explains it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Ints, Numbers, any_along
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Diagnostic, Estimate, diagnostics, without_effects
from carcli.spec.plan import Plan


def too_few(observed: Numbers, arms: Sequence[str], where: str = "") -> tuple[Diagnostic, ...]:
    """Fails the replicates in which an arm has fewer than two of the `observed` outcomes (R, arms)."""
    remedy = "Check the arms, the subset and the missing values."
    none = [f"arm {quoted(arm)} has no observed outcome{where}. {remedy}" for arm in arms]
    one = [f"arm {quoted(arm)} has one observed outcome{where}, and a variance needs two. {remedy}" for arm in arms]
    return diagnostics("too_few_patients", observed == 0, none) + diagnostics("too_few_patients", observed == 1, one)


def without_a_ratio(plan: Plan) -> str:
    """Words the remedy for an undefined ratio. Another estimand is the last resort: it may test another hypothesis."""
    if plan.outcome_type.counts_events or plan.measure.compares_ranks:
        return "" if plan.variance == "corrected" else "Use inference.variance: corrected, whose test needs no ratio."
    return f"Use estimand: {plan.measure.plain}{', with a margin on that scale' if plan.inference.margin else ''}."


def constant_outcome(sample: Sample, plan: Plan) -> Diagnostic:
    """Fails the replicates in which every observed outcome is the same."""
    first = np.take_along_axis(sample.outcome, sample.observed.argmax(axis=1)[:, None], axis=1)
    varies = any_along((sample.outcome != first) & sample.observed, 1)
    message = f"{quoted(plan.column)} is the same for every patient. Check outcome.column and outcome.event."
    return Diagnostic("constant_outcome", message, ~varies)


def with_outcome_checks(estimate: Estimate, sample: Sample, plan: Plan) -> Estimate:
    """Adds to an estimate of each arm's mean a failure if the outcome is constant, and the checks of each arm."""
    failures = (constant_outcome(sample, plan), *estimate.failures)
    return with_arm_checks(replace(estimate, failures=failures), sample, plan)


def with_arm_checks(estimate: Estimate, sample: Sample, plan: Plan, where: str = "") -> Estimate:
    """Adds a failure where an arm has under two outcomes, and marks the effects whose ratio is undefined.

    A ratio is judged on the outcomes themselves. A fitted mean would stop just short of 0, and give a huge ratio.
    """
    arms = sample.assignment.arms
    observed = sample.outcomes_by_arm
    estimate = replace(estimate, failures=(*too_few(observed, arms, where), *estimate.failures))
    if plan.measure.scale == "identity":
        return estimate

    def diagnostic(code: str, problem: str, k: int, by_arm: Bools) -> Diagnostic:
        message = f"arm {quoted(arms[k])} has {problem}{where}, so {plan.measure.name} is undefined."
        return Diagnostic(code, f"{message} {without_a_ratio(plan)}".strip(), by_arm[:, k])

    totals = sample.assignment.count(sample.outcome)
    empty = "no events" if plan.outcome_type.counts_events else "a mean of 0 or less"
    all_events = (totals >= observed) & (plan.measure.scale == "logit")
    by_arm = [
        (diagnostic("no_events", empty, k, totals <= 0), diagnostic("only_events", "only events", k, all_events))
        for k in range(len(arms))
    ]
    return without_effects(estimate, by_arm)


def aliased_columns(aliased: Bools, names: Sequence[str], model: str) -> tuple[Diagnostic, ...]:
    """Warns of each column that was dropped from a model, as marked in `aliased` (R, columns)."""
    messages = [f"{name} is constant or follows from other columns, and was dropped from {model}." for name in names]
    return diagnostics("aliased_covariate", aliased, messages)


def model_size(slopes: Ints, intercepts: int, patients: Numbers, model: str) -> tuple[Diagnostic, Diagnostic]:
    """Returns a failure for a model that leaves no residual, and a warning for one with under 10 patients a slope."""
    failure = f"{model} has as many coefficients as patients. Use fewer covariates."
    warning = (
        f"{model} has under 10 patients for each slope, so the conventional and robust standard errors may be too "
        "small. Use fewer covariates, or inference.variance: corrected."
    )
    return (
        Diagnostic("saturated_model", failure, (slopes > 0) & (slopes + intercepts >= patients)),
        Diagnostic("many_covariates", warning, 10 * slopes > patients),
    )
