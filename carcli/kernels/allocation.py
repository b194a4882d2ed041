"""Stand-ins for `randomization/methods.py`, equal bit for bit.

Comparisons are written as shifts, because a branch on a random outcome is mispredicted.
"""

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.kernels.compiling import exact_kernel, helper

ONE = 2**53


@exact_kernel
def permuted_blocks(
    strata: Ints, uniforms: Floats, given: Ints, blocks: Ints, state: Ints, probabilities: Floats
) -> Ints:
    """Stands in for `methods.permuted_blocks`: the slots (R, n) from permuted blocks within each stratum."""
    slots = np.empty(strata.shape, np.intp)
    start = state.copy()
    sizes, arms = blocks.shape
    for r in range(strata.shape[0]):
        _restart(state, start)
        for i in range(strata.shape[1]):
            s = np.uint64(strata[r, i])
            u = uniforms[r, i]
            if state[s, arms] <= 0:
                size = given[i] // arms if i < len(given) else int(u * sizes)
                u = float((int(u * ONE) * sizes) % ONE) / ONE  # what choosing the size leaves of the number
                total = 0
                for k in range(arms):
                    state[s, k] = blocks[size, k]
                    total += blocks[size, k]
                state[s, arms] = total
                state[s, arms + 1] = size
            place = int(u * state[s, arms])
            arm = 0
            for k in range(arms - 1):
                place -= state[s, k]
                arm += 1 + (place >> 63)
            if i < len(given):
                arm = given[i] % arms
            if probabilities.size:
                for k in range(arms):
                    probabilities[r, i, k] = state[s, k] / state[s, arms]
            state[s, np.uint64(arm)] -= 1
            state[s, arms] -= 1
            slots[r, i] = arm + arms * state[s, arms + 1]
    return slots


@exact_kernel
def urn(
    strata: Ints,
    uniforms: Floats,
    given: Ints,
    arm_of: Ints,
    initial: int,
    added: int,
    state: Ints,
    probabilities: Floats,
) -> Ints:
    """Stands in for `methods.urn`: the slots (R, n) from Wei's urn within each stratum."""
    slots = np.empty(strata.shape, np.intp)
    start = state.copy()
    options = len(arm_of)
    for r in range(strata.shape[0]):
        _restart(state, start)
        for i in range(strata.shape[1]):
            s = strata[r, i]
            drawn = 0
            for v in range(options):
                drawn += state[s, v]
            base = initial + added * drawn if drawn else 1
            total = options * base - added * drawn
            ball = int(uniforms[r, i] * total)
            slot = 0
            for v in range(options):
                balls = base - added * state[s, v]
                ball -= balls
                slot += 1 + (ball >> 63)
                if probabilities.size:
                    probabilities[r, i, arm_of[v]] += balls / total
            slots[r, i] = given[i] if i < len(given) else slot
            state[s, slots[r, i]] += 1
    return slots


@exact_kernel
def minimization(
    strata: Ints,
    uniforms: Floats,
    given: Ints,
    arm_of: tuple[int, ...],
    weights: tuple[int, ...],
    rows: Ints,
    features: Ints,
    feature_weights: Ints,
    p: float,
    state: Ints,
    probabilities: Floats,
) -> Ints:
    """Stands in for `methods.minimization`: the slots (R, n) from a coin that favours the least imbalance.

    `arm_of` and `weights` are tuples so that numba unrolls the inner loops, which halves the time.
    """
    slots = np.empty(strata.shape, np.intp)
    start = state.copy()
    options = len(arm_of)
    other = (1 - p) / (options - 1)
    floor = int(other * ONE)
    bonus = np.empty(options + 1, np.int64)  # by the number of arms tied for best
    for ties in range(1, options + 1):
        bonus[ties] = (ONE - options * floor) // ties
    score = np.empty(options, np.int64)
    measured = np.uint64(len(feature_weights))
    first = np.uint64(len(state)) - measured
    for r in range(strata.shape[0]):
        _restart(state, start)
        for i in range(strata.shape[1]):
            s = np.uint64(strata[r, i])
            best = 2**62
            ties = 0
            for v in range(options):
                total = 0
                for j in range(len(weights)):
                    total += state[np.uint64(rows[s, j]), v]
                for f in range(measured):
                    total += features[r, f, i] * state[first + f, v]
                score[v] = total
                best = min(best, total)
            for v in range(options):
                ties += score[v] == best
            point = int(uniforms[r, i] * ONE)
            slot = 0
            extra = bonus[np.uint64(ties)]
            for v in range(options - 1):
                point -= floor + (extra & ((score[v] - best - 1) >> 63))
                slot += 1 + (point >> 63)
            if i < len(given):
                slot = given[i]
            if probabilities.size:
                for v in range(options):
                    probabilities[r, i, arm_of[v]] += other + (p - other) / ties if score[v] == best else other
            for j in range(len(weights)):
                state[np.uint64(rows[s, j]), np.uint64(slot)] += weights[j]
            for f in range(measured):
                state[first + f, np.uint64(slot)] += feature_weights[f] * features[r, f, i]
            slots[r, i] = slot
    return slots


@helper
def _restart(state: Ints, start: Ints) -> None:
    """Copies `start` into `state`. A slice assignment would take far longer to compile."""
    for row in range(state.shape[0]):
        for column in range(state.shape[1]):
            state[row, column] = start[row, column]
