"""The net benefit, P(Y_k > Y_0) - P(Y_k < Y_0), with Brunner and Munzel's variance.

A patient's placement is the net benefit of the pairs that they are in. Its mean in either arm is the unadjusted
estimate, and to first order the estimate's error is the sum of the two means' errors. So each mean is standardized.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, correlation, outer, transposed
from carcli.data.sample import Sample
from carcli.estimation.checks import constant_outcome, too_few
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate, side_by_side
from carcli.estimation.means.standardized import predictions_for, standardize
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.spec.plan import Plan


def ranks(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    assignment = sample.assignment
    arms = len(sample.assignment.arms)
    linear = replace(plan, model=plan.model.model_copy(update={"by_arm": True}))
    controls = sample.observed & (assignment.arm == 0)
    order = in_order(sample.outcome)
    failures = [*too_few(sample.outcomes_by_arm, assignment.arms), constant_outcome(sample, plan)]
    warnings = list[Diagnostic]()
    values = []
    variances = []
    influence_values = []
    finite = []
    for k in range(1, arms):
        treated = sample.observed & (assignment.arm == k)
        placements = treated * net_share_below(order, controls) - controls * net_share_below(order, treated)
        placed = replace(sample, outcome=placements)
        means = standardize(placed, predictions_for(placed, linear, solver))
        both = np.broadcast_to(np.eye(arms)[0] + np.eye(arms)[k], (len(placements), 1, arms))
        assert means.finite_sample
        values.append(means.value[:, 0] + means.value[:, k] - (placements * treated).sum(axis=1) / treated.sum(axis=1))
        variances.append((both @ means.covariance @ transposed(both))[:, 0, 0])
        influence_values.append(both @ means.influence_values)
        finite.append(means.finite_sample.combined(both))
        failures += means.failures
        warnings += means.warnings
    finite_sample = side_by_side(finite)
    of_arms = np.concatenate(influence_values, axis=1)
    influence = of_arms if finite_sample.arm_free is None else of_arms + finite_sample.arm_free
    covariance = correlation(influence @ transposed(influence)) * outer(
        np.sqrt(np.maximum(np.stack(variances, axis=1), 0))
    )
    sizes = sample.outcomes_by_arm
    comparisons = tuple(
        Comparison(k, 0, sample.observed.sum(axis=1), effect=k - 1, sizes=sizes[:, [k, 0]]) for k in range(1, arms)
    )
    return Estimate(
        np.stack(values, axis=1), covariance, of_arms, comparisons, (), tuple(failures), tuple(warnings), finite_sample
    )


def in_order(outcome: Floats) -> RiskSets:
    """Risk sets sort and sum over ties, which is all that ranks need. They take no negative times."""
    return RiskSets(outcome - outcome.min(axis=1, keepdims=True), None)


def net_share_below(order: RiskSets, others: Bools) -> Floats:
    """(R, n): the share of the `others` who are below each patient, less the share above."""
    members = order.sorted(others)
    return order.unsorted(order.so_far(members) - order.at_risk(members)) / others.sum(axis=1, keepdims=True)
