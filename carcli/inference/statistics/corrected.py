"""The statistic that `corrected` uses for each kind of quantity, in place of Wald's."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from carcli.arrays import Floats
from carcli.estimation.estimate import Estimate
from carcli.inference.statistics.likelihood_root import LikelihoodRoot
from carcli.inference.statistics.net_benefits import NetBenefitScore
from carcli.inference.statistics.proportions import ProportionScore, contrast, side_of, wilson_interval
from carcli.inference.statistics.rate_ratios import RateRatioScore, rates_of
from carcli.inference.statistics.stratified import StratifiedScore
from carcli.inference.statistics.survival_scores import HazardRatioScore, SkewedScore
from carcli.inference.statistics.wald import (
    NEGLIGIBLE,
    EstimateAndSE,
    Quantities,
    Statistic,
    Student,
    figures_of,
    t_quantile,
)
from carcli.inference.variance.covariances import Covariance
from carcli.inference.variance.shape import patients_and_df, residual_df, satterthwaite_df, shape_of, welch_df
from carcli.spec.plan import Plan


def score_statistic(estimate: Estimate, scores: Quantities, covariance: Covariance) -> SkewedScore:
    """The log-rank or Cox score, with the skewness and degrees of freedom that the null hypothesis implies.

    The sample's own would come from the few patients who hold all the variance under a huge effect, and would undo it.
    """
    plain = figures_of(scores, covariance, estimate.covariance)
    df = welch_df(_sizes(estimate), residual_df(estimate, scores.gradient))
    skewness = np.stack([np.asarray(pair.null_skewness) for pair in estimate.comparisons], axis=1)
    return SkewedScore(replace(plain, df=df), skewness)


def effect_statistic(
    estimate: Estimate, effects: Quantities, covariance: Covariance, score: SkewedScore | None, plan: Plan
) -> Statistic:
    plain = figures_of(effects, covariance, estimate.covariance)
    if estimate.comparisons[0].profile:
        return _of_coefficients(estimate, effects, plain)
    if not plan.estimator.is_conditional:
        if plan.measure.is_proportion:
            return _of_proportions(estimate, plain, covariance, plan)
        if plan.measure.compares_ranks:
            return _of_ranks(estimate, plain, covariance, plan)
        if plan.measure.scale == "log" and plan.outcome_type.counts_events:
            return _of_rates(estimate, plain, covariance)
    curves = tuple(comparison.score_curve for comparison in estimate.comparisons if comparison.score_curve)
    if curves and score:
        # Without a margin the log-rank tests decide, and the simultaneous intervals must agree with them.
        correlation = plain.correlation if plan.inference.margin else score.correlation
        return HazardRatioScore(replace(plain, correlation=correlation, df=score.df), at_zero=score, curves=curves)
    shape = shape_of(estimate, effects.gradient)
    return Student(replace(plain, df=shape.df), shape.skewness)


def _of_coefficients(estimate: Estimate, effects: Quantities, plain: EstimateAndSE) -> LikelihoodRoot:
    n, df = patients_and_df(estimate, effects.gradient)
    profiles = [comparison.profile for comparison in estimate.comparisons]
    if null_scores := [profile.null_scores() for profile in profiles if profile and profile.null_scores]:
        df = satterthwaite_df(np.stack(null_scores, axis=1), n, df)
    return LikelihoodRoot(replace(plain, df=np.where(np.isnan(plain.value), np.nan, df)), estimate.comparisons)


def stratified_statistics(
    estimate: Estimate, effects: Quantities, scores: Quantities, covariance: Covariance, plan: Plan
) -> tuple[Statistic, Statistic]:
    """Of Mantel and Haenszel's effects, and of their scores."""
    of_scores = replace(figures_of(scores, covariance, estimate.covariance), df=residual_df(estimate, scores.gradient))
    share_left = np.nan_to_num(of_scores.se**2 / Covariance(estimate.covariance).variances(scores.gradient), nan=1.0)
    figures = replace(of_scores, value=effects.value, se=figures_of(effects, covariance, estimate.covariance).se)
    tables = tuple(pair.tables for pair in estimate.comparisons if pair.tables)
    return StratifiedScore(figures, plan.measure.scale, tables, share_left), Student(
        of_scores, np.zeros(share_left.shape)
    )


