"""Which levels of a subgroup factor are large enough for a model of their own, and their estimates from it.

Where outcomes are lost, a model carries those that were seen over to the other patients. A model that the levels share
does so wrongly if they differ in their slopes or their covariance, and unequal loss then looks like an interaction.
"""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import Estimate, marked
from carcli.estimation.models.glm_fitting import Solver
from carcli.inference.level_scores.levels import Levels
from carcli.spec.plan import Plan

_FOR_EACH_COEFFICIENT = 10  # outcomes or events (Peduzzi et al.'s rule)


def can_support(sample: Sample, plan: Plan, levels: Levels, coefficients: int) -> Bools:
    """Marks the levels (R, levels) with enough events, or rarer outcomes, or else outcomes, for these coefficients."""
    information = levels.sums(sample.informative)
    if sample.event is None and plan.outcome_type.counts_events:
        events = levels.sums(sample.outcome > 0)
        information = np.minimum(events, information - events) if plan.measure.is_proportion else events
    return information >= _FOR_EACH_COEFFICIENT * coefficients


@dataclass(frozen=True)
class OwnFits:
    """The plan's own estimates in the levels that have lost outcomes, and can support its model."""

    estimates: dict[int, Estimate]  # by the level's code
    used: Bools  # (R, levels)

    def in_place_of(self, fits: list[Estimate]) -> list[Estimate]:
        """Each level's estimate in `fits`, with the values and influence values of its own fit where that is used."""
        fits = list(fits)
        for code, own in self.estimates.items():
            used, fit = self.used[:, code], fits[code]
            fits[code] = replace(
                fit,
                value=np.where(used[:, None], own.value, fit.value),
                influence_values=np.where(used[:, None, None], own.influence_values, fit.influence_values),
            )
        return fits


def own_fits(sample: Sample, plan: Plan, levels: Levels, solver: Solver) -> OwnFits:
    """Runs the plan's estimator in each level that needs a model and can support one. A fit that fails is not used."""
    used = _need_and_support_a_model(sample, plan, levels)
    estimates = {}
    for code in np.flatnonzero(used.any(axis=0)).tolist():
        level = sample.within(levels.code == code)
        own = estimate(level, plan, solver)
        used[:, code] &= ~marked(own.failures, len(used))
        estimates[code] = _with_whole_influence(own, level.analysed)
    return OwnFits(estimates, used)


def _need_and_support_a_model(sample: Sample, plan: Plan, levels: Levels) -> Bools:
    """Marks the levels (R, levels) that have lost outcomes, and have enough left in each arm and for the model."""
    slopes = max(len(sample.covariates.names), len(sample.missingness_covariates.names))
    if plan.estimator.uses_visits:  # the covariance amounts to a slope on each other visit
        slopes += len(plan.visits) - 1
    if not slopes or plan.in_platform:
        return np.zeros((len(levels.code), levels.count), bool)
    is_lost = sample.eligible & ~sample.observed
    if plan.horizon is not None and sample.event is not None and plan.estimator.models_missingness:
        is_lost |= sample.observed & ~sample.event & (sample.outcome < plan.horizon)
    arms = range(len(sample.assignment.arms))
    models = len(arms) if plan.model.by_arm or sample.event is not None else 1
    fewest = np.min([levels.sums(sample.observed & (sample.assignment.arm == k)) for k in arms], axis=0)
    is_large = can_support(sample, plan, levels, models * (slopes + 1)) & (fewest >= _FOR_EACH_COEFFICIENT)
    return is_large & (levels.sums(is_lost) > 0)


def _with_whole_influence(own: Estimate, analysed: Bools) -> Estimate:
    """The estimate with the influence values that `corrected` starts from, centred so that they add up to 0."""
    influence = own.influence_values
    if terms := own.finite_sample:
        influence = terms.influence_values + (0.0 if terms.arm_free is None else terms.arm_free)
    influence = np.where(analysed[:, None], influence, 0.0)
    mean = ratio_or_zero(influence.sum(axis=2), analysed.sum(axis=1)[:, None])
    return replace(own, influence_values=influence - mean[..., None] * analysed[:, None])
