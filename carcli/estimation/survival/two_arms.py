"""What the log-rank and Cox score tests share: the two arms of a comparison, and the small-sample terms of a score.

Each test compares one arm with the control, on those two arms' patients. The small-sample terms serve the `corrected`
variance, and are no part of the published tests.
"""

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
from carcli.estimation.survival.risk_sets import RiskSets, ScoreResiduals
from carcli.seam import with_kernel


@dataclass(frozen=True)
class Parameter:
    """One score or log hazard ratio, with its conventional variance and its influence values."""

    value: Floats  # (R,)
    variance: Floats  # (R,)
    influence_values: Floats  # (R, n), in the order of the risk sets
    finite_sample: FiniteSample  # in the same order


@dataclass(frozen=True)
class Pair:
    """The data of one experimental arm and the control. Arrays are in the order of `risk_sets`."""

    arm: int
    risk_sets: RiskSets
    member: Bools  # (R, n): is analysed, and in the arm or the control
    treated: Bools  # (R, n): is analysed, and in the arm
    event: Bools  # (R, n): is a member, and had the event
    covariates: Floats  # (R, q, n)
    at_null: ScoreResiduals  # of `treated`, when every member has the same risk

    def finite_sample_of_sum(self, residuals: Floats, scale: Floats, covariates: Floats | None = None) -> FiniteSample:
        """The leverage-corrected influence values of a sum of score residuals (R, n), times `scale` (R,).

        The sum is written as n_0 m_0 + n_1 m_1, where m_k is arm k's mean residual, standardized over any `covariates`
        (R, q, n) by a linear model with slopes by arm.
        """
        if covariates is None:
            influence_values, n = _deviations(self.member, self.treated, residuals, scale)
            return FiniteSample(influence_values, None, np.zeros((*n.shape, 1)), n, np.full(n.shape, 2.0))
        names = ("",) * covariates.shape[1]
        both = Patients(("0", "1"), self.treated.astype(np.intp), Covariates(covariates, names), residuals, self.member)
        means = standardized_means(both, Glm("gaussian", "identity", True, fit_by_scoring)(both))
        sizes = np.stack([mean.patients for mean in means.means], axis=1)
        assert means.finite_sample
        return means.finite_sample.combined((sizes * scale[:, None])[:, None])

    def comparison(self, score: Parameter, position: int, arms: tuple[str, ...]) -> Comparison:
        """The comparison that tests the arm by this score, which is the estimate's parameter at `position`."""
        patients = self.member.sum(axis=1)
        treated = self.treated.sum(axis=1)
        message = f"arm {quoted(arms[self.arm])} and the control have no events. Check the event coding."
        return Comparison(
            self.arm,
            0,
            patients,
            score=position,
            no_score=(Diagnostic("no_events", message, ~any_along(self.event, 1)),),
            null_skewness=_pooled_skewness(
                self.member, self.treated, score.finite_sample.influence_values, score.value
            ),
            sizes=np.stack([treated, patients - treated], axis=1, dtype=float),
        )


@with_kernel("survival")
def _deviations(member: Bools, treated: Bools, residuals: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """The residuals' deviations (R, 1, n) from their arm's mean, corrected for a leverage of 1 / n_k; and n (R, 1)."""
    in_arm = np.stack([member & ~treated, treated], axis=1)
    n_k = in_arm.sum(axis=2, keepdims=True, dtype=float)
    means = (in_arm * residuals[:, None]).sum(axis=2, keepdims=True) / n_k
    deviations = np.where(in_arm, (residuals[:, None] - means) / np.sqrt(1 - 1 / n_k), 0.0)
    return deviations.sum(axis=1, keepdims=True) * scale[:, None, None], n_k.sum(axis=1)


@with_kernel("survival")
def baseline_inflation(event: Bools, p: Floats, at_risk: Floats) -> Floats:
    """The HC2 factor (R,) for a fitted baseline hazard, whose leverage is 1 / Y at an event with Y at risk.

    Each event is weighted by its information p (1 - p), where `p` (R, n) is the risk-set mean of the arm's indicator.
    """
    variances = event * p * (1 - p)
    left = variances * (1 - 1 / np.maximum(at_risk, 1))
    return np.sqrt(ratio_or_zero(variances.sum(axis=1), left.sum(axis=1)))


@with_kernel("survival")
def _pooled_skewness(member: Bools, treated: Bools, influence_values: Floats, score: Floats) -> Floats:
    """The score's skewness (R,) under the null hypothesis, when both arms' residuals r have one distribution.

    A patient's influence is u = (I(treated) - pi) r, so its third moment is pi (1 - pi) (1 - 2 pi) times that of r.
    """
    pi = treated.sum(axis=1, keepdims=True) / member.sum(axis=1, keepdims=True)
    # The influence values are about each arm's own mean. Under the null the gap between the arms is residual too.
    weights = member * (treated - pi) ** 2
    u = influence_values[:, 0] + score[:, None] * weights / weights.sum(axis=1, keepdims=True)
    residuals = u / (treated - pi)
    third_moment = pi * (1 - pi) * (1 - 2 * pi) * residuals * residuals * residuals
    return third_moment.sum(axis=1) / (u * u).sum(axis=1) ** 1.5


def joint_estimate(
    parameters: list[Parameter],
    sets: RiskSets,
    sample: Sample,
    comparisons: list[Comparison],
    failures: tuple[Diagnostic, ...],
    warnings: tuple[Diagnostic, ...],
) -> Estimate:
    """Gathers every comparison's parameters into one estimate, with the patients back in the sample's order."""
    influence_values = sets.unsorted(np.stack([parameter.influence_values for parameter in parameters], axis=1))
    value = np.stack([parameter.value for parameter in parameters], axis=1)
    variances = np.stack([parameter.variance for parameter in parameters], axis=1)
    covariance = _joint_covariance(variances, influence_values, sample)
    finite = side_by_side([parameter.finite_sample for parameter in parameters])
    arm_free = None if finite.arm_free is None else sets.unsorted(finite.arm_free)
    finite = replace(finite, influence_values=sets.unsorted(finite.influence_values), arm_free=arm_free)
    return Estimate(value, covariance, influence_values, tuple(comparisons), (), failures, warnings, finite)


def pairs(sample: Sample) -> Iterator[Pair]:
    """Each experimental arm with the control. They all share one sort of the patients by analysis stratum and time."""
    assert sample.event is not None
    sets = RiskSets(sample.outcome, sample.group)
    arm = sets.sorted(sample.assignment.arm)
    x = sets.sorted(sample.covariates.values)
    observed = sets.sorted(sample.observed)
    event = sets.sorted(sample.event)
    for k in range(1, len(sample.assignment.arms)):
        treated = observed & (arm == k)
        member = treated | (observed & (arm == 0))
        yield Pair(k, sets, member, treated, member & event, x, sets.score_residuals(treated, member & event, member))


def _joint_covariance(variances: Floats, influence_values: Floats, sample: Sample) -> Floats:
    """The covariance (R, P, P) with these variances (R, P) and the correlations of the influence values within arms."""
    assignment = sample.assignment
    totals = np.stack([assignment.count(influence_values[:, j]) for j in range(influence_values.shape[1])], axis=1)
    between_arms = ratio_or_zero(totals, assignment.count()[:, None]) @ transposed(totals)
    within_arms = influence_values @ transposed(influence_values) - between_arms
    return correlation(within_arms) * outer(np.sqrt(np.maximum(variances, 0)))
