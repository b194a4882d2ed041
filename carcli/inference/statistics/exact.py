"""Fisher's exact test, and the melded interval of Fay, Proschan and Brittain, which inverts its one-sided form.

Two-sided, Fisher's p-value adds up the tables that are no more likely than the one observed. That is not twice a tail
if the arms differ in size. The limit that faces no effect is then moved by as much, so that the two always agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincc, betaincinv, gammaln, ndtr, ndtri

from carcli.arrays import Bools, Floats
from carcli.estimation.estimate import Estimate
from carcli.estimation.models.links import INVERSE_LINK, LINK
from carcli.inference.statistics.wald import EstimateAndSE, InvertedTest, Statistic

_LARGEST_Z = 37.0  # the z of a tail too small to be stored
_SCORES = np.linspace(-7, 7, 561)  # the normal scores at which a beta distribution is integrated


def exact_statistics(
    estimate: Estimate, estimates: EstimateAndSE, *, scale: str, sides: int, direction: int
) -> tuple[Statistic, Statistic]:
    """The melded statistic of the effects, and Fisher's test as a statistic whose value is its z and whose SE is 1.

    Several arms are adjusted for as if they were independent, which is conservative.
    """
    sizes = np.stack([mean.patients for mean in estimate.means], axis=1)
    events = np.nan_to_num(estimate.value * sizes).round()
    tables = np.stack(np.broadcast_arrays(events[:, 1:], sizes[:, 1:], events[:, :1], sizes[:, :1]), axis=2)
    z = _for_each(_fishers_z, tables, direction if sides == 1 else 0)
    independent = np.broadcast_to(np.eye(z.shape[1]), estimates.correlation.shape)
    estimates = replace(estimates, correlation=independent, usable=np.ones(len(z), bool))
    shift = z - _for_each(_central_z, tables) if sides == 2 else np.zeros(z.shape)
    return Melded(estimates, tables, shift, scale=scale), Statistic(replace(estimates, value=z, se=np.ones(z.shape)))


@dataclass(frozen=True)
class Melded(InvertedTest):
    """The exact test of any null value, whose inversion is the melded interval."""

    tables: Floats  # (R, K, 4): the arm's events and size, and the reference's
    two_sided_shift: Floats  # (R, K): the z of Fisher's two-sided test, less that of twice the smaller tail

    @property
    def is_untested(self) -> Bools:
        """False everywhere (R, K), since every table has an exact test."""
        return np.zeros(self.value.shape, bool)

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of the melded p-value for the effect `null`. At no effect it is Fisher's."""
        nulls = np.broadcast_to(null, self.value.shape)
        z = _for_each(_melded_z, np.concatenate([self.tables, np.nan_to_num(nulls)[..., None]], axis=2), self.scale)
        events1, n1, events0, n0 = np.moveaxis(self.tables, 2, 0)
        faces_no_effect = z * (events1 * n0 - events0 * n1) > 0
        return np.where(np.isnan(nulls), np.nan, z + self.two_sided_shift * faces_no_effect)


def _for_each(function: Callable[..., float], tables: Floats, *others: object) -> Floats:
    """Applies a function of one table's numbers to each of the `tables` (R, K, ...), and gives (R, K)."""
    values = [function(*table, *others) for table in tables.reshape(-1, tables.shape[2]).tolist()]
    return np.reshape(values, tables.shape[:2])


class _Tails(NamedTuple):
    more: float  # the probability of as many events in the arm as were observed, or more
    fewer: float  # of as few, or fewer
    two_sided: float  # of a table that is no more likely than the one observed


@lru_cache(10_000)
def _tails(events1: float, n1: float, events0: float, n0: float) -> _Tails:
    """The hypergeometric tail probabilities of one table, given its margins."""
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
    return _Tails(chance[possible >= events1].sum(), chance[possible <= events1].sum(), chance[is_as_unlikely].sum())


def _z_of(tail: float) -> float:
    return float(np.clip(-ndtri(min(tail, 1)), -8, _LARGEST_Z))


def _fishers_z(events1: float, n1: float, events0: float, n0: float, direction: int) -> float:
    """The normal score of Fisher's p-value, with the sign of the effect. `direction` is 0 for a two-sided test."""
    more, fewer, two_sided = _tails(events1, n1, events0, n0)
    if direction:
        return direction * _z_of(more if direction > 0 else fewer)
    return float(np.sign(events1 * n0 - events0 * n1)) * _z_of(two_sided / 2)


def _central_z(events1: float, n1: float, events0: float, n0: float) -> float:
    """The signed normal score of the smaller tail, which is 0 if both tails are over a half."""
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
    if events1 > 0 and (events0 == n0 or _beta_spread(*upper, scale) < _beta_spread(*lower, scale)):
        given = betainc(*lower, moved(_beta_quantiles(*upper), null))
    else:
        reached = moved(_beta_quantiles(*lower), -null)
        given = np.ones(len(reached)) if events0 == n0 else betaincc(*upper, reached)
    return float(given @ weights / weights.sum())


@lru_cache(1000)
def _beta_quantiles(a: float, b: float) -> Floats:
    return betaincinv(a, b, ndtr(_SCORES)) if a and b else np.full(len(_SCORES), float(a > 0))


def _beta_spread(a: float, b: float, scale: str) -> float:
    """The width of the central 68% of a beta distribution, on the effect's scale."""
    middle = len(_SCORES) // 2
    return float(np.ptp(LINK[scale](_beta_quantiles(a, b)[[middle - 40, middle + 40]])))
