"""Wald's and Student's statistics, and the interface that every other test statistic shares.

A statistic is one function `z` of the null value. The p-value is read from it at no effect or at the margin, and a
confidence limit is the null value at which it equals a normal quantile, so tests and intervals always agree.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from carcli.arrays import Bools, Floats, all_along, correlation, diagonals
from carcli.estimation.roots import decreasing_root
from carcli.inference.variance.covariances import Covariance

NEGLIGIBLE = 1e-10  # a variance this small beside the conventional one is rounding noise

LARGEST_LOG_RATIO = 25.0  # a limit beyond this is infinite


@dataclass(frozen=True)
class Quantities:
    """K functions of an estimate's P parameters, such as the arms' effects, with their gradients."""

    value: Floats  # (R, K); NaN where one is undefined
    gradient: Floats  # (R, K, P); 0 where the value is undefined

    def or_else(self, others: "Quantities") -> "Quantities":
        """These quantities where they are defined, and the others elsewhere."""
        is_undefined = np.isnan(self.value)
        return Quantities(
            np.where(is_undefined, others.value, self.value),
            np.where(is_undefined[..., None], others.gradient, self.gradient),
        )

    def without(self, is_undefined: Bools) -> "Quantities":
        """The same quantities, made undefined where `is_undefined` (R, K) is true."""
        return Quantities(
            np.where(is_undefined, np.nan, self.value), np.where(is_undefined[..., None], 0.0, self.gradient)
        )


@dataclass(frozen=True)
class EstimateAndSE:
    """Estimates of K quantities, with their standard errors. Where the variance is not `usable`, `se` is NaN."""

    value: Floats  # (R, K)
    se: Floats  # (R, K)
    correlation: Floats  # (R, K, K)
    usable: Bools  # (R,)
    df: Floats  # (R, K); NaN if it is referred to the normal distribution


@dataclass(frozen=True)
class Statistic:
    """Wald's statistic, (estimate - null) / SE. Each subclass is another test of the same estimates."""

    estimates: EstimateAndSE

    @property
    def value(self) -> Floats:
        """The point estimates (R, K), on the scale of the test. An undefined one is NaN."""
        return self.estimates.value

    @property
    def se(self) -> Floats:
        """The standard errors (R, K), which are NaN where there is no estimate or no usable variance."""
        return self.estimates.se

    @property
    def correlation(self) -> Floats:
        """The correlations (R, K, K) between the statistics, for Dunnett's test."""
        return self.estimates.correlation

    @property
    def usable(self) -> Bools:
        """Whether each replicate (R,) has a positive variance for every defined quantity, and valid correlations."""
        return self.estimates.usable

    @property
    def df(self) -> Floats:
        """The degrees of freedom (R, K), which are NaN if the reference distribution is normal."""
        return self.estimates.df

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) there is no test, whatever the variance. A score test may exist without an estimate."""
        return np.isnan(self.value)

    @property
    def needs_no_events(self) -> bool:
        """Whether the test exists when every patient has the same outcome."""
        return False

    def z(self, null: Floats | float) -> Floats:
        """The statistic (R, K), which is standard normal if `null` is the true value, and falls as `null` rises."""
        return (self.value - null) / self.se

    def null_at(self, z: Floats | float) -> Floats:
        """The null value (R, K) at which the statistic equals `z`. At a normal quantile it is a confidence limit."""
        return self.value - z * self.se

    def interval(self, tail: float) -> tuple[Floats, Floats]:
        """The lower and upper limits (R, K), with probability `tail` beyond each.

        They are cached, since a score test's limits take a search.
        """
        if tail not in self._intervals:
            self._intervals[tail] = self.null_at(-ndtri(tail)), self.null_at(ndtri(tail))
        return self._intervals[tail]

    @cached_property
    def _intervals(self) -> dict[float, tuple[Floats, Floats]]:
        return {}


@dataclass(frozen=True)
class InvertedTest(Statistic):
    """A test whose confidence limits have no formula, and are found by a search over the null value."""

    scale: str = field(default="log", kw_only=True)  # "identity" for an effect within -1 and 1; else it is a log ratio

    def null_at(self, z: Floats | float) -> Floats:
        """The null value (R, K) at which the statistic equals `z`. For a ratio it may be infinite."""
        is_ratio = self.scale != "identity"
        limit = decreasing_root(lambda null: self.z(null) - z, self.value.shape, LARGEST_LOG_RATIO if is_ratio else 1.0)
        return limit if is_ratio else np.clip(limit, -1, 1)


@dataclass(frozen=True)
class Student(Statistic):
    """Wald's statistic referred to Student's t distribution."""

    skewness: Floats  # (R, K): of the estimate. It gives rise to a warning, and does not change the test

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) that has the same tail probability as (estimate - null) / SE has under t."""
        return normal_score((self.value - null) / self.se, self.df)

    def null_at(self, z: Floats | float) -> Floats:
        """The estimate (R, K) less its standard error times the t quantile that corresponds to `z`."""
        return self.value - t_quantile(z, self.df) * self.se


def normal_score(t: Floats, df: Floats) -> Floats:
    """The standard normal value that has the same tail probability as `t` has with `df` degrees of freedom."""
    tail = stdtr(df, -np.abs(t))
    beyond_floats = np.sqrt(df * np.log1p(t * t / df))  # the leading term, where the tail underflows
    return np.sign(t) * np.where(tail > 1e-300, -ndtri(tail), beyond_floats)


def t_quantile(z: Floats | float, df: Floats) -> Floats:
    """The value of Student's t that has the same tail probability as the normal score `z`."""
    return -np.sign(z) * stdtrit(df, ndtr(-np.abs(z)))


def delta_method(quantities: Quantities, of_parameters: Covariance, conventional: Floats) -> EstimateAndSE:
    """The quantities' standard errors and correlations, from G V G' for their gradient G and the covariance V.

    The `conventional` covariance (R, P, P) only sets the scale on which a variance counts as rounding noise.
    """
    covariance = of_parameters.of(quantities.gradient)
    is_defined = ~np.isnan(quantities.value)
    identity = np.eye(quantities.value.shape[1])
    variances = diagonals(covariance)
    before_cancelling = (quantities.gradient**2 @ np.abs(diagonals(conventional))[..., None]).max(axis=1)
    usable = all_along((variances > NEGLIGIBLE * before_cancelling) | ~is_defined, 1) & all_along(
        np.isfinite(covariance), (1, 2)
    )
    correlations = np.where(usable[:, None, None], correlation(covariance), identity)
    usable &= _is_a_correlation(correlations)
    se = np.sqrt(np.where(usable[:, None] & is_defined, variances, np.nan))
    correlations = np.where(usable[:, None, None], correlations, identity)
    return EstimateAndSE(quantities.value, se, correlations, usable, np.full(se.shape, np.nan))


def _is_a_correlation(matrices: Floats) -> Bools:
    """Whether each matrix is positive semidefinite. If not, some contrast has a negative variance."""
    if matrices.shape[1] > 2:
        return np.linalg.eigvalsh(matrices)[:, 0] > -1e-9
    return np.abs(matrices[:, 0, -1]) < 1 + 1e-9
