"""P-values known only to within bounds, and made sharper where a verdict hangs on them.

Dunnett's integral is slow for many arms, but a simulation needs only each verdict, and bounds settle nearly all.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats, Ints, all_along, outer
from carcli.inference.multiplicity.dunnett import max_tail, rough_tail

_WORTH_BOUNDING = 4  # arms; with fewer, the integral itself is quick
_SLACK = 2e-3  # relative: more than the error of the bounds' quadrature, or of the integral's


class PValues:
    """(R, M) p-values, each between `low` and `high`."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.low = low
        self.high = high

    def sharpen(self, wanted: Bools) -> None:
        """Narrows the `wanted` bounds. After three calls they are equal."""

    def exact(self, wanted: Bools | bool = True) -> Floats:
        """The p-values themselves. Those that are not `wanted` may be too small."""
        return self.low


class DunnettPValues(PValues):
    """For each of M sets of arms, the chance that its largest statistic reaches `z`. A set is the bits of a number."""

    def __init__(self, z: Floats, unadjusted: Floats, sets: Ints, correlation: Floats, sides: int) -> None:
        self.z = z
        self.sets = np.broadcast_to(sets, z.shape)
        self.correlation = correlation
        self.sides = sides
        self.sizes = np.broadcast_to(set_sizes(sets, correlation.shape[1]), z.shape)
        super().__init__(unadjusted.copy(), np.minimum(unadjusted * np.maximum(self.sizes, 1), 1))  # Bonferroni
        self._attempts = np.where(self.sizes < _WORTH_BOUNDING, len(_BOUNDS), 0)

    def sharpen(self, wanted: Bools) -> None:
        """Tries the next of Slepian's bounds, a rough integral and the full one."""
        wanted = wanted & (self.low < self.high)
        self._integrate(wanted & (self._attempts >= len(_BOUNDS)))
        for attempt, bounds in enumerate(_BOUNDS):
            for where, correlation in self._by_size(wanted & (self._attempts == attempt)):
                low, high = np.clip(bounds(self.z[where], correlation, self.sides), self.low[where], self.high[where])
                self.low[where] = low
                self.high[where] = high
        self._attempts += wanted

    def exact(self, wanted: Bools | bool = True) -> Floats:
        """Integrates those of the `wanted` p-values that are not yet known."""
        self._integrate((self.low < self.high) & wanted)
        return self.low

    def _integrate(self, wanted: Bools) -> None:
        for where, correlation in self._by_size(wanted):
            self.low[where] = self.high[where] = max_tail(self.z[where], correlation, self.sides)

    def _by_size(self, wanted: Bools) -> list[tuple[tuple[Ints, ...], Floats]]:
        """The wanted positions of each size of set, with the correlations among the set's arms."""
        groups = []
        for size in set(self.sizes[wanted].tolist()):
            rows, columns = np.nonzero(wanted & (self.sizes == size))
            members = (self.sets[rows, columns, None] >> np.arange(self.correlation.shape[1])) & 1
            arms = np.nonzero(members)[1].reshape(len(rows), size)
            groups.append(((rows, columns), self.correlation[rows[:, None, None], arms[:, :, None], arms[:, None]]))
        return list(groups)


def set_sizes(sets: Ints, arms: int) -> Ints:
    """The number of arms in each set, which is its number of bits."""
    return sum(((sets >> arm) & 1 for arm in range(arms)), np.zeros_like(sets))


def decided_by_bounds(
    p_values: Sequence[PValues],
    rejects: Callable[[list[Floats]], Bools],
    matters: Callable[[Bools], Bools] | None = None,
) -> Bools:
    """What `rejects` says of the exact p-values, found by sharpening only the bounds that leave it open.

    It must reject no less when they are smaller.
    `matters` says, from what may yet be rejected, where the answer is wanted. Elsewhere it may wrongly be no.
    """
    while True:
        surely = rejects([p.high for p in p_values])
        possibly = rejects([p.low for p in p_values])
        undecided = possibly & ~surely
        if matters and undecided.any():
            undecided &= matters(possibly)
        if not undecided.any():
            return surely
        for p in p_values:
            p.sharpen(undecided)


def _slepian_bounds(z: Floats, correlation: Floats, sides: int) -> tuple[Floats, Floats]:
    """The tail falls as any correlation rises (Slepian). So one-factor matrices on either side of this one bound it."""
    size = correlation.shape[1]
    between = ~np.eye(size, dtype=bool)
    logs = np.log(np.maximum(correlation, 1e-3)).sum(axis=2)
    loadings = np.exp((logs - logs.sum(axis=1, keepdims=True) / (2 * size - 2)) / (size - 2))  # least squares on logs
    ratios = (correlation / outer(loadings))[:, between]
    above, below = (
        loadings * np.sqrt(np.maximum(ratio, 0))[:, None] for ratio in (ratios.max(axis=1), ratios.min(axis=1))
    )
    applies = all_along(correlation > 0, (1, 2)) & all_along(above < 0.9, 1) & (z < 6)
    low, high = (sides * _one_factor_tail(z, np.minimum(factor, 0.9)) for factor in (above, below))
    if sides == 2:  # one statistic may be beyond each end, which positive correlations make less likely than chance
        low -= size * (size - 1) * ndtr(-z) ** 2
    return np.where(applies, low * (1 - _SLACK), 0.0), np.where(applies, high * (1 + _SLACK), 1.0)


def _one_factor_tail(z: Floats, loadings: Floats) -> Floats:
    factor, weights = _hermite()
    standardized = (z[:, None, None] - loadings[..., None] * factor) / np.sqrt(1 - loadings**2)[..., None]
    return (1 - ndtr(standardized).prod(axis=1)) @ weights


@cache
def _hermite() -> tuple[Floats, Floats]:
    points, weights = np.polynomial.hermite_e.hermegauss(64)
    return points, weights / weights.sum()


_BOUNDS = (_slepian_bounds, rough_tail)  # the cheaper first
