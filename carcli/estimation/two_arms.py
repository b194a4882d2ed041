"""What the log-rank and Cox score tests share: each compares one arm with the control, on those two arms' patients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, correlation, outer, per_patient, ratio_or_zero, transposed
from carcli.compiled import vectorized
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Comparison, Estimate, Finding, FiniteSample, side_by_side
from carcli.estimation.fit_compiled import fit_compiled
from carcli.estimation.glm_model import Glm
from carcli.estimation.risk_sets import RiskSets
from carcli.estimation.standardized import standardized_means
from carcli.estimation.working_model import Patients


@dataclass(frozen=True)
class Pair:
    """Arrays are in the order of `risk_sets`."""

    arm: int
    risk_sets: RiskSets
    member: Bools
    treated: Bools
    event: Bools
    covariates: Floats
    at_risk: Floats


@dataclass(frozen=True)
class Parameter:
    value: Floats  # (R,)
    variance: Floats  # (R,)
    contributions: Floats  # (R, n), in the order of the risk sets
    finite_sample: FiniteSample  # in the same order


def finite_sample_of_sum(pair: Pair, residuals: Floats, covariates: Floats, scale: Floats) -> FiniteSample:
    """Of the sum of score residuals, n_0 m_0 + n_1 m_1, where each arm's mean m is standardized. Times `scale` (R,)."""
    names = ("",) * covariates.shape[1]
    patients = Patients(("0", "1"), pair.treated.astype(np.intp), Covariates(covariates, names), residuals, pair.member)
    means = standardized_means(patients, Glm("gaussian", "identity", True, fit_compiled)(patients) if names else None)
    sizes = np.stack([mean.patients for mean in means.means], axis=1)
    assert means.finite_sample
    return means.finite_sample.combined((sizes * scale[:, None])[:, None])


def baseline_inflation(pair: Pair, share: Floats) -> Floats:
    """(R,): the baseline hazard is fitted too, and takes 1 / N of the variance of an event with N at risk."""
    variance = pair.event * share * (1 - share)
    left = variance - ratio_or_zero(variance, pair.at_risk)
    return np.sqrt(ratio_or_zero(variance.sum(axis=1), left.sum(axis=1)))


def null_skewness(pair: Pair, score: Parameter) -> Floats:
    """(R,): a contribution is (I(treated) - pi) times a residual, whose third moment is taken from both arms."""
    return _pooled_skewness(pair.member, pair.treated, score.finite_sample.contributions)


@vectorized
def _pooled_skewness(member: Bools, treated: Bools, contributions: Floats) -> Floats:
    skewness = np.empty(len(member))
    for r in range(len(member)):
        patients = in_arm = squares = treated_cubes = control_cubes = 0.0
        for i in range(member.shape[1]):
            u = contributions[r, 0, i]
            patients += member[r, i]
            in_arm += treated[r, i]
            squares += u * u
            treated_cubes += u * u * u * treated[r, i]
            control_cubes += u * u * u * (1 - treated[r, i])
        pi = in_arm / patients
        residual_cubes = treated_cubes / (1 - pi) ** 3 - control_cubes / pi**3
        skewness[r] = pi * (1 - pi) * (1 - 2 * pi) * residual_cubes / squares**1.5
    return skewness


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
    finite = side_by_side([parameter.finite_sample for parameter in parameters])
    finite = replace(finite, contributions=sets.unsorted(finite.contributions), arm_free=sets.unsorted(finite.arm_free))
    return Estimate(value, covariance, contributions, tuple(comparisons), (), failures, warnings, finite)


def pairs(sample: Sample) -> Iterator[Pair]:
    assert sample.event is not None
    sets = RiskSets(sample.outcome, sample.group)
    arm, x = sets.sorted(sample.assignment.arm), sets.sorted(sample.covariates.values)
    observed, event = sets.sorted(sample.observed), sets.sorted(sample.event)
    for k in range(1, len(sample.assignment.arms)):
        member = observed & ((arm == k) | (arm == 0))
        yield Pair(k, sets, member, member & (arm == k), member & event, x, sets.at_risk(member))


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
    if assignment.entered is not None:
        centred *= assignment.entered[:, None]
    return correlation(centred @ transposed(centred)) * outer(np.sqrt(np.maximum(variances, 0)))
