"""The exact test of two arms of which one has no events, so that their ratio is 0 or infinite.

Such data are the most extreme that the total of events allows. So the one-sided p-value is the chance, given that
total, that every event falls in the other arm. The covariates play no part. An arm with only events is the same
case for the other outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import betainc, betaln, gammaln, logsumexp, ndtri_exp

from carcli.arrays import Bools, Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.survival.risk_sets import RiskSets

_FARTHEST = 100.0  # a log ratio that stands for an infinite one


@dataclass(frozen=True)
class EventlessArm:
    """The exact test for the replicates marked `where`. The other arrays have a row for each of those only."""

    where: Bools  # (R,)
    side: Floats  # -1 if the ratio is under 1, and +1 if it is over
    log_chance: Callable[[Floats], Floats]  # of these data, given the log ratio of the lower arm to the higher
    dispersion: Floats | float = 1.0  # of counts, beside Poisson's; at least 1

    def z(self, log_ratio: Floats, *, allows_for_dispersion: bool) -> Floats:
        """Computes the normal score (R,) of the exact p-value for this null `log_ratio`, with the sign of the effect.

        It is 0 where the p-value is over a half. Counts that are D times as variable as Poisson's hold the information
        of 1 / D as many events, which is how the dispersion is allowed for.
        """
        with np.errstate(all="ignore"):
            log_p = self.log_chance(np.clip(-self.side * log_ratio[self.where], -_FARTHEST, _FARTHEST))
        log_p = log_p / self.dispersion if allows_for_dispersion else log_p
        z = np.full(self.where.shape, np.nan)
        z[self.where] = -self.side * ndtri_exp(np.minimum(log_p, np.log(0.5)))
        return z


def eventless_arm(
    sample: Sample, arm: int, reference: int, *, is_binary: bool, is_odds_ratio: bool
) -> EventlessArm | None:
    """Sets up the test for a binary outcome, a count or a time to event.

    It returns None unless some replicate has events in exactly one of the two arms.
    """
    in_arm, in_reference = (sample.observed & (sample.assignment.arm == k) for k in (arm, reference))
    events = sample.outcome if sample.event is None else sample.event
    side = _side(events > 0, in_arm, in_reference)
    if is_odds_ratio:  # an arm with only events has none of the other outcome, whose odds are inverse
        only_events = (side == 0) & ((reverse := _side(events == 0, in_arm, in_reference)) != 0)
        events = np.where(only_events[:, None], 1 - events, events)
        side = np.where(only_events, -reverse, side)
    if not (where := side != 0).any():
        return None
    side, events, in_arm, in_reference = side[where], events[where].astype(float), in_arm[where], in_reference[where]
    has_none_in_arm = (in_arm * events).sum(axis=1, keepdims=True) == 0
    without = np.where(has_none_in_arm, in_arm, in_reference)
    other = np.where(has_none_in_arm, in_reference, in_arm)
    total = (other * events).sum(axis=1)
    if is_binary:
        chance = _of_odds_ratio if is_odds_ratio else _of_risk_ratio
        return EventlessArm(where, side, partial(chance, without.sum(axis=1), other.sum(axis=1), total))
    if sample.event is not None:
        sets = RiskSets(sample.outcome[where], None if sample.group is None else sample.group[where])
        odds = ratio_or_zero(sets.at_risk(sets.sorted(without)), sets.at_risk(sets.sorted(other)))
        return EventlessArm(where, side, partial(_binomial, odds, sets.sorted(other * events)))
    exposure = np.ones(events.shape) if sample.exposure is None else sample.exposure[where]
    odds = ratio_or_zero((without * exposure).sum(axis=1), (other * exposure).sum(axis=1))
    dispersion = np.maximum(_dispersion(other * events, other * exposure), 1)
    return EventlessArm(where, side, partial(_binomial, odds[:, None], total[:, None]), dispersion)


def arm_with_only_events(sample: Sample, arm: int, reference: int) -> EventlessArm | None:
    """Sets up the test of a risk ratio where one arm has only events, and the other has both outcomes.

    That ratio is finite, so the test bounds it only on the side that faces 1.
    """
    n = sample.outcomes_by_arm[:, [arm, reference]]
    events = sample.assignment.count(sample.outcome)[:, [arm, reference]]
    is_full = events == n
    if not (where := (is_full.sum(axis=1) == 1) & (events > 0).all(axis=1)).any():
        return None
    is_full, n, events = is_full[where], n[where], events[where]
    chance = partial(_of_only_events, n[is_full], n[~is_full], events[~is_full])
    return EventlessArm(where, np.where(is_full[:, 0], 1.0, -1.0), chance)


def _of_only_events(full: Floats, other: Floats, events: Floats, log_ratio: Floats) -> Floats:
    """Computes the log of Fay, Proschan and Brittain's melded p-value, which at a ratio of 1 is Fisher's.

    All `full` patients of one arm have the event, and `events` of the `other` arm's, whose risk over the first's is the
    ratio. The p-value is the mean of min(1, U / ratio)^full, for Clopper and Pearson's upper beta variable U.
    """
    a, b = events + 1, other - events
    ratio = np.minimum(np.exp(log_ratio), 1)
    below = betaln(a + full, b) - betaln(a, b) - full * log_ratio + np.log(betainc(a + full, b, ratio))
    return np.logaddexp(below, np.log(betainc(b, a, 1 - ratio)))


def _side(has_event: Bools, in_arm: Bools, in_reference: Bools) -> Floats:
    """Gives (R,) +1 if only the arm has events and -1 if only the reference has. It is 0 if either has no patient."""
    both_have_patients = in_arm.any(axis=1) & in_reference.any(axis=1)
    side = (in_arm & has_event).any(axis=1).astype(float) - (in_reference & has_event).any(axis=1)
    return np.where(both_have_patients, side, 0.0)


def _binomial(odds: Floats, events: Floats, log_ratio: Floats) -> Floats:
    """Computes the log chance that no event (R, m) falls in an arm, if each has these `odds` times the ratio."""
    return -(events * np.log1p(odds * np.exp(log_ratio)[:, None])).sum(axis=1)


def _of_odds_ratio(without: Floats, other: Floats, total: Floats, log_ratio: Floats) -> Floats:
    """Computes the log chance of 0 in Fisher's noncentral hypergeometric distribution, for arms of these two sizes."""
    x = np.arange(total.max() + 1)
    log_weights = _log_choose(without[:, None], x) + _log_choose(other[:, None], total[:, None] - x)
    return log_weights[:, 0] - logsumexp(log_weights + x * log_ratio[:, None], axis=1)


