"""What the log-rank and Cox score tests share: each compares one arm with the control, on those two arms' patients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, correlation, outer, ratio_or_zero, transposed
from carcli.compiled import vectorized
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Comparison, Estimate, Finding, FiniteSample, side_by_side
from carcli.estimation.means.standardized import standardized_means
from carcli.estimation.models.fit_scoring import fit_compiled
from carcli.estimation.models.glm import Glm
from carcli.estimation.models.predictions import Patients
from carcli.estimation.survival.risk_sets import RiskSets, Score


@dataclass(frozen=True)
class Pair:
    """Arrays are in the order of `risk_sets`."""

    arm: int
    risk_sets: RiskSets
    member: Bools
    treated: Bools
    event: Bools
    covariates: Floats
    at_null: Score  # of being treated, when every member has the same risk


@dataclass(frozen=True)
class Parameter:
    value: Floats  # (R,)
    variance: Floats  # (R,)
    contributions: Floats  # (R, n), in the order of the risk sets
    finite_sample: FiniteSample  # in the same order


def finite_sample_of_sum(pair: Pair, residuals: Floats, covariates: Floats, scale: Floats) -> FiniteSample:
    """Of the sum of score residuals, n_0 m_0 + n_1 m_1, where each arm's mean m is standardized. Times `scale` (R,)."""
    if not covariates.shape[1]:
        contributions, patients = _deviations(pair.member, pair.treated, residuals, scale)
        return FiniteSample(contributions, None, np.zeros((len(scale), 1, 1)), patients, np.full(patients.shape, 2.0))
    names = ("",) * covariates.shape[1]
    both = Patients(("0", "1"), pair.treated.astype(np.intp), Covariates(covariates, names), residuals, pair.member)
    means = standardized_means(both, Glm("gaussian", "identity", True, fit_compiled)(both))
    sizes = np.stack([mean.patients for mean in means.means], axis=1)
    assert means.finite_sample
    return means.finite_sample.combined((sizes * scale[:, None])[:, None])


@vectorized
def _deviations(member: Bools, treated: Bools, residuals: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """From each arm's mean, scaled up for a leverage of 1 / n_k; and the number of patients."""
    (replicates, n), patients = member.shape, np.empty((len(member), 1))
    deviations = np.empty((replicates, 1, n))
    for r in range(replicates):
        both = n1 = total = total1 = 0.0
        for i in range(n):
            both += member[r, i]
            n1 += treated[r, i]
            total += residuals[r, i]
            total1 += residuals[r, i] * treated[r, i]
        patients[r, 0], n0 = both, both - n1
        mean0, factor0 = (total - total1) / n0, scale[r] / np.sqrt(1 - 1 / n0)
        mean1, factor1 = total1 / n1, scale[r] / np.sqrt(1 - 1 / n1)
        for i in range(n):
            mean, factor = (mean1, factor1) if treated[r, i] else (mean0, factor0)
            deviations[r, 0, i] = (residuals[r, i] - mean) * factor * member[r, i]
    return deviations, patients


def baseline_inflation(pair: Pair, share: Floats) -> Floats:
    """(R,): the baseline hazard is fitted too, and takes 1 / N of the variance of an event with N at risk."""
    return _inflation(pair.event, share, pair.at_null.total)


@vectorized
def _inflation(event: Bools, share: Floats, at_risk: Floats) -> Floats:
    inflation = np.empty(len(event))
    for r in range(len(event)):
        variance = left = 0.0
        for i in range(event.shape[1]):
            own = event[r, i] * share[r, i] * (1 - share[r, i])
            variance += own
            left += own - own / max(at_risk[r, i], 1.0)
        inflation[r] = np.sqrt(variance / left) if left > 0 else 0.0
    return inflation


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
    arm_free = None if finite.arm_free is None else sets.unsorted(finite.arm_free)
    finite = replace(finite, contributions=sets.unsorted(finite.contributions), arm_free=arm_free)
    return Estimate(value, covariance, contributions, tuple(comparisons), (), failures, warnings, finite)


def pairs(sample: Sample) -> Iterator[Pair]:
    assert sample.event is not None
    sets = RiskSets(sample.outcome, sample.group)
    arm, x = sets.sorted(sample.assignment.arm), sets.sorted(sample.covariates.values)
    observed, event = sets.sorted(sample.observed), sets.sorted(sample.event)
    for k in range(1, len(sample.assignment.arms)):
        treated = observed & (arm == k)
        member = treated | (observed & (arm == 0))
        yield Pair(k, sets, member, treated, member & event, x, sets.score(treated, member & event, member))


def no_events(pair: Pair, arms: tuple[str, ...]) -> Finding:
    message = f"arm {quoted(arms[pair.arm])} and the control have no events. Check the event coding."
    return Finding("no_events", message, ~any_along(pair.event, 1))


def joint_covariance(variances: Floats, contributions: Floats, sample: Sample) -> Floats:
    """Each statistic's own variance (R, P), with the correlations of the contributions centred within arm."""
    assignment = sample.assignment
    totals = np.stack([assignment.count(contributions[:, j]) for j in range(contributions.shape[1])], axis=1)
    between_arms = ratio_or_zero(totals, assignment.count()[:, None]) @ transposed(totals)
    within_arms = contributions @ transposed(contributions) - between_arms
    return correlation(within_arms) * outer(np.sqrt(np.maximum(variances, 0)))
