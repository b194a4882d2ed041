"""Sums over risk sets, from one sort. Every time-to-event method is built on these, so each is O(n log n)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Bools, Floats, Ints, Item, Numbers
from carcli.compiled import compiled

TIE_TOLERANCE = 1e-8  # times this close, relative to their size, are tied


@dataclass(frozen=True)
class Score:
    """Arrays are (R, n), in the order of the risk sets."""

    residuals: Floats
    share: Floats  # the covariate's risk-weighted mean at the patient's time
    total: Floats  # the risk set's sum of risks


class RiskSets:
    """Patients sorted by group and time. Its methods take arrays (R, n) or (R, q, n) in that order."""

    def __init__(self, time: Floats, group: Ints | None) -> None:
        self.order = _order_of(time)
        if group is not None:
            by_group = np.argsort(self.sorted(group).astype(np.min_scalar_type(group.max())), axis=1, kind="stable")
            self.order = np.take_along_axis(self.order, by_group, 1)
        self.time = self.sorted(time)
        self.group = np.zeros(time.shape, np.intp) if group is None else self.sorted(group)
        # Each marks where a run starts, with an extra mark at the end.
        self.new_group, self.new_time = _starts(self.time, self.group)

    def sorted(self, values: NDArray[Item]) -> NDArray[Item]:
        out = np.empty(values.shape, values.dtype)
        _gather(_as_columns(np.ascontiguousarray(values)), self.order, _as_columns(out))
        return out

    def unsorted(self, values: Floats) -> Floats:
        out = np.empty(values.shape)
        _scatter(_as_columns(np.ascontiguousarray(values)), self.order, _as_columns(out))
        return out

    def at_risk(self, values: Numbers) -> Floats:
        """The sum over the group's patients whose time is this one or later."""
        return self._sums(values, self.new_group, backward=True)

    def so_far(self, values: Numbers) -> Floats:
        """The sum over the group's patients whose time is this one or earlier."""
        return self._sums(values, self.new_group, backward=False)

    def tied(self, values: Numbers) -> Floats:
        return self._sums(values, self.new_time, backward=False)

    def score(self, treated: Numbers, event: Bools, risk: Numbers) -> "Score":
        """For the covariate `treated`, with Breslow ties. Patients with no `risk` and no `event` take no part."""
        found = Score(*np.empty((3, *event.shape)))
        _score(treated, event, risk, self.new_group, self.new_time, found.residuals, found.share, found.total)
        return found

    def _sums(self, values: Numbers, restarts: Bools, backward: bool) -> Floats:
        sums = np.array(values, float, order="C")
        _running_sums(_as_columns(sums), restarts, self.new_time, backward)
        return sums


def _order_of(time: Floats) -> Ints:
    """Three times faster than argsort. Each time's last bits, far within TIE_TOLERANCE, make way for its position."""
    mask = (1 << time.shape[1].bit_length()) - 1
    keys = np.ascontiguousarray(time, float).view(np.int64) & ~mask
    keys |= np.arange(time.shape[1])
    keys.sort(axis=1)
    keys &= mask
    return keys


def _as_columns(values: NDArray[Item]) -> NDArray[Item]:
    return values if values.ndim == 3 else values[:, None]


@compiled
def _gather(values: NDArray[Item], order: Ints, out: NDArray[Item]) -> None:
    for r in range(len(values)):
        for column in range(values.shape[1]):
            for i in range(values.shape[2]):
                out[r, column, i] = values[r, column, np.uint64(order[r, i])]


@compiled
def _scatter(values: Floats, order: Ints, out: Floats) -> None:
    for r in range(len(values)):
        for column in range(values.shape[1]):
            for i in range(values.shape[2]):
                out[r, column, np.uint64(order[r, i])] = values[r, column, i]


@compiled
def _starts(time: Floats, group: Ints) -> tuple[Bools, Bools]:
    new_group, new_time = np.ones((2, len(time), time.shape[1] + 1), np.bool_)
    for r in range(len(time)):
        for i in range(1, time.shape[1]):
            new_group[r, i] = group[r, i] != group[r, i - 1]
            new_time[r, i] = new_group[r, i] | (time[r, i] - time[r, i - 1] > TIE_TOLERANCE * time[r, i])
    return new_group, new_time


@compiled
def _score(
    x: Numbers,
    event: Bools,
    risk: Numbers,
    new_group: Bools,
    new_time: Bools,
    residuals: Floats,
    share: Floats,
    total: Floats,
) -> None:
    """Fills the last three. A residual is event (x - share) - risk * the sum so far of (x - share) d(hazard)."""
    replicates, n = event.shape
    hazards, shared_hazards = np.empty(n), np.empty(n)
    for r in range(replicates):
        at_risk = weighted = hazard = shared_hazard = 0.0
        for i in range(n - 1, -1, -1):
            if new_group[r, np.uint64(i + 1)]:
                at_risk = weighted = 0.0
            at_risk += risk[r, np.uint64(i)]
            weighted += risk[r, np.uint64(i)] * x[r, np.uint64(i)]
            total[r, np.uint64(i)], share[r, np.uint64(i)] = at_risk, weighted
        for i in range(n):  # the first of a tie holds its whole risk set
            if new_group[r, i]:
                hazard = shared_hazard = 0.0
            if new_time[r, i]:
                at_risk, weighted = total[r, i], share[r, i]
            step, mean = event[r, i] / max(at_risk, 1e-300), weighted / max(at_risk, 1e-300)
            hazard += step
            shared_hazard += mean * step
            total[r, i], share[r, i], hazards[i], shared_hazards[i] = at_risk, mean, hazard, shared_hazard
        for i in range(n - 2, -1, -1):  # and the last holds all its events
            if not new_time[r, np.uint64(i + 1)]:
                hazards[i], shared_hazards[i] = hazards[i + 1], shared_hazards[i + 1]
        for i in range(n):
            expected = risk[r, i] * (x[r, i] * hazards[i] - shared_hazards[i])
            residuals[r, i] = event[r, i] * (x[r, i] - share[r, i]) - expected


@compiled
def _running_sums(values: Floats, restarts: Bools, new_time: Bools, backward: bool) -> None:
    replicates, columns, n = values.shape
    for r in range(replicates):
        for column in range(columns):
            row, total = values[r, column], 0.0
            for step in range(n):
                i = n - 1 - step if backward else step
                total = row[i] + (0.0 if restarts[r, i + backward] else total)
                row[i] = total
            for step in range(n):  # tied patients all get the sum that includes the whole tie
                i = step if backward else n - 1 - step
                if new_time[r, i + 1 - backward]:
                    total = row[i]
                row[i] = total
