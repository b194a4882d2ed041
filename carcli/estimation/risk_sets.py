"""Sums over risk sets, from one sort. Every time-to-event method is built on these, so each is O(n log n)."""

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Bools, Floats, Ints, Item, Numbers, ratio_or_zero
from carcli.compiled import compiled

TIE_TOLERANCE = 1e-8  # times this close, relative to their size, are tied


class RiskSets:
    """Patients sorted by group and time. Its methods take arrays (R, n) or (R, q, n) in that order."""

    def __init__(self, time: Floats, group: Ints | None) -> None:
        self.order = np.argsort(time, axis=1)
        if group is not None:
            by_group = np.argsort(np.take_along_axis(group, self.order, 1), axis=1, kind="stable")
            self.order = np.take_along_axis(self.order, by_group, 1)
        self.time = self.sorted(time)
        self.group = np.zeros(time.shape, np.intp) if group is None else self.sorted(group)
        # Each marks where a run starts, with an extra mark at the end.
        self.new_group = np.diff(self.group, prepend=-1, append=-1) != 0
        self.new_time = self.new_group.copy()
        self.new_time[:, 1:-1] |= np.diff(self.time) > TIE_TOLERANCE * self.time[:, 1:]

    def sorted(self, values: NDArray[Item]) -> NDArray[Item]:
        return np.take_along_axis(values, self.order if values.ndim == 2 else self.order[:, None], -1)

    def unsorted(self, values: Floats) -> Floats:
        out = np.empty_like(values)
        np.put_along_axis(out, self.order if values.ndim == 2 else self.order[:, None], values, -1)
        return out

    def at_risk(self, values: Numbers) -> Floats:
        """The sum over the group's patients whose time is this one or later."""
        return self._sums(values, self.new_group, backward=True)

    def so_far(self, values: Numbers) -> Floats:
        """The sum over the group's patients whose time is this one or earlier."""
        return self._sums(values, self.new_group, backward=False)

    def tied(self, values: Numbers) -> Floats:
        return self._sums(values, self.new_time, backward=False)

    def score(self, treated: Numbers, event: Bools, risk: Numbers) -> tuple[Floats, Floats]:
        """Score residuals for `treated` with Breslow ties, and its risk-weighted share at each time.

        Patients with no `risk` and no `event` take no part.
        """
        total = self.at_risk(risk)
        share, hazard = ratio_or_zero(self.at_risk(risk * treated), total), ratio_or_zero(event, total)
        expected = risk * (treated * self.so_far(hazard) - self.so_far(share * hazard))
        return event * (treated - share) - expected, share

    def _sums(self, values: Numbers, restarts: Bools, backward: bool) -> Floats:
        sums = np.array(values, float, order="C")
        _running_sums(sums.reshape(len(sums), -1, sums.shape[-1]), restarts, self.new_time, backward)
        return sums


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
