"""The score test that the levels of a subgroup factor have the same effect.

Fit a baseline for each level and one common effect on the estimand's scale. With that fit's residuals r, a patient's
score is u = (I(treated) - the level's share) r. Each level has U = sum u, V = sum u^2 and w, the derivative of U by the
effect. The statistic is the least value over t of the sum of (U - t w)^2 / V.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from carcli.arrays import (
    Bools,
    Floats,
    Ints,
    Numbers,
    group_sums,
    indicators_of,
    per_patient,
    ratio_or_zero,
    transposed,
)
from carcli.data.sample import Sample
from carcli.estimation.coefficients.regression import regression_fitter
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import Estimate, marked
from carcli.estimation.linear_algebra import column_sums, combined, solve
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.links import mean_slope
from carcli.estimation.platform.populations import population
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.estimation.survival.score_curve import INFINITE, ScoreCurve
from carcli.inference.statistics.proportions import Arm, restricted
from carcli.spec.catalog.estimators import ESTIMATORS
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text

_NO_OBSTACLE = ("too_few_patients", "constant_outcome", "no_events")  # the score needs no variance of the level's own


@dataclass(frozen=True)
class Interaction:
    """Of one comparison."""

    statistic: Floats  # (R,); NaN with under two levels
    counted: Bools  # (R, levels): those that say anything about the effect

    @property
    def df(self) -> Ints:
        return np.maximum(self.counted.sum(axis=1) - 1, 0)

    @property
    def p(self) -> Floats:
        return chdtrc(self.df, self.statistic)


@dataclass(frozen=True)
class _Levels:
    code: Ints  # (R, n): each patient's, or -1
    count: int

    def sums(self, values: Numbers) -> Floats:
        """(R, levels)"""
        return group_sums(self.code + 1, self.count + 1, values)[:, 1:]

    def spread(self, by_level: Numbers) -> Floats:
        """(R, n): 0 for a patient without a level."""
        return per_patient(np.column_stack([np.zeros(len(by_level)), by_level]), self.code + 1)

    def shares(self, weights: Numbers) -> Floats:
        """(R, n): each patient's weight over their level's."""
        return ratio_or_zero(weights, self.spread(self.sums(weights)))


@dataclass(frozen=True)
class _Scores:
    u: Floats  # (R, n)
    w: Floats  # (R, levels)
    inflation: Floats  # (R, levels): of V, for the baselines that were fitted


def interactions(sample: Sample, plan: Plan, whole: Estimate, level: Text, solver: Solver) -> Iterator[Interaction]:
    """For each comparison of the `whole` sample's estimate.

    A small level cannot support a model of its own. So levels are estimated without covariates, which enter afterwards.
    """
    levels = _Levels(level.codes, len(level.labels))
    plain_plan = plan.unadjusted
    if whole.completed is not None:
        sample = replace(
            sample, outcome=whole.completed(levels.code, levels.count), observed=sample.analysed, event=None
        )
        plain_plan = replace(plain_plan, estimator=ESTIMATORS["standardized"])
    if plan.estimator.name == "mantel_haenszel":
        plain_plan = replace(plain_plan, estimator=ESTIMATORS["standardized"])
    is_hazard_ratio = plan.measure.name == "log_hazard_ratio"
    is_regression = plan.estimator.name == "regression"
    fits = []
    if not (is_hazard_ratio or is_regression):
        plain = sample.unadjusted()
        fits = [estimate(plain.within(levels.code == code), plain_plan, solver) for code in range(levels.count)]
    for k, comparison in enumerate(whole.comparisons):
        with np.errstate(all="ignore"):
            weights = _weights(sample, plan, (comparison.arm, comparison.reference)) * (levels.code >= 0)[:, None]
            if is_hazard_ratio:
                scores = _of_hazards(sample, weights > 0, levels)
            elif is_regression:
                scores = _of_regression(sample, plan, weights > 0, levels, solver)
            else:
                scores = _of_means(sample, plan, fits, k, weights, levels)
            variances = levels.sums(scores.u**2)
            counted = (scores.w > 0) & (variances > 1e-12 * variances.max(axis=1, keepdims=True))
            u = scores.u
            if sample.covariates.names and not is_regression:
                u, variances = _adjusted(u, sample.covariates.values, weights * levels.spread(counted)[:, None], levels)
            variances *= scores.inflation
            statistic = _least_squares(levels.sums(u), scores.w, ratio_or_zero(counted, variances))
        yield Interaction(np.where(counted.sum(axis=1) > 1, statistic, np.nan), counted)


def _least_squares(total: Floats, w: Floats, precision: Floats) -> Floats:
    t = (precision * w * total).sum(axis=1) / (precision * w**2).sum(axis=1)
    return (precision * (total - t[:, None] * w) ** 2).sum(axis=1)


def _weights(sample: Sample, plan: Plan, pair: tuple[int, int]) -> Floats:
    """(R, 2, n): of each outcome in the arm, and in the reference."""
    if plan.in_platform:
        return population(sample, plan, pair).weights
    return np.stack([sample.observed & (sample.assignment.arm == arm) for arm in pair], axis=1, dtype=float)


def _of_hazards(sample: Sample, in_arm: Bools, levels: _Levels) -> _Scores:
    """Cox's score residuals, with a baseline hazard for each level."""
    assert sample.event is not None
    strata = 0 if sample.group is None else sample.group
    sets = RiskSets(sample.outcome, strata * (levels.count + 1) + levels.code + 1)
    treated = sets.sorted(in_arm[:, 0])
    member = sets.sorted(in_arm[:, 0] | in_arm[:, 1])
    event = member & sets.sorted(sample.event)
    curve = ScoreCurve(event, sets.score(treated, event, member).share, (event & treated).sum(axis=1, dtype=float))
    theta = curve.root(0.0)
    theta = np.where(np.isnan(theta), INFINITE * np.sign(curve.at(np.zeros(len(theta)))[0]), theta)
    score = sets.score(treated, event, np.where(treated, np.exp(theta)[:, None], member))
    information = sets.unsorted(np.where(event, score.share * (1 - score.share), 0.0))
    # The baseline hazard takes 1 / N of the variance of an event with N at risk.
    left = information - ratio_or_zero(information, sets.unsorted(sets.at_risk(member)))
    w = levels.sums(information)
    return _Scores(sets.unsorted(score.residuals), w, ratio_or_zero(w, levels.sums(left)))


