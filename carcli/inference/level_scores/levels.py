"""The levels of a subgroup factor, and their scores."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, Ints, Numbers, group_sums, per_patient, ratio_or_zero

Sums = tuple[Floats, Floats, Floats]  # U, V and w, each (R, levels)


@dataclass(frozen=True)
class Levels:
    code: Ints  # (R, n): each patient's, or -1
    count: int

    def sums(self, values: Numbers) -> Floats:
        """(R, levels)"""
        return group_sums(self.code + 1, self.count + 1, values)[:, 1:]

    def spread(self, by_level: Numbers) -> Floats:
        """(R, n): 0 for a patient without a level."""
        return per_patient(np.column_stack([np.zeros(len(by_level)), by_level]), self.code + 1)

    def shares(self, weights: Numbers) -> Floats:
        """(R, n): each patient's weight over their level's."""
        return ratio_or_zero(weights, self.spread(self.sums(weights)))

    def inflation(self, member: Numbers, fitted: Numbers | int) -> Floats:
        """(R, levels): N / (N - fitted), which gives a sum of squared residuals back what the fit took from it."""
        N = self.sums(member)
        return ratio_or_zero(N, np.maximum(N - fitted, 1))


@dataclass(frozen=True)
class Scores:
    u: Floats  # (R, n)
    w: Floats  # (R, levels)
    inflation: Floats  # (R, levels): of V, for the baselines that were fitted

    def sums(self, levels: Levels) -> Sums:
        return levels.sums(self.u), levels.sums(self.u**2) * self.inflation, self.w
