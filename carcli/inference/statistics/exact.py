"""Fisher's exact test, and the melded interval of Fay, Proschan and Brittain, which inverts its one-sided form.

Two-sided, Fisher's p-value adds up the tables that are no more likely than the one observed. That is not twice a tail
if the arms differ in size. The limit that faces no effect is then moved by as much, so that the two always agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import betainc, betaincc, betaincinv, gammaln, ndtr, ndtri

from carcli.arrays import Bools, Floats
from carcli.estimation.estimate import Estimate
from carcli.estimation.models.links import INVERSE_LINK, LINK
from carcli.inference.statistics.wald import LARGEST_LOG_RATIO, EstimateAndSE, Statistic
from carcli.spec.plan import Plan

_SURE = 37.0  # the z of a tail too small to be stored
_SCORES = np.linspace(-7, 7, 561)  # the normal scores at which a beta distribution is integrated


def exact_statistics(estimate: Estimate, figures: EstimateAndSE, plan: Plan) -> tuple[Statistic, Statistic]:
    """Of the effects, and of the test. Several arms are adjusted for as if independent, which errs on the safe side."""
    sizes = np.stack([mean.patients for mean in estimate.means], axis=1)
    events = np.nan_to_num(estimate.value * sizes).round()
    tables = np.stack(np.broadcast_arrays(events[:, 1:], sizes[:, 1:], events[:, :1], sizes[:, :1]), axis=2)
    z = _for_each(_fishers_z, tables, plan.direction if plan.sides == 1 else 0)
    independent = np.broadcast_to(np.eye(z.shape[1]), figures.correlation.shape)
    figures = replace(figures, correlation=independent, usable=np.ones(len(z), bool))
    moved_by = (
        _for_each(_fishers_z, tables, 0) - _for_each(_central_z, tables) if plan.sides == 2 else np.zeros(z.shape)
    )
    return Melded(figures, plan.measure.scale, tables, moved_by), Statistic(
        replace(figures, value=z, se=np.ones(z.shape))
    )


@dataclass(frozen=True)
class Melded(Statistic):
    scale: str
    tables: Floats  # (R, K, 4): the arm's events and size, and the reference's
    moved_by: Floats  # (R, K), in z

    @property
    def is_untested(self) -> Bools:
        return np.zeros(self.value.shape, bool)

    def z(self, null: Floats | float) -> Floats:
        nulls = np.broadcast_to(null, self.value.shape)
        z = _for_each(_melded_z, np.concatenate([self.tables, np.nan_to_num(nulls)[..., None]], axis=2), self.scale)
        faces_no_effect = (
            z * (self.tables[..., 0] * self.tables[..., 3] - self.tables[..., 2] * self.tables[..., 1]) > 0
        )
        return np.where(np.isnan(nulls), np.nan, z + self.moved_by * faces_no_effect)

    def null_at(self, z: Floats | float) -> Floats:
        if self.scale == "identity":
            return np.clip(self._inverted(z, 1.0), -1, 1)
        return self._inverted(z, LARGEST_LOG_RATIO)


def _for_each(function: Callable[..., float], tables: Floats, *others: object) -> Floats:
    values = [function(*table, *others) for table in tables.reshape(-1, tables.shape[2]).tolist()]
    return np.reshape(values, tables.shape[:2])


@lru_cache(10_000)
def _tails(events1: float, n1: float, events0: float, n0: float) -> tuple[float, float, float]:
    """Given the margins: the chances of as many events in the arm or more, as few or fewer, and as unlikely a table."""
    events = events1 + events0
    possible = np.arange(max(0, events - n0), min(events, n1) + 1)
    log_chance = -(
        gammaln(possible + 1)
        + gammaln(n1 - possible + 1)
        + gammaln(events - possible + 1)
        + gammaln(n0 - events + possible + 1)
    )
    chance = np.exp(log_chance - log_chance.max())
    chance /= chance.sum()
    is_as_unlikely = chance <= chance[possible == events1] * (1 + 1e-7)
    return chance[possible >= events1].sum(), chance[possible <= events1].sum(), chance[is_as_unlikely].sum()


def _z_of(tail: float) -> float:
    return float(np.clip(-ndtri(min(tail, 1)), -8, _SURE))


def _fishers_z(events1: float, n1: float, events0: float, n0: float, direction: int) -> float:
    """With the sign of the effect, and the tail of the p-value. `direction` is 0 for a two-sided test."""
    more, fewer, as_unlikely = _tails(events1, n1, events0, n0)
    if direction:
        return direction * _z_of(more if direction > 0 else fewer)
    return float(np.sign(events1 * n0 - events0 * n1)) * _z_of(as_unlikely / 2)


def _central_z(events1: float, n1: float, events0: float, n0: float) -> float:
    more, fewer, _ = _tails(events1, n1, events0, n0)
    return max(_z_of(more), 0) - max(_z_of(fewer), 0)


@lru_cache(10_000)
def _melded_z(events1: float, n1: float, events0: float, n0: float, null: float, scale: str) -> float:
    if null == 0:
        return _central_z(events1, n1, events0, n0)
    more = _melded_tail(events1, n1, events0, n0, null, scale)
    fewer = _melded_tail(events0, n0, events1, n1, -null, scale)
    return max(_z_of(more), 0) - max(_z_of(fewer), 0)


def _melded_tail(events1: float, n1: float, events0: float, n0: float, null: float, scale: str) -> float:
    """P(g(lower) - g(upper) <= null), where the two are Clopper and Pearson's beta variables for the two arms."""

    def moved(p: Floats, by: float) -> Floats:
        with np.errstate(all="ignore"):
            return np.clip(INVERSE_LINK[scale](LINK[scale](p) + by), 0, 1)

    weights = np.exp(-(_SCORES**2) / 2)
    lower = (events1, n1 - events1 + 1)
    upper = (events0 + 1, n0 - events0)
    # The narrower of the two is integrated over. One without events, or with only events, is a point.
    if events1 > 0 and (events0 == n0 or _spread(*upper, scale) < _spread(*lower, scale)):
        given = betainc(*lower, moved(_quantiles(*upper), null))
    else:
        reached = moved(_quantiles(*lower), -null)
        given = np.ones(len(reached)) if events0 == n0 else betaincc(*upper, reached)
    return float(given @ weights / weights.sum())


@lru_cache(1000)
def _quantiles(a: float, b: float) -> Floats:
    return betaincinv(a, b, ndtr(_SCORES)) if a and b else np.full(len(_SCORES), float(a > 0))


def _spread(a: float, b: float, scale: str) -> float:
    middle = len(_SCORES) // 2
    return float(np.ptp(LINK[scale](_quantiles(a, b)[[middle - 40, middle + 40]])))
