"""Sums over the patients who have the same visits. After this one pass, a fit costs nothing for each patient.

y is a patient's outcomes at V visits, 0 where unseen, and z their m baseline terms.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from carcli.arrays import Bools, Floats, Ints, group_counts, group_sums, transposed


@dataclass(frozen=True)
class Patterns:
    """The sums of squares and products of z and y, for each of the G patterns of observed visits."""

    visits: Bools  # (G, V): those that each pattern has
    count: Floats  # (R, G)
    zz: Floats  # (R, G, m, m)
    yz: Floats  # (R, G, V, m)
    yy: Floats  # (R, G, V, V)

    @property
    def together(self) -> Floats:
        """How many patients (R, V, V) have both of two visits."""
        return (self.count[:, None] * self.visits.T) @ self.visits

    def of(self, rows: Ints) -> "Patterns":
        """The sums of only these replicates."""
        return Patterns(self.visits, self.count[rows], self.zz[rows], self.yz[rows], self.yy[rows])

    def without(self, pattern: Ints, z: Floats, y: Floats) -> "Patterns":
        """Turns one trial into a replicate without each of these patients, given their rows of z and y."""
        leaves = pattern[:, None] == np.arange(len(self.visits))

        def less(sums: Floats, left: Floats, right: Floats) -> Floats:
            return sums - leaves[..., None, None] * (left[:, :, None] * right[:, None])[:, None]

        return Patterns(self.visits, self.count - leaves, less(self.zz, z, z), less(self.yz, y, z), less(self.yy, y, y))


def pattern_numbers(seen: Bools) -> tuple[Bools, Ints]:
    """The patterns (G, V) that occur in `seen` (R, n, V), and the index (R, n) of each patient's pattern."""
    bits = 1 << np.arange(seen.shape[2])
    codes, pattern = np.unique(seen @ bits, return_inverse=True)
    return codes[:, None] & bits > 0, pattern.reshape(seen.shape[:2])


def patterns_of(visits: Bools, pattern: Ints, z: Floats, y: Floats) -> Patterns:
    """Sums the squares and products of `z` (R, n, m) and `y` (R, n, V) within each pattern."""
    both = np.ascontiguousarray(transposed(np.concatenate([z, y], axis=2)))
    sums = np.empty((len(both), len(visits), both.shape[1], both.shape[1]))
    for j, k in combinations_with_replacement(range(both.shape[1]), 2):
        sums[..., j, k] = sums[..., k, j] = group_sums(pattern, len(visits), both[:, j] * both[:, k])
    m = z.shape[2]
    count = group_counts(pattern, len(visits)).astype(float)
    return Patterns(visits, count, sums[..., :m, :m], sums[..., m:, :m], sums[..., m:, m:])


def summed_products(left: Floats, right: Floats) -> Floats:
    """The sum (R, a, b, c, d) over patterns of `left` (R, G, a, b) times `right` (R, G, c, d)."""
    flat = transposed(left.reshape(*left.shape[:2], -1)) @ right.reshape(*right.shape[:2], -1)
    return flat.reshape(len(flat), *left.shape[2:], *right.shape[2:])


def kronecker_sum(by_visits: Floats, zz: Floats) -> Floats:
    """The sum (R, V m, V m) over patients of D' M D, for each pattern's M (R, G, V, V). D is I_V (x) z'."""
    size = by_visits.shape[2] * zz.shape[2]
    return summed_products(by_visits, zz).swapaxes(2, 3).reshape(-1, size, size)
