"""Scores for an effect that compares the arms' means, or their ranks."""

import numpy as np

from carcli.arrays import Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.estimate import Estimate, marked
from carcli.estimation.models.links import mean_slope
from carcli.estimation.roots import decreasing_root
from carcli.estimation.survival.logrank import INFINITE
from carcli.inference.level_scores.levels import Levels, Scores
from carcli.inference.statistics.proportions import restricted_mle
from carcli.spec.catalog.outcome_types import Measure

_NO_OBSTACLE = ("too_few_patients", "constant_outcome", "no_events")  # the score needs no variance of the level's own


def of_means(
    sample: Sample, fits: list[Estimate], k: int, weights: Floats, levels: Levels, *, measure: Measure
) -> Scores:
    """The scores of comparison k, from each level's unadjusted estimate in `fits`.

    `weights` (R, 2, n) are those of the outcomes in the arm and in its reference. A residual about the common fit is
    one about the arm's own mean, plus the gap between the two means.
    """
    influence = np.zeros(weights.shape)
    means = np.empty((len(weights), 2, levels.count))
    for code, fit in enumerate(fits):
        means[..., code], in_level = _two_means(fit, k, weights)
        influence += np.nan_to_num(in_level) * (levels.code == code)[:, None]
    units = np.where(weights > 0, 1.0 if sample.exposure is None else sample.exposure[:, None], 0.0)
    sizes = np.stack([levels.sums(units[:, side]) for side in (0, 1)], axis=1)
    scale = "identity" if measure.compares_ranks else measure.scale  # equal win odds are equal net benefits
    is_usable = (np.isfinite(means) & (sizes > 0)).all(axis=1, keepdims=True)
    if scale != "identity":
        is_usable &= (sizes * means).sum(axis=1, keepdims=True) > 1e-5
    means = np.where(is_usable, means, 0.0)
    sizes = sizes * is_usable
    fitted, information = _common_fit(means, sizes, scale)
    information_fraction = ratio_or_zero(information[:, 0], information.sum(axis=1))
    u = np.zeros(levels.code.shape)
    for side, centred_arm in enumerate((1 - information_fraction, -information_fraction)):
        gap = levels.spread(means[:, side] - fitted[:, side])
        residuals = influence[:, side] + levels.normalized(weights[:, side] * units[:, side]) * gap
        u += levels.spread(centred_arm * sizes[:, side]) * residuals
    # Measured outcomes need no allowance, since their sums of squares vary enough to make the test conservative.
    fitted_terms = 2 if measure.compares_ranks else 1 if measure.is_proportion else 0
    return Scores(u, information_fraction * information[:, 1], levels.inflation(weights.sum(axis=1) > 0, fitted_terms))


def _two_means(fit: Estimate, k: int, weights: Floats) -> tuple[Floats, Floats]:
    """Comparison k's two means (R, 2) and their influence values (R, 2, n).

    An effect that is no contrast of means is taken as one mean against 0.
    """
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
    """The fitted means under one effect for all levels, and each one's information. All are (R, 2, levels)."""

    def score(theta: Floats) -> Floats:
        return (sizes * (means - _restricted_means(means, sizes, theta, scale)))[:, 0].sum(axis=1, keepdims=True)

    if scale == "identity":  # the score is linear in the effect
        w = ratio_or_zero(sizes.prod(axis=1), sizes.sum(axis=1)).sum(axis=1, keepdims=True)
        theta = ratio_or_zero(score(np.zeros(w.shape)), w)
    else:
        theta = np.clip(decreasing_root(score, (len(means), 1), INFINITE), -INFINITE, INFINITE)
    fitted = _restricted_means(means, sizes, theta, scale)
    return fitted, sizes * mean_slope(fitted, scale)


def _restricted_means(means: Floats, sizes: Floats, theta: Floats, scale: str) -> Floats:
    """The two means (R, 2, levels) that have the effect `theta` (R, 1) and keep each level's own total."""
    total = (sizes * means).sum(axis=1)
    n1 = sizes[:, 0]
    n0 = sizes[:, 1]
    if scale == "identity":
        reference = ratio_or_zero(total - n1 * theta, n1 + n0)
        return np.stack([reference + theta, reference], axis=1)
    if scale == "log":
        reference = ratio_or_zero(total, n1 * np.exp(theta) + n0)
        return np.stack([reference * np.exp(theta), reference], axis=1)
    p = np.clip(means, 0, 1)
    proportions = restricted_mle(p[:, 0], n1, p[:, 1], n0, theta, scale=scale)
    return np.nan_to_num(np.stack(proportions, axis=1))
