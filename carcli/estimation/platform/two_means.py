"""The two means of one platform comparison, with the variances of Qian et al.'s S1.4.

Axis 1 of every array is (arm, reference). `predictions` (R, 2, n) are 0 outside the population.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints, diagonals, outer, ratio_or_zero, transposed
from carcli.estimation.estimate import FiniteSample, side_by_side
from carcli.estimation.linear_algebra import column_sums
from carcli.estimation.models.leverage import Leveraged, Residuals, leveraged
from carcli.estimation.models.predictions import Predictions
from carcli.estimation.platform.populations import Population, PostStrata


@dataclass(frozen=True)
class TwoMeans:
    value: Floats  # (R, 2)
    covariance: Floats  # (R, 2, 2)
    influence: Floats  # (R, 2, n)
    residuals: Floats  # (R, 2, n), after any shift
    weights: Floats  # (R, 2, n): of those residuals in the means
    arm_free: Floats  # (R, 2, n): the rest of the influence
    strata: PostStrata | None = None  # within which the residuals were shifted


def plain_means(outcome: Floats, people: Population) -> TwoMeans:
    count = people.assigned.sum(axis=2)
    value = column_sums(people.assigned.astype(float), outcome) / count
    residuals = outcome[:, None] - value[..., None]
    weights = people.assigned / count[..., None]
    influence = weights * residuals
    return TwoMeans(
        value,
        _diagonal(_sums(influence, influence) * count / (count - 1)),
        influence,
        residuals,
        weights,
        np.zeros_like(influence),
    )


def weighted_means(outcome: Floats, predictions: Floats, people: Population, stabilized: bool) -> TwoMeans:
    """IPW and AIPW divide the weighted residuals by n, and their stabilized forms by the sum of the weights."""
    weights = people.weights
    n = people.member.sum(axis=1, keepdims=True)
    total_weight = weights.sum(axis=2)
    mean_prediction = predictions.sum(axis=2) / n
    centred = (predictions - mean_prediction[..., None]) * people.member[:, None]
    residuals = outcome[:, None] - predictions
    mean_residual = _sums(weights, residuals) / total_weight
    lambda_ = _lambda(outcome, centred, weights / total_weight[..., None])
    if stabilized:
        residuals = residuals - mean_residual[..., None]
        delta = mean_residual
        terms = weights * residuals
        sigma = _diagonal(_sums(terms, terms) / n) + lambda_
    else:
        # Where outcomes were lost, the share that stayed is an estimate, and the last term allows for that.
        delta = mean_residual * total_weight / n
        terms = weights * residuals + (people.weights_before_loss - weights) * mean_residual[..., None]
        sigma = _diagonal(_sums(terms, terms) / n) + lambda_ - outer(delta)
        terms -= people.member[:, None] * delta[..., None]
    shares = weights / (total_weight if stabilized else n)[..., None]
    influence = terms + centred
    n = n[..., None]
    return TwoMeans(
        mean_prediction + delta, sigma / n, influence / n, residuals, shares, (influence - weights * residuals) / n
    )


def _lambda(outcome: Floats, predictions: Floats, shares: Floats) -> Floats:
    """S1.4's Lambda, with weights that sum to 1 in each arm. As printed it would change with the outcome's origin."""
    deviations = outcome[:, None] - column_sums(shares, outcome)[..., None]
    with_outcome = (shares * deviations) @ transposed(predictions)  # [s, t]: in arm s, cov(outcome, prediction t)
    means = shares @ transposed(predictions)  # [s, t]: in arm s, the mean of prediction t
    variances = _sums(shares * predictions, predictions) - diagonals(means) ** 2  # each in its own arm
    covariance_by_arm = column_sums(shares, predictions[:, 0] * predictions[:, 1]) - means.prod(axis=2)
    of_predictions = _diagonal(variances) + (1 - np.eye(2)) * covariance_by_arm.mean(axis=1)[:, None, None]
    return with_outcome + transposed(with_outcome) - of_predictions


def post_stratified_means(outcome: Floats, predictions: Floats, people: Population, strata: PostStrata) -> TwoMeans:
    member: Bools = np.broadcast_to(people.member[:, None], people.assigned.shape)
    n = people.member.sum(axis=1, keepdims=True)
    residuals = outcome[:, None] - predictions
    shift = strata.means(residuals, people.assigned)
    value = ((predictions + shift) * member).sum(axis=2) / n

    # These weights turn a sum over patients into a size-weighted sum of the post-strata's sample covariances.
    size = strata.size[:, None]
    within_arm = people.assigned * ratio_or_zero(size, ratio_or_zero(size, strata.weights) - 1)
    within_stratum = member * ratio_or_zero(size, size - 1)
    centred = predictions - strata.means(predictions, member)
    outcome_means = strata.means(np.broadcast_to(outcome[:, None], member.shape), people.assigned)
    of_residuals = _diagonal(_sums(within_arm * strata.weights, (residuals - shift) ** 2))
    with_outcome = (within_arm * (outcome[:, None] - outcome_means)) @ transposed(centred)
    of_predictions = (within_stratum * centred) @ transposed(centred)
    within = (of_residuals + with_outcome + transposed(with_outcome) - of_predictions) / n[..., None]
    deviations = member * (outcome_means - ((outcome_means * member).sum(axis=2) / n)[..., None])
    between = deviations @ transposed(deviations) / (n[..., None] - 1)

    shares = strata.weights / n[..., None]
    arm_free = member * (predictions + shift - value[..., None]) / n[..., None]
    influence = shares * (residuals - shift) + arm_free
    return TwoMeans(value, (within + between) / n[..., None], influence, residuals - shift, shares, arm_free, strata)


def finite_sample(means: TwoMeans, people: Population, models: Sequence[Predictions | None]) -> FiniteSample:
    """Each arm has its own fit. A shift in each post-stratum is one more coefficient, with its leverage and noise."""
    n = people.member.sum(axis=1, keepdims=True)
    counts = people.assigned.sum(axis=2)
    sides = []
    for side, model in enumerate(models):
        one_arm = np.zeros(people.member.shape, np.intp)
        fit = leveraged(Residuals(1, one_arm, means.residuals[:, side], means.weights[:, side], people.member), model)
        if means.strata:
            fit = _with_shifts(fit, means.strata, side, counts[:, side, None], n)
        sides.append(fit.finite_sample(means.arm_free[:, side, None], counts.sum(axis=1)))
    both = side_by_side(sides)
    return replace(both, coefficients=both.coefficients + both.coefficients[:, ::-1])


def _with_shifts(fit: Leveraged, strata: PostStrata, side: int, in_arm: Ints, n: Ints) -> Leveraged:
    leverage = ratio_or_zero(strata.weights[:, side], strata.size)  # 1 / the arm's patients in the post-stratum
    inflation = np.sqrt(ratio_or_zero(1 - 1 / in_arm, 1 - leverage))
    influence_values = fit.influence_values * inflation[:, None]
    noise = column_sums(influence_values**2, ratio_or_zero(1 - strata.size / n, strata.size))
    return Leveraged(influence_values, fit.fit_noise + noise[..., None], fit.coefficients + leverage.sum(axis=1) - 1)


def _sums(left: Floats, right: Floats) -> Floats:
    """(R, 2): the sums over patients of the products."""
    return np.einsum("rsn,rsn->rs", left, right)


def _diagonal(entries: Floats) -> Floats:
    return np.eye(2) * entries[..., None]
