"""Simulated figures, which add up over cases, and how far Monte Carlo error can explain their distance from the aim."""

import math
from dataclasses import dataclass, replace

from scipy.special import ndtr
from scipy.stats import binom


@dataclass(frozen=True)
class Rate:
    """A count of trials that err, and the least and the most that the aim expects."""

    count: float
    trials: int
    least: float
    most: float

    @classmethod
    def of(cls, share, trials, level, slack, is_conservative=False):
        least = 0 if is_conservative else level * (1 - slack)
        return cls(round(share * trials), trials, least * trials, level * (1 + slack) * trials)

    def __add__(self, other):
        return Rate(*(getattr(self, name) + getattr(other, name) for name in ("count", "trials", "least", "most")))

    @property
    def chance(self):
        """Of so extreme a count. Where pooled trials differ in their level, the binomial's tails are the heavier."""
        n = self.trials
        return min(binom.cdf(self.count, n, self.least / n), binom.sf(self.count - 1, n, self.most / n))

    def __str__(self):
        found, least, most = (count / self.trials for count in (self.count, self.least, self.most))
        return f"{found:.2%} of {self.trials:,}, for an aim of {least:.2%} to {most:.2%}"


@dataclass(frozen=True)
class Gap:
    """A nearly normal figure that should lie within `slack` of 0."""

    value: float
    precision: float
    slack: float

    def __add__(self, other):
        precision = self.precision + other.precision
        value = (self.value * self.precision + other.value * other.precision) / precision
        return replace(self, value=value, precision=precision)

    @property
    def chance(self):
        return ndtr((self.slack - abs(self.value)) * math.sqrt(self.precision))

    def __str__(self):
        return f"{self.value:.3f} (error {self.precision**-0.5:.3f}), for an aim of 0 within {self.slack}"


def misses(figures, false_alarms=0.02):
    """Of figures by name. If every one meets its aim, there is a miss with at most this chance (Bonferroni)."""
    threshold = false_alarms / len(figures)
    return [f"{name}: {figure}" for name, figure in figures.items() if not figure.chance >= threshold]
