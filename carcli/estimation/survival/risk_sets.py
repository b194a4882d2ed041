"""Sums over risk sets, from one sort. Every time-to-event method is built on these, so each is O(n log n)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Bools, Floats, Ints, Item, Numbers, ratio_or_zero
from carcli.seam import with_kernel

TIE_TOLERANCE = 1e-8  # times this close, relative to their size, are tied


class ScoreResiduals(NamedTuple):
    """The parts of a Cox score for one covariate x. Arrays are (R, n), in the order of the risk sets."""

    residuals: Floats  # the integral of x - xbar(t) by the patient's martingale. They add up to the score
    mean: Floats  # xbar(t), the risk-weighted mean of x in the risk set at the patient's time
    at_risk: Floats  # the sum of the risks in that set, which is the number at risk if every risk is 1


class RiskSets:
    """Patients sorted by group and time. Its methods take arrays (R, n) or (R, q, n) in that order."""

    def __init__(self, time: Floats, group: Ints | None) -> None:
        self.order = _order_of(time, group)
        self.time = self.sorted(time)
        self.group = np.zeros(time.shape, np.intp) if group is None else self.sorted(group)
        # (R, n + 1): true at the first patient of each group, or of each tied time, and once more at the end.
        self.new_group, self.new_time = _starts(self.time, self.group, TIE_TOLERANCE)

    def sorted(self, values: NDArray[Item]) -> NDArray[Item]:
        """Puts values that are in the sample's order into the order of the risk sets."""
        return _gathered(_as_columns(values), self.order).reshape(values.shape)

    def unsorted(self, values: Floats) -> Floats:
        """Puts values that are in the order of the risk sets back into the sample's order."""
        return _scattered(_as_columns(values), self.order).reshape(values.shape)

    def at_risk(self, values: Numbers) -> Floats:
        """For each patient, the sum over the patients of their group whose time is the same or later."""
        return _running_sums(_as_columns(values), self.new_group, self.new_time, True).reshape(values.shape)

    def so_far(self, values: Numbers) -> Floats:
        """For each patient, the sum over the patients of their group whose time is the same or earlier."""
        return _running_sums(_as_columns(values), self.new_group, self.new_time, False).reshape(values.shape)

    def tied(self, values: Numbers) -> Floats:
        """For each patient, the sum over the patients of their group whose time is the same."""
        return _running_sums(_as_columns(values), self.new_time, self.new_time, False).reshape(values.shape)

    def score_residuals(self, x: Numbers, event: Bools, risk: Numbers) -> ScoreResiduals:
        """The score residuals of the covariate `x`, given each patient's relative `risk`, with Breslow's ties.

        They are the O_i of Zhao et al., section 3.1. A patient with no risk and no event takes no part.
        """
        return _score_residuals(x, event, risk, self.new_group, self.new_time)


@with_kernel("survival")
def _score_residuals(x: Numbers, event: Bools, risk: Numbers, new_group: Bools, new_time: Bools) -> ScoreResiduals:
    def sums(values: Numbers, backward: bool) -> Floats:
        return _running_sums(values[:, None], new_group, new_time, backward)[:, 0]

    at_risk = sums(risk, backward=True)
    mean = ratio_or_zero(sums(risk * x, backward=True), at_risk)
    hazard = ratio_or_zero(event, at_risk)
    expected = risk * (x * sums(hazard, backward=False) - sums(mean * hazard, backward=False))
    return ScoreResiduals(event * (x - mean) - expected, mean, at_risk)


@with_kernel("survival")
def _running_sums(values: Numbers, restarts: Bools, new_time: Bools, backward: bool) -> Floats:
    """The sums (R, q, n) from the latest restart to the end of each patient's tie, or the same from the other end."""
    if backward:
        return _running_sums(values[..., ::-1], restarts[:, ::-1], new_time[:, ::-1], False)[..., ::-1]
    position = np.arange(restarts.shape[1])
    start = np.maximum.accumulate(restarts * position, axis=1)[:, :-1]
    end = np.minimum.accumulate(np.where(new_time, position, len(position))[:, ::-1], axis=1)[:, -2::-1]
    before = np.zeros((*values.shape[:2], len(position)))
    np.cumsum(values, axis=2, out=before[..., 1:])
    return _gathered(before, end) - _gathered(before, start)


@with_kernel("survival")
def _order_of(time: Floats, group: Ints | None) -> Ints:
    return np.argsort(time, axis=1, kind="stable") if group is None else np.lexsort((time, group), axis=1)


@with_kernel("survival")
def _starts(time: Floats, group: Ints, tolerance: float) -> tuple[Bools, Bools]:
    new_group = np.ones((len(time), time.shape[1] + 1), bool)
    new_group[:, 1:-1] = group[:, 1:] != group[:, :-1]
    new_time = new_group.copy()
    new_time[:, 1:-1] |= np.diff(time, axis=1) > tolerance * time[:, 1:]
    return new_group, new_time


@with_kernel("survival")
def _gathered(values: NDArray[Item], order: Ints) -> NDArray[Item]:
    return np.take_along_axis(values, order[:, None], axis=2)


@with_kernel("survival")
def _scattered(values: Floats, order: Ints) -> Floats:
    unsorted = np.empty(values.shape)
    np.put_along_axis(unsorted, order[:, None], values, axis=2)
    return unsorted


def _as_columns(values: Any) -> Any:
    return values if values.ndim == 3 else values[:, None]
