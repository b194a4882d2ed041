"""The stand-in for the pseudo-outcomes of `estimation/survival/aipcw.py`."""

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.kernels.compiling import helper, kernel
from carcli.kernels.vectors import fast_exp


@kernel
def pseudo_outcomes(
    time: Floats,
    new_time: Bools,
    member: Bools,
    event: Bools,
    risk: Floats,
    hazard: Floats,
    censoring_risk: Floats,
    censored: Floats,
    horizon: float,
    is_survival: bool,
    most_blocks: int,
) -> tuple[Floats, Floats]:
    """Stands in for `aipcw._pseudo_outcomes`: Q(0) and the sum over event times, both (R, n)."""
    replicates, n = time.shape
    at_start = np.empty((replicates, n))
    correction = np.zeros((replicates, n))
    for r in range(replicates):
        starts, middles = _blocks(new_time[r], event[r], most_blocks)
        cumulative, chances = _running_totals(new_time[r], hazard[r])
        # Q(t) less F at an event at t, which is the restricted time left, or the chance of surviving.
        ahead = at_start[r]
        ahead[:] = 1.0 * is_survival
        later = n
        for b in range(len(middles) - 1, -2, -1):
            here = middles[b] if b >= 0 else -1
            span, mean_hazard, step = _stretch(time[r], cumulative, here, later, horizon)
            for i in range(n):
                stays = 0.0 if is_survival else span * fast_exp(-risk[r, i] * mean_hazard)
                ahead[i] = stays + fast_exp(-risk[r, i] * step) * ahead[i]
            if b < 0:
                break
            first = starts[b]
            end = starts[b + 1]
            later = here
            before = chances[first - 1] if first else 0.0
            step_hazard = cumulative[here] - (cumulative[here - 1] if here else 0.0)
            for i in range(first, n):
                expected = (
                    (min(chances[i], chances[end - 1]) - before)
                    * (1 - fast_exp(-risk[r, i] * step_hazard))
                    / (1 - fast_exp(-step_hazard))
                )
                weight = ahead[i] * fast_exp(censoring_risk[r, i] * censored[r, here])
                correction[r, i] -= member[r, i] * weight * ((event[r, i] and i < end) - expected)
    return at_start, correction


@helper
def _blocks(new_time: Bools, event: Bools, most: int) -> tuple[Ints, Ints]:
    """Runs of event times, as the positions (blocks + 1,) at which they start and (blocks,) of their middle times."""
    times = np.empty(len(event), np.intp)
    count = 0
    start = 0
    for i in range(len(event)):
        start = i if new_time[i] else start
        if event[i] and (count == 0 or times[count - 1] != start):
            times[count] = start
            count = count + 1
    edges = np.arange(min(count, most) + 1) * count // max(min(count, most), 1)
    return np.append(times[edges[:-1]], len(event)), times[(edges[:-1] + edges[1:] - 1) // 2]


@helper
def _running_totals(new_time: Bools, hazard: Floats) -> tuple[Floats, Floats]:
    """Up to each patient's time: the sum of the baseline hazards, and of the chances of an event that they give."""
    cumulative = np.empty(len(hazard))
    chances = np.empty(len(hazard))
    start = 0
    total = 0.0
    chance = 0.0
    for end in range(1, len(hazard) + 1):
        if new_time[end]:
            step = hazard[start:end].sum()
            total = total + step
            chance = chance - np.expm1(-step)
            cumulative[start:end] = total
            chances[start:end] = chance
            start = end
    return cumulative, chances


@helper
def _stretch(time: Floats, cumulative: Floats, here: int, later: int, horizon: float) -> tuple[float, float, float]:
    """From one position's time to a later one's: its length, the hazard that gives its mean survival, and its hazard.

    Position -1 is time 0, and the one past the end is the horizon.
    """
    start, so_far = (min(time[here], horizon), cumulative[here]) if here >= 0 else (0.0, 0.0)
    area = 0.0
    previous = start
    survival = 1.0
    for i in range(here + 1, later + 1):
        now = min(time[i], horizon) if i < len(time) else horizon
        area += (now - previous) * survival
        previous = now
        survival = np.exp(so_far - cumulative[min(i, len(time) - 1)])
    span = previous - start
    return span, -np.log(max(area / span, 1e-300)) if span > 0 else 0.0, cumulative[min(later, len(time) - 1)] - so_far
