"""A ratio of counts or rates under `corrected`: Poisson's score test on the adjusted means, scaled for dispersion."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.estimation.estimate import Estimate
from carcli.inference.statistics.proportions import ArmMeans, contrast_gradient
from carcli.inference.statistics.wald import InvertedTest, normal_score
from carcli.inference.variance.covariances import Covariance

_NO_EVENTS = 1e-5  # a fit stops short of a rate of 0, by fewer events than this


def rates_of(estimate: Estimate, positions: Ints) -> ArmMeans:
    """The estimated rates at these `positions` (K,). Their `n` is the total exposure, or else the patients."""
    exposures = {mean.position: mean.patients if mean.exposure is None else mean.exposure for mean in estimate.means}
    exposure = np.stack([exposures[position] for position in positions], axis=1, dtype=float)
    rate = estimate.value[:, positions]
    return ArmMeans(
        np.eye(estimate.value.shape[1])[positions], np.where(rate * exposure < _NO_EVENTS, 0.0, rate), exposure
    )


@dataclass(frozen=True)
class RateRatioScore(InvertedTest):
    """The quasi-Poisson score test. It exists where one arm has no events, even if `value` and `se` do not."""

    arm: ArmMeans
    reference: ArmMeans
    covariance: Covariance

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) neither arm has an event."""
        return ~(self.arm.mean + self.reference.mean > 0)

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of rate1 - exp(null) rate0 over its standard error.

        The variance is Poisson's at the restricted estimates. It is multiplied by the dispersion, which is the
        corrected variance over Poisson's at the unrestricted estimates.
        """
        arm = self.arm
        reference = self.reference
        ratio = np.exp(null)

        def poisson_variance(rate1: Floats, rate0: Floats) -> Floats:
            return rate1 / arm.n + ratio**2 * rate0 / reference.n

        with np.errstate(all="ignore"):
            variance = self.covariance.variances(contrast_gradient(arm, 1.0, reference, ratio))
            dispersion = variance / poisson_variance(arm.mean, reference.mean)
            dispersion = np.where(dispersion > 1e-10, dispersion, 1.0)  # as where neither arm varies
            restricted0 = (arm.n * arm.mean + reference.n * reference.mean) / (ratio * arm.n + reference.n)
            null_variance = dispersion * poisson_variance(ratio * restricted0, restricted0)
            t = (arm.mean - ratio * reference.mean) / np.sqrt(null_variance)
            return np.where(self.usable[:, None], normal_score(t, self.df), np.nan)
