"""How far a contrast is from normal, judged by its patients' influence values u."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, ratio_or_zero
from carcli.estimation.estimate import Estimate
from carcli.seam import with_kernel


@dataclass(frozen=True)
class Shape:
    """The degrees of freedom and the skewness (R, K) of K contrasts, for n patients who leave m residuals."""

    df: Floats  # min(m, 3 (sum u^2)^2 / sum u^4 * m / n): normal influence values of equal spread give m
    skewness: Floats  # sum u^3 / (sum u^2)^1.5


def shape_of(estimate: Estimate, gradient: Floats) -> Shape:
    """Satterthwaite's degrees of freedom, and the skewness, of the contrasts with this gradient (R, K, P)."""
    squares, cubes, fourths = _power_sums(gradient, (estimate.finite_sample or estimate).influence_values)
    n, m = patients_and_df(estimate, gradient)
    return Shape(_satterthwaite(squares, fourths, n, m), ratio_or_zero(cubes, squares**1.5))


def satterthwaite_df(u: Floats, n: Floats, m: Floats) -> Floats:
    """The degrees of freedom (R, K) of the sum of squares of u (R, K, n), for n patients who leave m residuals."""
    return _satterthwaite((u**2).sum(axis=2), (u**4).sum(axis=2), n, m)


def _satterthwaite(squares: Floats, fourths: Floats, n: Floats, m: Floats) -> Floats:
    """Satterthwaite's (sum of s^2)^2 / sum of s^4, where s^2 is a patient's variance, and u^4 / 3 estimates s^4."""
    return np.clip(3 * ratio_or_zero(squares**2 * m, fourths * n), 1, m)


def welch_df(sizes: Floats, m: Floats) -> Floats:
    """Welch's degrees of freedom (R, K) for two arms of equal spread and these `sizes` (R, K, 2).

    The two arms leave m residual degrees of freedom between them.
    """
    n = sizes.sum(axis=2, keepdims=True)
    m_k = np.maximum(sizes - (n - m[..., None]) / 2, 1)  # each arm has fitted half of the coefficients
    fraction_of_variance = 1 - ratio_or_zero(sizes, n)
    return 1 / (fraction_of_variance**2 / m_k).sum(axis=2)


def residual_df(estimate: Estimate, gradient: Floats) -> Floats:
    """The residual degrees of freedom m (R, K) of the contrasts with this gradient (R, K, P)."""
    return patients_and_df(estimate, gradient)[1]


def patients_and_df(estimate: Estimate, gradient: Floats) -> tuple[Floats, Floats]:
    """The number n (R, K) of patients whose residuals give each contrast's variance, and their degrees of freedom m."""
    if finite := estimate.finite_sample:
        first = (gradient != 0).argmax(axis=2)  # a contrast's parameters share their patients
        n = np.take_along_axis(finite.patients, first, axis=1)
        return n, np.maximum(n - np.take_along_axis(finite.coefficients, first, axis=1), 1.0)
    n = np.full(gradient.shape[:2], estimate.comparisons[0].patients[:, None], float)
    return n, np.maximum(n - 2, 1.0)


def without_skewness(t: Floats, skewness: Floats) -> Floats:
    """Hall's transformation of a studentized statistic, which removes its skewness and always rises with t."""
    return t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6


@with_kernel("groups")
def _power_sums(gradient: Floats, influence_values: Floats) -> Floats:
    """The sums (3, R, K) of u^2, u^3 and u^4, where u is the gradient times the influence values."""
    u = gradient @ influence_values
    squares = u * u
    return np.stack([squares.sum(axis=2), (squares * u).sum(axis=2), (squares * squares).sum(axis=2)])
