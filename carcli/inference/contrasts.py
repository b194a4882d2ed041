"""From an estimate to its effects and their tests, under each variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats, all_along, any_along, diagonals
from carcli.data.sample import Assignment
from carcli.estimation.checks import without_a_ratio
from carcli.estimation.estimate import Diagnostic, Estimate, marked, on_scale
from carcli.inference.sequential.arm_spreads import variance_ratios
from carcli.inference.statistics.corrected import effect_statistic, score_statistic, stratified_statistics
from carcli.inference.statistics.exact import exact_statistics
from carcli.inference.statistics.infinite_ratios import (
    ScoreTestFallback,
    exact_without_events,
    no_stronger_than_exact,
    score_or_exact,
)
from carcli.inference.statistics.wald import NEGLIGIBLE, Quantities, Statistic, Student, delta_method
from carcli.inference.variance.covariances import Covariance, Randomization, covariances
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance


@dataclass(frozen=True)
class Tests:
    """The comparisons under one variance."""

    covariance: Covariance
    effects: Statistic | None
    scores: Statistic | None
    deciding: Statistic
    of_no_effect: Statistic  # whose z(0) tests no effect whatever the margin, even where a ratio is 0 or infinite
    usable: Bools  # (R,): there is no failure, and this variance is positive
    failures: tuple[Diagnostic, ...]  # the most specific first
    sizes: Floats  # (R, K): 1 / (1 / the arm's randomized patients + 1 / the reference's)
    variance_ratios: Floats | None  # (R, K): the arm's part of the variance over the reference's, under `select_on`


@dataclass(frozen=True)
class Contrasts:
    estimate: Estimate
    effects: Quantities | None
    under: dict[Variance, Tests]
    gaps: tuple[Diagnostic, ...]  # why one statistic is undefined while others stand


def contrasts(estimate: Estimate, assignment: Assignment, design: Randomization, plan: Plan) -> Contrasts:
    """Forms the effects by the delta method, and tests them under each of the three variances."""
    with np.errstate(all="ignore"):
        effects, no_effect = effects_of(estimate, plan) if plan.estimator.gives_effect else (None, ())
        scores, no_score = _scores_of(estimate)
        # A score test that decides is of no effect at all.
        by_score = plan.inference.exact or (
            scores is not None and plan.estimator.score_decides and not plan.inference.margin
        )
        has_residuals = _has_residuals(estimate)
        pairs = [(comparison.arm, comparison.reference) for comparison in estimate.comparisons]
        sizes = 1 / (1 / assignment.count())[:, pairs].sum(axis=2)
        under = {}
        for variance, covariance in covariances(estimate, assignment, design).items():
            of_effects, of_scores = _statistics(
                estimate, effects, scores, covariance.only(has_residuals), variance, plan
            )
            deciding = of_scores if by_score else of_effects
            assert deciding is not None
            if effects and scores and of_effects and of_scores and not plan.estimator.score_decides:
                # Effects and scores are adjusted for as one family, so every table must have the same correlations.
                family = delta_method(effects.or_else(scores), covariance, estimate.covariance)
                of_effects, of_scores = (
                    replace(statistic, estimates=replace(statistic.estimates, correlation=family.correlation))
                    for statistic in (of_effects, of_scores)
                )
                deciding = ScoreTestFallback(family, of_effects, of_scores)
            failures = _failures(estimate, deciding, no_score if by_score else no_effect, plan)
            usable = ~marked(failures, len(sizes))
            for statistic in filter(None, (of_effects, of_scores)):
                usable &= statistic.usable
            ratios = None
            if plan.is_chosen_by_another and (tested := scores if by_score and scores else effects):
                ratios = variance_ratios(estimate, tested.gradient, covariance.matrix, assignment.arm)
            of_no_effect = deciding
            if of_effects and (plan.inference.margin or plan.inference.exact):
                of_no_effect = _without_margin(estimate, of_effects, of_scores, covariance, variance)
            of_no_effect = _or_exact(of_no_effect, estimate)
            under[variance] = Tests(
                covariance, of_effects, of_scores, deciding, of_no_effect, usable, failures, sizes, ratios
            )
    return Contrasts(estimate, effects, under, (*no_effect, *no_score) if plan.estimator.score_decides else no_effect)


def _statistics(
    estimate: Estimate,
    effects: Quantities | None,
    scores: Quantities | None,
    covariance: Covariance,
    variance: Variance,
    plan: Plan,
) -> tuple[Statistic | None, Statistic | None]:
    """Of the effects, and of the scores."""
    of_scores: Statistic | None
    if effects and plan.inference.exact:
        estimates = delta_method(effects, covariance, estimate.covariance)
        return exact_statistics(
            estimate, estimates, scale=plan.measure.scale, sides=plan.sides, direction=plan.direction
        )
    if effects and scores and not plan.estimator.score_decides:  # some coefficient is infinite
        of_effects, _ = _statistics(estimate, effects, None, covariance, variance, plan)
        estimates = delta_method(scores, covariance, estimate.covariance)
        return of_effects, score_or_exact(estimates, estimate.comparisons, plan.inference.margin, variance)
    if variance == "corrected":
        if effects and scores and estimate.comparisons[0].tables:
            of_effects, of_scores = stratified_statistics(
                estimate, effects, scores, covariance, scale=plan.measure.scale
            )
        else:
            of_scores = score = score_statistic(estimate, scores, covariance) if scores else None
            of_effects = (
                effect_statistic(
                    estimate,
                    effects,
                    covariance,
                    score,
                    measure=plan.measure,
                    outcome_type=plan.outcome_type,
                    is_conditional=plan.estimator.is_conditional,
                    has_margin=bool(plan.inference.margin),
                )
                if effects
                else None
            )
        pairs = estimate.comparisons
        return no_stronger_than_exact(of_effects, pairs), no_stronger_than_exact(of_scores, pairs)
    of_effects, of_scores = (
        Statistic(delta_method(quantities, covariance, estimate.covariance)) if quantities else None
        for quantities in (effects, scores)
    )
    if variance == "conventional" and of_effects and estimate.effect_df is not None:
        of_effects = Student(replace(of_effects.estimates, df=estimate.effect_df), np.zeros(of_effects.value.shape))
    return of_effects, of_scores


def _without_margin(
    estimate: Estimate, of_effects: Statistic, of_scores: Statistic | None, covariance: Covariance, variance: Variance
) -> Statistic:
    """The effects' statistic, with the score test of no effect in its place where an effect cannot be tested."""
    if positions := [pair.score_at_zero for pair in estimate.comparisons if pair.score_at_zero is not None]:
        scores = Quantities(estimate.value[:, positions], np.eye(estimate.value.shape[1])[positions])
        scores = scores.without(diagonals(estimate.covariance)[:, positions] == 0)
        estimates = delta_method(scores, covariance, estimate.covariance)
        of_scores = score_or_exact(estimates, estimate.comparisons, 0.0, variance)
    return ScoreTestFallback(of_effects.estimates, of_effects, of_scores) if of_scores else of_effects


