"""Warnings that a trial is too small for its test to hold its level.

The thresholds describe the settings of docs/evidence/validity.md in which even `corrected` misses it.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.arrays import Bools, any_along
from carcli.data.sample import Sample
from carcli.estimation.estimate import Diagnostic, diagnostics
from carcli.estimation.eventless_arm import eventless_arm
from carcli.inference.contrasts import Contrasts
from carcli.inference.statistics.infinite_ratios import ExactWithoutEvents
from carcli.inference.statistics.wald import Student
from carcli.inference.variance.shape import residual_df
from carcli.spec.plan import Plan

_FEWEST_DEGREES = 30
_FEWEST_EVENTS = 5  # expected in the smaller arm
_EVENTS_PER_SLOPE = 5  # in all arms
_SKEWNESS = 0.03  # by Edgeworth's expansion, this moves a one-sided error of 2.5% by 0.25 points
_NO_EVENTS = "one arm has no events, and the test overstates so few"
_ONLY_EVENTS = "one arm has only events, and the test overstates so few patients without one"


def small_sample(contrasts: Contrasts, sample: Sample, plan: Plan) -> tuple[Diagnostic, ...]:
    """Marks the replicates that have few degrees of freedom, a skewed estimate or few events."""
    if plan.inference.exact:
        return ()
    statistic = contrasts.under["corrected"].deciding
    df = statistic.df
    if plan.measure.compares_ranks and contrasts.effects:  # the rank test's own df count only the covariates
        df = np.minimum(df, residual_df(contrasts.estimate, contrasts.effects.gradient))
    causes = {"there are few patients, or a few of them dominate the estimate": any_along(df < _FEWEST_DEGREES, 1)}
    if isinstance(statistic, Student):
        chance = 2 * np.sqrt(6) / statistic.df  # twice the skewness's standard error, were the outcomes normal
        causes["the estimate is skewed"] = any_along(np.abs(statistic.skewness) > np.maximum(_SKEWNESS, chance), 1)
    if plan.outcome_type.counts_events and (plan.estimator.is_conditional or not isinstance(statistic, Student)):
        causes["there are few events for the arms' sizes and the covariates"] = _has_few_events(sample, plan)
    advice = "so the error rate may be off by a point or more, even with the corrected variance."
    return tuple(
        Diagnostic("small_sample", f"{cause}, {advice} Simulate this design.", where) for cause, where in causes.items()
    )


def beyond_the_exact_test(contrasts: Contrasts, sample: Sample, plan: Plan) -> tuple[Diagnostic, ...]:
    """Warns, for one trial, where an arm has no events or only events, and only the exact test fails to reject."""
    if plan.inference.exact or plan.in_platform or not plan.outcome_type.counts_events:
        return ()
    if plan.horizon is not None and sample.event is not None:
        sample = replace(sample, event=sample.event & (sample.outcome <= plan.horizon))
    is_binary = plan.outcome.type == "binary"
    # Every scale has the same test of no effect, and that of the odds ratio also takes an arm with only events.
    arms = tuple(
        eventless_arm(sample, pair.arm, pair.reference, is_binary=is_binary, is_odds_ratio=is_binary)
        for pair in contrasts.estimate.comparisons
    )
    if not any(arms):
        return ()
    statistic = contrasts.under[plan.variance].of_no_effect
    exact = np.abs(ExactWithoutEvents(statistic.estimates, arms, allows_for_dispersion=False).z(0.0))
    quantile = -ndtri(plan.tail)
    is_overstated = (np.abs(statistic.z(0.0)) >= quantile) & (exact < quantile)
    remedy = "Use inference.variance: corrected, which takes the exact test there."
    if not plan.measure.is_ratio:
        remedy = f"Use {'inference.exact: true, or ' * is_binary}a ratio with inference.variance: corrected."
    (events,) = sample.assignment.count(sample.outcome if sample.event is None else sample.event)
    messages = [
        f"{_ONLY_EVENTS if events[[pair.arm, pair.reference]].all() else _NO_EVENTS}: "
        f"the exact p-value is {plan.sides * ndtr(-z):.3f}. {remedy}"
        for pair, z in zip(contrasts.estimate.comparisons, exact[0], strict=True)
    ]
    return diagnostics("few_events", is_overstated, messages)


def _has_few_events(sample: Sample, plan: Plan) -> Bools:
    """Whether each replicate (R,) has too few events. For a binary outcome, the rarer of its two values counts."""
    n = sample.outcomes_by_arm.sum(axis=1)
    events = (sample.outcome if sample.event is None else sample.event).sum(axis=1)
    if plan.measure.is_proportion and sample.event is None:
        events = np.minimum(events, n - events)
    is_rare = events * sample.outcomes_by_arm.min(axis=1) < _FEWEST_EVENTS * n
    return is_rare | (events < _EVENTS_PER_SLOPE * len(sample.covariates.names))
