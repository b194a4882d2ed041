"""Finite-sample contributions of any estimator of the form mean(h_k) + sum of w_i r_i over arm k.

    a_ki = [w_i I(A_i = k) + (mean of g_k - sum of w g_k in arm k)' J^-1 x_i s_i] r_i / sqrt(1 - leverage_i)

g_k is the derivative of the prediction h_k by the coefficients, J is their information, and s is
(d mean / d eta) / variance.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers
from carcli.compiled import vectorized
from carcli.estimation.estimate import FiniteSample
from carcli.estimation.linear_algebra import add_multiple, dot, invert_one, weighted_gram
from carcli.estimation.models.linearization import Linearization
from carcli.estimation.models.predictions import Predictions

_FITTED_EXACTLY = 1 - 1e-4  # such a patient, as the only one at a site, has no residual to scale up


@dataclass(frozen=True)
class Residuals:
    """Arrays are (R, n). The estimator adds each arm's `weights` times `values` to its mean prediction."""

    arms: int
    arm: Ints
    values: Floats  # after any shift that the estimator makes
    weights: Floats  # 0 without an outcome
    population: Numbers  # whose predictions are averaged


@dataclass(frozen=True)
class Leveraged:
    contributions: Floats  # (R, arms, n)
    fit_noise: Floats  # (R, arms, arms)
    coefficients: Floats  # (R,)

    def finite_sample(self, arm_free: Floats, patients: Numbers) -> FiniteSample:
        """`patients` (R,) counts the residuals."""
        each = np.ones(arm_free.shape[1])
        return FiniteSample(
            self.contributions, arm_free, self.fit_noise, patients[:, None] * each, self.coefficients[:, None] * each
        )


def leveraged(residuals: Residuals, model: Predictions | None) -> Leveraged:
    """Slopes whose leverages are not known are given the average one, on the residuals and again on the estimate."""
    fit = _by_leverage(residuals, model.linearization if model else None)
    if model is None or model.other_slopes is None:
        return fit
    left = np.maximum((residuals.weights > 0).sum(axis=1) - fit.coefficients, 1)
    inflation = left / np.maximum(left - model.other_slopes, 1)
    return Leveraged(fit.contributions * inflation[:, None, None], fit.fit_noise, fit.coefficients + model.other_slopes)


def _by_leverage(residuals: Residuals, model: Linearization | None) -> Leveraged:
    """Without coefficients, or with cross-fitted predictions, a patient's only leverage is on their arm's mean."""
    arms, arm, (replicates, n) = residuals.arms, np.ascontiguousarray(residuals.arm), residuals.arm.shape
    contributions, noise = np.zeros((replicates, arms, n)), np.zeros((replicates, arms, arms))
    values, weights = np.ascontiguousarray(residuals.values), np.ascontiguousarray(residuals.weights)
    if model is None:
        _of_means_alone(arm, values, weights, contributions)
        return Leveraged(contributions, noise, np.full(replicates, float(arms)))
    arrays = (residuals.population, model.outcome, model.score_weights)
    population, outcome, score_weights = (np.ascontiguousarray(array, float) for array in arrays)
    _with_coefficients(
        (arm, values, weights, population),
        (model.design, model.fit.aliased, outcome, model.predictions, score_weights),
        np.ascontiguousarray(model.covariates),
        model.slopes,
        contributions,
        noise,
    )
    return Leveraged(contributions, noise, (~model.fit.aliased).sum(axis=1, dtype=float))


@vectorized
def _of_means_alone(arm: Ints, values: Floats, weights: Floats, contributions: Floats) -> None:
    replicates, arms, n = contributions.shape
    for r in range(replicates):
        for k in range(arms):
            total = 0.0
            for i in range(n):
                total += weights[r, i] * (arm[r, i] == k)
            for i in range(n):
                own = weights[r, i] * (arm[r, i] == k)
                leverage = own / total
                contributions[r, k, i] = (
                    own * values[r, i] / np.sqrt(1 - leverage if leverage < _FITTED_EXACTLY else 1.0)
                )


