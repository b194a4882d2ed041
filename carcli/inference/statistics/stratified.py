"""Mantel and Haenszel's effects under `corrected`: a stratified score test, which at no effect is the CMH test.

The estimating function's variance is taken at each stratum's restricted maximum likelihood estimates, as in Miettinen
and Nurminen's test, and is then scaled for the design.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, any_along
from carcli.estimation.estimate import Tables
from carcli.inference.statistics.proportions import restricted_mle
from carcli.inference.statistics.wald import InvertedTest, normal_score


@dataclass(frozen=True)
class StratifiedScore(InvertedTest):
    """The stratified score test. It exists where an arm has no events, even if `value` and `se` do not."""

    tables: tuple[Tables, ...]  # for each comparison
    variance_ratio: Floats  # (R, K): the score's corrected variance over its conventional one

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) the tables say nothing of the effect, so that an arbitrary null value has no statistic."""
        return np.isnan(self.z(0.1))

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of the estimating function over its standard error under `null`."""
        nulls = np.broadcast_to(null, self.value.shape)
        with np.errstate(all="ignore"):
            t = np.stack([self._t(tables, nulls[:, k, None]) for k, tables in enumerate(self.tables)], axis=1)
            return normal_score(t / np.sqrt(self.variance_ratio), self.df)

    def _t(self, tables: Tables, null: Floats) -> Floats:
        """One comparison's statistic (R,) at `null` (R, 1), as if arms had been assigned independently."""
        n1 = np.maximum(tables.n1, 1)
        n0 = np.maximum(tables.n0, 1)
        p1, p0 = restricted_mle(tables.p1, n1, tables.p0, n0, null, scale=self.scale)
        v1 = p1 * (1 - p1) / n1
        v0 = p0 * (1 - p0) / n0
        ratio = np.exp(null)
        if self.scale == "identity":
            term = tables.p1 - tables.p0 - null
            variance = v1 + v0
        elif self.scale == "log":
            term = tables.p1 - ratio * tables.p0
            variance = v1 + ratio**2 * v0
        else:
            term = tables.p1 * (1 - tables.p0) - ratio * tables.p0 * (1 - tables.p1)
            variance = (1 - p0 + ratio * p0) ** 2 * v1 + (p1 + ratio * (1 - p1)) ** 2 * v0 + (ratio - 1) ** 2 * v1 * v0
        score = (tables.weight * term).sum(axis=1)
        t = score / np.sqrt((tables.weight**2 * np.nan_to_num(variance) * (n1 + n0) / (n1 + n0 - 1)).sum(axis=1))
        return np.where((score == 0) & (self.scale == "identity") & any_along(tables.weight > 0, 1), 0.0, t)