def _of_risk_ratio(without: Floats, other: Floats, total: Floats, log_ratio: Floats) -> Floats:
    """Computes Fisher's log chance at the odds ratio of the likeliest risks with this ratio (Miettinen and Nurminen).

    As the other arm's risk nears 1 that odds ratio vanishes. The split of Poisson events then bounds the chance.
    """
    ratio = np.exp(log_ratio)
    a = (without + other) * ratio
    b = other + (without + total) * ratio
    risk = 2 * total / (b + np.sqrt(np.maximum(b**2 - 4 * a * total, 0)))  # the other arm's
    log_odds_ratio = np.nan_to_num(log_ratio + np.log1p(-np.minimum(risk, 1)) - np.log1p(-ratio * risk))
    fishers = _of_odds_ratio(without, other, total, np.clip(log_odds_ratio, -_FARTHEST, _FARTHEST))
    return np.minimum(fishers, _binomial((without / other)[:, None], total[:, None], log_ratio))


def _log_choose(n: Floats, k: Floats) -> Floats:
    return np.where((k >= 0) & (k <= n), gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1), -np.inf)


def _dispersion(counts: Floats, exposure: Floats) -> Floats:
    """Estimates the overdispersion (R,) of one arm's counts (R, n): their squared residuals over Poisson's variance."""
    total = counts.sum(axis=1)
    residuals = counts - exposure * ratio_or_zero(total, exposure.sum(axis=1))[:, None]
    n = (exposure > 0).sum(axis=1)
    return ratio_or_zero((residuals**2).sum(axis=1) * n, total * (n - 1))
