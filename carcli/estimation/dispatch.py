"""Runs the estimator that a plan declares."""

import numpy as np

from carcli.data.sample import Sample
from carcli.estimation.estimate import Estimate
from carcli.estimation.models.glm_fitting import Solver
from carcli.spec.catalog.declarations import loaded
from carcli.spec.plan import Plan


def estimate(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    with np.errstate(all="ignore"):  # a replicate that cannot be computed is listed among the failures
        return loaded(plan.estimator.function)(sample, plan, solver)
