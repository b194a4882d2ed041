"""Scores for an effect that compares the arms' means, or their ranks."""

import numpy as np

from carcli.arrays import Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.estimate import Estimate, marked
from carcli.estimation.models.links import mean_slope
from carcli.estimation.survival.score_curve import INFINITE
from carcli.inference.level_scores.levels import Levels, Scores
from carcli.inference.statistics.proportions import Arm, restricted
from carcli.spec.plan import Plan

_NO_OBSTACLE = ("too_few_patients", "constant_outcome", "no_events")  # the score needs no variance of the level's own


def of_means(sample: Sample, plan: Plan, fits: list[Estimate], k: int, weights: Floats, levels: Levels) -> Scores:
    """A residual about the common fit is one about the arm's own mean, plus the gap between the two means."""
    influence = np.zeros(weights.shape)
    means = np.empty((len(weights), 2, levels.count))
    for code, fit in enumerate(fits):
        means[..., code], in_level = _two_means(fit, k, weights)
        influence += np.nan_to_num(in_level) * (levels.code == code)[:, None]
    units = np.where(weights > 0, 1.0 if sample.exposure is None else sample.exposure[:, None], 0.0)
    sizes = np.stack([levels.sums(units[:, side]) for side in (0, 1)], axis=1)
    scale = "identity" if plan.measure.compares_ranks else plan.measure.scale  # equal win odds are equal net benefits
    is_usable = (np.isfinite(means) & (sizes > 0)).all(axis=1, keepdims=True)
    if scale != "identity":
        is_usable &= (sizes * means).sum(axis=1, keepdims=True) > 1e-5
    means = np.where(is_usable, means, 0.0)
    sizes = sizes * is_usable
    fitted, information = _common_fit(means, sizes, scale)
    share = ratio_or_zero(information[:, 0], information.sum(axis=1))
    u = np.zeros(levels.code.shape)
    for side, centred_arm in enumerate((1 - share, -share)):
        gap = levels.spread(means[:, side] - fitted[:, side])
        residuals = influence[:, side] + levels.shares(weights[:, side] * units[:, side]) * gap
        u += levels.spread(centred_arm * sizes[:, side]) * residuals
    # Measured outcomes need no allowance, since their sums of squares vary enough to make the test conservative.
    fitted_terms = 2 if plan.measure.compares_ranks else 1 if plan.measure.is_proportion else 0
    return Scores(u, share * information[:, 1], levels.inflation(weights.sum(axis=1) > 0, fitted_terms))


def _two_means(fit: Estimate, k: int, weights: Floats) -> tuple[Floats, Floats]:
    """(R, 2) and their influences (R, 2, n). An effect that is no contrast of means is taken as one against 0."""
    comparison = fit.comparisons[k]
    influence = fit.influence_values
    if comparison.means:
        means = fit.value[:, list(comparison.means)]
        influence = influence[:, list(comparison.means)]
    else:
        means = fit.value[:, comparison.effect, None] * np.array([1.0, 0.0])
        influence = influence[:, comparison.effect, None] * (weights > 0) * np.array([[1.0], [-1.0]])
    fails = marked([failure for failure in fit.failures if failure.code not in _NO_OBSTACLE], len(means))
    return np.where(fails[:, None], np.nan, means), influence


def _common_fit(means: Floats, sizes: Floats, scale: str) -> tuple[Floats, Floats]:
    """The fitted means and each one's information, all (R, 2, levels), by Newton's method on the common effect."""
    theta = np.zeros((len(means), 1))
    for _ in range(60):
        fitted = _restricted_means(means, sizes, theta, scale)
        information = sizes * mean_slope(fitted, scale)
        w = ratio_or_zero(information.prod(axis=1), information.sum(axis=1))
        step = ratio_or_zero((sizes * (means - fitted))[:, 0].sum(axis=1), w.sum(axis=1))[:, None]
        if scale != "identity":
            step = np.clip(step, -1, 1) * (np.abs(theta) < INFINITE)
        if (np.abs(step) <= 1e-11 * (1 + np.abs(theta))).all():
            break
        theta = theta + step
    return fitted, information


def _restricted_means(means: Floats, sizes: Floats, theta: Floats, scale: str) -> Floats:
    """In each level, the two means that have this effect and the level's own total."""
    total = (sizes * means).sum(axis=1)
    n1 = sizes[:, 0]
    n0 = sizes[:, 1]
    if scale == "identity":
        reference = ratio_or_zero(total - n1 * theta, n1 + n0)
        return np.stack([reference + theta, reference], axis=1)
    if scale == "log":
        reference = ratio_or_zero(total, n1 * np.exp(theta) + n0)
        return np.stack([reference * np.exp(theta), reference], axis=1)
    nowhere = np.zeros(0, np.intp)
    proportions = restricted(Arm(nowhere, means[:, 0], n1), Arm(nowhere, means[:, 1], n0), theta, scale)
    return np.nan_to_num(np.stack(proportions, axis=1))
