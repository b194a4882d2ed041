"""The closed combination test of a seamless trial. Here z is always turned so that larger is better."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from carcli.arrays import Bools, Floats, Ints
from carcli.inference.dunnett import max_tail
from carcli.spec.models import Stages


@dataclass(frozen=True)
class StageTest:
    z: Floats  # (..., K)
    correlation: Floats  # (..., K, K)


@dataclass(frozen=True)
class ClosedTest:
    """(..., K): for each arm, the values of the intersection that sets its adjusted p-value."""

    p_stage1: Floats
    p_stage2: Floats
    p_combined: Floats


def merits(z: Floats, estimate: Floats | None, stages: Stages) -> Floats:
    """What arms are ranked by. An estimate that is undefined for want of events is infinite, with the sign of z."""
    if stages.select == "max_z" or estimate is None:
        return np.nan_to_num(z)
    return np.where(np.isnan(estimate), np.sign(np.nan_to_num(z)) * 1e100, estimate)


def tied_for_last_place(merit: Floats, keep: int) -> Bools:
    """(..., K): the arms whose merit is that of the last arm kept, to rounding."""
    last_kept = np.sort(merit, axis=-1)[..., -keep, None]
    return np.abs(merit - last_kept) <= 1e-9 * np.maximum(np.abs(last_kept), 1e-3)


def select_arms(merit: Floats, keep: int, priority: Floats) -> Ints:
    """(..., keep): the positions of the best arms, in their own order. A tie goes to the highest `priority`."""
    tied = tied_for_last_place(merit, keep)
    levelled = np.where(tied, np.sort(merit, axis=-1)[..., -keep, None], merit)
    return np.sort(np.lexsort((-np.broadcast_to(priority, merit.shape), -levelled), axis=-1)[..., :keep], axis=-1)


def intersections(test: StageTest, method: str) -> Floats:
    """(..., 2^K): the p-value of every set of arms, indexed by its bits. The empty set has 1."""
    size = test.z.shape[-1]
    p = np.ones((*test.z.shape[:-1], 2**size))
    for count in range(1, size + 1):
        sets = np.array(list(combinations(range(size), count)))
        z = test.z[..., sets]
        if method == "dunnett":
            found = max_tail(z.max(axis=-1), test.correlation[..., sets[:, :, None], sets[:, None, :]], 1)
        else:
            ranks = np.arange(1, count + 1) if method == "simes" else 1
            found = np.minimum((np.sort(ndtr(-z), axis=-1) * count / ranks).min(axis=-1), 1)
        p[..., (1 << sets).sum(axis=1)] = found
    return p


def largest_containing(p: Floats) -> Floats:
    """(..., K): for each arm, the largest p-value (..., 2^K) of a set that contains it."""
    return np.where(_membership(p.shape[-1]), p[..., None, :], -1).max(axis=-1)


def closed_test(first: Floats, second: Floats, kept: Ints, stages: Stages) -> ClosedTest:
    """`first` and `second` are each stage's `intersections`; `kept` (..., m) says which arms the second's are.

    An arm that did not continue is never rejected.
    """
    sets = np.arange(first.shape[-1])
    continued = sum(((sets >> kept[..., position, None]) & 1) << position for position in range(kept.shape[-1]))
    p2 = np.take_along_axis(second, np.broadcast_to(continued, first.shape), -1)
    combined = np.where(np.equal(continued, 0), 1.0, combine(first, p2, stages))
    worst = np.where(_membership(len(sets)), combined[..., None, :], -1).argmax(axis=-1)
    return ClosedTest(*(np.take_along_axis(p, worst, -1) for p in (first, p2, combined)))


def combine(p1: Floats, p2: Floats, stages: Stages) -> Floats:
    if stages.combination == "fisher":
        product = np.maximum(p1 * p2, 1e-320)
        return product * (1 - np.log(product))  # the tail of chi-squared with 4 degrees of freedom
    w1, w2 = stage_weights(stages)
    return np.where(np.maximum(p1, p2) == 1, 1.0, ndtr(w1 * _quantile(p1) + w2 * _quantile(p2)))


def stage2_p_needed(p1: Floats, alpha: float, stages: Stages) -> Floats:
    """The largest stage 2 p-value that rejects, given stage 1's."""
    if stages.combination == "fisher":
        return np.minimum(np.exp(-chdtri(4, alpha) / 2) / np.maximum(p1, 1e-300), 1)
    w1, w2 = stage_weights(stages)
    return np.where(p1 == 1, 0.0, ndtr((ndtri(alpha) - w1 * _quantile(p1)) / w2))


def simultaneous_p(z: Sequence[Floats], correlations: Sequence[Floats], stages: Stages) -> Floats:
    """An arm's combined p-value from its z in each stage, each adjusted for all of that stage's arms.

    That adjustment holds whatever the other arms' effects, which makes bounds from it hold simultaneously. For this
    purpose Simes's test is Bonferroni's.
    """
    p1, p2 = (
        max_tail(own, correlation, 1)
        if stages.intersection == "dunnett"
        else np.minimum(correlation.shape[-1] * ndtr(-own), 1)
        for own, correlation in zip(z, correlations, strict=True)
    )
    return combine(p1, p2, stages)


def simultaneous_bound(
    estimates: Floats, se: Floats, correlations: Sequence[Floats], alpha: float, stages: Stages
) -> float:
    """The null value that is just rejected, from an arm's estimate (larger is better) and its se in each stage."""
    from scipy.optimize import brentq

    def excess(null: float) -> float:
        return float(simultaneous_p(list((estimates - null) / se), correlations, stages)) - alpha

    return float(brentq(excess, (estimates - 30 * se).min(), (estimates + 10 * se).max(), xtol=1e-10 * se.min()))


def stage_weights(stages: Stages) -> Floats:
    weights = np.array(stages.weights or np.sqrt(stages.sizes or (1, 1)))
    return weights / np.hypot(*weights)


def _quantile(p: Floats) -> Floats:
    return ndtri(np.clip(p, 1e-320, 1 - 1e-16))


def _membership(sets: int) -> Bools:
    """(K, 2^K): whether each arm is in each set."""
    return (np.arange(sets) >> np.arange(sets.bit_length() - 1)[:, None]) & 1 == 1
