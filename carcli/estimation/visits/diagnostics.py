"""What both analyses of repeated measures share: the fallback through covariance structures, and the diagnostics."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few
from carcli.estimation.estimate import Diagnostic, Estimate, chosen, marked, without_effects
from carcli.estimation.visits.by_level import pseudo_outcomes
from carcli.estimation.visits.visit_model import VisitFit, VisitOptions, fit_visits

_NEVER_TOGETHER = "visits_never_together"


def in_order_of_fallback(sample: Sample, options: VisitOptions, estimator: Callable[[VisitFit], Estimate]) -> Estimate:
    """Estimates under each covariance structure in turn, and keeps for each replicate the first that can be fitted."""
    estimate = estimator(fit_visits(sample, options, options.structures[0]))
    for failed, structure in pairwise(options.structures):
        apart, unconverged = (
            marked([failure for failure in estimate.failures if failure.code == code], len(estimate.value))
            for code in (_NEVER_TOGETHER, "not_converged")
        )
        fails = apart | unconverged
        if not fails.any():
            break
        causes = {
            f"the {failed} covariance needs two visits that no patient has both of": apart,
            f"the model did not converge with the {failed} covariance": unconverged & ~apart,
        }
        steps = [
            Diagnostic("covariance_fallback", f"{cause}, so the plan's next, {structure}, was tried.", where)
            for cause, where in causes.items()
        ]
        earlier = [warning for warning in estimate.warnings if warning.code == "covariance_fallback"]
        estimate = _where(fails, estimator(fit_visits(sample, options, structure)), estimate)
        estimate = replace(estimate, warnings=(*earlier, *steps, *estimate.warnings))
    return estimate


def _where(fails: Bools, fallback: Estimate, first: Estimate) -> Estimate:
    """The `fallback` estimate in the replicates that fail, and the `first` in the others, pseudo-outcomes included."""

    def completed(codes: Ints, levels: int) -> Floats:
        assert fallback.completed and first.completed
        return np.where(fails[:, None], fallback.completed(codes, levels), first.completed(codes, levels))

    return replace(chosen(fails, fallback, first), completed=completed)


def at_primary_visit(fit: VisitFit, means_at: Callable[[int], Estimate], converged: Bools) -> Estimate:
    """The estimate at the primary visit, with the fit's diagnostics, and functions for other visits and subgroups."""
    return replace(
        means_at(fit.options.primary),
        failures=_failures(fit, converged),
        warnings=_warnings(fit),
        completed=partial(pseudo_outcomes, fit),
        at_visit=lambda visit: _without_unseen_arms(means_at(visit), fit, visit),
    )


def _failures(fit: VisitFit, converged: Bools) -> tuple[Diagnostic, ...]:
    """The reasons why a fit cannot be used, the most specific first."""
    sample, options, used = fit.sample, fit.options, fit.used
    assert sample.visits
    failures = list[Diagnostic]()
    for v, visit in enumerate(options.visits):
        counts = sample.assignment.count(used[..., v])
        where = f" at {quoted(visit)}"
        if v != options.primary:  # another visit needs one outcome in each arm, or under MAR one in any arm
            counts = 2 * (counts if options.assume != "mar" else counts.sum(axis=1, keepdims=True) + counts)
        failures += too_few(counts, sample.assignment.arms, where)
        outcomes = sample.visits.outcomes[..., v]
        highest = outcomes.max(axis=1, where=used[..., v], initial=-np.inf)
        lowest = outcomes.min(axis=1, where=used[..., v], initial=np.inf)
        message = (
            f"the outcome is the same for every patient{where}. If that is the baseline, list the visits after it."
        )
        failures.append(Diagnostic("constant_visit", message, ~(highest > lowest)))
    if options.imputes or fit.structure != options.structures[-1]:
        failures += _never_together(fit)
    message = (
        f"the model did not converge with the {fit.structure} covariance. Check that no visit repeats a covariate or "
        "another visit. A plan can list simpler ones to fall back on, as in covariance: [unstructured, toeplitz, ar1]."
    )
    return (*failures, Diagnostic("not_converged", message, ~converged))


def _never_together(fit: VisitFit) -> list[Diagnostic]:
    """Pairs of visits whose covariance has no data. An effect does not need it, but an imputed outcome does."""
    visits = fit.options.visits
    failures = list[Diagnostic]()
    for model in fit.models:
        lacks = model.structure.without_data(model.patterns.together)
        is_unknown = np.einsum("...a,...auv->...uv", lacks, model.curvature.derivatives) != 0
        who = f" in arm {quoted(fit.sample.assignment.arms[model.arms[0]])}" if len(fit.models) > 1 else ""
        for u, v in np.argwhere(np.triu(is_unknown.any(axis=0), 1)):
            message = (
                f"no patient{who} has an outcome at both {quoted(visits[u])} and {quoted(visits[v])}, so the "
                f"{fit.structure} covariance between them is unknown. Use a simpler one, such as ar1, or estimator: "
                "mmrm, which does not need it."
            )
            failures.append(Diagnostic(_NEVER_TOGETHER, message, is_unknown[:, u, v]))
    return failures


def _without_unseen_arms(estimate: Estimate, fit: VisitFit, visit: int) -> Estimate:
    """One trial's estimate at a visit, less the mean and the effects of any arm with no fitted outcome there."""
    unseen = _unseen_arms(fit, visit)
    means = tuple(mean for mean in estimate.means if not unseen[mean.arm].where[0])
    return without_effects(replace(estimate, means=means), [(diagnostic,) for diagnostic in unseen])


def _unseen_arms(fit: VisitFit, visit: int) -> list[Diagnostic]:
    """A diagnostic for each arm, which marks the replicates in which it has no fitted outcome at the visit."""
    counts = fit.sample.assignment.count(fit.used[..., visit])
    problem = (
        f"has an outcome at {quoted(fit.options.visits[visit])}, so it has no mean there. "
        "Check that the visit is spelt alike in every arm."
    )
    return [
        Diagnostic("arm_without_visit", f"no patient in arm {quoted(arm)} {problem}", counts[:, k] == 0)
        for k, arm in enumerate(fit.sample.assignment.arms)
    ]


def _warnings(fit: VisitFit) -> tuple[Diagnostic, ...]:
    """Warns of an arm without outcomes at a visit, of aliased covariates, and of too many slopes for the outcomes."""
    names = list(map(quoted, fit.sample.covariates.names))
    arms = fit.sample.assignment.arms
    warnings = [warning for visit in range(len(fit.options.visits)) for warning in _unseen_arms(fit, visit)]
    for model in fit.models:
        name = f"the model of arm {quoted(arms[model.arms[0]])}" if len(fit.models) > 1 else "the model"
        outcomes = model.patterns.count @ model.patterns.visits
        is_aliased = any_along(model.fit.aliased[..., len(model.arms) :] & (outcomes > 0)[..., None], 1)
        fewest = np.where(outcomes > 0, outcomes, outcomes.max(axis=1, keepdims=True)).min(axis=1)
        warnings += aliased_columns(is_aliased, names, f"{name}, at one visit or more")
        warnings.append(model_size((~is_aliased).sum(axis=1), len(model.arms), fewest, name)[1])
    return tuple(warnings)
