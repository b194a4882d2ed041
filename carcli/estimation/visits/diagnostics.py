"""What rules out a model for repeated measures, and the order in which covariance structures are tried."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few
from carcli.estimation.estimate import Diagnostic, Estimate, chosen, marked, without_effects
from carcli.estimation.visits.visit_model import VisitModel, VisitOptions
from carcli.spec.sections.analysis import Structure

_NEVER_TOGETHER = "visits_never_together"


def in_order_of_fallback(structures: Sequence[Structure], estimate_under: Callable[[Structure], Estimate]) -> Estimate:
    """Estimates under each covariance structure in turn, and keeps for each replicate the first that can be fitted."""
    estimate = estimate_under(structures[0])
    for failed, structure in pairwise(structures):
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
        estimate = _where(fails, estimate_under(structure), estimate)
        estimate = replace(estimate, warnings=(*earlier, *steps, *estimate.warnings))
    return estimate


def _where(fails: Bools, fallback: Estimate, first: Estimate) -> Estimate:
    """The `fallback` estimate in the replicates that fail, and the `first` in the others, pseudo-outcomes included."""

    def completed(codes: Ints, levels: int) -> Floats:
        assert fallback.completed and first.completed
        return np.where(fails[:, None], fallback.completed(codes, levels), first.completed(codes, levels))

    return replace(chosen(fails, fallback, first), completed=completed)


def model_failures(
    sample: Sample,
    options: VisitOptions,
    models: Sequence[VisitModel],
    used: Bools,
    structure: Structure,
    converged: Bools,
) -> tuple[Diagnostic, ...]:
    """The reasons why a fit cannot be used, the most specific first. `used` (R, n, V) marks the fitted outcomes."""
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
    if options.imputes or structure != options.structures[-1]:
        failures += _never_together(sample, options, models, structure)
    message = (
        f"the model did not converge with the {structure} covariance. Check that no visit repeats a covariate or "
        "another visit. A plan can list simpler ones to fall back on, as in covariance: [unstructured, toeplitz, ar1]."
    )
    return (*failures, Diagnostic("not_converged", message, ~converged))


def _never_together(
    sample: Sample, options: VisitOptions, models: Sequence[VisitModel], structure: Structure
) -> list[Diagnostic]:
    """Pairs of visits whose covariance has no data. An effect does not need it, but an imputed outcome does."""
    failures = list[Diagnostic]()
    for model in models:
        lacks = model.structure.without_data(model.patterns.together)
        is_unknown = np.einsum("...a,...auv->...uv", lacks, model.curvature.derivatives) != 0
        who = f" in arm {quoted(sample.assignment.arms[model.arms[0]])}" if len(models) > 1 else ""
        for u, v in np.argwhere(np.triu(is_unknown.any(axis=0), 1)):
            message = (
                f"no patient{who} has an outcome at both {quoted(options.visits[u])} and {quoted(options.visits[v])}, "
                f"so the {structure} covariance between them is unknown. Use a simpler one, such as ar1, or "
                "estimator: mmrm, which does not need it."
            )
            failures.append(Diagnostic(_NEVER_TOGETHER, message, is_unknown[:, u, v]))
    return failures


def without_unseen_arms(estimate: Estimate, sample: Sample, visit: str, fitted: Bools) -> Estimate:
    """One trial's estimate at a visit, less the mean and effects of an arm with no outcome `fitted` (1, n) there."""
    is_unseen = sample.assignment.count(fitted) == 0
    means = tuple(mean for mean in estimate.means if not is_unseen[0, mean.arm])
    reasons = [(diagnostic,) for diagnostic in _unseen_arms(sample, visit, is_unseen)]
    return without_effects(replace(estimate, means=means), reasons)


def _unseen_arms(sample: Sample, visit: str, is_unseen: Bools) -> list[Diagnostic]:
    """A diagnostic for each arm, in the replicates where `is_unseen` (R, arms) says that it lacks the visit."""
    return [
        Diagnostic(
            "arm_without_visit",
            f"no patient in arm {quoted(arm)} has an outcome at {quoted(visit)}, so it has no mean there. "
            "Check that the visit is spelt alike in every arm.",
            is_unseen[:, k],
        )
        for k, arm in enumerate(sample.assignment.arms)
    ]


def model_warnings(
    sample: Sample, options: VisitOptions, models: Sequence[VisitModel], used: Bools
) -> tuple[Diagnostic, ...]:
    """Warns of an arm without outcomes at a visit, of aliased covariates, and of too many slopes for the outcomes."""
    names = list(map(quoted, sample.covariates.names))
    warnings = list[Diagnostic]()
    for v, visit in enumerate(options.visits):
        warnings += _unseen_arms(sample, visit, sample.assignment.count(used[..., v]) == 0)
    for model in models:
        name = f"the model of arm {quoted(sample.assignment.arms[model.arms[0]])}" if len(models) > 1 else "the model"
        outcomes = model.patterns.count @ model.patterns.visits
        is_aliased = any_along(model.fit.aliased[..., len(model.arms) :] & (outcomes > 0)[..., None], 1)
        fewest = np.where(outcomes > 0, outcomes, outcomes.max(axis=1, keepdims=True)).min(axis=1)
        warnings += aliased_columns(is_aliased, names, f"{name}, at one visit or more")
        warnings.append(model_size((~is_aliased).sum(axis=1), len(model.arms), fewest, name)[1])
    return tuple(warnings)
