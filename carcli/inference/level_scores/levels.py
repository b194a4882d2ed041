"""The levels of a subgroup factor, and their scores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carcli.arrays import Floats, Ints, Numbers, group_sums, per_patient, ratio_or_zero


class Sums(NamedTuple):
    """What the interaction test needs of each level. Arrays are (R, levels)."""

    U: Floats  # the score for the common effect
    V: Floats  # its variance
    w: Floats  # the information, which is minus the derivative of U by the effect


@dataclass(frozen=True)
class Levels:
    """The level of a subgroup factor that each patient has."""

    code: Ints  # (R, n): the number of each patient's level, or -1 if they have none
    count: int

    def sums(self, values: Numbers) -> Floats:
        """The sums (R, levels) of the values (R, n) in each level."""
        return group_sums(self.code + 1, self.count + 1, values)[:, 1:]

    def spread(self, by_level: Numbers) -> Floats:
        """Gives each patient (R, n) their level's value (R, levels), or 0 if they have no level."""
        return per_patient(np.column_stack([np.zeros(len(by_level)), by_level]), self.code + 1)

    def normalized(self, weights: Numbers) -> Floats:
        """The weights (R, n), normalized to add up to 1 in each level."""
        return ratio_or_zero(weights, self.spread(self.sums(weights)))

    def inflation(self, member: Numbers, fitted: Numbers | int) -> Floats:
        """The factor N / (N - fitted) (R, levels), which corrects a sum of squared residuals for the terms fitted."""
        N = self.sums(member)
        return ratio_or_zero(N, np.maximum(N - fitted, 1))


@dataclass(frozen=True)
class Scores:
    """Each patient's score u for the common effect, and each level's information w on it."""

    u: Floats  # (R, n)
    w: Floats  # (R, levels)
    inflation: Floats  # (R, levels): of V, for the baselines that were fitted

    def sums(self, levels: Levels) -> Sums:
        """Adds up the scores and their squares in each level."""
        return Sums(levels.sums(self.u), levels.sums(self.u**2) * self.inflation, self.w)
