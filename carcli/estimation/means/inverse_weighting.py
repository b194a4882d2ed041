"""The weighted and post-stratified means of two arms, with the variances of Qian et al.'s section S1.4.

`outcome` is (R, n). Axis 1 of the other arrays holds the arm and then its reference. `predictions` (R, 2, n) are a
working model's under each, and are 0 outside the population.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, diagonals, outer, per_patient, ratio_or_zero, transposed
from carcli.estimation.estimate import FiniteSample, side_by_side
from carcli.estimation.linear_algebra import column_sums
from carcli.estimation.models.leverage import Leveraged, Residuals, leveraged
from carcli.estimation.models.predictions import Predictions
from carcli.estimation.population import Population, PostStrata


@dataclass(frozen=True)
class TwoMeans:
    """Each patient's influence is their weight times their residual, plus the part that is `arm_free`."""

    value: Floats  # (R, 2)
    covariance: Floats  # (R, 2, 2)
    influence: Floats  # (R, 2, n)
    residuals: Floats  # (R, 2, n), after any shift
    weights: Floats  # (R, 2, n): of those residuals in the means
    arm_free: Floats  # (R, 2, n)
    strata: PostStrata | None  # those within which the residuals were shifted to a mean of 0


def aipw_means(
    outcome: Floats, predictions: Floats, population: Population, *, stabilized: bool, calibrate_in: PostStrata | None
) -> TwoMeans:
    """Computes the AIPW estimator of section 4.3: the mean prediction plus delta, the weighted mean of the residuals.

    The weighted residuals are divided by the population's size n or, if `stabilized`, by the sum of the weights.
    With `calibrate_in`, the predictions are first shifted by their mean residual in each post-stratum (equation 7).
    """
    weights = population.weights
    member = population.member[:, None]
    n = member.sum(axis=2)
    if calibrate_in:
        predictions = predictions + member * calibrate_in.means(outcome[:, None] - predictions, population.assigned)
    total_weight = weights.sum(axis=2)
    mean_prediction = predictions.sum(axis=2) / n
    centred = (predictions - mean_prediction[..., None]) * member
    residuals = outcome[:, None] - predictions
    mean_residual = _sums(weights, residuals) / total_weight
    normalized = weights / total_weight[..., None]
    Lambda = _lambda(outcome, centred, normalized) if centred.any() else 0.0
    if stabilized:
        residuals = residuals - mean_residual[..., None]
        delta = mean_residual
        terms = weights * residuals
        Sigma = _diagonal(_sums(terms, terms) / n) + Lambda
        arm_free = centred
    else:
        # Where outcomes were lost, the proportion that stayed is an estimate, and the last term allows for that.
        delta = mean_residual * total_weight / n
        terms = weights * residuals + (population.weights_before_loss - weights) * mean_residual[..., None]
        Sigma = _diagonal(_sums(terms, terms) / n) + Lambda - outer(delta)
        terms -= member * delta[..., None]
        arm_free = terms + centred - weights * residuals
    n = n[..., None]
    in_mean = normalized if stabilized else weights / n
    influence = (terms + centred) / n
    return TwoMeans(mean_prediction + delta, Sigma / n, influence, residuals, in_mean, arm_free / n, calibrate_in)


def _lambda(outcome: Floats, predictions: Floats, weights: Floats) -> Floats:
    """Computes S1.4's Lambda (R, 2, 2), which is what the predictions add to the covariance.

    The `weights` sum to 1 in each arm. With the paper's own, Lambda would change with the origin of the outcome.
    """
    deviations = outcome[:, None] - column_sums(weights, outcome)[..., None]
    with_outcome = (weights * deviations) @ transposed(predictions)  # [s, t]: in arm s, cov(outcome, prediction t)
    means = weights @ transposed(predictions)  # [s, t]: in arm s, the mean of prediction t
    variances = _sums(weights * predictions, predictions) - diagonals(means) ** 2  # each in its own arm
    covariance_by_arm = column_sums(weights, predictions[:, 0] * predictions[:, 1]) - means.prod(axis=2)
    of_predictions = _diagonal(variances) + (1 - np.eye(2)) * covariance_by_arm.mean(axis=1)[:, None, None]
    return with_outcome + transposed(with_outcome) - of_predictions


