"""The log-rank and Cox score tests under `corrected`, and the hazard ratio's interval that inverts the first."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, ratio_or_zero
from carcli.estimation.profile_likelihood import ScoreCurve
from carcli.estimation.survival.logrank import INFINITE
from carcli.inference.statistics.wald import InvertedTest, Statistic, normal_score
from carcli.inference.variance.shape import without_skewness


@dataclass(frozen=True)
class SkewedScore(Statistic):
    """A score over its standard error, with Hall's transformation for the skewness that the null hypothesis implies.

    With few events and unequal arms that skewness would put most of the error in one tail.
    """

    skewness: Floats

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of the standardized score, once its skewness is removed."""
        return normal_score(without_skewness((self.value - null) / self.se, self.skewness), self.df)


@dataclass(frozen=True)
class HazardRatioScore(InvertedTest):
    """(U(theta) - the covariates' part) / sqrt(D J(theta)), where D is the sandwich variance of U over J.

    The covariates' part and D are known at 0 and at the estimate, and are interpolated between them. So at 0 this is
    the log-rank test, and near the estimate it has the sandwich variance. The skewness at 0 comes from a variance that
    moves with U, and fades with it. Where an arm has no events, so that the estimate is infinite, those at 0 serve.
    """

    at_zero: SkewedScore
    curves: tuple[ScoreCurve, ...]

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) the log-rank test does not exist."""
        return self.at_zero.is_untested

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of the adjusted log-rank statistic at the log hazard ratio `null`."""
        theta = np.broadcast_to(np.clip(null, -INFINITE, INFINITE), self.value.shape)
        is_infinite = np.isnan(self.value)
        with np.errstate(all="ignore"):
            score, information = self._curves_at(theta)
            score_0, information_0 = self._curves_at(np.zeros(theta.shape))
            score_1, information_1 = self._curves_at(self.value)
            nearness = np.clip(ratio_or_zero(theta * self.value, self.value**2), 0, 1)

            def between(at_zero: Floats, at_estimate: Floats) -> Floats:
                return np.where(is_infinite, at_zero, at_zero + nearness * (at_estimate - at_zero))

            covariate_part = between(score_0 - self.at_zero.value, score_1)
            covariate_part *= np.where(is_infinite, score / score_0, 1)  # it fades as the score does
            d = between(self.at_zero.se**2 / information_0, self.se**2 * information_1)
            t = (score - covariate_part) / np.sqrt(d * information)
            symmetric = without_skewness(t, between(self.at_zero.skewness, np.zeros(t.shape)))
            return normal_score(symmetric, self.at_zero.df)

    def _curves_at(self, theta: Floats) -> Floats:
        """The unadjusted scores U and informations J (2, R, K) at the log hazard ratios `theta` (R, K)."""
        return np.stack([curve(theta[:, k]) for k, curve in enumerate(self.curves)], axis=2)
