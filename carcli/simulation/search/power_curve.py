"""The search for the sample size that gives a target power."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from carcli import limits

PILOT_REPLICATES = 2000
_MOST_RUNS = 15  # of the short ones, and of the full ones
_FARTHEST = 20  # times the size by formula. Beyond it something other than the size limits the power


@dataclass(frozen=True)
class Power:
    n: int
    value: float
    mc_se: float


@dataclass(frozen=True)
class _Curve:
    """The probit of power is nearly linear in the root of n, and is that of `tail` with no patients."""

    sizes: range
    tail: float

    def rounded(self, n: float) -> int:
        return int(np.clip(self.sizes.step * np.ceil(n / self.sizes.step), self.sizes[0], self.sizes[-1]))

    def height(self, power: float) -> float:
        return ndtri(np.clip(power, 1.05 * self.tail, 1 - 1e-4)) - ndtri(self.tail)

    def beyond(self, power: Power, goal: float) -> int:
        return self.rounded(power.n * np.clip((self.height(goal) / self.height(power.value)) ** 2, 0.25, 4))

    def between(self, short: Power, enough: Power, goal: float) -> int:
        """Kept off the ends, so that the gap shrinks even where the curve is steeper than the model."""
        low, high = self.height(short.value), self.height(enough.value)
        share = np.clip((self.height(goal) - low) / max(high - low, 1e-9), 0.2, 0.8)
        return self.rounded(((1 - share) * np.sqrt(short.n) + share * np.sqrt(enough.n)) ** 2)

    def next_size(self, tried: dict[int, Power], target: float, goal: float) -> int:
        """Aimed at `goal`. It is one of those tried only when no size is left to try."""
        enough = min((n for n in tried if tried[n].value >= target), default=None)
        short = max((n for n in tried if enough is None or n < enough), default=None)
        step = self.sizes.step
        if enough is None:
            return self.rounded(max(self.beyond(tried[max(tried)], goal), max(tried) + step))
        if short is None:
            return self.rounded(min(self.beyond(tried[enough], goal), enough - step))
        return min(self.between(tried[short], tried[enough], goal), enough - step)


def find_size(
    power_at: Callable[[int, int], Power],
    start: int,
    smallest: int,
    step: int,
    target: float,
    tail: float,
    replicates: int,
) -> Power:
    """The smallest size tried, a multiple of `step`, whose power reaches the target; failing that, the largest tried.

    A few short runs get close, and a few full ones settle it.
    """
    largest = min(max(_FARTHEST * start, smallest + step), limits.SIMULATED_PATIENTS)
    first = step * min(math.ceil(smallest / step), largest // step)
    curve = _Curve(range(first, largest + 1, step), tail)
    n = curve.rounded(start)

    pilots: dict[int, Power] = {}
    while n not in pilots and len(pilots) < _MOST_RUNS:
        pilot = pilots[n] = power_at(n, min(PILOT_REPLICATES, replicates))
        if abs(pilot.value - target) < 2 * pilot.mc_se:
            n = curve.beyond(pilot, target)
            break
        n = curve.next_size(pilots, target, target)

    tried: dict[int, Power] = {}
    error = np.sqrt(target * (1 - target) / replicates)
    while n not in tried and len(tried) < _MOST_RUNS:
        is_known = n in pilots and replicates <= PILOT_REPLICATES  # the short run was a full one
        power = tried[n] = pilots[n] if is_known else power_at(n, replicates)
        if 0 <= power.value - target <= 2 * error:
            break
        n = curve.next_size(tried, target, target + error)
    return tried[min((n for n in tried if tried[n].value >= target), default=max(tried))]
