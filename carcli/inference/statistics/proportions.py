"""Proportions under `corrected`: Miettinen and Nurminen's score test on the adjusted means, and Wilson's interval.

Each variance is a binomial one times D, the ratio of the corrected variance to the binomial variance at the estimate. D
is under 1 where the covariates or the design explain part of the outcome.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero
from carcli.estimation.estimate import Estimate
from carcli.inference.statistics.wald import InvertedTest, normal_score
from carcli.inference.variance.covariances import Covariance

_EDGE = 1e-7  # a fit stops this short of a proportion of 0 or 1


@dataclass(frozen=True)
class ArmMeans:
    """The means and sizes (R, K) on one side of K comparisons: either the arms, or their references."""

    gradient: Floats  # (K, P): an indicator of each mean among the estimate's parameters
    mean: Floats  # adjustment can leave it slightly outside 0 and 1
    n: Floats

    @cached_property
    def p(self) -> Floats:
        """The mean as a proportion, clipped to lie within 0 and 1."""
        return np.clip(self.mean, 0, 1)

    @cached_property
    def binomial_variance(self) -> Floats:
        """The unbiased estimate p (1 - p) / (n - 1) of a binomial proportion's variance."""
        return self.p * (1 - self.p) / (self.n - 1)


def proportions_of(estimate: Estimate, positions: Ints) -> ArmMeans:
    """The estimated proportions at these `positions` (K,). One that a fit left just short of 0 or 1 is rounded."""
    patients = {mean.position: mean.patients for mean in estimate.means}
    means = estimate.value[:, positions]
    means = np.where(np.minimum(np.abs(means), np.abs(1 - means)) < _EDGE, means.round(), means)
    n = np.stack([patients[position] for position in positions], axis=1, dtype=float)
    return ArmMeans(np.eye(estimate.value.shape[1])[positions], means, n)


def contrast_gradient(arm: ArmMeans, slope1: Floats | float, reference: ArmMeans, slope0: Floats | float) -> Floats:
    """The gradient (R, K, P) of `slope1` times the arm's mean, less `slope0` times the reference's."""
    by_arm, by_reference = (np.broadcast_to(slope, arm.mean.shape)[..., None] for slope in (slope1, slope0))
    return by_arm * arm.gradient - by_reference * reference.gradient


@dataclass(frozen=True)
class ProportionScore(InvertedTest):
    """Miettinen and Nurminen's test. It exists where an arm has no events, even if `value` and `se` do not."""

    arm: ArmMeans
    reference: ArmMeans
    covariance: Covariance

    @property
    def needs_no_events(self) -> bool:
        """True, since the variance is taken under the null value and not from the outcomes' spread."""
        return True

    @property
    def is_untested(self) -> Bools:
        """False everywhere (R, K), since any two proportions can be tested."""
        return np.zeros(self.value.shape, bool)

    def z(self, null: Floats | float) -> Floats:
        """The score (R, K) over its standard error at the restricted estimates, with the factor n / (n - 1) and D."""
        arm = self.arm
        reference = self.reference
        n = self.arm.n + self.reference.n
        with np.errstate(all="ignore"):
            p1, p0 = restricted_mle(arm.p, arm.n, reference.p, reference.n, null, scale=self.scale)
            slope1, slope0 = _slopes(p1, p0, null, self.scale)
            score = slope1 * (arm.mean - p1) - slope0 * (reference.mean - p0)
            variance = (slope1**2 * p1 * (1 - p1) / arm.n + slope0**2 * p0 * (1 - p0) / reference.n) * n / (n - 1)
            t = np.where(np.abs(score) < 1e-14, 0.0, score / np.sqrt(self._variance_ratio(slope1, slope0) * variance))
            return np.where(self.usable[:, None], normal_score(t, self.df), np.nan)

    def _variance_ratio(self, slope1: Floats, slope0: Floats) -> Floats:
        """D for the contrast that is tested. It is 1 where neither arm's outcomes vary."""
        gradient = contrast_gradient(self.arm, slope1, self.reference, slope0)
        binomial = slope1**2 * self.arm.binomial_variance + slope0**2 * self.reference.binomial_variance
        D = self.covariance.variances(gradient) / binomial
        return np.where((binomial > 0) & (D > 0), D, 1.0)


def _slopes(p1: Floats, p0: Floats, null: Floats | float, scale: str) -> tuple[Floats, Floats]:
    """The effect's derivatives by the two proportions, up to a common factor."""
    if scale == "logit":
        first = p0 * (1 - p0)
        second = p1 * (1 - p1)
        return ratio_or_zero(first, first + second), ratio_or_zero(second, first + second)
    return np.ones(p1.shape), np.full(p1.shape, np.exp(null) if scale == "log" else 1.0)


def restricted_mle(
    observed1: Floats, n1: Floats, observed0: Floats, n0: Floats, null: Floats | float, *, scale: str
) -> tuple[Floats, Floats]:
    """The maximum likelihood estimates of two proportions whose effect on this `scale` is `null`.

    The arguments are the observed proportion and the size of the arm, and then of its reference. A difference needs the
    root of a cubic, and a ratio that of a quadratic (Miettinen and Nurminen, Appendix I).
    """
    events1 = n1 * observed1
    events0 = n0 * observed0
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
    """The middle one of the three real roots of x^3 + b x^2 + c x + d."""
    radius = np.sqrt(np.maximum(b * b / 9 - c / 3, 0))
    cosine = np.clip(ratio_or_zero(b * b * b / 27 - b * c / 6 + d / 2, radius * radius * radius), -1, 1)
    return 2 * radius * np.cos((np.pi + np.arccos(cosine)) / 3) - b / 3


def wilson_interval(arm: ArmMeans, variance: Floats, quantile: Floats) -> tuple[Floats, Floats]:
    """Wilson's limits (R, K) for each proportion, with the effective size n / D that its `variance` implies."""
    D = ratio_or_zero(variance, arm.binomial_variance)
    width = quantile**2 * np.where(D > 0, D, 1.0) / arm.n
    half = np.sqrt(width * arm.p * (1 - arm.p) + width**2 / 4)
    lower, upper = ((arm.p + width / 2 + sign * half) / (1 + width) for sign in (-1, 1))
    return np.clip(lower, 0, arm.p), np.clip(upper, arm.p, 1)
