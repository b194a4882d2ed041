"""A coefficient of a Cox or generalized linear model under `corrected`: the signed root of the likelihood ratio.

    t(theta) = sign(estimate - theta) sqrt(deviance(theta) / D)

D is the corrected variance times the model's information, so the test stays valid when the model is wrong (Kent,
Robust properties of likelihood ratio tests). Unlike Wald's statistic it does not shrink as an arm runs out of events.
In a Poisson model of a binary outcome D is about 1 - risk, so it is carried from the estimate to theta.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.estimation.estimate import Comparison
from carcli.estimation.profile_likelihood import ProfileLikelihood
from carcli.inference.statistics.infinite_ratios import ExactWithoutEvents, exact_without_events
from carcli.inference.statistics.risk_coefficients import dispersion_ratio
from carcli.inference.statistics.wald import LARGEST_LOG_RATIO, Statistic, normal_score, t_quantile

_STEPS = 30
_TOLERANCE = 1e-4  # for the statistic. The search takes one more step after it comes this close


@dataclass(frozen=True)
class LikelihoodRoot(Statistic):
    """The signed root of the likelihood ratio. Where an arm has no events, the exact test takes its place."""

    comparisons: tuple[Comparison, ...]

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) the coefficient is infinite and there is no exact test either."""
        return np.isnan(self.value) & np.isnan(self._exact.z(0.0))

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of t(null). Each null value takes a fit of the model for each comparison."""
        t = self._t(np.broadcast_to(null, self.value.shape))
        return np.where(np.isnan(self.value), self._exact.z(null), normal_score(t, self.df))

    def null_at(self, z: Floats | float) -> Floats:
        """The profile likelihood limit (R, K), by the secant method from the estimate and Wald's limit.

        A bracketing root finder would take several times as many fits, some of them so far from the estimate that they
        fail. After a fit that fails, the search goes halfway back.
        """
        target = t_quantile(z, self.df)
        last_theta, last_t = self.value, np.zeros(self.value.shape)
        theta = self.value - target * self.se
        for _ in range(_STEPS):
            t = self._t(theta)
            has_failed = np.isnan(t)
            with np.errstate(all="ignore"):
                slope = (t - last_t) / (theta - last_theta)
                slope = np.where(slope < 0, slope, -1 / self.se)
                step = np.where(has_failed, (last_theta - theta) / 2, (target - t) / slope)
            last_theta, last_t = np.where(has_failed, last_theta, theta), np.where(has_failed, last_t, t)
            theta = theta + step
            theta = np.where(np.abs(theta - self.value) > LARGEST_LOG_RATIO, np.copysign(np.inf, -target), theta)
            is_found = (np.abs(t - target) < _TOLERANCE) | ~np.isfinite(theta)
            if is_found.all():
                break
        return np.where(np.isnan(self.value), self._exact.null_at(z), np.where(is_found, theta, np.nan))

    @property
    def _exact(self) -> ExactWithoutEvents:
        return exact_without_events(self.estimates, self.comparisons, allows_for_dispersion=True)

    def _t(self, theta: Floats) -> Floats:
        theta = np.clip(theta, self.value - LARGEST_LOG_RATIO, self.value + LARGEST_LOG_RATIO)
        profiles = [_profile_of(comparison) for comparison in self.comparisons]
        deviance = np.stack([profile.deviance(theta[:, k]) for k, profile in enumerate(profiles)], axis=1)
        D = self.se**2 * np.stack([profile.information for profile in profiles], axis=1)
        with np.errstate(all="ignore"):
            if crude := [comparison.crude for comparison in self.comparisons if comparison.crude]:
                D *= dispersion_ratio(crude, theta, scale="log")
            # So near the estimate the deviance is lost in the fits' rounding, and Wald's statistic is the same.
            wald = (self.value - theta) / self.se
            return np.where(np.abs(wald) < 1e-3, wald, np.sign(wald) * np.sqrt(np.maximum(deviance, 0) / D))


def _profile_of(comparison: Comparison) -> ProfileLikelihood:
    assert comparison.profile
    return comparison.profile
