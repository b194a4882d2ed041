"""The log-rank and Cox score tests under `corrected`, and the hazard ratio's interval that inverts the first."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, ratio_or_zero
from carcli.estimation.score_curve import INFINITE, ScoreCurve
from carcli.inference.shape import without_skewness
from carcli.inference.statistics import Statistic, normal_score


@dataclass(frozen=True)
class SkewedScore(Statistic):
    """A score. With few events or unequal arms it is skewed enough to put most of the error in one tail."""

    skewness: Floats

    def z(self, null: Floats | float) -> Floats:
        return normal_score(without_skewness((self.value - null) / self.se, self.skewness), self.df)


@dataclass(frozen=True)
class HazardRatioScore(Statistic):
    """(U(theta) - the covariates' part) / sqrt(D J(theta)), where D is the sandwich variance of U over J.

    The covariates' part, D, the skewness and the degrees of freedom are known at 0 and at the estimate, and are
    interpolated between them. So at 0 this is the log-rank test, and near the estimate it has the sandwich variance.
    """

    skewness: Floats
    at_zero: SkewedScore
    curves: tuple[ScoreCurve, ...]

    def z(self, null: Floats | float) -> Floats:
        theta = np.broadcast_to(np.clip(null, -INFINITE, INFINITE), self.value.shape)
        with np.errstate(all="ignore"):
            (score, information), (score_0, information_0), (score_1, information_1) = (
                self._curves_at(point) for point in (theta, np.zeros(theta.shape), self.value)
            )
            nearness = np.clip(ratio_or_zero(theta * self.value, self.value**2), 0, 1)

            def between(at_zero: Floats, at_estimate: Floats) -> Floats:
                return at_zero + nearness * (at_estimate - at_zero)

            covariate_part = between(score_0 - self.at_zero.value, score_1)
            d = between(self.at_zero.se**2 / information_0, self.se**2 * information_1)
            t = (score - covariate_part) / np.sqrt(d * information)
            symmetric = without_skewness(t, between(self.at_zero.skewness, self.skewness))
            return normal_score(symmetric, between(self.at_zero.df, self.df))

    def null_at(self, z: Floats | float) -> Floats:
        return self._inverted(z, INFINITE)

    def _curves_at(self, theta: Floats) -> Floats:
        """(2, R, K): the scores and the informations."""
        return np.stack([curve.at(theta[:, k]) for k, curve in enumerate(self.curves)], axis=2)
