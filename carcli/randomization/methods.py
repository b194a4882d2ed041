"""The compiled allocation loops.

Each takes the patients' strata and one uniform number each, (R, n), and writes each patient's slot: the arm together
with whatever else was drawn (a virtual arm, a block size, a sub-study). The first patients take their slots from
`given`. `state` carries counts in and out; replicates after the first start from zero. If `probabilities` (R, n, arms)
is not empty it receives those used. Choices use integers or single roundings only, so that a ledger replays
on any processor.
"""

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Floats, Ints
from carcli.compiled import compiled

ONE = 2**53  # a uniform number times this is a whole number


@compiled
def independent(strata: Ints, uniforms: Floats, given: Ints, cumulative: Floats, slots: Ints) -> None:
    """`cumulative` (strata, slots) holds running totals of the probabilities."""
    for r in range(strata.shape[0]):
        for i in range(strata.shape[1]):
            slot = 0
            for option in range(cumulative.shape[1] - 1):
                slot += uniforms[r, i] >= cumulative[strata[r, i], option]
            slots[r, i] = given[i] if i < len(given) else slot


@compiled
def permuted_blocks(
    strata: Ints, uniforms: Floats, given: Ints, blocks: Ints, state: Ints, slots: Ints, probabilities: Floats
) -> None:
    """`blocks` (sizes, arms) holds each size's places. A state row is the places left, their total and the size."""
    sizes, arms = blocks.shape
    for r in range(strata.shape[0]):
        if r:
            state[:] = 0
        for i in range(strata.shape[1]):
            s, u = np.uint64(strata[r, i]), uniforms[r, i]
            if state[s, arms] <= 0:
                size = given[i] // arms if i < len(given) else int(u * sizes)
                u = float((int(u * ONE) * sizes) % ONE) / ONE  # what choosing the size leaves of the number
                total = 0
                for k in range(arms):
                    state[s, k] = blocks[size, k]
                    total += blocks[size, k]
                state[s, arms], state[s, arms + 1] = total, size
            place, arm = int(u * state[s, arms]), 0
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


@compiled
def urn(
    strata: Ints,
    uniforms: Floats,
    given: Ints,
    arm_of: Ints,
    initial: int,
    added: int,
    state: Ints,
    slots: Ints,
    probabilities: Floats,
) -> None:
    """Wei's urn. A state row holds the stratum's count in each virtual arm."""
    options = len(arm_of)
    for r in range(strata.shape[0]):
        if r:
            state[:] = 0
        for i in range(strata.shape[1]):
            s, drawn = strata[r, i], 0
            for v in range(options):
                drawn += state[s, v]
            base = initial + added * drawn if drawn else 1
            total = options * base - added * drawn
            ball, slot = int(uniforms[r, i] * total), 0
            for v in range(options):
                balls = base - added * state[s, v]
                ball -= balls
                slot += 1 + (ball >> 63)
                if probabilities.size:
                    probabilities[r, i, arm_of[v]] += balls / total
            slots[r, i] = given[i] if i < len(given) else slot
            state[s, slots[r, i]] += 1


@compiled
def minimization(
    strata: Ints,
    uniforms: Floats,
    given: Ints,
    arm_of: tuple[int, ...],
    weights: tuple[int, ...],
    rows: NDArray[np.uint64],
    p: float,
    state: Ints,
    slots: Ints,
    probabilities: Floats,
) -> None:
    """Pocock-Simon, Hu-Hu and the biased coin. `rows` (strata, weights) names the weighted counts to sum.

    Taking tuples makes numba unroll the inner loops, which halves the time. Comparisons are written as shifts because
    a branch on a random outcome is mispredicted.
    """
    options = len(arm_of)
    other = (1 - p) / (options - 1)
    floor = int(other * ONE)
    bonus = (ONE - options * floor) // np.maximum(np.arange(options + 1), 1)  # by the number of arms tied for best
    score = np.empty(options, np.int64)
    for r in range(strata.shape[0]):
        if r:
            state[:] = 0
        for i in range(strata.shape[1]):
            s, best, ties = np.uint64(strata[r, i]), 2**62, 0
            for v in range(options):
                total = 0
                for j in range(len(weights)):
                    total += state[rows[s, j], v]
                score[v] = total
                best = min(best, total)
            for v in range(options):
                ties += score[v] == best
            point, slot, extra = int(uniforms[r, i] * ONE), 0, bonus[np.uint64(ties)]
            for v in range(options - 1):
                point -= floor + (extra & ((score[v] - best - 1) >> 63))
                slot += 1 + (point >> 63)
            if i < len(given):
                slot = given[i]
            if probabilities.size:
                for v in range(options):
                    probabilities[r, i, arm_of[v]] += other + (p - other) / ties if score[v] == best else other
            for j in range(len(weights)):
                state[rows[s, j], np.uint64(slot)] += weights[j]
            slots[r, i] = slot
