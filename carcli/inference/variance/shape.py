"""How far a contrast is from normal, judged by its patients' contributions u."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, ratio_or_zero
from carcli.compiled import vectorized
from carcli.estimation.estimate import Estimate


@dataclass(frozen=True)
class Shape:
    """Arrays are (R, K)."""

    residual_df: Floats  # m
    df: Floats  # min(m, 3 (sum u^2)^2 / sum u^4 * m / n): normal contributions of equal spread give m
    skewness: Floats  # sum u^3 / (sum u^2)^1.5


def shape_of(estimate: Estimate, gradient: Floats) -> Shape:
    finite = estimate.finite_sample
    squares, cubes, fourths = _power_sums(np.ascontiguousarray(gradient), (finite or estimate).contributions)
    if finite:  # a contrast's parameters share their patients
        first = (gradient != 0).argmax(axis=2)
        n, coefficients = (np.take_along_axis(each, first, axis=1) for each in (finite.patients, finite.coefficients))
    else:
        n, coefficients = np.full(squares.shape, estimate.comparisons[0].patients[:, None]), np.array(2.0)
    m = np.maximum(n - coefficients, 1.0)
    df = np.clip(3 * ratio_or_zero(squares**2 * m, fourths * n), 1, m)
    return Shape(m, df, ratio_or_zero(cubes, squares**1.5))


def without_skewness(t: Floats, skewness: Floats) -> Floats:
    """Hall's transformation, which rises with t."""
    return t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6


@vectorized
def _power_sums(gradient: Floats, contributions: Floats) -> Floats:
    (replicates, contrasts, parameters), n = gradient.shape, contributions.shape[2]
    sums, u = np.empty((3, replicates, contrasts)), np.empty(n)
    for r in range(replicates):
        for k in range(contrasts):
            u[:] = 0.0
            for j in range(parameters):
                weight = gradient[r, k, j]
                if weight != 0:
                    for i in range(n):
                        u[i] += weight * contributions[r, j, i]
            squares = cubes = fourths = 0.0
            for i in range(n):
                square = u[i] * u[i]
                squares += square
                cubes += square * u[i]
                fourths += square * square
            sums[0, r, k], sums[1, r, k], sums[2, r, k] = squares, cubes, fourths
    return sums
