"""The closed combination test of a seamless trial. Here z is always turned so that larger is better."""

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


def select_arms(z: Floats, estimate: Floats | None, stages: Stages) -> Ints:
    """(..., keep): the positions of the best arms, in their own order. A tie goes to the earlier arm."""
    merit = estimate if stages.select == "max_estimate" and estimate is not None else z
    return np.sort(np.argsort(-np.nan_to_num(merit), axis=-1, kind="stable")[..., : stages.keep], axis=-1)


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


def simultaneous_shift(
    tests: tuple[StageTest, StageTest], z: Floats, se: Floats, alpha: float, stages: Stages
) -> float:
    """How far an arm's null value can move towards benefit and still be rejected.

    `z` and `se` are the arm's in the two stages. Each stage's p-value is adjusted for all the arms in that stage,
    whatever their effects, which makes the bounds hold simultaneously. For that purpose Simes's test is Bonferroni's.
    """
    from scipy.optimize import brentq

    def adjusted(test: StageTest, shifted: float) -> Floats:
        if stages.intersection == "dunnett":
            return max_tail(np.array(shifted), test.correlation, 1)
        return np.minimum(len(test.z) * ndtr(-shifted), 1)

    def excess(shift: float) -> float:
        p1, p2 = map(adjusted, tests, z - shift / se)
        return float(combine(p1, p2, stages)) - alpha

    return float(brentq(excess, ((z - 30) * se).min(), ((z + 10) * se).max(), xtol=1e-10 * se.min()))


def stage_weights(stages: Stages) -> Floats:
    weights = np.array(stages.weights or np.sqrt(stages.sizes or (1, 1)))
    return weights / np.hypot(*weights)


def _quantile(p: Floats) -> Floats:
    return ndtri(np.clip(p, 1e-320, 1 - 1e-16))


def _membership(sets: int) -> Bools:
    """(K, 2^K): whether each arm is in each set."""
    return (np.arange(sets) >> np.arange(sets.bit_length() - 1)[:, None]) & 1 == 1
