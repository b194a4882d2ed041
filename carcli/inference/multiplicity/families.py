"""The intersection hypotheses that must be rejected before one of K comparisons is.

A family has M of them. Arrays over comparisons are (R, K), and those over the family's hypotheses are (R, M).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal, Protocol

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along
from carcli.inference.multiplicity.p_values import DunnettPValues, PValues, set_sizes

Method = Literal["dunnett", "simes", "bonferroni", "none"]


class Family(Protocol):
    def members(self, arms: int) -> Bools:
        """(K, M): whether each comparison needs each of the hypotheses to be rejected."""

    def p_values(self, z: Floats, p: Floats, present: Bools, correlation: Floats, sides: int) -> PValues:
        """Each hypothesis's p-value in one analysis, from the comparisons that are `present` in it."""

    def implied(self, z_by_stage: Sequence[Floats], present_by_stage: Sequence[Bools]) -> Bools:
        """The hypotheses that are rejected whenever a larger one is, so that they need no p-value."""


@dataclass(frozen=True)
class SingleStep:
    """Each comparison's p-value is adjusted for all the others at once. For that, Simes's test is Bonferroni's."""

    method: Method = "dunnett"

    def members(self, arms: int) -> Bools:
        """Each comparison has one hypothesis, its own."""
        return np.eye(arms, dtype=bool)

    def p_values(self, z: Floats, p: Floats, present: Bools, correlation: Floats, sides: int) -> PValues:
        """The adjusted p-values, or under the method "none" the comparisons' own."""
        if self.method == "dunnett" and z.shape[1] > 1:
            return DunnettPValues(z, p, _as_bits(present), correlation, sides)
        adjusted = p if self.method == "none" else np.minimum(p * np.maximum(present.sum(axis=1, keepdims=True), 1), 1)
        return PValues(adjusted, adjusted)

    def implied(self, z_by_stage: Sequence[Floats], present_by_stage: Sequence[Bools]) -> Bools:
        """None is."""
        return np.zeros(z_by_stage[0].shape, bool)


@dataclass(frozen=True)
class Closure:
    """Every set of comparisons has a hypothesis, that none of them has an effect (Marcus, Peritz and Gabriel).

    A set is numbered by its bits, so M is 2^K, and the last is the global null hypothesis.
    """

    method: Method = "dunnett"

    def members(self, arms: int) -> Bools:
        """A comparison needs every set that contains it."""
        return (np.arange(2**arms) >> np.arange(arms)[:, None]) & 1 == 1

    def p_values(self, z: Floats, p: Floats, present: Bools, correlation: Floats, sides: int) -> PValues:
        """A set is tested on those of its arms that are still there, and has a p-value of 1 if none is."""
        arms = z.shape[1]
        sets = np.arange(2**arms) & _as_bits(present)
        smallest = _over_sets(np.minimum, p, 1)
        if self.method == "dunnett":
            return DunnettPValues(_over_sets(np.fmax, z, -np.inf), smallest, sets, correlation, sides)
        if self.method == "simes":
            of_sets = np.take_along_axis(_simes(p), sets, axis=1)
        else:
            of_sets = np.minimum(smallest * np.maximum(set_sizes(sets, arms), 1), 1)
        return PValues(of_sets, of_sets)

    def implied(self, z_by_stage: Sequence[Floats], present_by_stage: Sequence[Bools]) -> Bools:
        """Adding an arm that is never the set's best only raises Dunnett's p-value, in every stage."""
        replicates, arms = z_by_stage[0].shape
        if self.method != "dunnett":
            return np.zeros((replicates, 2**arms), bool)
        never_best = ~self.members(arms)
        for z, present in zip(z_by_stage, present_by_stage, strict=True):
            never_best = never_best & (~present[..., None] | (z[..., None] <= _over_sets(np.fmax, z, -np.inf)[:, None]))
        return any_along(never_best, 1)


def _as_bits(present: Bools) -> Ints:
    """(R, 1): the number of the set that holds exactly these comparisons."""
    return (present @ (1 << np.arange(present.shape[1])))[:, None]


def _over_sets(combine: np.ufunc, values: Floats, of_empty_set: float) -> Floats:
    """(R, 2^K): the values combined over each set. The sets whose last arm is k are the earlier sets, with k added."""
    result = np.full((len(values), 2 ** values.shape[1]), float(of_empty_set))
    for k in range(values.shape[1]):
        result[:, 2**k : 2 ** (k + 1)] = combine(result[:, : 2**k], values[:, k, None])
    return result


def _simes(p: Floats) -> Floats:
    """(R, 2^K): the least of m p_(i) / i over the m ordered p-values of each set."""
    of_sets = np.ones((len(p), 2 ** p.shape[1]))
    for size in range(1, p.shape[1] + 1):
        members = np.array(list(combinations(range(p.shape[1]), size)))
        scaled = np.sort(p[:, members], axis=2) * size / np.arange(1, size + 1)
        of_sets[:, (1 << members).sum(axis=1)] = scaled.min(axis=2)
    return of_sets