def _of_proportions(estimate: Estimate, plain: EstimateAndSE, covariance: Covariance, plan: Plan) -> ProportionScore:
    positions = np.array([comparison.means for comparison in estimate.comparisons])
    arm = side_of(estimate, positions[:, 0])
    reference = side_of(estimate, positions[:, 1])
    gradient = contrast(arm, 1.0, reference, 1.0, estimate.value.shape[1])
    differences = Quantities(arm.mean - reference.mean, gradient)
    if not plan.outcome_type.is_censored:  # two arms that do not vary need no variance; censored ones would
        differences = differences.without(arm.binomial_variance + reference.binomial_variance == 0)
    of_differences = figures_of(differences, covariance, estimate.covariance)
    if plan.measure.scale == "identity":
        plain = replace(of_differences, value=plain.value)
    plain = replace(plain, usable=of_differences.usable, df=residual_df(estimate, gradient))
    return ProportionScore(plain, scale=plan.measure.scale, arm=arm, reference=reference, covariance=covariance)


def _of_rates(estimate: Estimate, plain: EstimateAndSE, covariance: Covariance) -> RateRatioScore:
    positions = np.array([comparison.means for comparison in estimate.comparisons])
    arm = rates_of(estimate, positions[:, 0])
    reference = rates_of(estimate, positions[:, 1])
    gradient = contrast(arm, 1.0, reference, 1.0, estimate.value.shape[1])
    spread = Covariance(estimate.covariance).variances(gradient)
    is_constant = spread <= NEGLIGIBLE * (arm.mean / arm.n + reference.mean / reference.n)
    is_constant |= arm.mean + reference.mean == 0
    differences = Quantities(arm.mean - reference.mean, gradient).without(is_constant)
    usable = figures_of(differences, covariance, estimate.covariance).usable
    plain = replace(plain, usable=usable, df=residual_df(estimate, gradient))
    return RateRatioScore(plain, arm=arm, reference=reference, covariance=covariance)


def _of_ranks(estimate: Estimate, plain: EstimateAndSE, covariance: Covariance, plan: Plan) -> NetBenefitScore:
    net = estimate.value
    gradient = np.broadcast_to(np.eye(net.shape[1]), (*net.shape, net.shape[1]))
    of_net = figures_of(Quantities(net, gradient).without(np.abs(net) > 1 - 1e-9), covariance, estimate.covariance)
    n, m = patients_and_df(estimate, gradient)
    figures = EstimateAndSE(
        value=plain.value,
        se=plain.se if plan.measure.is_ratio else of_net.se,
        correlation=of_net.correlation,
        usable=of_net.usable,
        df=1 / (1 / m - 1 / n),  # a variance that is carried to the null already allows for n degrees of freedom
    )
    return NetBenefitScore(
        figures,
        is_win_odds=plan.measure.is_ratio,
        net=net,
        variance=np.nan_to_num(of_net.se**2),
        sizes=_sizes(estimate),
    )


def _sizes(estimate: Estimate) -> Floats:
    """(R, K, 2): the outcomes in each comparison's arm and reference."""
    return np.stack([np.asarray(comparison.sizes) for comparison in estimate.comparisons], axis=1)


def mean_intervals(estimate: Estimate, se: Floats, plan: Plan) -> tuple[Floats, Floats]:
    """(R, P), for an estimate whose parameters are all means."""
    parameters = estimate.value.shape[1]
    z = -ndtri(plan.tail)
    gradient = np.broadcast_to(np.eye(parameters), (len(se), parameters, parameters))
    if not plan.measure.is_proportion:
        half = t_quantile(z, shape_of(estimate, gradient).df) * se
        return estimate.value - half, estimate.value + half
    means = side_of(estimate, np.arange(parameters))
    lower, upper = wilson_interval(means, se**2, t_quantile(z, residual_df(estimate, gradient)))
    is_unknown = np.isnan(se) & ((means.binomial_variance > 0) | plan.outcome_type.is_censored)
    return np.where(is_unknown, np.nan, lower), np.where(is_unknown, np.nan, upper)
