"""Efficacy boundaries from Lan and DeMets's spending functions, one-sided."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.arrays import Floats
from carcli.inference.sequential.crossing import Running
from carcli.spec.sections.stages import Efficacy, Spent


@dataclass(frozen=True)
class Boundaries:
    """One value for each stage or look."""

    information: Floats  # as a share of the planned total
    alpha_spent: Floats  # so far
    z: Floats  # infinite where nothing is spent


@lru_cache(4096)
def boundaries(efficacy: Efficacy, alpha: float, information: tuple[float, ...], ends: bool = True) -> Boundaries:
    """If the trial `ends` at the last of these looks, that one spends what is left."""
    spent = _spent(efficacy, alpha, np.array(information))
    if ends:
        spent[-1] = alpha
    running = Running.at_start()
    z = np.empty(len(information))
    for look, now in enumerate(information):
        z[look] = _boundary(running, now, spent[look] - (spent[look - 1] if look else 0), spent[look])
        if look + 1 < len(information):
            running = running.after(now, z[look], information[look + 1])
    return Boundaries(np.array(information), spent, z)


def _spent(efficacy: Efficacy, alpha: float, information: Floats) -> Floats:
    t = np.minimum(information, 1)
    if efficacy == "obrien_fleming":
        return 2 * ndtr(ndtri(alpha / 2) / np.sqrt(t))
    if efficacy == "pocock":
        return alpha * np.log1p((np.e - 1) * t)
    if isinstance(efficacy, Spent):  # at another alpha, as for a repeated p-value, in the same proportions
        return np.array(efficacy.spent[: len(t)]) * alpha / efficacy.spent[-1]
    return np.zeros(len(t))


def _boundary(running: Running, information: float, to_spend: float, in_all: float) -> float:
    """It lies between the normal quantiles of all that is spent and of what this look spends."""
    from scipy.optimize import brentq

    if to_spend <= 1e-300:
        return np.inf
    low = -float(ndtri(in_all))
    high = -float(ndtri(to_spend))

    def excess(z: float) -> float:
        return running.chance_of_crossing(information, z) / to_spend - 1

    if high - low < 1e-9 or excess(high) >= 0:
        return high
    return low if excess(low) <= 0 else float(brentq(excess, low, high, xtol=1e-10))
