"""The allocation methods. Each works through the patients in order, for R trials at once.

A method takes the patients' strata and one uniform number for each, both (R, n), and returns each patient's slot. A
slot is the arm together with whatever else was drawn: a virtual arm, a block size or a sub-study. An arm with k parts
of the allocation ratio is k virtual arms of equal probability.

The first patients take their slots from `given`. Every trial starts from the counts in `state`, which afterwards holds
the last trial's counts. If `probabilities` (R, n, arms) is not empty, the allocation probabilities are added to it.
Choices use only whole numbers or single roundings, so that a ledger replays on any processor.
"""

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Floats, Ints, Item
from carcli.seam import with_kernel

ONE = 2**53  # a uniform number times this is a whole number


def independent(strata: Ints, uniforms: Floats, given: Ints, cumulative: Floats) -> Ints:
    """Allocate each patient independently, from the cumulative probabilities (strata, slots) of their stratum."""
    slots = np.zeros(strata.shape, np.intp)
    for up_to_slot in cumulative.T[:-1]:
        slots += uniforms >= up_to_slot[strata]
    slots[:, : len(given)] = given
    return slots


@with_kernel("allocation")
def permuted_blocks(
    strata: Ints, uniforms: Floats, given: Ints, blocks: Ints, state: Ints, probabilities: Floats
) -> Ints:
    """Allocate by permuted blocks within strata, drawing each block's size at random.

    `blocks` (sizes, arms) holds each arm's places in a block of each size. A stratum's row of `state` holds the places
    that each arm has left, their total, and the index of the current block's size.
    """
    sizes, arms = blocks.shape
    new_blocks = np.column_stack([blocks, blocks.sum(axis=1), np.arange(sizes)]).T
    counts, first_row = _for_each_trial(state, len(strata))
    slots = np.empty(strata.shape[::-1], np.intp)
    for i, (stratum, u) in enumerate(zip(_by_patient(strata), _by_patient(uniforms), strict=True)):
        row = first_row + stratum
        opens = np.flatnonzero(counts[arms].take(row) <= 0)
        size = np.full(len(opens), given[i] // arms) if i < len(given) else _whole(u[opens] * sizes)
        counts[:, row[opens]] = new_blocks[:, size]
        u[opens] = _whole(u[opens] * ONE) * sizes % ONE / ONE  # the remainder is uniform again, and chooses the arm

        *places, total, size = counts.take(row, axis=1)
        arm = given[i] % arms if i < len(given) else _option_at(_whole(u * total), places)
        if probabilities.size:
            probabilities[:, i] = np.transpose(places / total)
        counts.reshape(-1)[arm * counts.shape[1] + row] -= 1
        counts[arms, row] = total - 1
        slots[i] = arm + arms * size
    state[:] = counts[:, -len(state) :].T
    return _by_patient(slots)


@with_kernel("allocation")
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
    """Allocate by Wei's urn within strata. A stratum's row of `state` holds its count in each virtual arm."""
    counts, first_row = _for_each_trial(state, len(strata))
    slots = np.empty(strata.shape[::-1], np.intp)
    for i, (stratum, u) in enumerate(zip(_by_patient(strata), _by_patient(uniforms), strict=True)):
        row = first_row + stratum
        drawn = counts.take(row, axis=1)
        so_far = drawn.sum(axis=0)
        balls = np.where(so_far > 0, initial + added * (so_far - drawn), 1)  # a draw adds balls of every other arm
        total = balls.sum(axis=0)
        slots[i] = given[i] if i < len(given) else _option_at(_whole(u * total), balls)
        if probabilities.size:
            np.add.at(probabilities[:, i].T, arm_of, balls / total)
        counts[slots[i], row] += 1
    state[:] = counts[:, -len(state) :].T
    return _by_patient(slots)


@with_kernel("allocation")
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
    """Allocate by minimization: Pocock and Simon's method, Hu and Hu's, or the biased coin.

    An arm's score is the weighted sum, over the patient's features, of the feature times the arm's sum of it so far.
    For the indicator of a level or a stratum, that sum is a count. The arm with the least score would leave the least
    squared imbalance, and is chosen with probability `p`. `rows` (strata, weights) gives the rows of `state` that hold
    the weighted counts for a patient in each stratum.
    """
    other = (1 - p) / (len(arm_of) - 1)
    least_chance = int(other * ONE)
    extra_chance = ONE - len(arm_of) * least_chance  # divided among the arms that are tied for best
    counts, first_row = _for_each_trial(state, len(strata))
    feature_rows = first_row + np.arange(len(state) - len(feature_weights), len(state))[:, None]
    slots = np.empty(strata.shape[::-1], np.intp)
    for i, (stratum, u, feature) in enumerate(
        zip(_by_patient(strata), _by_patient(uniforms), _by_patient(features), strict=True)
    ):
        read = first_row + rows.T.take(stratum, axis=1)
        score = counts.take(read, axis=1).sum(axis=1)
        if feature.size:
            score += (feature * counts.take(feature_rows, axis=1)).sum(axis=1)
        is_best = score == score.min(axis=0)
        ties = is_best.sum(axis=0)
        chances = least_chance + is_best * (extra_chance // ties)
        slots[i] = given[i] if i < len(given) else _option_at(_whole(u * ONE), chances)
        if probabilities.size:
            np.add.at(probabilities[:, i].T, list(arm_of), np.where(is_best, other + (p - other) / ties, other))
        counts.reshape(-1)[slots[i] * counts.shape[1] + read] += np.array(weights)[:, None]
        if feature.size:
            counts.reshape(-1)[slots[i] * counts.shape[1] + feature_rows] += feature_weights[:, None] * feature
    state[:] = counts[:, -len(state) :].T
    return _by_patient(slots)


def _option_at(point: Ints, chances: Ints | list[Ints]) -> Ints:
    """The option (R,) on which each point falls when the options' chances (options, R) are laid end to end."""
    option = np.zeros(len(point), np.intp)
    for chance in chances[:-1]:
        point = point - chance
        option += point >= 0
    return option


def _for_each_trial(state: Ints, trials: int) -> tuple[Ints, Ints]:
    """A copy of the state for each trial, as (columns, trials * rows), and the position at which each copy starts."""
    return np.tile(state.T, trials).copy(order="C"), len(state) * np.arange(trials)


def _by_patient(values: NDArray[Item]) -> NDArray[Item]:
    """The transpose, copied so that each patient's values lie together in memory."""
    return values.T.copy()


def _whole(values: Floats) -> Ints:
    return values.astype(np.int64)
