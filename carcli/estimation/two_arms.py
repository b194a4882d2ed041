"""What the log-rank and Cox score tests share: each compares one arm with the control, on those two arms' patients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, correlation, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Finding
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


def pairs(sample: Sample) -> Iterator[Pair]:
    assert sample.event is not None
    sets = RiskSets(sample.outcome, sample.group)
    arm, observed, event, x = map(
        sets.sorted, (sample.assignment.arm, sample.observed, sample.event, sample.covariates.values)
    )
    for k in range(1, len(sample.assignment.arms)):
        member = observed & ((arm == k) | (arm == 0))
        yield Pair(k, sets, member, member & (arm == k), member & event, x)


def no_events(pair: Pair, arms: tuple[str, ...]) -> Finding:
    message = f"arm {quoted(arms[pair.arm])} and the control have no events. Check the event coding."
    return Finding("no_events", message, ~pair.event.any(axis=1))


def joint_covariance(variances: Floats, contributions: Floats, sample: Sample) -> Floats:
    """Each statistic's own variance (R, P), with the correlations of the contributions centred within arm."""
    assignment, centred = sample.assignment, np.empty_like(contributions)
    for position in range(contributions.shape[1]):
        values = contributions[:, position]
        centred[:, position] = values - per_patient(
            ratio_or_zero(assignment.count(values), assignment.count()), assignment.arm
        )
    scale = np.sqrt(np.maximum(variances, 0))
    return correlation(centred @ transposed(centred)) * scale[:, :, None] * scale[:, None]
