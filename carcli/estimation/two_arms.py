"""What the log-rank and Cox score tests share: each compares one arm with the control, on those two arms' patients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, any_along, correlation, outer, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Comparison, Estimate, Finding
from carcli.estimation.risk_sets import RiskSets


@dataclass(frozen=True)
class Pair:
    """Arrays are in the order of `risk_sets`."""

    arm: int
    risk_sets: RiskSets
    member: Bools
    treated: Bools
    event: Bools
    covariates: Floats


@dataclass(frozen=True)
class Parameter:
    value: Floats  # (R,)
    variance: Floats  # (R,)
    contributions: Floats  # (R, n), in the order of the risk sets


def joined(
    parameters: list[Parameter],
    sets: RiskSets,
    sample: Sample,
    comparisons: list[Comparison],
    failures: tuple[Finding, ...],
    warnings: tuple[Finding, ...],
) -> Estimate:
    contributions = sets.unsorted(np.stack([parameter.contributions for parameter in parameters], axis=1))
    value = np.stack([parameter.value for parameter in parameters], axis=1)
    variances = np.stack([parameter.variance for parameter in parameters], axis=1)
    covariance = joint_covariance(variances, contributions, sample)
    return Estimate(value, covariance, contributions, tuple(comparisons), (), failures, warnings)


def pairs(sample: Sample) -> Iterator[Pair]:
    assert sample.event is not None
    sets = RiskSets(sample.outcome, sample.group)
    arm, x = sets.sorted(sample.assignment.arm), sets.sorted(sample.covariates.values)
    observed, event = sets.sorted(sample.observed), sets.sorted(sample.event)
    for k in range(1, len(sample.assignment.arms)):
        member = observed & ((arm == k) | (arm == 0))
        yield Pair(k, sets, member, member & (arm == k), member & event, x)


def no_events(pair: Pair, arms: tuple[str, ...]) -> Finding:
    message = f"arm {quoted(arms[pair.arm])} and the control have no events. Check the event coding."
    return Finding("no_events", message, ~any_along(pair.event, 1))


def joint_covariance(variances: Floats, contributions: Floats, sample: Sample) -> Floats:
    """Each statistic's own variance (R, P), with the correlations of the contributions centred within arm."""
    assignment, centred = sample.assignment, np.empty_like(contributions)
    for position in range(contributions.shape[1]):
        values = contributions[:, position]
        centred[:, position] = values - per_patient(
            ratio_or_zero(assignment.count(values), assignment.count()), assignment.arm
        )
    return correlation(centred @ transposed(centred)) * outer(np.sqrt(np.maximum(variances, 0)))
