"""Proportions under `corrected`: Miettinen and Nurminen's score test on the adjusted means, and Wilson's interval.

Each variance is a binomial one times D, the share of it that the covariates and the design leave.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero
from carcli.estimation.estimate import Estimate
from carcli.inference.statistics.wald import LARGEST_LOG_RATIO, Statistic, normal_score
from carcli.inference.variance.covariances import Covariance

_EDGE = 1e-7  # a fit stops this short of a proportion of 0 or 1


@dataclass(frozen=True)
class Arm:
    """One side of each comparison. Arrays are (R, K)."""

    position: Ints  # (K,): of its mean among the parameters
    mean: Floats  # adjustment can leave it slightly outside 0 and 1
    n: Floats

    @cached_property
    def p(self) -> Floats:
        return np.clip(self.mean, 0, 1)

    @cached_property
    def binomial_variance(self) -> Floats:
        return self.p * (1 - self.p) / (self.n - 1)


def side_of(estimate: Estimate, positions: Ints) -> Arm:
    patients = {mean.position: mean.patients for mean in estimate.means}
    means = estimate.value[:, positions]
    means = np.where(np.minimum(np.abs(means), np.abs(1 - means)) < _EDGE, means.round(), means)
    return Arm(positions, means, np.stack([patients[position] for position in positions], axis=1, dtype=float))


def contrast(arm: Arm, slope1: Floats | float, reference: Arm, slope0: Floats | float, parameters: int) -> Floats:
    """(R, K, P): the gradient of slope1 times the arm's mean, less slope0 times the reference's."""
    gradient = np.zeros((*arm.mean.shape, parameters))
    comparisons = np.arange(arm.mean.shape[1])
    gradient[:, comparisons, arm.position] = slope1
    gradient[:, comparisons, reference.position] = -slope0
    return gradient


@dataclass(frozen=True)
class ProportionScore(Statistic):
    """It exists where an arm has no events, even if `value` and `se` do not."""

    scale: str
    arm: Arm
    reference: Arm
    covariance: Covariance

    @property
    def needs_no_events(self) -> bool:
        return True

    @property
    def is_untested(self) -> Bools:
        return np.zeros(self.value.shape, bool)

    def z(self, null: Floats | float) -> Floats:
        arm = self.arm
        reference = self.reference
        n = self.arm.n + self.reference.n
        with np.errstate(all="ignore"):
            p1, p0 = restricted(arm, reference, null, self.scale)
            slope1, slope0 = _slopes(p1, p0, null, self.scale)
            score = slope1 * (arm.mean - p1) - slope0 * (reference.mean - p0)
            variance = (slope1**2 * p1 * (1 - p1) / arm.n + slope0**2 * p0 * (1 - p0) / reference.n) * n / (n - 1)
            t = np.where(np.abs(score) < 1e-14, 0.0, score / np.sqrt(self._share_left(slope1, slope0) * variance))
            return np.where(self.usable[:, None], normal_score(t, self.df), np.nan)

    def null_at(self, z: Floats | float) -> Floats:
        if self.scale == "identity":
            return np.clip(self._inverted(z, 1.0), -1, 1)
        return self._inverted(z, LARGEST_LOG_RATIO)

    def _share_left(self, slope1: Floats, slope0: Floats) -> Floats:
        """D, for the contrast that is tested; 1 where neither arm varies."""
        gradient = contrast(self.arm, slope1, self.reference, slope0, self.covariance.matrix.shape[1])
        binomial = slope1**2 * self.arm.binomial_variance + slope0**2 * self.reference.binomial_variance
        share = self.covariance.variances(gradient) / binomial
        return np.where((binomial > 0) & (share > 0), share, 1.0)


def _slopes(p1: Floats, p0: Floats, null: Floats | float, scale: str) -> tuple[Floats, Floats]:
    """The effect's derivatives by the two proportions, up to a common factor."""
    if scale == "logit":
        first = p0 * (1 - p0)
        second = p1 * (1 - p1)
        return ratio_or_zero(first, first + second), ratio_or_zero(second, first + second)
    return np.ones(p1.shape), np.full(p1.shape, np.exp(null) if scale == "log" else 1.0)


def restricted(arm: Arm, reference: Arm, null: Floats | float, scale: str) -> tuple[Floats, Floats]:
    """The most likely two proportions whose effect is `null` (Miettinen and Nurminen, Appendix I)."""
    n1 = arm.n
    n0 = reference.n
    events1 = arm.n * arm.p
    events0 = reference.n * reference.p
    n = n1 + n0
    events = events1 + events0
    if not np.any(null):
        return events / n, events / n
    if scale == "identity":
        difference = np.clip(null, -1, 1)
        p0 = _middle_root(
            ((n1 + 2 * n0) * difference - n - events) / n,
            ((n0 * difference - n - 2 * events0) * difference + events) / n,
            events0 * difference * (1 - difference) / n,
        )
        p0 = np.clip(p0, np.maximum(0, -difference), np.minimum(1, 1 - difference))
        return p0 + difference, p0
    ratio = np.exp(null)
    if scale == "log":
        a = n * ratio
        b = n1 * ratio + events1 + n0 + events0 * ratio
        p0 = 2 * events / (b + np.sqrt(np.maximum(b * b - 4 * a * events, 0)))
        return np.minimum(p0 * ratio, 1), np.minimum(p0, 1)
    a = n0 * (ratio - 1)
    b = n1 * ratio + n0 - events * (ratio - 1)
    root = np.sqrt(np.maximum(b * b + 4 * a * events, 0))
    p0 = np.clip(np.where(b > 0, 2 * events / (b + root), (root - b) / (2 * a)), 0, 1)
    return p0 * ratio / (1 - p0 + p0 * ratio), p0


def _middle_root(b: Floats, c: Floats, d: Floats) -> Floats:
    """Of x^3 + b x^2 + c x + d, which has three real roots."""
    radius = np.sqrt(np.maximum(b * b / 9 - c / 3, 0))
    cosine = np.clip(ratio_or_zero(b * b * b / 27 - b * c / 6 + d / 2, radius * radius * radius), -1, 1)
    return 2 * radius * np.cos((np.pi + np.arccos(cosine)) / 3) - b / 3


def wilson_interval(arm: Arm, variance: Floats, quantile: Floats) -> tuple[Floats, Floats]:
    share = ratio_or_zero(variance, arm.binomial_variance)
    width = quantile**2 * np.where(share > 0, share, 1.0) / arm.n
    half = np.sqrt(width * arm.p * (1 - arm.p) + width**2 / 4)
    lower, upper = ((arm.p + width / 2 + sign * half) / (1 + width) for sign in (-1, 1))
    return np.clip(lower, 0, arm.p), np.clip(upper, arm.p, 1)
