"""Test statistics. A p-value, an interval and a margin all come from the one function `z`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from carcli.arrays import Bools, Floats, all_along, correlation, diagonals
from carcli.inference.variance.covariances import Covariance

NEGLIGIBLE = 1e-10  # a variance this small beside the conventional one is rounding noise

LARGEST_LOG_RATIO = 25.0  # a limit beyond this is infinite
_BISECTIONS = 50


@dataclass(frozen=True)
class Quantities:
    """K functions of an estimate's P parameters."""

    value: Floats  # (R, K); NaN where one is undefined
    gradient: Floats  # (R, K, P); 0 there

    def or_else(self, others: "Quantities") -> "Quantities":
        is_undefined = np.isnan(self.value)
        return Quantities(
            np.where(is_undefined, others.value, self.value),
            np.where(is_undefined[..., None], others.gradient, self.gradient),
        )

    def without(self, is_undefined: Bools) -> "Quantities":
        return Quantities(
            np.where(is_undefined, np.nan, self.value), np.where(is_undefined[..., None], 0.0, self.gradient)
        )


@dataclass(frozen=True)
class EstimateAndSE:
    """What every statistic knows of K quantities. Where the variance is not `usable`, se is NaN."""

    value: Floats  # (R, K)
    se: Floats  # (R, K)
    correlation: Floats  # (R, K, K)
    usable: Bools  # (R,)
    df: Floats  # (R, K); NaN if it is referred to the normal distribution


@dataclass(frozen=True)
class Statistic:
    """Wald's statistic. Its subclasses have the same figures, and another `z`."""

    figures: EstimateAndSE

    @property
    def value(self) -> Floats:
        return self.figures.value

    @property
    def se(self) -> Floats:
        return self.figures.se

    @property
    def correlation(self) -> Floats:
        return self.figures.correlation

    @property
    def usable(self) -> Bools:
        return self.figures.usable

    @property
    def df(self) -> Floats:
        return self.figures.df

    @property
    def is_untested(self) -> Bools:
        """(R, K): where there is no test whatever the variance. A score test may exist without an estimate."""
        return np.isnan(self.value)

    @property
    def needs_no_events(self) -> bool:
        """Whether the test exists when every patient has the same outcome."""
        return False

    def z(self, null: Floats | float) -> Floats:
        """(R, K): standard normal if `null` is the true value, and falling as `null` rises."""
        return (self.value - null) / self.se

    def null_at(self, z: Floats | float) -> Floats:
        """The inverse of `z`, and so a confidence limit."""
        return self.value - z * self.se

    def interval(self, tail: float) -> tuple[Floats, Floats]:
        """With this chance beyond each limit. It is kept, since a score test's limits take a search."""
        if tail not in self._intervals:
            self._intervals[tail] = self.null_at(-ndtri(tail)), self.null_at(ndtri(tail))
        return self._intervals[tail]

    @cached_property
    def _intervals(self) -> dict[float, tuple[Floats, Floats]]:
        return {}

    def _inverted(self, z: Floats | float, reach: float) -> Floats:
        """`null_at` by bisection. A limit beyond plus or minus `reach` is infinite."""
        low = np.full(self.value.shape, -reach)
        high = np.full(self.value.shape, reach)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_above = self.z(middle) > z
            low = np.where(is_above, middle, low)
            high = np.where(is_above, high, middle)
        limit = np.where(low == -reach, -np.inf, np.where(high == reach, np.inf, low))
        return np.where(np.isnan(self.z(0.0)), np.nan, limit)


@dataclass(frozen=True)
class Student(Statistic):
    """Referred to Student's t, and passed on as the normal score with the same tail."""

    skewness: Floats  # (R, K): not corrected for, but warned of

    def z(self, null: Floats | float) -> Floats:
        return normal_score((self.value - null) / self.se, self.df)

    def null_at(self, z: Floats | float) -> Floats:
        return self.value - t_quantile(z, self.df) * self.se


def normal_score(t: Floats, df: Floats) -> Floats:
    tail = stdtr(df, -np.abs(t))
    beyond_floats = np.sqrt(df * np.log1p(t * t / df))  # the leading term, where the tail underflows
    return np.sign(t) * np.where(tail > 1e-300, -ndtri(tail), beyond_floats)


def t_quantile(z: Floats | float, df: Floats) -> Floats:
    return -np.sign(z) * stdtrit(df, ndtr(-np.abs(z)))


def figures_of(quantities: Quantities, of_parameters: Covariance, conventional: Floats) -> EstimateAndSE:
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
    """If not, some other contrast of the same quantities has a negative variance."""
    if matrices.shape[1] > 2:
        return np.linalg.eigvalsh(matrices)[:, 0] > -1e-9
    return np.abs(matrices[:, 0, -1]) < 1 + 1e-9
