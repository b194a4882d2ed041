"""Runs an estimator on each comparison's own population, and joins the results into one estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate, pairwise

import numpy as np

from carcli.arrays import Floats, ratio_or_zero, transposed
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.data.strata import Factor, Strata
from carcli.estimation.checks import constant_outcome
from carcli.estimation.estimate import Estimate, on_scale, side_by_side
from carcli.estimation.models.calibration import indicators
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.platform import populations
from carcli.estimation.population import Population, trial_population
from carcli.spec.catalog.outcome_types import Measure
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import POST_STRATUM


@dataclass(frozen=True)
class ComparisonSample(Sample):
    """One comparison as a trial of two arms, in which the reference is arm 0 and only the analysis set is analysed."""

    population: Population = field(kw_only=True)


def population_of(sample: Sample, plan: Plan, pair: tuple[int, int]) -> Population:
    """Takes a comparison's population from the design: a platform's probabilities, or an ordinary trial."""
    return populations.population(sample, plan, pair) if plan.in_platform else trial_population(sample, pair)


def in_each_population(
    estimator: Callable[[ComparisonSample, Plan, Solver], Estimate], sample: Sample, plan: Plan, solver: Solver
) -> Estimate:
    """Estimates each comparison from its own population, so that each has parameters of its own."""
    parts = []
    for index, pair in enumerate(plan.pairs):
        population = population_of(sample, plan, pair)
        part = estimator(_two_arms(sample, population, takes=plan.estimator.takes), plan, solver)
        arm, reference = pair
        comparison = replace(part.comparisons[0], arm=arm, reference=reference, patients=population.member.sum(axis=1))
        means = (replace(mean, arm=(reference, arm)[mean.arm], comparison=index) for mean in reversed(part.means))
        parts.append(replace(part, comparisons=(comparison,), means=tuple(means)))
    whole = joined(parts, plan.measure)
    constant = [constant_outcome(sample, plan)] if sample.event is None else []
    return replace(whole, failures=(*constant, *whole.failures))


def _two_arms(sample: Sample, population: Population, *, takes: str | None) -> ComparisonSample:
    """Narrows the sample to one comparison, and gives it the post-strata as its strata or as covariates if asked."""
    own = replace(sample.within(population.analysis_set), assignment=sample.assignment.among(population.pair[::-1]))
    if takes == "strata":
        strata = population.post_strata()
        codes = np.arange(strata.sizes.shape[1])
        factor = Factor(POST_STRATUM, tuple(map(strata.describe, codes.tolist())))
        own = replace(own, group=strata.group, groups=Strata((factor,), codes[:, None]))
    if takes == "covariates" or sample.adjusts_for_post_strata:
        present, columns = indicators(population.post_strata().group, population.member)
        names = [f"{POST_STRATUM}={h + 1}" for h in present]
        added = own.covariates.emptied().with_columns(columns, names, population.member)
        # A model over visits keeps its last columns for the slopes that all visits share.
        first, last = (added, own.covariates) if sample.visits else (own.covariates, added)
        own = replace(own, covariates=Covariates(np.hstack([first.values, last.values]), first.names + last.names))
    return ComparisonSample(**{one.name: getattr(own, one.name) for one in fields(own)}, population=population)


def joined(parts: Sequence[Estimate], measure: Measure, *, adds_arm_free: bool = False) -> Estimate:
    """Joins estimates of one comparison each, which may share patients, by placing their parameters end to end.

    Each keeps its own covariance, and their effects are correlated as their influence values are. With `adds_arm_free`
    those include the part that does not depend on the arm. The functions that an Estimate may carry are not joined.
    """
    starts = [0, *accumulate(part.value.shape[1] for part in parts)]
    finite_samples = [part.finite_sample for part in parts if part.finite_sample]
    finite = side_by_side(finite_samples) if finite_samples else None
    influence = influence_values = np.concatenate([part.influence_values for part in parts], axis=1)
    if adds_arm_free and finite and finite.arm_free is not None:
        influence = influence_values + finite.arm_free
    products = influence @ transposed(influence)
    gradients = [_effect_gradient(part, measure) for part in parts]
    sandwiches = [part.sandwich for part in parts if part.sandwich is not None]
    placed = list(zip(parts, starts, strict=False))
    return Estimate(
        np.concatenate([part.value for part in parts], axis=1),
        _joint_covariance([part.covariance for part in parts], gradients, products, starts),
        influence_values,
        tuple(part.comparisons[0].moved(start) for part, start in placed),
        tuple(replace(mean, position=mean.position + start) for part, start in placed for mean in part.means),
        tuple(failure for part in parts for failure in part.failures),
        tuple(warning for part in parts for warning in part.warnings),
        finite,
        sandwich=_joint_covariance(sandwiches, gradients, products, starts) if sandwiches else None,
        effect_df=_end_to_end([part.effect_df for part in parts]),
        mean_df=_end_to_end([part.mean_df for part in parts]),
    )


def _end_to_end(arrays: list[Floats | None]) -> Floats | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present, axis=1) if present else None


def _effect_gradient(part: Estimate, measure: Measure) -> Floats:
    """Returns the derivative (R, P) of a comparison's effect, or failing that its score, by its parameters."""
    (comparison,) = part.comparisons
    gradient = np.zeros(part.value.shape)
    if comparison.means:
        gradient[:, comparison.means] = on_scale(part.value[:, comparison.means], measure)[1] * [1, -1]
    else:
        gradient[:, comparison.score if comparison.effect is None else comparison.effect] = 1
    return gradient


def _joint_covariance(own: list[Floats], gradients: list[Floats], products: Floats, starts: list[int]) -> Floats:
    """Puts each comparison's `own` covariance on the diagonal of the influence values' `products` (R, P, P).

    The other blocks are rescaled to match, so that the effects keep the correlations that the products give them.
    """
    joint = products.copy()
    for covariance, gradient, (start, end) in zip(own, gradients, pairwise(starts), strict=True):
        block = slice(start, end)
        variance = np.einsum("rs,rst,rt->r", gradient, covariance, gradient)
        empirical = np.einsum("rs,rst,rt->r", gradient, products[:, block, block], gradient)
        scale = np.nan_to_num(np.sqrt(ratio_or_zero(np.maximum(variance, 0), empirical)))[:, None, None]
        joint[:, block] *= scale
        joint[:, :, block] *= scale
        joint[:, block, block] = covariance
    return joint
