"""The tests of a ratio that is 0 or infinite. Wald's does not exist, and a score test overstates so few events."""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.estimation.estimate import Comparison
from carcli.estimation.eventless_arm import EventlessArm
from carcli.inference.statistics.wald import EstimateAndSE, InvertedTest, Statistic


@dataclass(frozen=True)
class ExactWithoutEvents(InvertedTest):
    """The exact conditional test of a ratio. It is NaN unless exactly one of the two arms has no events."""

    arms: tuple[EventlessArm | None, ...]  # for each comparison
    allows_for_dispersion: bool

    @property
    def side(self) -> Floats:
        """The sign (R, K) of the effect where the test exists, and 0 elsewhere."""
        side = np.zeros(self.value.shape)
        for k, arm in enumerate(self.arms):
            if arm:
                side[arm.where, k] = arm.side
        return side

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) both arms have events, or neither has."""
        return self.side == 0

    def z(self, null: Floats | float) -> Floats:
        """The normal score (R, K) of the exact one-sided p-value for the log ratio `null`."""
        nulls = np.broadcast_to(null, self.value.shape)
        z = np.full(nulls.shape, np.nan)
        for k, arm in enumerate(self.arms):
            if arm:
                z[:, k] = arm.z(nulls[:, k], allows_for_dispersion=self.allows_for_dispersion)
        return z


def exact_without_events(
    estimates: EstimateAndSE, comparisons: tuple[Comparison, ...], *, allows_for_dispersion: bool
) -> ExactWithoutEvents:
    """The exact test of those comparisons whose ratio is 0 or infinite."""
    return ExactWithoutEvents(estimates, tuple(pair.eventless for pair in comparisons), allows_for_dispersion)


@dataclass(frozen=True)
class NoStrongerThanExact(Statistic):
    """A test that gives way to the exact test wherever that exists and is the weaker."""

    score: Statistic
    exact: ExactWithoutEvents

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) the score test does not exist."""
        return self.score.is_untested

    @property
    def needs_no_events(self) -> bool:
        """Whether the score test exists when every patient has the same outcome."""
        return self.score.needs_no_events

    def z(self, null: Floats | float) -> Floats:
        """Whichever of the two statistics (R, K) is nearer to 0."""
        z = self.score.z(null)
        return np.where(self._is_capped(z), _weaker(z, self.exact.z(null)), z)

    def null_at(self, z: Floats | float) -> Floats:
        """Whichever of the two confidence limits (R, K) gives the wider interval."""
        by_score = self.score.null_at(z)
        by_exact = self.exact.null_at(z)
        is_wider = np.where(np.greater(z, 0), by_exact < by_score, by_exact > by_score)
        return np.where(is_wider & self._is_capped(z), by_exact, by_score)

    def _is_capped(self, z: Floats | float) -> Bools:
        """The exact test has one tail, so it says nothing of the null values beyond a finite estimate."""
        return np.isnan(self.value) | (self.exact.side * z > 0)


def no_stronger_than_exact(statistic: Statistic | None, comparisons: tuple[Comparison, ...]) -> Statistic | None:
    """The statistic capped by the exact test, wherever an arm has no events or only events."""
    for arms in (tuple(pair.eventless for pair in comparisons), tuple(pair.only_events for pair in comparisons)):
        if statistic and any(arms):
            exact = ExactWithoutEvents(statistic.estimates, arms, allows_for_dispersion=True)
            statistic = NoStrongerThanExact(statistic.estimates, statistic, exact)
    return statistic


def score_or_exact(
    scores: EstimateAndSE, comparisons: tuple[Comparison, ...], margin: float, variance: str
) -> Statistic:
    """The test of the margin where a coefficient is infinite, as a statistic whose value is its z and whose SE is 1.

    It is the weaker of the score test and the exact test. `corrected` always takes the exact test where there is one,
    because its interval inverts that test.
    """
    is_corrected = variance == "corrected"
    score = scores.value / scores.se
    exact = exact_without_events(scores, comparisons, allows_for_dispersion=is_corrected).z(margin)
    z = np.where(np.isnan(exact), score, exact) if is_corrected else _weaker(score, exact)
    return Statistic(replace(scores, value=z, se=np.ones(score.shape)))


def _weaker(score: Floats, exact: Floats) -> Floats:
    return np.where(np.abs(exact) < np.abs(score), exact, score)


@dataclass(frozen=True)
class ScoreTestFallback(Statistic):
    """The effects' statistic, with the score test in its place where an effect cannot be tested."""

    effects: Statistic
    scores: Statistic

    @property
    def is_untested(self) -> Bools:
        """Where (R, K) neither test exists."""
        return self.effects.is_untested & self.scores.is_untested

    def z(self, null: Floats | float) -> Floats:
        """The statistic (R, K). The score was computed at one null value, so its part ignores `null`."""
        return np.where(self.effects.is_untested, self.scores.z(0.0), self.effects.z(null))
