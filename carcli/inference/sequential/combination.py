"""How the p-values of a hypothesis's analyses so far become the one statistic that is held against a boundary.

Each method takes one array of one-sided p-values for each analysis, and returns an array of the same shape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.arrays import Floats
from carcli.spec.schedule import Schedule

_SMALLEST_P = 1e-320  # so that no z is infinite, and reaches a boundary that is infinite


def z_of(p: Floats) -> Floats:
    """The normal score of a one-sided p-value. Larger is stronger evidence, and a p-value of 1 has minus infinity."""
    return -ndtri(np.clip(p, _SMALLEST_P, 1))


class Combination:
    """Of data that accumulate. The latest analysis holds all of them, so its p-value is the combined one."""

    def p(self, by_stage: Sequence[Floats]) -> Floats:
        """The combined p-value."""
        return by_stage[-1]

    def z(self, by_stage: Sequence[Floats]) -> Floats:
        """The normal score of the combined p-value."""
        return z_of(self.p(by_stage))


class Fisher(Combination):
    """Of independent stages: minus twice the log of the product of k p-values is chi-squared on 2k degrees."""

    def p(self, by_stage: Sequence[Floats]) -> Floats:
        """The tail of that distribution, in closed form."""
        product = np.maximum(np.prod(by_stage, axis=0), _SMALLEST_P)
        return product * sum((-np.log(product)) ** power / math.factorial(power) for power in range(len(by_stage)))


@dataclass(frozen=True)
class InverseNormal(Combination):
    """Of independent stages, with weights that are fixed in advance (Lehmacher and Wassmer)."""

    information: tuple[float, ...]  # the sums of the squared weights so far

    def p(self, by_stage: Sequence[Floats]) -> Floats:
        """The normal tail of `z`."""
        return by_stage[0] if len(by_stage) == 1 else ndtr(-self.z(by_stage))

    def z(self, by_stage: Sequence[Floats]) -> Floats:
        """The weighted sum of the stages' normal scores, scaled to have a variance of 1."""
        weights = np.sqrt(np.diff(self.information[: len(by_stage)], prepend=0))
        return sum(weight * z_of(p) for weight, p in zip(weights, by_stage, strict=True)) / np.linalg.norm(weights)


def combination_of(schedule: Schedule) -> Combination:
    """The combination that a schedule names."""
    if schedule.combination == "inverse_normal":
        return InverseNormal(schedule.planned_information)
    return Fisher() if schedule.combination == "fisher" else Combination()
