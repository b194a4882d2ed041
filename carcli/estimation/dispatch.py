"""Runs the estimator that a plan declares."""

from dataclasses import replace

import numpy as np

from carcli.data.sample import Sample
from carcli.estimation.estimate import Estimate
from carcli.estimation.eventless_arm import arm_with_only_events, eventless_arm
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.pairwise import in_each_population
from carcli.spec.catalog.declarations import loaded
from carcli.spec.plan import Plan


def estimate(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Runs the estimator once in an ordinary trial, whose comparisons share a population, and otherwise for each.

    A ratio of events over all of follow-up also gets an exact test, for the replicates in which an arm has no events
    or only events.
    """
    estimator = loaded(plan.estimator.function)
    with np.errstate(all="ignore"):  # a replicate that cannot be computed is listed among the failures
        if plan.in_platform:
            return in_each_population(estimator, sample, plan, solver)
        fitted: Estimate = estimator(sample, plan, solver)
    measure = plan.measure
    if not (plan.outcome_type.counts_events and measure.is_ratio) or measure.needs_horizon or plan.inference.exact:
        return fitted
    is_binary = plan.outcome.type == "binary"
    is_odds_ratio = measure.scale == "logit"
    comparisons = (
        replace(
            one,
            eventless=eventless_arm(sample, one.arm, one.reference, is_binary=is_binary, is_odds_ratio=is_odds_ratio),
            only_events=(
                arm_with_only_events(sample, one.arm, one.reference) if is_binary and not is_odds_ratio else None
            ),
        )
        for one in fitted.comparisons
    )
    return replace(fitted, comparisons=tuple(comparisons))
