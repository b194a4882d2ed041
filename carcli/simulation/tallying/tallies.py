"""Sums over simulated trials, which can be added across batches and workers."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from carcli.arrays import Floats, Numbers


@dataclass(frozen=True)
class Sums:
    """Of one metric, for the whole trial (1,) or for each comparison (K,)."""

    count: Floats
    total: Floats
    squares: Floats

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.count + other.count, self.total + other.total, self.squares + other.squares)

    @property
    def mean(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.total / self.count

    @property
    def error(self) -> Floats:
        """The Monte Carlo standard error of the mean."""
        with np.errstate(all="ignore"):
            return np.sqrt(np.maximum(self.squares / self.count - self.mean**2, 0) / self.count)


@dataclass
class Tally:
    sums: dict[str, Sums] = field(default_factory=dict)  # by metric
    causes: Counter[str] = field(default_factory=Counter)  # of failures


class Tallies(dict[str, Tally]):
    """A setting's: one for the design, and one for each analysis under each variance."""

    DESIGN = "design"

    @staticmethod
    def key(analysis: str, variance: str) -> str:
        return f"{variance} {analysis}"

    def add(self, key: str, other: Tally) -> None:
        tally = self.setdefault(key, Tally())
        for name, sums in other.sums.items():
            tally.sums[name] = tally.sums[name] + sums if name in tally.sums else sums
        tally.causes.update(other.causes)


def tally_of(metrics: Mapping[str, Numbers], count: int) -> Tally:
    """Of the first `count` replicates of metrics (R,) or (R, K). NaN is left out."""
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
