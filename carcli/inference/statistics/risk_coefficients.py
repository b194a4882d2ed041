"""Under `corrected`, a risk difference or ratio that is the coefficient of a linear or Poisson model.

Neither model knows that a binary outcome's variance is p (1 - p). Their sandwich variance is that at the estimate,
which vanishes as an arm nears 0% or 100%. So it is carried to the null value, as the crude table's variance would be.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats
from carcli.estimation.estimate import Tables
from carcli.inference.statistics.proportions import restricted_mle
from carcli.inference.statistics.wald import InvertedTest, normal_score


@dataclass(frozen=True)
class RiskDifferenceScore(InvertedTest):
    """The score test of a linear model's risk difference. Without covariates it is Miettinen and Nurminen's."""

    crude: tuple[Tables, ...]  # for each comparison

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of the estimate less `null`, over its standard error under `null`."""
        with np.errstate(all="ignore"):
            ratio = dispersion_ratio(self.crude, np.broadcast_to(null, self.value.shape), scale="identity")
            return normal_score((self.value - null) / (self.se * np.sqrt(ratio)), self.df)


def dispersion_ratio(crude: Sequence[Tables], null: Floats, *, scale: str) -> Floats:
    """The dispersion (R, K) at the likeliest risks whose effect is `null` (R, K), over that at the observed risks.

    The dispersion is the effect's binomial variance over its variance in the model, which is linear on the identity
    `scale` and Poisson on the log scale. The ratio is 1 where neither arm's outcomes vary.
    """
    p1, n1, p0, n0 = (np.hstack([getattr(table, name) for table in crude]) for name in ("p1", "n1", "p0", "n0"))

    def dispersion(risk1: Floats, size1: Floats, risk0: Floats, size0: Floats) -> Floats:
        if scale == "identity":
            return risk1 * (1 - risk1) / size1 + risk0 * (1 - risk0) / size0
        return (risk0 * (1 - risk1) / size1 + risk1 * (1 - risk0) / size0) / (risk0 / n1 + risk1 / n0)

    null1, null0 = restricted_mle(p1, n1, p0, n0, null, scale=scale)
    at_null = dispersion(null1, n1, null0, n0) * (n1 + n0) / (n1 + n0 - 1)
    observed = dispersion(p1, n1 - 1, p0, n0 - 1)
    return np.where(observed > 0, at_null / observed, 1.0)