def _or_exact(statistic: Statistic, estimate: Estimate) -> Statistic:
    """The statistic, with the exact test of no effect in its place where an arm without events leaves it undefined."""
    exact = exact_without_events(statistic.estimates, estimate.comparisons, allows_for_dispersion=True)
    return ScoreTestFallback(statistic.estimates, statistic, exact) if any(exact.arms) else statistic


def effects_of(estimate: Estimate, plan: Plan) -> tuple[Quantities, tuple[Diagnostic, ...]]:
    """The effects, and the reasons for any that are undefined."""
    scaled, slope = on_scale(estimate.value, plan.measure)
    if plan.estimator.is_conditional:  # its parameters are on the estimand's scale already
        scaled = estimate.value
        slope = np.ones(scaled.shape)
    value = np.empty((len(scaled), len(estimate.comparisons)))
    gradient = np.zeros((*value.shape, scaled.shape[1]))
    for k, comparison in enumerate(estimate.comparisons):
        if comparison.means:
            arm, reference = comparison.means
            value[:, k] = scaled[:, arm] - scaled[:, reference]
            gradient[:, k, arm] = slope[:, arm]
            gradient[:, k, reference] = -slope[:, reference]
        else:
            value[:, k] = scaled[:, comparison.effect]
            gradient[:, k, comparison.effect] = slope[:, comparison.effect]
    reasons = [comparison.no_effect for comparison in estimate.comparisons]
    explained = _ruled_out(reasons, len(value))
    cause = "the arms do not overlap" if plan.measure.compares_ranks else "an estimated mean is out of its range"
    message = f"{cause}, so {plan.measure.name} is undefined. {without_a_ratio(plan)}".strip()
    outside = Diagnostic("undefined_effect", message, any_along(~np.isfinite(value) & ~explained, 1))
    return Quantities(value, gradient).without(explained | ~np.isfinite(value)), (*sum(reasons, ()), outside)


def _scores_of(estimate: Estimate) -> tuple[Quantities | None, tuple[Diagnostic, ...]]:
    positions = [comparison.score for comparison in estimate.comparisons if comparison.score is not None]
    if not positions:
        return None, ()
    reasons = [comparison.no_score for comparison in estimate.comparisons]
    value = estimate.value[:, positions]
    scores = Quantities(value, np.eye(estimate.value.shape[1])[positions])
    return scores.without(_ruled_out(reasons, len(value))), sum(reasons, ())


def _ruled_out(reasons: Sequence[tuple[Diagnostic, ...]], replicates: int) -> Bools:
    return np.stack([marked(of_comparison, replicates) for of_comparison in reasons], axis=1)


def _failures(
    estimate: Estimate, deciding: Statistic, gaps: tuple[Diagnostic, ...], plan: Plan
) -> tuple[Diagnostic, ...]:
    """The other comparisons stand, unless there are none, or an interim would have to rank an arm without a test."""
    is_fatal = any_along(deciding.is_untested, 1) if plan.schedule.chooses_arms else all_along(deciding.is_untested, 1)
    failures = (*estimate.failures, *(gap.only(is_fatal) for gap in gaps))
    specific = tuple(failure for failure in failures if failure.code != "constant_outcome")
    if deciding.needs_no_events or plan.inference.exact:
        return specific
    return (*specific, *(failure for failure in failures if failure.code == "constant_outcome"))


def _has_residuals(estimate: Estimate) -> Bools:
    """A model that predicts every outcome exactly leaves nothing to estimate the effects' variance from."""
    residual = np.einsum("rpn,rpn->r", estimate.influence_values, estimate.influence_values)
    return residual > NEGLIGIBLE * diagonals(estimate.covariance).max(axis=1)


def p_value(z: Floats, plan: Plan) -> Floats:
    """The unadjusted p-value of z, with the plan's sides and direction."""
    return plan.sides * ndtr(-extremeness(z, plan))


def extremeness(z: Floats, plan: Plan) -> Floats:
    """z turned so that larger is stronger evidence against the null."""
    return np.abs(z) if plan.sides == 2 else plan.direction * z