def post_stratified_means(outcome: Floats, predictions: Floats, population: Population) -> TwoMeans:
    """Computes the adjusted post-stratification estimator of section 4.4, which is AIPW within each post-stratum.

    Its covariance is the size-weighted mean of those within the post-strata, plus Gamma, the one between their means.
    """
    strata = population.post_strata()
    assigned = population.assigned
    member: Bools = np.broadcast_to(population.member[:, None], assigned.shape)
    n = population.member.sum(axis=1)[:, None, None]
    residuals = outcome[:, None] - predictions
    shift = strata.means(residuals, assigned)
    residuals -= shift
    value = ((predictions + shift) * member).sum(axis=2, keepdims=True) / n

    # These weights turn a sum over patients into a size-weighted sum of the post-strata's sample covariances.
    size = per_patient(strata.sizes, strata.group)[:, None]
    within_arm = assigned * ratio_or_zero(size, ratio_or_zero(size, strata.weights) - 1)
    within_stratum = member * ratio_or_zero(size, size - 1)
    centred = predictions - strata.means(predictions, member)
    outcome_means = strata.means(np.broadcast_to(outcome[:, None], member.shape), assigned)
    of_residuals = _diagonal(_sums(within_arm * strata.weights, residuals**2))
    with_outcome = (within_arm * (outcome[:, None] - outcome_means)) @ transposed(centred)
    of_predictions = (within_stratum * centred) @ transposed(centred)
    within = (of_residuals + with_outcome + transposed(with_outcome) - of_predictions) / n
    deviations = member * (outcome_means - (outcome_means * member).sum(axis=2, keepdims=True) / n)
    Gamma = deviations @ transposed(deviations) / (n - 1)

    weights = strata.weights / n
    arm_free = member * (predictions + shift - value) / n
    influence = weights * residuals + arm_free
    return TwoMeans(value[..., 0], (within + Gamma) / n, influence, residuals, weights, arm_free, strata)


def finite_sample(means: TwoMeans, population: Population, models: Sequence[Predictions | None]) -> FiniteSample:
    """Corrects the influence values for leverage, in each arm's own working model and in any post-strata's shifts."""
    one_arm = np.zeros(population.member.shape, np.intp)
    sides = []
    for side, model in enumerate(models):
        residuals = Residuals(1, one_arm, means.residuals[:, side], means.weights[:, side], population.member)
        fit = leveraged(residuals, model)
        if means.strata:
            fit = _with_shifts(fit, means.strata, side)
        sides.append(fit.finite_sample(means.arm_free[:, side, None], population.outcomes.sum(axis=1)))
    both = side_by_side(sides)
    return replace(both, coefficients=both.coefficients + both.coefficients[:, ::-1])


def _with_shifts(fit: Leveraged, strata: PostStrata, side: int) -> Leveraged:
    """Counts the shift in each post-stratum as one more coefficient, with its leverage and its noise."""
    n, in_arm = (counts.sum(axis=1, keepdims=True) for counts in (strata.sizes, strata.outcomes[:, side]))
    size = per_patient(strata.sizes, strata.group)
    leverage = ratio_or_zero(strata.weights[:, side], size)  # 1 / the arm's patients in the post-stratum
    inflation = np.sqrt(ratio_or_zero(1 - 1 / in_arm, 1 - leverage))
    influence_values = fit.influence_values * inflation[:, None]
    noise = column_sums(influence_values**2, ratio_or_zero(1 - size / n, size))
    return Leveraged(influence_values, fit.fit_noise + noise[..., None], fit.coefficients + leverage.sum(axis=1) - 1)


def _sums(left: Floats, right: Floats) -> Floats:
    """Sums the products of two arrays (R, 2, n) over the patients."""
    return np.einsum("rsn,rsn->rs", left, right)


def _diagonal(entries: Floats) -> Floats:
    return np.eye(2) * entries[..., None]
