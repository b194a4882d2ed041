"""Sums over simulated trials, which can be added across batches and workers."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from carcli.arrays import Floats, Numbers
from carcli.spec.plan import Plan

WHOLE_TRIAL = "any "  # begins the name of a metric of the whole trial, as opposed to one of each comparison


class Mean(NamedTuple):
    """A metric's mean over simulated trials, and its Monte Carlo standard error."""

    value: float
    mc_se: float


@dataclass(frozen=True)
class Sums:
    """The sums of one metric. Arrays are (1,) for the whole trial, or (K,) with a value for each comparison."""

    count: Floats
    total: Floats
    squares: Floats

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.count + other.count, self.total + other.total, self.squares + other.squares)

    @property
    def mean(self) -> Floats:
        """The mean over the trials to which the metric applies, or NaN if there are none."""
        with np.errstate(all="ignore"):
            return self.total / self.count

    @property
    def error(self) -> Floats:
        """The Monte Carlo standard error of the mean."""
        with np.errstate(all="ignore"):
            return np.sqrt(np.maximum(self.squares / self.count - self.mean**2, 0) / self.count)

    @property
    def overall(self) -> Mean:
        """The mean and its error, for a metric of the whole trial."""
        return Mean(self.mean.item(), self.error.item())


@dataclass
class Tally:
    """The sums of several metrics, and the number of trials that failed from each cause."""

    sums: dict[str, Sums] = field(default_factory=dict)  # by metric
    causes: Counter[str] = field(default_factory=Counter)  # of failures


class Tallies(dict[str, Tally]):
    """A setting's tallies: one for the design, and one for each analysis under each variance."""

    DESIGN = "design"

    @staticmethod
    def key(analysis: str, variance: str) -> str:
        """The key of an analysis's tally under this variance."""
        return f"{variance} {analysis}"

    def whole_trial(self, plan: Plan, variance: str | None = None) -> dict[str, Mean]:
        """The plan's metrics of the whole trial, by name. They are under its deciding variance, or else `variance`."""
        return {
            name.removeprefix(WHOLE_TRIAL): sums.overall
            for name, sums in self[self.key(plan.name, variance or plan.variance)].sums.items()
            if name.startswith(WHOLE_TRIAL)
        }

    def add(self, key: str, other: Tally) -> None:
        """Adds another batch's tally to the one under this key."""
        tally = self.setdefault(key, Tally())
        for name, sums in other.sums.items():
            tally.sums[name] = tally.sums[name] + sums if name in tally.sums else sums
        tally.causes.update(other.causes)


def tally_of(metrics: Mapping[str, Numbers], count: int) -> Tally:
    """Sums the first `count` replicates of each metric, which is (R,) or (R, K). NaN is left out."""
    columns = [values[:count].reshape(count, -1).T for values in metrics.values()]
    values = np.concatenate(columns, dtype=float)
    is_known = ~np.isnan(values)
    values[~is_known] = 0
    known = is_known.sum(axis=1, dtype=float)
    totals = values.sum(axis=1)
    squares = (values * values).sum(axis=1)
    sums = {}
    start = 0
    for name, of_metric in zip(metrics, columns, strict=True):
        part = slice(start, start := start + len(of_metric))
        sums[name] = Sums(known[part], totals[part], squares[part])
    return Tally(sums)
