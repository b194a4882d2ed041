"""The population of one comparison: who is in it, each patient's weight, and its post-strata.

It has two sources. `trial_population` gives an ordinary trial's, and `platform/populations.py` gives a platform's.
Wherever an array has two rows on axis 1, the first is for the arm and the second for its reference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along, first_marked, group_sums, per_patient, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.estimate import Diagnostic


class SmallCell(NamedTuple):
    """The first post-stratum found with too few outcomes in an arm, and all the replicates that have one."""

    stratum: str
    side: int  # 0 for the arm and 1 for its reference
    where: Bools  # (R,)


@dataclass(frozen=True)
class PostStrata:
    """Groups within which every member of a population had the same propensity for each of the two arms."""

    group: Ints  # (R, n): each patient's post-stratum
    describe: Callable[[int], str]  # names a post-stratum in a message
    sizes: Floats  # (R, post-strata): the members of the population
    outcomes: Floats  # (R, 2, post-strata): those of them who have an outcome in each arm
    weights: Floats  # (R, 2, n): sizes / outcomes, the inverse of the propensity as estimated in the post-stratum

    @classmethod
    def of(
        cls, group: Ints, count: int, describe: Callable[[int], str], member: Bools, assigned: Bools
    ) -> "PostStrata":
        """Counts the patients in each of `count` groups. `member` and `assigned` are the population's."""
        sizes = group_sums(group, count, member)
        outcomes = np.stack([group_sums(group, count, assigned[:, side]) for side in (0, 1)], axis=1)
        weights = [per_patient(ratio_or_zero(sizes, outcomes[:, side]), group) for side in (0, 1)]
        return cls(group, describe, sizes, outcomes, np.stack(weights, axis=1) * assigned)

    def means(self, values: Floats, rows: Bools) -> Floats:
        """Gives each patient the mean of `values` over the `rows` of their post-stratum. All are (R, 2, n)."""
        means = np.empty(values.shape)
        count = self.sizes.shape[1]
        for side in (0, 1):
            totals = group_sums(self.group, count, values[:, side] * rows[:, side])
            means[:, side] = per_patient(
                ratio_or_zero(totals, group_sums(self.group, count, rows[:, side])), self.group
            )
        return means

    def with_fewer_than(self, outcomes: int) -> SmallCell | None:
        """Finds a post-stratum that has members, but fewer than this many outcomes in one of the arms."""
        is_small = (self.outcomes < outcomes) & (self.sizes > 0)[:, None]
        if not is_small.any():
            return None
        _, side, stratum = first_marked(is_small)
        return SmallCell(self.describe(stratum), side, any_along(is_small, (1, 2)))


@dataclass(frozen=True)
class Population:
    """The patients whom the comparison of two arms is about, and the weights that make each arm represent them."""

    pair: tuple[int, int]  # the arm and its reference
    name: str
    member: Bools  # (R, n): in the population, whatever their arm
    analysis_set: Bools  # (R, n): the members of the two arms whose outcomes may be used
    assigned: Bools  # (R, 2, n): in the analysis set, in that arm, and with an outcome
    weights: Floats  # (R, 2, n): the inverse of the propensity where `assigned`, and 0 elsewhere
    weights_before_loss: Floats  # the same, had every outcome been observed
    post_strata: Callable[[], PostStrata]  # a function, because most estimators never need them
    failures: tuple[Diagnostic, ...] = ()  # where the weights cannot be estimated

    @cached_property
    def outcomes(self) -> Ints:
        """The number of outcomes (R, 2) that are used in the arm and in its reference."""
        return self.assigned.sum(axis=2)


def comparison_name(arms: tuple[str, ...], pair: tuple[int, int]) -> str:
    """Names a comparison as tables and messages do, for example "drug vs placebo"."""
    return f"{arms[pair[0]]} vs {arms[pair[1]]}"


def trial_population(sample: Sample, pair: tuple[int, int]) -> Population:
    """In an ordinary trial everyone has the same propensities, so all analysed patients form one post-stratum."""
    arm = sample.assignment.arm
    in_arm = np.stack([arm == k for k in pair], axis=1)
    assigned = in_arm & sample.observed[:, None]
    weights = assigned * ratio_or_zero(sample.analysed.sum(axis=1)[:, None], assigned.sum(axis=2))[..., None]

    def post_strata() -> PostStrata:
        return PostStrata.of(np.zeros_like(arm), 1, lambda _: "of all patients", sample.analysed, assigned)

    name = comparison_name(sample.assignment.arms, pair)
    analysis_set = sample.analysed & any_along(in_arm, 1)
    return Population(pair, name, sample.analysed, analysis_set, assigned, weights, weights, post_strata)
