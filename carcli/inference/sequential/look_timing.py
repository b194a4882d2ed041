"""Which of the trial's looks are a hypothesis's own, and the information at each. No effect has a say in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.spec.look_plans import stops_with_primary
from carcli.spec.plan import Plan
from carcli.spec.sections.looks import Looks

ENOUGH = 0.9  # of a planned count


@dataclass(frozen=True)
class Look:
    """Where one hypothesis of each of R trials stands, after the same number of the trial's looks."""

    information: Floats  # (R, looks so far), as a share of the planned total. NaN where it was not due
    is_last: Bools  # (R,): it has had its last look, now or before

    @classmethod
    def before_any(cls, replicates: int) -> "Look":
        return cls(np.empty((replicates, 0)), np.zeros(replicates, bool))

    @property
    def is_due(self) -> Bools:
        return ~np.isnan(self.information[:, -1])

    @property
    def number(self) -> Ints:
        """(R,): of its own looks."""
        return (~np.isnan(self.information)).sum(axis=1)

    def taken(self, replicate: int) -> tuple[float, ...]:
        return tuple(share for share in self.information[replicate].tolist() if share == share)

    def of_each(self, figure: Callable[[tuple[float, ...], bool], float], if_not_due: float) -> Floats:
        """(R,): a figure that depends on the information at its looks, and on whether this is the last."""
        figures = np.array(
            [figure(self.taken(r), bool(self.is_last[r])) if self.is_due[r] else if_not_due for r in self._kinds[0]]
        )
        return figures[self._kinds[1]]

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        """One trial of each kind, and each trial's kind."""
        paths = np.column_stack([np.nan_to_num(self.information, nan=-1), self.is_last])
        rows = np.ascontiguousarray(paths).view(f"V{paths.itemsize * paths.shape[1]}").ravel()
        _, examples, kind = np.unique(rows, return_index=True, return_inverse=True)
        return examples, kind


@dataclass(frozen=True)
class Reached:
    """What one hypothesis's data hold at a look. Arrays are (R,)."""

    count: Floats
    se: Floats  # under the deciding variance
    is_exhausted: Bools | bool = False  # there will be no more


def next_looks(
    members: Sequence[Plan], earlier: Sequence[Look], reached: Sequence[Reached], number: int, is_final: bool = False
) -> list[Look]:
    """At the trial's look `number`, for each of the graph's analyses, the primary first."""
    schedules = [plan.looks for plan in members if plan.looks]
    longest = max(schedules, key=lambda looks: looks.count)
    ends = np.full(len(earlier[0].is_last), is_final or number >= longest.count)
    day = longest.times[min(number, longest.count) - 1] if longest.times else None
    looks: list[Look] = []
    for schedule, before, data in zip(schedules, earlier, reached, strict=True):
        looks.append(_next_look(schedule, before, data, longest.count - number + 1, day, ends | data.is_exhausted))
        if stops_with_primary(members):
            ends = ends | looks[0].is_last
    return looks


def _next_look(
    looks: Looks, before: Look, data: Reached, trial_looks_left: int, day: float | None, ends: Bools
) -> Look:
    """One with fewer looks left than the trial waits: for half of its next step, or most of its final count."""
    taken = before.number
    if day is None:
        counts = np.array([0, *looks.planned, np.inf])
        needed = np.where(taken + 1 < looks.count, (counts[taken] + counts[taken + 1]) / 2, ENOUGH * counts[taken + 1])
        has_waited = data.count >= needed
    else:
        has_waited = np.full(len(taken), day in looks.times)
    is_due = ~before.is_last & (data.count > 0) & (ends | has_waited | (looks.count - taken >= trial_looks_left))
    with np.errstate(all="ignore"):
        information = (
            np.nan_to_num((looks.final_se / data.se) ** 2) if looks.final_se else data.count / looks.planned[-1]
        )
    is_last = before.is_last | ends | (is_due & ((taken + 1 >= looks.count) | (information >= 1)))
    return Look(np.column_stack([before.information, np.where(is_due, information, np.nan)]), is_last)
