"""Test statistics. A p-value, an interval and a margin all come from the one function `z`."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, all_along, correlation, diagonals, transposed

NEGLIGIBLE = 1e-10  # a variance this small beside the conventional one is rounding noise


@dataclass(frozen=True)
class Quantities:
    """K functions of an estimate's P parameters."""

    value: Floats  # (R, K); NaN where one is undefined
    gradient: Floats  # (R, K, P); 0 there

    def covariance(self, of_parameters: Floats) -> Floats:
        """(R, K, K), by the delta method."""
        return self.gradient @ of_parameters @ transposed(self.gradient)


@dataclass(frozen=True)
class Statistic:
    """Wald's statistic for each of K quantities. Where the variance is not `usable`, se and z are NaN."""

    value: Floats  # (R, K)
    se: Floats  # (R, K)
    correlation: Floats  # (R, K, K)
    usable: Bools  # (R,)

    def z(self, null: Floats | float) -> Floats:
        """(R, K): standard normal if `null` is the true value, and falling as `null` rises."""
        return (self.value - null) / self.se

    def null_at(self, z: Floats | float) -> Floats:
        """The inverse of `z`, and so a confidence limit."""
        return self.value - z * self.se


def wald(quantities: Quantities, covariance: Floats, conventional: Floats) -> Statistic:
    """`covariance` (R, K, K) is the quantities' own, and `conventional` (R, P, P) that of the parameters."""
    is_defined, identity = ~np.isnan(quantities.value), np.eye(quantities.value.shape[1])
    variances = diagonals(covariance)
    before_cancelling = (quantities.gradient**2 @ np.abs(diagonals(conventional))[..., None]).max(axis=1)
    usable = all_along((variances > NEGLIGIBLE * before_cancelling) | ~is_defined, 1) & all_along(
        np.isfinite(covariance), (1, 2)
    )
    correlations = np.where(usable[:, None, None], correlation(covariance), identity)
    usable &= _is_a_correlation(correlations)
    se = np.sqrt(np.where(usable[:, None] & is_defined, variances, np.nan))
    return Statistic(quantities.value, se, np.where(usable[:, None, None], correlations, identity), usable)


def _is_a_correlation(matrices: Floats) -> Bools:
    """If not, some other contrast of the same quantities has a negative variance."""
    if matrices.shape[1] > 2:
        return np.linalg.eigvalsh(matrices)[:, 0] > -1e-9
    return np.abs(matrices[:, 0, -1]) < 1 + 1e-9
