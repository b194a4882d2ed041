"""Stand-ins for Lemma 11 in `estimation/means/standardized.py`, and for `estimation/models/leverage.py`."""

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.kernels.compiling import helper, kernel
from carcli.kernels.vectors import add_multiple, dot, invert_one, weighted_gram

_FITTED_EXACTLY = 1 - 1e-4


@kernel
def lemma_11(
    arm: Ints, used: Floats, outcome: Floats, predictions: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]:
    """Stands in for `standardized._lemma_11`: the standardized means and their covariance, by Yi and Xia's Lemma 11.

    The arrays are the fields of that definition's named tuple, in their order.
    """
    replicates, arms, n = predictions.shape
    value = np.empty((replicates, arms))
    patients = np.empty((replicates, arms))
    covariance = np.zeros((replicates, arms, arms))
    influence_values = np.empty(predictions.shape)
    arm_free = np.empty(predictions.shape)
    residuals = np.zeros(arm.shape)
    weights = np.zeros(arm.shape)
    member = np.empty(n)
    y = np.empty(n)
    for r in range(replicates):
        total = dot(used[r], used[r])
        h = arm_free[r]  # h is the centred predictions over the total
        for k in range(arms):
            mean = dot(predictions[r, k], used[r]) / total
            reciprocal = 1 / total
            for i in range(n):
                h[k, i] = (predictions[r, k, i] - mean) * used[r, i] * reciprocal
        for k in range(arms):
            for i in range(n):
                member[i] = used[r, i] * (arm[r, i] == k)
            count = patients[r, k] = dot(member, member)
            mean_y = dot(outcome[r], member) / count
            mean_h = dot(member, h[k]) / count * total
            value[r, k] = mean_y - mean_h
            a = influence_values[r, k]
            reciprocal = 1 / count
            for i in range(n):
                y[i] = (outcome[r, i] - mean_y) * member[i]
            for i in range(n):
                a[i] = (y[i] - member[i] * (h[k, i] * total - mean_h)) * reciprocal
            add_multiple(residuals[r], count, a)
            add_multiple(weights[r], reciprocal, member)
            covariance[r, k, k] += dot(a, a) * count / (count - 1)
            for j in range(arms):
                q = dot(y, h[j]) / (count - 1)
                covariance[r, k, j] += q - dot(h[k], h[j]) * total / (total - 1)
                covariance[r, j, k] += q
    return value, covariance, patients, influence_values, arm_free, residuals, weights


@kernel
def of_means_alone(arm: Ints, values: Floats, weights: Floats, arms: int) -> Floats:
    """Stands in for `leverage._of_means_alone`: the HC2 influence values (R, arms, n) of weighted means."""
    replicates, n = arm.shape
    influence_values = np.empty((replicates, arms, n))
    for r in range(replicates):
        for k in range(arms):
            total = 0.0
            for i in range(n):
                total += weights[r, i] * (arm[r, i] == k)
            for i in range(n):
                weight = weights[r, i] * (arm[r, i] == k)
                leverage = weight / total
                influence_values[r, k, i] = (
                    weight * values[r, i] / np.sqrt(1 - leverage if leverage < _FITTED_EXACTLY else 1.0)
                )
    return influence_values


@kernel
def with_coefficients(
    arm: Ints,
    values: Floats,
    weights: Floats,
    population: Floats,
    design: Floats,
    covariates: Floats,
    aliased: Bools,
    outcome: Floats,
    score_weights: Floats,
    predictions: Floats,
    slopes: Floats,
) -> tuple[Floats, Floats]:
    """Stands in for `leverage._with_coefficients`: the HC2 influence values of a GLM's standardized means.

    They are (R, arms, n), and come with the noise (R, arms, arms) that the fitted coefficients add.
    """
    replicates, arms, n = slopes.shape
    p = design.shape[1]
    q = covariates.shape[1]
    influence_values = np.empty(slopes.shape)
    noise = np.empty((replicates, arms, arms))
    columns = _columns_of_each_arm(arms, q, p)
    fisher = np.empty(n)
    score = np.empty(n)
    inflation = np.empty(n)
    scratch = np.empty(n)
    z = np.ones((q + 1, n))
    influence = np.empty((p, n))
    for r in range(replicates):
        for i in range(n):
            given = np.uint64(arm[r, i])
            fisher[i] = score_weights[r, i] * slopes[r, given, i]
            score[i] = score_weights[r, i] * (outcome[r, i] - predictions[r, given, i])
        _influence_on_coefficients(design[r], aliased[r], fisher, score, influence, inflation)
        for j in range(q):
            for i in range(n):
                z[j + 1, i] = covariates[r, j, i]
        reciprocal = 1 / dot(population[r], population[r])
        for k in range(arms):
            a = influence_values[r, k]
            for i in range(n):
                weight = weights[r, i] * (arm[r, i] == k)
                a[i] = weight * values[r, i] * inflation[i]
                scratch[i] = (population[r, i] * reciprocal - weight) * slopes[r, k, i]
            for j in range(q + 1):
                add_multiple(a, dot(scratch, z[j]), influence[columns[k, j]])
        _fit_noise(z, slopes[r], population[r], influence, columns, noise[r])
    return influence_values, noise


@helper
def _columns_of_each_arm(arms: int, q: int, p: int) -> Ints:
    """The indices (arms, 1 + q) of each arm's intercept and slopes among the p coefficients."""
    columns = np.empty((arms, q + 1), np.intp)
    for k in range(arms):
        columns[k, 0] = k
        for j in range(q):
            columns[k, j + 1] = arms + j + (k * q if p > arms + q else 0)
    return columns


@helper
def _influence_on_coefficients(
    x: Floats, aliased: Bools, fisher: Floats, score: Floats, influence: Floats, inflation: Floats
) -> None:
    """Fills `inflation` with 1 / sqrt(1 - leverage), and `influence` (p, n) with J^-1 x times the inflated score."""
    p, n = x.shape
    inverse = np.empty((len(x), len(x)))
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


@helper
def _fit_noise(z: Floats, slopes: Floats, population: Floats, influence: Floats, columns: Ints, noise: Floats) -> None:
    """The sum of G_i Cov(beta) G_i', where G_i = (g(X_i) - its mean) / n and Cov(beta) is the sandwich."""
    arms, width = columns.shape
    n = len(population)
    patients = dot(population, population)
    covariance = np.empty((len(influence), len(influence)))
    for j in range(len(influence)):
        for k in range(j + 1):
            covariance[j, k] = covariance[k, j] = dot(influence[j], influence[k])
    weight = np.empty(n)
    scratch = np.empty(n)
    products = np.empty((width, width))
    mean = np.empty((arms, width))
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