def _of_regression(sample: Sample, plan: Plan, in_arm: Bools, levels: _Levels, solver: Solver) -> _Scores:
    """The plan's own model on the two arms, with an intercept for each level."""
    pair = sample.within(in_arm[:, 0] | in_arm[:, 1])
    x = np.concatenate(
        [in_arm[:, :1], indicators_of(levels.code, levels.count)[:, 1:], sample.covariates.values], axis=1, dtype=float
    )
    x = x * pair.observed[:, None]
    fitted = regression_fitter(pair, plan, solver)(x, np.zeros(pair.outcome.shape), x)
    centred_arm = pair.observed * (
        in_arm[:, 0] - levels.spread(levels.sums(levels.shares(fitted.weights) * in_arm[:, 0]))
    )
    w = np.nan_to_num(levels.sums(fitted.weights * centred_arm**2)) * fitted.converged[:, None]
    outcomes = levels.sums(pair.observed)
    return _Scores(
        np.nan_to_num(centred_arm * fitted.residuals),
        np.where(w > 1e-6, w, 0.0),
        ratio_or_zero(outcomes, np.maximum(outcomes - 1, 1)),
    )


def _of_means(sample: Sample, plan: Plan, fits: list[Estimate], k: int, weights: Floats, levels: _Levels) -> _Scores:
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
    outcomes = levels.sums(weights.sum(axis=1) > 0)
    fitted_terms = 2 if plan.measure.compares_ranks else 1 if plan.measure.is_proportion else 0
    return _Scores(u, share * information[:, 1], ratio_or_zero(outcomes, np.maximum(outcomes - fitted_terms, 1)))


def _two_means(fit: Estimate, k: int, weights: Floats) -> tuple[Floats, Floats]:
    """(R, 2) and their influences (R, 2, n). An effect that is no contrast of means is taken as one against 0."""
    comparison = fit.comparisons[k]
    influence = fit.contributions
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


def _adjusted(u: Floats, covariates: Floats, weights: Floats, levels: _Levels) -> tuple[Floats, Floats]:
    """The scores less what the arms' chance imbalance in the covariates explains, with one slope for all levels; and V.

    Randomization gives each level's imbalance a mean of 0, so the test stays valid whatever the slopes are.
    """
    member = weights.sum(axis=1) > 0
    n1, n0 = (levels.sums(weights[:, side] > 0) for side in (0, 1))
    centred_arm = levels.spread(ratio_or_zero(n1 * n0, n1 + n0)) * (
        levels.shares(weights[:, 0]) - levels.shares(weights[:, 1])
    )
    imbalance = np.empty(covariates.shape)
    for column in range(covariates.shape[1]):
        level_means = levels.sums(levels.shares(member) * covariates[:, column])
        imbalance[:, column] = centred_arm * (covariates[:, column] - levels.spread(level_means))
    slopes, aliased = solve(imbalance @ transposed(imbalance), column_sums(imbalance, u))
    residuals = u - combined(slopes, imbalance)
    freedom = member.sum(axis=1) - (n1 > 0).sum(axis=1)
    inflation = ratio_or_zero(freedom, freedom - (~aliased).sum(axis=1))
    return residuals, levels.sums(residuals**2) * inflation[:, None]
