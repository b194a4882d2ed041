"""The tests of a ratio that is 0 or infinite. Wald's does not exist, and a score test overstates so few events."""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.estimation.estimate import Comparison
from carcli.inference.statistics.wald import LARGEST_LOG_RATIO, EstimateAndSE, Statistic


@dataclass(frozen=True)
class ExactWithoutEvents(Statistic):
    """The exact test of any null value. It is NaN unless just one of the two arms has no events."""

    comparisons: tuple[Comparison, ...]
    allows_for_dispersion: bool

    def z(self, null: Floats | float) -> Floats:
        nulls = np.broadcast_to(null, self.value.shape)
        z = np.full(nulls.shape, np.nan)
        for k, comparison in enumerate(self.comparisons):
            if comparison.eventless:
                z[:, k] = comparison.eventless.z(nulls[:, k], allows_for_dispersion=self.allows_for_dispersion)
        return z

    def null_at(self, z: Floats | float) -> Floats:
        return self._inverted(z, LARGEST_LOG_RATIO)


@dataclass(frozen=True)
class NoStrongerThanExact(Statistic):
    """A score test, and the exact test wherever an arm has no events and that is the weaker."""

    score: Statistic
    exact: ExactWithoutEvents

    @property
    def is_untested(self) -> Bools:
        return self.score.is_untested

    @property
    def needs_no_events(self) -> bool:
        return self.score.needs_no_events

    def z(self, null: Floats | float) -> Floats:
        return _weaker(self.score.z(null), self.exact.z(null))

    def null_at(self, z: Floats | float) -> Floats:
        by_score = self.score.null_at(z)
        by_exact = self.exact.null_at(z)
        is_wider = np.where(np.greater(z, 0), by_exact < by_score, by_exact > by_score)
        return np.where(is_wider, by_exact, by_score)


def no_stronger_than_exact(statistic: Statistic | None, comparisons: tuple[Comparison, ...]) -> Statistic | None:
    if statistic is None or not any(comparison.eventless for comparison in comparisons):
        return statistic
    exact = ExactWithoutEvents(statistic.figures, comparisons, allows_for_dispersion=True)
    return NoStrongerThanExact(statistic.figures, statistic, exact)


def score_or_exact(
    scores: EstimateAndSE, comparisons: tuple[Comparison, ...], margin: float, variance: str
) -> Statistic:
    """For an infinite coefficient: the test of the margin, as a statistic whose value is its z.

    It is the weaker of the two tests. `corrected` always takes the exact test, which its interval inverts.
    """
    is_corrected = variance == "corrected"
    score = scores.value / scores.se
    exact = ExactWithoutEvents(scores, comparisons, allows_for_dispersion=is_corrected).z(margin)
    z = np.where(np.isnan(exact), score, exact) if is_corrected else _weaker(score, exact)
    return Statistic(replace(scores, value=z, se=np.ones(score.shape)))


def _weaker(score: Floats, exact: Floats) -> Floats:
    return np.where(np.abs(exact) < np.abs(score), exact, score)


@dataclass(frozen=True)
class ScoreTestFallback(Statistic):
    """The effects' statistic, and where that has no test the score's, which is only of the plan's null value."""

    effects: Statistic
    scores: Statistic

    @property
    def is_untested(self) -> Bools:
        return self.effects.is_untested & self.scores.is_untested

    def z(self, null: Floats | float) -> Floats:
        return np.where(self.effects.is_untested, self.scores.z(0.0), self.effects.z(null))
