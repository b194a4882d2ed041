"""When each analysis of a hypothesis takes place: its information, and its spending time. No effect has a say in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.spec.schedule import Schedule, stops_with_primary

ENOUGH = 0.9  # of a planned count
BEYOND_FOLLOW_UP = "horizon_beyond_follow_up"  # the code of the one failure that a later look may cure by waiting


class Path(NamedTuple):
    """One trial's analyses of one hypothesis so far. Its boundaries depend on nothing else."""

    information: tuple[float, ...] = ()  # fractions of the planned total. They set the analyses' correlations
    spending_time: tuple[float, ...] = ()  # they set the alpha that has been spent
    ends: bool = False  # the latest is the final analysis

    @classmethod
    def as_planned(cls, schedule: Schedule) -> "Path":
        """The whole plan, in which alpha is spent by the information fraction."""
        return cls(schedule.planned_information, schedule.planned_information, True)

    @property
    def length(self) -> int:
        """The number of analyses."""
        return len(self.information)

    def first(self, count: int) -> "Path":
        """The path as it stood after so many analyses."""
        return Path(self.information[:count], self.spending_time[:count], self.ends and count >= self.length)


@dataclass(frozen=True)
class Timing:
    """The paths of one hypothesis in R trials, after the same number of the trial's analyses."""

    information: Floats  # (R, analyses so far). NaN where the hypothesis was not due
    spending_time: Floats  # (R, analyses so far)
    is_last: Bools  # (R,): it has had its final analysis, now or before

    @classmethod
    def before_any(cls, replicates: int) -> "Timing":
        """The timing of trials that have had no analysis."""
        return cls(np.empty((replicates, 0)), np.empty((replicates, 0)), np.zeros(replicates, bool))

    @classmethod
    def of(cls, path: Path) -> "Timing":
        """A single row, which stands for any number of trials that all have this path."""
        return cls(np.array([path.information], float), np.array([path.spending_time], float), np.array([path.ends]))

    @property
    def is_due(self) -> Bools:
        """(R,): whether the trial's latest analysis is one of this hypothesis's own."""
        return ~np.isnan(self.information[:, -1])

    @property
    def number(self) -> Ints:
        """(R,): how many analyses of its own it has had."""
        return (~np.isnan(self.information)).sum(axis=1)

    def path(self, replicate: int = 0) -> Path:
        """One trial's path, without the analyses at which the hypothesis was not due."""
        was_due = ~np.isnan(self.information[replicate])
        information, spending_time = self.information[replicate, was_due], self.spending_time[replicate, was_due]
        return Path(tuple(information.tolist()), tuple(spending_time.tolist()), bool(self.is_last[replicate]))

    def of_each(self, figure: Callable[[Path], float], if_not_due: float) -> Floats:
        """(R, 1): a figure of each trial's path, such as a boundary. It is worked out once for each distinct path."""
        paths, path_of_trial = self._distinct
        return np.array([figure(path) if path else if_not_due for path in paths])[path_of_trial, None]

    @cached_property
    def _distinct(self) -> tuple[list[Path | None], Ints]:
        """The distinct paths, with None for a hypothesis that is not due, and which of them each trial has."""
        table = np.nan_to_num(np.column_stack([self.information, self.spending_time, self.is_last]), nan=-1)
        rows = np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}").ravel()
        _, examples, path_of_trial = np.unique(rows, return_index=True, return_inverse=True)
        is_due = self.is_due
        return [self.path(r) if is_due[r] else None for r in examples], path_of_trial


@dataclass(frozen=True)
class Accrued:
    """What one hypothesis's data hold at a look. Arrays are (R,)."""

    count: Floats  # of events, or of patients with an outcome
    se: Floats  # under the deciding variance
    is_exhausted: Bools | bool = False  # there will be no more
    awaits_horizon: Bools | bool = False  # follow-up has not yet reached the estimand's horizon

    def information_fraction(self, schedule: Schedule) -> Floats:
        """The inverse variance over the planned one, or else the count over the planned one, which stands in for it."""
        if not schedule.final_se:
            return self.count / schedule.planned_counts[-1]
        with np.errstate(all="ignore"):
            return np.nan_to_num((schedule.final_se / self.se) ** 2)


def next_timings(
    schedules: Sequence[Schedule],
    earlier: Sequence[Timing],
    accrued: Sequence[Accrued],
    number: int,
    is_final: bool = False,
) -> list[Timing]:
    """Where each of a graph's analyses stands at the trial's look `number`. The primary analysis comes first."""
    longest = max(schedules, key=lambda schedule: schedule.count)
    ends = np.full(len(earlier[0].is_last), is_final or number >= longest.count)
    day = longest.times[min(number, longest.count) - 1] if longest.times else None
    timings: list[Timing] = []
    for schedule, before, data in zip(schedules, earlier, accrued, strict=True):
        timings.append(_next(schedule, before, data, longest.count - number + 1, day, ends | data.is_exhausted))
        if stops_with_primary(schedules):
            ends = ends | timings[0].is_last
    return timings


def _next(
    schedule: Schedule, before: Timing, data: Accrued, trial_looks_left: int, day: float | None, ends: Bools
) -> Timing:
    """A hypothesis with fewer looks left than the trial is not due at each of them.

    It is pending until its count is halfway from its previous look to its next, or nearly at its final count.
    """
    taken = before.number
    if day is None:
        counts = np.array([0, *schedule.planned_counts, np.inf])
        halfway = (counts[taken] + counts[taken + 1]) / 2
        has_waited = data.count >= np.where(taken + 1 < schedule.count, halfway, ENOUGH * counts[taken + 1])
    else:
        has_waited = np.full(len(taken), day in schedule.times)
    is_ready = (has_waited | (schedule.count - taken >= trial_looks_left)) & np.logical_not(data.awaits_horizon)
    is_due = ~before.is_last & (data.count > 0) & (ends | is_ready)
    information = np.where(is_due, data.information_fraction(schedule), np.nan)
    spending_time = information  # Lan and DeMets's choice
    is_last = before.is_last | ends | (is_due & ((taken + 1 >= schedule.count) | (spending_time >= 1)))
    return Timing(
        np.column_stack([before.information, information]),
        np.column_stack([before.spending_time, spending_time]),
        is_last,
    )