@vectorized
def _with_coefficients(
    residuals: tuple[Ints, Floats, Floats, Floats],
    model: tuple[Floats, Bools, Floats, Floats, Floats],
    covariates: Floats,
    slopes: Floats,
    contributions: Floats,
    noise: Floats,
) -> None:
    """Fills the last two. `slopes` (R, arms, n) is d mean / d eta under each arm, so that g_k is that times (1, X)."""
    (arm, values, weights, population), (design, aliased, outcome, predictions, score_weights) = residuals, model
    (replicates, arms, n), p, q = contributions.shape, design.shape[1], covariates.shape[1]
    columns = _columns_of_each_arm(arms, q, p)
    fisher, score, inflation, scratch = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    z, influence = np.ones((q + 1, n)), np.empty((p, n))
    for r in range(replicates):
        fisher[:] = score[:] = 0.0
        for k in range(arms):
            for i in range(n):
                own = score_weights[r, i] * (arm[r, i] == k)
                fisher[i] += own * slopes[r, k, i]
                score[i] += own * (outcome[r, i] - predictions[r, k, i])
        _influence_on_coefficients(design[r], aliased[r], fisher, score, influence, inflation)
        for j in range(q):
            for i in range(n):
                z[j + 1, i] = covariates[r, j, i]
        share = 1 / dot(population[r], population[r])
        for k in range(arms):
            a = contributions[r, k]
            for i in range(n):
                own = weights[r, i] * (arm[r, i] == k)
                a[i] = own * values[r, i] * inflation[i]
                scratch[i] = (population[r, i] * share - own) * slopes[r, k, i]
            for j in range(q + 1):
                add_multiple(a, dot(scratch, z[j]), influence[columns[k, j]])
        _fit_noise(z, slopes[r], population[r], influence, columns, noise[r])


@vectorized
def _columns_of_each_arm(arms: int, q: int, p: int) -> Ints:
    """(arms, 1 + q): where an arm's intercept and slopes are among the p coefficients."""
    columns = np.empty((arms, q + 1), np.intp)
    for k in range(arms):
        columns[k, 0] = k
        for j in range(q):
            columns[k, j + 1] = arms + j + (k * q if p > arms + q else 0)
    return columns


@vectorized
def _influence_on_coefficients(
    x: Floats, aliased: Bools, fisher: Floats, score: Floats, influence: Floats, inflation: Floats
) -> None:
    """Fills `inflation` with 1 / sqrt(1 - leverage), and `influence` (p, n) with J^-1 x times the inflated score."""
    (p, n), inverse = x.shape, np.empty((len(x), len(x)))
    weighted_gram(x, fisher, inflation, inverse)
    invert_one(inverse, aliased)
    influence[:] = inflation[:] = 0.0
    for j in range(p):
        for k in range(p):
            if inverse[j, k]:
                add_multiple(influence[j], inverse[j, k], x[k])
        for i in range(n):
            inflation[i] += influence[j, i] * x[j, i]
    for i in range(n):
        leverage = inflation[i] * fisher[i]
        inflation[i] = 1 / np.sqrt(1 - leverage if leverage < _FITTED_EXACTLY else 1.0)
    for j in range(p):
        for i in range(n):
            influence[j, i] *= score[i] * inflation[i]


@vectorized
def _fit_noise(z: Floats, slopes: Floats, population: Floats, influence: Floats, columns: Ints, noise: Floats) -> None:
    """The sum of G_i Cov(beta) G_i', where G_i = (g(X_i) - its mean) / n and Cov(beta) is the sandwich."""
    (arms, width), n, patients = columns.shape, len(population), dot(population, population)
    covariance = np.empty((len(influence), len(influence)))
    for j in range(len(influence)):
        for k in range(j + 1):
            covariance[j, k] = covariance[k, j] = dot(influence[j], influence[k])
    weight, scratch, products, mean = np.empty(n), np.empty(n), np.empty((width, width)), np.empty((arms, width))
    for k in range(arms):
        for i in range(n):
            scratch[i] = population[i] * slopes[k, i]
        for u in range(width):
            mean[k, u] = dot(scratch, z[u]) / patients
        for j in range(k + 1):
            for i in range(n):
                weight[i] = population[i] * slopes[k, i] * slopes[j, i]
            weighted_gram(z, weight, scratch, products)
            total = 0.0
            for u in range(width):
                for v in range(width):
                    centred = products[u, v] - patients * mean[k, u] * mean[j, v]
                    total += centred * covariance[columns[k, u], columns[j, v]]
            noise[k, j] = noise[j, k] = total / patients**2
