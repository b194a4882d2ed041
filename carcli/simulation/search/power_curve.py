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
    """The simulated power at one size, and its Monte Carlo standard error."""

    n: int
    value: float
    mc_se: float

    def is_far_below(self, smaller: "Power") -> bool:
        """Whether this trial, at least twice the size of that one, has clearly less power."""
        return self.n >= 2 * smaller.n and smaller.value - self.value > 0.1 + 3 * math.hypot(self.mc_se, smaller.mc_se)


@dataclass(frozen=True)
class _Curve:
    """A model of the power curve: the probit of the power is linear in the root of n, and is that of `tail` at 0."""

    sizes: range
    tail: float

    def rounded(self, n: float) -> int:
        """The next size up among those that may be tried."""
        return int(np.clip(self.sizes.step * np.ceil(n / self.sizes.step), self.sizes[0], self.sizes[-1]))

    def height(self, power: float) -> float:
        """The probit of this power, measured from that of a trial with no patients."""
        return ndtri(np.clip(power, 1.05 * self.tail, 1 - 1e-4)) - ndtri(self.tail)

    def beyond(self, power: Power, goal: float) -> int:
        """Extrapolates from one run to the size with the power `goal`, by at most a factor of four."""
        return self.rounded(power.n * np.clip((self.height(goal) / self.height(power.value)) ** 2, 0.25, 4))

    def between(self, short: Power, enough: Power, goal: float) -> int:
        """Interpolates between two runs. It keeps off the ends, so the gap shrinks even where the model is poor."""
        low, high = self.height(short.value), self.height(enough.value)
        weight = np.clip((self.height(goal) - low) / max(high - low, 1e-9), 0.2, 0.8)
        return self.rounded(((1 - weight) * np.sqrt(short.n) + weight * np.sqrt(enough.n)) ** 2)

    def next_size(self, tried: dict[int, Power], target: float, goal: float) -> int:
        """The next size to try, aimed at the power `goal`. It repeats a size only when none is left to try."""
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
    """Finds the smallest size tried, a multiple of `step`, whose power reaches the target.

    A few short runs get close, and a few full ones settle it. If no size reaches the target, the result is the largest
    tried. But power can fall as a trial grows, if it then stops before a hypothesis is due. Then it is the peak.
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
        peak = max(pilots.values(), key=lambda power: power.value)
        if peak.value < target and pilot.is_far_below(peak):
            return power_at(peak.n, replicates)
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
