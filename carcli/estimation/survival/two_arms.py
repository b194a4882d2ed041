"""What the log-rank and Cox score tests share: each compares one arm with the control, on those two arms' patients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, correlation, outer, ratio_or_zero, transposed
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate, FiniteSample, side_by_side
from carcli.estimation.means.standardized import standardized_means
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.glm import Glm
from carcli.estimation.models.predictions import Patients
from carcli.estimation.survival.risk_sets import RiskSets, Score
from carcli.seam import with_kernel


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

    @property
    def sizes(self) -> Floats:
        """(R, 2): the patients in the arm and in the control."""
        treated = self.treated.sum(axis=1)
        return np.stack([treated, self.member.sum(axis=1) - treated], axis=1, dtype=float)


@dataclass(frozen=True)
class Parameter:
    value: Floats  # (R,)
    variance: Floats  # (R,)
    influence_values: Floats  # (R, n), in the order of the risk sets
    finite_sample: FiniteSample  # in the same order


def finite_sample_of_sum(pair: Pair, residuals: Floats, covariates: Floats, scale: Floats) -> FiniteSample:
    """Of the sum of score residuals, n_0 m_0 + n_1 m_1, where each arm's mean m is standardized. Times `scale` (R,)."""
    if not covariates.shape[1]:
        influence_values, patients = _deviations(pair.member, pair.treated, residuals, scale)
        return FiniteSample(
            influence_values, None, np.zeros((len(scale), 1, 1)), patients, np.full(patients.shape, 2.0)
        )
    names = ("",) * covariates.shape[1]
    both = Patients(("0", "1"), pair.treated.astype(np.intp), Covariates(covariates, names), residuals, pair.member)
    means = standardized_means(both, Glm("gaussian", "identity", True, fit_by_scoring)(both))
    sizes = np.stack([mean.patients for mean in means.means], axis=1)
    assert means.finite_sample
    return means.finite_sample.combined((sizes * scale[:, None])[:, None])


@with_kernel("survival")
def _deviations(member: Bools, treated: Bools, residuals: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """From each arm's mean, scaled up for a leverage of 1 / n_k; and the number of patients."""
    in_arm = np.stack([member & ~treated, treated], axis=1)
    n_k = in_arm.sum(axis=2, keepdims=True, dtype=float)
    means = (in_arm * residuals[:, None]).sum(axis=2, keepdims=True) / n_k
    deviations = np.where(in_arm, (residuals[:, None] - means) / np.sqrt(1 - 1 / n_k), 0.0)
    return deviations.sum(axis=1, keepdims=True) * scale[:, None, None], n_k.sum(axis=1)


@with_kernel("survival")
def baseline_inflation(event: Bools, share: Floats, at_risk: Floats) -> Floats:
    """(R,): the HC2 factor for a fitted baseline hazard, whose leverage is 1 / N at an event with N at risk.

    The events are weighted by their information, given the arm's `share` (R, n) of the risk at each.
    """
    variances = event * share * (1 - share)
    left = variances * (1 - 1 / np.maximum(at_risk, 1))
    return np.sqrt(ratio_or_zero(variances.sum(axis=1), left.sum(axis=1)))


def null_skewness(pair: Pair, score: Parameter) -> Floats:
    """(R,): the score's skewness under the null hypothesis, when both arms' residuals have one distribution.

    A patient's influence is u = (I(treated) - pi) r, so its third moment is pi (1 - pi) (1 - 2 pi) times that of r.
    """
    return _pooled_skewness(pair.member, pair.treated, score.finite_sample.influence_values, score.value)


@with_kernel("survival")
def _pooled_skewness(member: Bools, treated: Bools, influence_values: Floats, score: Floats) -> Floats:
    pi = treated.sum(axis=1, keepdims=True) / member.sum(axis=1, keepdims=True)
    # The influence values are about each arm's own mean. Under the null the gap between the arms is residual too.
    weights = member * (treated - pi) ** 2
    u = influence_values[:, 0] + score[:, None] * weights / weights.sum(axis=1, keepdims=True)
    residuals = u / (treated - pi)
    third_moment = pi * (1 - pi) * (1 - 2 * pi) * residuals * residuals * residuals
    return third_moment.sum(axis=1) / (u * u).sum(axis=1) ** 1.5


def joined(
    parameters: list[Parameter],
    sets: RiskSets,
    sample: Sample,
    comparisons: list[Comparison],
    failures: tuple[Diagnostic, ...],
    warnings: tuple[Diagnostic, ...],
) -> Estimate:
    influence_values = sets.unsorted(np.stack([parameter.influence_values for parameter in parameters], axis=1))
    value = np.stack([parameter.value for parameter in parameters], axis=1)
    variances = np.stack([parameter.variance for parameter in parameters], axis=1)
    covariance = joint_covariance(variances, influence_values, sample)
    finite = side_by_side([parameter.finite_sample for parameter in parameters])
    arm_free = None if finite.arm_free is None else sets.unsorted(finite.arm_free)
    finite = replace(finite, influence_values=sets.unsorted(finite.influence_values), arm_free=arm_free)
    return Estimate(value, covariance, influence_values, tuple(comparisons), (), failures, warnings, finite)


def pairs(sample: Sample) -> Iterator[Pair]:
    assert sample.event is not None
    sets = RiskSets(sample.outcome, sample.group)
    arm = sets.sorted(sample.assignment.arm)
    x = sets.sorted(sample.covariates.values)
    observed = sets.sorted(sample.observed)
    event = sets.sorted(sample.event)
    for k in range(1, len(sample.assignment.arms)):
        treated = observed & (arm == k)
        member = treated | (observed & (arm == 0))
        yield Pair(k, sets, member, treated, member & event, x, sets.score(treated, member & event, member))


def no_events(pair: Pair, arms: tuple[str, ...]) -> Diagnostic:
    message = f"arm {quoted(arms[pair.arm])} and the control have no events. Check the event coding."
    return Diagnostic("no_events", message, ~any_along(pair.event, 1))


def joint_covariance(variances: Floats, influence_values: Floats, sample: Sample) -> Floats:
    """Each statistic's own variance (R, P), with the correlations of the influence values centred within arm."""
    assignment = sample.assignment
    totals = np.stack([assignment.count(influence_values[:, j]) for j in range(influence_values.shape[1])], axis=1)
    between_arms = ratio_or_zero(totals, assignment.count()[:, None]) @ transposed(totals)
    within_arms = influence_values @ transposed(influence_values) - between_arms
    return correlation(within_arms) * outer(np.sqrt(np.maximum(variances, 0)))
