"""The search for the sample size that gives a target power."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from carcli import limits

PILOT_REPLICATES = 2000
_FARTHEST = 20  # times the size by formula. Beyond it something other than the size limits the power


@dataclass(frozen=True)
class Power:
    n: int
    value: float
    mc_se: float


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

    The probit of power is nearly linear in the root of n, so a few short runs get close and a few full ones settle it.
    """

    largest = min(max(_FARTHEST * start, smallest + step), limits.SIMULATED_PATIENTS)

    def rounded(n: float) -> int:
        return step * int(np.clip(np.ceil(n / step), np.ceil(smallest / step), largest // step))

    def towards(goal: float, power: Power) -> int:
        have, want = ndtri(np.clip([power.value, goal], 1.05 * tail, 1 - 1e-4)) - ndtri(tail)
        return rounded(power.n * np.clip((want / have) ** 2, 0.25, 4))

    n = rounded(start)
    for _ in range(12):
        pilot = power_at(n, min(PILOT_REPLICATES, replicates))
        n = towards(target, pilot)
        if n == pilot.n or abs(pilot.value - target) < 2 * pilot.mc_se:
            break
    tried: dict[int, Power] = {}
    error = np.sqrt(target * (1 - target) / replicates)
    while n not in tried:
        power = tried[n] = power_at(n, replicates)
        enough = [size for size, at_size in tried.items() if at_size.value >= target]
        if 0 <= power.value - target <= 2 * error or len(tried) >= (6 if enough else 20):
            break
        n = towards(target + error, power)
        n = rounded(max(n, power.n + step) if power.value < target else min(n, power.n - step))
    return tried[min(enough, default=max(tried))]
