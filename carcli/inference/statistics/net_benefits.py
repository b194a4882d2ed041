"""The net benefit and the win odds under `corrected`: a score test, whose interval lies within -1 and 1.

Near those ends Brunner and Munzel's variance vanishes. So it is carried from the estimate to the null value along
Hanley and McNeil's model variance, in the symmetric form of Newcombe's fifth method.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.inference.statistics.wald import InvertedTest, normal_score


@dataclass(frozen=True)
class NetBenefitScore(InvertedTest):
    """The score test. It exists where the arms do not overlap, even if `value` and `se` do not."""

    net: Floats  # (R, K): the net benefit
    variance: Floats  # (R, K): of the net benefit
    sizes: Floats  # (R, K, 2): the outcomes in the arm and in the reference

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) the net benefit itself is undefined."""
        return np.isnan(self.net)

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of the net benefit less its null value, over its standard error at that value."""
        null_net = np.tanh(null / 2) if self.scale == "win_odds" else np.clip(null, -1, 1)
        net = np.clip(self.net, -1, 1)  # adjustment can leave it slightly outside
        with np.errstate(all="ignore"):
            # Both variances vanish as 1 - net^2 does. One patient in each arm makes up for that, so that their ratio
            # goes to 1 where the arms hardly overlap.
            one_patient = net**2 * (self.sizes**-2.0).sum(axis=2)
            variance_ratio = (self.variance + one_patient) / (self._model_variance(net) + one_patient)
            t = np.where(
                net == null_net, 0.0, (net - null_net) / np.sqrt(variance_ratio * self._model_variance(null_net))
            )
            return np.where(self.usable[:, None], normal_score(t, self.df), np.nan)

    def _model_variance(self, net: Floats | float) -> Floats:
        """Hanley and McNeil's variance (R, K) of a net benefit. It is Wilcoxon's at 0, and vanishes at -1 and 1."""
        theta = (1 + net) / 2
        others = self.sizes.mean(axis=2) - 1
        spread = 1 + others * ((1 - theta) / (2 - theta) + theta / (1 + theta))
        return 4 * theta * (1 - theta) * spread / self.sizes.prod(axis=2)
