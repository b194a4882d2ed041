"""Mantel and Haenszel's effects under `corrected`: a stratified score test, which at no effect is the CMH test.

The estimating function's variance is taken at each stratum's most likely proportions under the null value, as in
Miettinen and Nurminen's test, and multiplied by the share of it that the design leaves.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, any_along
from carcli.estimation.estimate import Tables
from carcli.inference.statistics.proportions import Arm, restricted
from carcli.inference.statistics.wald import LARGEST_LOG_RATIO, Statistic, normal_score


@dataclass(frozen=True)
class StratifiedScore(Statistic):
    """It exists where an arm has no events, even if `value` and `se` do not."""

    scale: str
    tables: tuple[Tables, ...]  # for each comparison
    share_left: Floats  # (R, K)

    @property
    def is_untested(self) -> Bools:
        return np.isnan(self.z(0.1))

    def z(self, null: Floats | float) -> Floats:
        nulls = np.broadcast_to(null, self.value.shape)
        with np.errstate(all="ignore"):
            t = np.stack([self._t(tables, nulls[:, k, None]) for k, tables in enumerate(self.tables)], axis=1)
            return normal_score(t / np.sqrt(self.share_left), self.df)

    def null_at(self, z: Floats | float) -> Floats:
        if self.scale == "identity":
            return np.clip(self._inverted(z, 1.0), -1, 1)
        return self._inverted(z, LARGEST_LOG_RATIO)

    def _t(self, tables: Tables, null: Floats) -> Floats:
        n1 = np.maximum(tables.n1, 1)
        n0 = np.maximum(tables.n0, 1)
        nowhere = np.zeros(0, np.intp)
        p1, p0 = restricted(Arm(nowhere, tables.p1, n1), Arm(nowhere, tables.p0, n0), null, self.scale)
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
