"""The score test that the levels of a subgroup factor have the same effect.

Fit a baseline for each level and one common effect on the estimand's scale. With that fit's residuals r, a patient's
score is u = (I(treated) - the level's proportion treated) r. Each level has U = sum u, V = sum u^2 and w, the
derivative of U by the effect. The statistic is the least value over t of the sum of (U - t w)^2 / V.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import Estimate
from carcli.estimation.linear_algebra import column_sums, combined, solve
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.pairwise import population_of
from carcli.inference.level_scores.coefficients import of_coefficients
from carcli.inference.level_scores.hazards import of_hazards
from carcli.inference.level_scores.levels import Levels, Scores
from carcli.inference.level_scores.means import of_means
from carcli.inference.level_scores.own_fits import own_fits
from carcli.inference.level_scores.strata import of_tables
from carcli.spec.catalog.estimators import ESTIMATORS
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text


@dataclass(frozen=True)
class Interaction:
    """The test of one comparison across the levels of one factor."""

    statistic: Floats  # (R,); NaN with under two levels
    counted: Bools  # (R, levels): those that say anything about the effect

    @property
    def df(self) -> Ints:
        """The degrees of freedom (R,), which are one fewer than the levels that count."""
        return np.maximum(self.counted.sum(axis=1) - 1, 0)

    @property
    def p(self) -> Floats:
        """The p-value (R,), from the chi-squared distribution."""
        return chdtrc(self.df, self.statistic)


def interactions(sample: Sample, plan: Plan, whole: Estimate, level: Text, solver: Solver) -> Iterator[Interaction]:
    """Tests for an interaction with the factor `level`, in each comparison of the `whole` sample's estimate.

    A conditional effect keeps its covariates and strata. A marginal one is estimated in each level without covariates,
    which enter afterwards, since a small level cannot support a model. A large level that lost outcomes has its own.
    """
    levels = Levels(level.codes, len(level.labels))
    versions = list(_with_level_fits(sample, plan, whole, levels, solver))
    own = own_fits(sample, plan, levels, solver) if _compares_means(plan) else None
    for k, comparison in enumerate(whole.comparisons):
        tested, fits = versions[k if len(versions) > 1 else 0]
        with np.errstate(all="ignore"):
            weights = population_of(tested, plan, (comparison.arm, comparison.reference)).weights
            weights = weights * levels.spread(_varies(sample, plan, weights.sum(axis=1) > 0, levels))[:, None]
            if comparison.tables:
                U, V, w = of_tables(tested, plan.measure.scale, weights > 0, levels)
            elif plan.estimator.is_conditional:
                start = whole.value[:, comparison.effect]
                U, V, w = of_coefficients(tested, plan, weights > 0, levels, start, solver).sums(levels)
            elif own:
                scores = of_means(tested, fits, k, weights, levels, measure=plan.measure)
                explained = _explained(scores, tested, weights, levels)
                if own.used.any():
                    scores = of_means(tested, own.in_place_of(fits), k, weights, levels, measure=plan.measure)
                    explained *= levels.spread(~own.used)
                U, V, w = replace(scores, u=scores.u - explained).sums(levels)
            else:
                scores = of_hazards(tested, weights > 0, levels)
                U, V, w = replace(scores, u=scores.u - _explained(scores, tested, weights, levels)).sums(levels)
            counted = _counted(V, w)
            statistic = _least_squares(U, w, ratio_or_zero(counted, V))
        yield Interaction(np.where(counted.sum(axis=1) > 1, statistic, np.nan), counted)


def _compares_means(plan: Plan) -> bool:
    return not plan.estimator.is_conditional and plan.measure.name != "log_hazard_ratio"


def _varies(sample: Sample, plan: Plan, member: Bools, levels: Levels) -> Bools:
    """Marks the levels (R, levels) whose members (R, n) differ in their outcomes. The others give no variance."""
    member = member & sample.observed
    if sample.event is not None:
        return levels.sums(member & sample.event & (sample.outcome <= (plan.horizon or np.inf))) > 0
    y = member * (sample.outcome if sample.exposure is None else ratio_or_zero(sample.outcome, sample.exposure))
    deviations = member * (y - levels.spread(levels.sums(levels.normalized(member) * y)))
    return levels.sums(deviations**2) > 1e-24 * levels.sums(y**2)


def _with_level_fits(
    sample: Sample, plan: Plan, whole: Estimate, levels: Levels, solver: Solver
) -> Iterator[tuple[Sample, list[Estimate]]]:
    """Yields the sample to test with each level's unadjusted estimate, once for all comparisons or once for each."""
    plain_plan = plan.unadjusted
    samples = [sample]
    if whole.completed is not None:
        with np.errstate(all="ignore"):
            completed = whole.completed(levels.code, levels.count).reshape(-1, *levels.code.shape)
        as_observed = replace(sample, observed=sample.analysed, event=None)
        samples = [
            replace(as_observed, outcome=np.nan_to_num(outcome)).within(sample.analysed & np.isfinite(outcome))
            for outcome in completed
        ]
        plain_plan = replace(plain_plan, estimator=ESTIMATORS["standardized"])
    for tested in samples:
        plain = tested.unadjusted()
        codes = range(levels.count if _compares_means(plan) else 0)
        yield tested, [estimate(plain.within(levels.code == code), plain_plan, solver) for code in codes]


def _counted(variances: Floats, w: Floats) -> Bools:
    """Marks the levels (R, levels) whose score both varies and depends on the effect."""
    return (w > 0) & (variances > 1e-12 * variances.max(axis=1, keepdims=True))


def _least_squares(total: Floats, w: Floats, precision: Floats) -> Floats:
    """Minimizes over t the sum over levels of precision (total - t w)^2. The arrays are (R, levels)."""
    t = (precision * w * total).sum(axis=1) / (precision * w**2).sum(axis=1)
    return (precision * (total - t[:, None] * w) ** 2).sum(axis=1)


def _explained(scores: Scores, sample: Sample, weights: Floats, levels: Levels) -> Floats:
    """The part (R, n) of the scores that the arms' chance imbalance in the covariates explains.

    All levels have the same slopes. Randomization gives each level's imbalance a mean of 0, so the test stays valid
    whatever the slopes are.
    """
    if not sample.covariates.names:
        return np.zeros(scores.u.shape)
    u = scores.u
    covariates = sample.covariates.values
    counted = _counted(levels.sums(u**2), scores.w)
    weights = weights * levels.spread(counted)[:, None]
    member = weights.sum(axis=1) > 0
    n1, n0 = (levels.sums(weights[:, side] > 0) for side in (0, 1))
    centred_arm = levels.spread(ratio_or_zero(n1 * n0, n1 + n0)) * (
        levels.normalized(weights[:, 0]) - levels.normalized(weights[:, 1])
    )
    imbalance = np.empty(covariates.shape)
    for column in range(covariates.shape[1]):
        level_means = levels.sums(levels.normalized(member) * covariates[:, column])
        imbalance[:, column] = centred_arm * (covariates[:, column] - levels.spread(level_means))
    # Fitting the slopes takes as large a fraction of U's variance as of V, so V needs no allowance for them.
    slopes, _ = solve(imbalance @ transposed(imbalance), column_sums(imbalance, u))
    return combined(slopes, imbalance)
