"""The net benefit, P(Y_k > Y_0) - P(Y_k < Y_0), with Brunner and Munzel's variance.

A patient's placement is the net benefit of the pairs that they are in. Its mean in either arm is the unadjusted
estimate, and to first order the estimate's error is the sum of the two means' errors. So covariates can be used by
applying g-computation to each of those means.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, transposed
from carcli.data.sample import Sample
from carcli.estimation.checks import constant_outcome, too_few
from carcli.estimation.estimate import Comparison, Estimate
from carcli.estimation.means.standardized import predictions_for, standardize
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Predictions
from carcli.estimation.pairwise import joined
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.spec.plan import Plan


def ranks(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Estimates each arm's net benefit over the control, adjusting the placements by a working model in each arm."""
    by_arm = replace(plan, model=plan.model.model_copy(update={"by_arm": True}))
    arms = sample.assignment.arms
    # Risk sets sort and sum over ties, which is all that ranks need. They take no negative times.
    order = RiskSets(sample.outcome - sample.outcome.min(axis=1, keepdims=True), None)
    parts = []
    for arm in range(1, len(arms)):
        treated, controls = (sample.observed & (sample.assignment.arm == k) for k in (arm, 0))
        placed = replace(
            sample, outcome=treated * _placements(order, controls) - controls * _placements(order, treated)
        )
        parts.append(_net_benefit(placed, arm, treated, predictions_for(placed, by_arm, solver)))
    whole = joined(parts, plan.measure, adds_arm_free=True)
    failures = (*too_few(sample.outcomes_by_arm, arms), constant_outcome(sample, plan), *whole.failures)
    return replace(whole, failures=failures)


def _placements(order: RiskSets, others: Bools) -> Floats:
    """Gives each patient (R, n) the proportion of the `others` who rank below them, less the proportion above."""
    members = order.sorted(others)
    return order.unsorted(order.so_far(members) - order.at_risk(members)) / others.sum(axis=1, keepdims=True)


def _net_benefit(placed: Sample, arm: int, treated: Bools, model: Predictions | None) -> Estimate:
    """Adds the two arms' standardized mean placements, and takes off the unadjusted estimate that both contain."""
    means = standardize(placed, model)
    assert means.finite_sample
    both = np.zeros((len(treated), 1, means.value.shape[1]))
    both[..., [0, arm]] = 1
    value = means.value[:, 0] + means.value[:, arm] - (placed.outcome * treated).sum(axis=1) / treated.sum(axis=1)
    return Estimate(
        value[:, None],
        np.maximum(both @ means.covariance @ transposed(both), 0),
        both @ means.influence_values,
        (Comparison(arm, 0, placed.observed.sum(axis=1), effect=0, sizes=placed.outcomes_by_arm[:, [arm, 0]]),),
        failures=means.failures,
        warnings=means.warnings,
        finite_sample=means.finite_sample.combined(both),
    )
