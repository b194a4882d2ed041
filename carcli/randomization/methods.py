"""The allocation methods. Each takes one step for the next patient of R trials at once.

Each takes the patients' strata and one uniform number each, (R, n), and returns each patient's slot: the arm together
with whatever else was drawn (a virtual arm, a block size, a sub-study). The first patients take their slots from
`given`. Every trial starts from the counts in `state`, which is left with the last one's. If `probabilities`
(R, n, arms) is not empty, those that were used are added to it. Choices use whole numbers or single roundings only, so
that a ledger replays on any processor.
"""

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Floats, Ints, Item
from carcli.seam import with_kernel

ONE = 2**53  # a uniform number times this is a whole number


def independent(strata: Ints, uniforms: Floats, given: Ints, cumulative: Floats) -> Ints:
    """`cumulative` (strata, slots) holds running totals of the probabilities."""
    slots = np.zeros(strata.shape, np.intp)
    for up_to_slot in cumulative.T[:-1]:
        slots += uniforms >= up_to_slot[strata]
    slots[:, : len(given)] = given
    return slots


@with_kernel("allocation")
def permuted_blocks(
    strata: Ints, uniforms: Floats, given: Ints, blocks: Ints, state: Ints, probabilities: Floats
) -> Ints:
    """`blocks` (sizes, arms) holds each size's places. A row of state is the places left, their total and the size."""
    sizes, arms = blocks.shape
    new_blocks = np.column_stack([blocks, blocks.sum(axis=1), np.arange(sizes)]).T
    counts, first_row = _for_each_trial(state, len(strata))
    slots = np.empty(strata.shape[::-1], np.intp)
    for i, (stratum, u) in enumerate(zip(_by_patient(strata), _by_patient(uniforms), strict=True)):
        row = first_row + stratum
        opens = np.flatnonzero(counts[arms].take(row) <= 0)
        size = np.full(len(opens), given[i] // arms) if i < len(given) else _whole(u[opens] * sizes)
        counts[:, row[opens]] = new_blocks[:, size]
        u[opens] = _whole(u[opens] * ONE) * sizes % ONE / ONE  # what choosing the size leaves of the number

        *places, total, size = counts.take(row, axis=1)
        arm = given[i] % arms if i < len(given) else _drawn(_whole(u * total), places)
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
    """Wei's urn. A stratum's state is its count in each virtual arm."""
    counts, first_row = _for_each_trial(state, len(strata))
    slots = np.empty(strata.shape[::-1], np.intp)
    for i, (stratum, u) in enumerate(zip(_by_patient(strata), _by_patient(uniforms), strict=True)):
        row = first_row + stratum
        drawn = counts.take(row, axis=1)
        so_far = drawn.sum(axis=0)
        balls = np.where(so_far > 0, initial + added * (so_far - drawn), 1)  # a draw adds balls of every other arm
        total = balls.sum(axis=0)
        slots[i] = given[i] if i < len(given) else _drawn(_whole(u * total), balls)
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
    """Pocock-Simon, Hu-Hu and the biased coin. `rows` (strata, weights) names the weighted counts that a patient reads.

    An arm's score is the weighted sum, over the patient's features, of the feature times the arm's sum of it so far.
    For an indicator that is a count. The arm with the least score would leave the least squared imbalance.
    """
    other = (1 - p) / (len(arm_of) - 1)
    least_share = int(other * ONE)
    to_share_out = ONE - len(arm_of) * least_share  # among the arms that are tied for best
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
        shares = least_share + is_best * (to_share_out // ties)
        slots[i] = given[i] if i < len(given) else _drawn(_whole(u * ONE), shares)
        if probabilities.size:
            np.add.at(probabilities[:, i].T, list(arm_of), np.where(is_best, other + (p - other) / ties, other))
        counts.reshape(-1)[slots[i] * counts.shape[1] + read] += np.array(weights)[:, None]
        if feature.size:
            counts.reshape(-1)[slots[i] * counts.shape[1] + feature_rows] += feature_weights[:, None] * feature
    state[:] = counts[:, -len(state) :].T
    return _by_patient(slots)


def _drawn(point: Ints, shares: Ints | list[Ints]) -> Ints:
    """(R,): the option on which each point falls, when the options' shares (options, R) are laid end to end."""
    option = np.zeros(len(point), np.intp)
    for share in shares[:-1]:
        point = point - share
        option += point >= 0
    return option


def _for_each_trial(state: Ints, trials: int) -> tuple[Ints, Ints]:
    """The state's columns (columns, trials * rows), one trial after another, and where each trial starts."""
    return np.tile(state.T, trials).copy(order="C"), len(state) * np.arange(trials)


def _by_patient(values: NDArray[Item]) -> NDArray[Item]:
    """The transpose, as a copy whose rows lie together in memory."""
    return values.T.copy()


def _whole(values: Floats) -> Ints:
    return values.astype(np.int64)
