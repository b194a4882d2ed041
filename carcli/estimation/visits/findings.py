"""What rules out a model for repeated measures, and the order in which covariance structures are tried."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from carcli.arrays import Bools, any_along
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few
from carcli.estimation.estimate import Estimate, Finding, chosen, marked
from carcli.estimation.visits.visit_model import VisitModel
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Structure


def in_order_of_fallback(plan: Plan, estimate_under: Callable[[Structure], Estimate]) -> Estimate:
    first, *others = plan.model.covariance
    estimate = estimate_under(first)
    for failed, structure in pairwise((first, *others)):
        fails = marked(
            [failure for failure in estimate.failures if failure.code == "not_converged"], len(estimate.value)
        )
        if not fails.any():
            break
        message = (
            f"the model did not converge with the {failed} covariance, so the plan's next, {structure}, was tried."
        )
        earlier = [warning for warning in estimate.warnings if warning.code == "covariance_fallback"]
        estimate = chosen(fails, estimate_under(structure), estimate)
        estimate = replace(
            estimate, warnings=(*earlier, Finding("covariance_fallback", message, fails), *estimate.warnings)
        )
    return estimate


def model_failures(
    sample: Sample, plan: Plan, used: Bools, structure: Structure, converged: Bools
) -> tuple[Finding, ...]:
    """The most specific first. `used` (R, n, V) marks the outcomes that were fitted."""
    assert sample.visits
    failures = list[Finding]()
    for v, visit in enumerate(plan.visits):
        counts = sample.assignment.count(used[..., v])
        where = f" at {quoted(visit)}"
        failures += too_few(counts if v == plan.at else 2 * counts, sample.assignment.arms, where)
        outcomes = sample.visits.outcomes[..., v]
        varies = outcomes.max(axis=1, where=used[..., v], initial=-np.inf) > outcomes.min(
            axis=1, where=used[..., v], initial=np.inf
        )
        message = (
            f"the outcome is the same for every patient{where}. If that is the baseline, list the visits after it."
        )
        failures.append(Finding("constant_visit", message, ~varies))
    message = (
        f"the model did not converge with the {structure} covariance. Check that no visit repeats a covariate or "
        "another visit. A plan can list simpler ones to fall back on, as in covariance: [unstructured, toeplitz, ar1]."
    )
    return (*failures, Finding("not_converged", message, ~converged))


def model_warnings(sample: Sample, models: Sequence[VisitModel]) -> tuple[Finding, ...]:
    names = list(map(quoted, sample.covariates.names))
    warnings = list[Finding]()
    for model in models:
        name = f"the model of arm {quoted(sample.assignment.arms[model.arms[0]])}" if len(models) > 1 else "the model"
        is_aliased = any_along(model.fit.aliased[..., len(model.arms) :], 1)
        fewest = (model.patterns.count @ model.patterns.visits).min(axis=1)
        warnings += aliased_columns(is_aliased, names, f"{name}, at one visit or more")
        warnings.append(model_size((~is_aliased).sum(axis=1), len(model.arms), fewest, name)[1])
    return tuple(warnings)
