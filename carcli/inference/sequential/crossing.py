"""The chance that a statistic first crosses a boundary at each look, by recursive integration (Armitage et al.).

Under the null, Z times the root of its information is Brownian motion. A drift is taken off the boundaries instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats

# No trial is worth following beyond these values of Z.
_LOWEST = -8.5
_HIGHEST = 12.0
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_MOST_PANELS = 500
_LEAST_RISE = 1e-4  # as a fraction of the information. The finest grid cannot resolve a shorter step
_REACH = 39  # steps, beyond which the normal density underflows
_BLOCK = 256  # points of a grid that are worked out together


@dataclass(frozen=True)
class ContinuationDensity:
    """The sub-density of the score among the trials that have crossed no boundary, as probabilities on a grid."""

    information: float
    score: Floats
    probability: Floats

    @classmethod
    def at_start(cls) -> "ContinuationDensity":
        """The density before any look, when every score is 0."""
        return cls(0.0, np.zeros(1), np.ones(1))

    def chance_of_crossing(self, information: float, boundary: float) -> float:
        """The chance of going on to the next look, which has this information, and reaching this z there."""
        step = np.sqrt(information - self.information)
        return float(self.probability @ ndtr((self.score - boundary * np.sqrt(information)) / step))

    def after(
        self, information: float, boundary: float, next_information: float, lower: float = _LOWEST
    ) -> "ContinuationDensity":
        """The density at the next look, of the trials whose z stays between `lower` and `boundary`.

        The grid is as fine as the shorter of the steps before and after that look needs.
        """
        root = np.sqrt(information)
        step = np.sqrt(information - self.information)
        high = np.clip(boundary, _LOWEST, _HIGHEST) * root
        low = min(max(lower, _LOWEST) * root, high)
        width = 2.5 * min(step, np.sqrt(next_information - information))
        panels = int(np.clip(np.ceil((high - low) / width), 1, _MOST_PANELS))
        half = (high - low) / panels / 2
        score = (low + half * (2 * np.arange(panels)[:, None] + 1 + _POINTS)).ravel()
        blocks = [self._density(score[start : start + _BLOCK], step) for start in range(0, len(score), _BLOCK)]
        return ContinuationDensity(information, score, np.concatenate(blocks) * np.tile(half * _WEIGHTS, panels))

    def _density(self, score: Floats, step: float) -> Floats:
        """The density at these rising scores after a normal step. Only the nearby part of the grid can reach them."""
        near = slice(*self.score.searchsorted([score[0] - _REACH * step, score[-1] + _REACH * step]))
        kernel = np.exp(-(((score[:, None] - self.score[near]) / step) ** 2) / 2)
        return kernel @ self.probability[near] / np.sqrt(2 * np.pi) / step


def chance_of_crossing(information: Sequence[float] | Floats, boundaries: Sequence[float] | Floats) -> float:
    """The chance under the null that z reaches its boundary at any of the looks."""
    return min(float(crossings(information, boundaries)[0].sum()), 1.0)


def crossings(
    information: Sequence[float] | Floats, upper: Sequence[float] | Floats, lower: Floats | None = None
) -> tuple[Floats, Floats]:
    """The chances under the null of first crossing the upper boundary at each look, and of reaching each look."""
    density = ContinuationDensity.at_start()
    crosses = np.empty(len(upper))
    reaches = np.empty(len(upper))
    for look, boundary in enumerate(upper):
        crosses[look] = density.chance_of_crossing(information[look], boundary)
        reaches[look] = density.probability.sum()
        if look + 1 < len(upper):
            density = density.after(
                information[look], boundary, information[look + 1], _LOWEST if lower is None else lower[look]
            )
    return crosses, reaches


def has_risen(information: Sequence[float] | Floats) -> Bools:
    """Whether each look has more information than any before it, by a step that the integration can resolve."""
    return np.asarray(information) > np.maximum.accumulate([0, *information[:-1]]) * (1 + _LEAST_RISE)


def conditional_power(z: float, now: float, means: Floats, later: Floats, boundaries: Floats) -> float:
    """The chance of crossing one of the `boundaries` at the `later` information, from `z` at the information `now`.

    `means` has, for each later look, the mean of the z of the data that are new in it.
    """
    gained = later - now
    expected_score = z * np.sqrt(now) + np.cumsum(np.sqrt(np.diff(later, prepend=now)) * means)
    return chance_of_crossing(gained, (boundaries * np.sqrt(later) - expected_score) / np.sqrt(gained))
