"""Boundaries from spending functions, one-sided: alpha for efficacy, and beta for futility."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.arrays import Floats
from carcli.inference.sequential.crossing import ContinuationDensity, crossings, has_risen
from carcli.spec.sections.stopping import BetaSpending, Efficacy, HwangShihDeCani, Spent

# The normal quantiles between which a repeated p-value is sought.
_LOWEST = -30.0
_HIGHEST = 4.0


@dataclass(frozen=True)
class Boundaries:
    """The efficacy boundaries of a sequence of analyses. Arrays have one value for each."""

    alpha_spent: Floats  # so far
    z: Floats  # infinite where nothing is spent


@lru_cache(50_000)
def boundaries(
    efficacy: Efficacy,
    alpha: float,
    information: tuple[float, ...],
    ends: bool = True,
    spending_time: tuple[float, ...] | None = None,
) -> Boundaries:
    """Lan and DeMets's boundaries. If the trial `ends` at the last of these looks, that one spends what is left.

    The information sets the looks' correlations. The spending time, by default the same, sets the alpha spent by each.
    A look whose information has not risen gets no new alpha. At the end it gets what is left, by Bonferroni's
    inequality.
    """
    if not information:
        return Boundaries(np.empty(0), np.empty(0))
    times = spending_time or information
    earlier = boundaries(efficacy, alpha, information[:-1], False, times[:-1])
    before = earlier.alpha_spent.max(initial=0)
    risen = has_risen(information)
    so_far = alpha if ends else max(spent_by(efficacy, alpha, np.array(times))[-1], before) if risen[-1] else before
    if risen[-1] and 0 < before < so_far:
        density = ContinuationDensity.at_start()
        for look, following in pairwise(np.flatnonzero(risen)):
            density = density.after(information[look], earlier.z[look], information[following])
        z = _boundary(density, information[-1], so_far - before, so_far)
    else:
        z = -float(ndtri(so_far - before))
    return Boundaries(np.append(earlier.alpha_spent, so_far), np.append(earlier.z, z))


def spent_by(efficacy: Efficacy, alpha: float, spending_time: Floats) -> Floats:
    """The spending function: the part of `alpha` that has been spent by each of these times, from 0 to 1."""
    t = np.clip(spending_time, 1e-12, 1)
    if efficacy == "obrien_fleming":
        return 2 * ndtr(ndtri(alpha / 2) / np.sqrt(t))
    if efficacy == "pocock":
        return alpha * np.log1p((np.e - 1) * t)
    if isinstance(efficacy, HwangShihDeCani):
        gamma = efficacy.hwang_shih_decani
        return alpha * (np.expm1(-gamma * t) / np.expm1(-gamma) if gamma else t)
    if isinstance(efficacy, Spent):  # at another alpha, as for a repeated p-value, in the same proportions
        return np.array(efficacy.spent[: len(t)]) * alpha / efficacy.spent[-1]
    return np.zeros(len(t))


def _boundary(density: ContinuationDensity, information: float, to_spend: float, in_all: float) -> float:
    """The z that spends `to_spend`. It lies between the normal quantiles of that and of all that is spent."""
    from scipy.optimize import brentq

    if to_spend <= 1e-300:
        return np.inf
    low = -float(ndtri(in_all))
    high = -float(ndtri(to_spend))

    def excess(z: float) -> float:
        return density.chance_of_crossing(information, z) / to_spend - 1

    if high - low < 1e-9 or excess(high) >= 0:
        return high
    return low if excess(low) <= 0 else float(brentq(excess, low, high, xtol=1e-10))


def repeated_p(z: Floats, boundaries_at: Callable[[float], Boundaries]) -> tuple[float, int]:
    """The smallest alpha at which every column of `z` (looks, hypotheses) has crossed, and the last to do so."""
    from scipy.optimize import brentq

    def clearances(quantile: float) -> Floats:
        with np.errstate(invalid="ignore"):
            above = z - boundaries_at(float(ndtr(quantile))).z[:, None]
        return np.clip(np.nan_to_num(above, nan=-100), -100, 100).max(axis=0, initial=-100)

    if clearances(_LOWEST).min() >= 0 or clearances(_HIGHEST).min() < 0:
        at_all = clearances(_HIGHEST)
        return (float(ndtr(_LOWEST)) if at_all.min() >= 0 else 1.0), int(at_all.argmin())
    quantile = brentq(lambda tried: clearances(tried).min(), _LOWEST, _HIGHEST, xtol=1e-9)
    return float(ndtr(quantile)), int(clearances(quantile).argmin())


@lru_cache(256)
def design_drift(futility: BetaSpending, efficacy: Efficacy, alpha: float, planned: tuple[float, ...]) -> float:
    """The mean of the last z at which the planned design, with its futility bounds, has a power of 1 - beta."""
    from scipy.optimize import brentq

    t = np.array(planned)
    upper = boundaries(efficacy, alpha, planned).z

    def power(drift: float) -> float:
        lower = futility_bounds(futility, drift, planned, tuple(upper), planned)
        return float(crossings(t, upper - drift * np.sqrt(t), lower - drift * np.sqrt(t))[0].sum())

    return float(brentq(lambda drift: power(drift) - (1 - futility.beta), 0, 20 - ndtri(alpha), xtol=1e-9))


@lru_cache(50_000)
def futility_bounds(
    futility: BetaSpending,
    drift: float,
    information: tuple[float, ...],
    upper: tuple[float, ...],
    spending_time: tuple[float, ...],
) -> Floats:
    """The z below which each look spends its beta, under that drift. Efficacy takes no credit for them."""
    from scipy.optimize import brentq

    t = np.array(information)
    looks = np.flatnonzero(has_risen(t))
    to_spend = np.diff(spent_by(futility.spending, futility.beta, np.array(spending_time)[looks]), prepend=0)
    lower = np.full(len(t), -np.inf)
    density = ContinuationDensity.at_start()
    for position, look in enumerate(looks):
        mean = drift * np.sqrt(t[look])
        highest = min(upper[look] - mean, 12)

        def excess(
            z: float, density: ContinuationDensity = density, now: float = t[look], wanted: float = to_spend[position]
        ) -> float:
            return density.probability.sum() - density.chance_of_crossing(now, z) - wanted

        if to_spend[position] > 1e-12:
            lower[look] = mean + (
                highest if excess(highest) <= 0 else brentq(excess, min(-12, highest - 1), highest, xtol=1e-10)
            )
        if position + 1 < len(looks):
            density = density.after(t[look], highest, t[looks[position + 1]], lower[look] - mean)
    return lower
