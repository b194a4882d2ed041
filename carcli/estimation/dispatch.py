"""Runs the estimator that a plan declares."""

from dataclasses import replace

import numpy as np

from carcli.data.sample import Sample
from carcli.estimation.estimate import Estimate
from carcli.estimation.eventless_arm import eventless_arm, has_exact_test
from carcli.estimation.models.glm_fitting import Solver
from carcli.spec.catalog.declarations import loaded
from carcli.spec.plan import Plan


def estimate(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    with np.errstate(all="ignore"):  # a replicate that cannot be computed is listed among the failures
        fitted: Estimate = loaded(plan.estimator.function)(sample, plan, solver)
    if not has_exact_test(plan):
        return fitted
    pairs = (
        replace(pair, eventless=eventless_arm(sample, plan, pair.arm, pair.reference)) for pair in fitted.comparisons
    )
    return replace(fitted, comparisons=tuple(pairs))
