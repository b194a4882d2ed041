"""The statistic that `corrected` uses for each kind of quantity, in place of Wald's."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from carcli.arrays import Floats
from carcli.estimation.estimate import Estimate
from carcli.inference.statistics.likelihood_root import LikelihoodRoot
from carcli.inference.statistics.net_benefits import NetBenefitScore
from carcli.inference.statistics.proportions import ProportionScore, contrast_gradient, proportions_of, wilson_interval
from carcli.inference.statistics.rate_ratios import RateRatioScore, rates_of
from carcli.inference.statistics.risk_coefficients import RiskDifferenceScore
from carcli.inference.statistics.stratified import StratifiedScore
from carcli.inference.statistics.survival_scores import HazardRatioScore, SkewedScore
from carcli.inference.statistics.wald import (
    NEGLIGIBLE,
    EstimateAndSE,
    Quantities,
    Statistic,
    Student,
    delta_method,
    t_quantile,
)
from carcli.inference.variance.covariances import Covariance
from carcli.inference.variance.shape import patients_and_df, residual_df, satterthwaite_df, shape_of, welch_df
from carcli.spec.catalog.outcome_types import Measure, OutcomeType


def score_statistic(estimate: Estimate, scores: Quantities, covariance: Covariance) -> SkewedScore:
    """The log-rank or Cox score, with the skewness and degrees of freedom that the null hypothesis implies.

    The sample's own would come from the few patients who hold all the variance under a huge effect, and would undo it.
    """
    wald = delta_method(scores, covariance, estimate.covariance)
    df = welch_df(_sizes(estimate), residual_df(estimate, scores.gradient))
    skewness = np.stack([np.asarray(pair.null_skewness) for pair in estimate.comparisons], axis=1)
    return SkewedScore(replace(wald, df=df), skewness)


def effect_statistic(
    estimate: Estimate,
    effects: Quantities,
    covariance: Covariance,
    score: SkewedScore | None,
    *,
    measure: Measure,
    outcome_type: OutcomeType,
    is_conditional: bool,
    has_margin: bool,
) -> Statistic:
    """The statistic that suits the effects: a likelihood root, a score test, or else Student's t.

    `score` is the log-rank test, if there is one, which the hazard ratio's interval must agree with.
    """
    wald = delta_method(effects, covariance, estimate.covariance)
    if estimate.comparisons[0].profile:
        return _of_coefficients(estimate, effects, wald)
    if measure.scale == "identity" and (crude := tuple(pair.crude for pair in estimate.comparisons if pair.crude)):
        return RiskDifferenceScore(replace(wald, df=residual_df(estimate, effects.gradient)), crude, scale="identity")
    if not is_conditional:
        if measure.is_proportion:
            return _of_proportions(estimate, wald, covariance, measure.scale, is_censored=outcome_type.is_censored)
        if measure.compares_ranks:
            return _of_ranks(estimate, wald, covariance, measure.scale)
        if measure.scale == "log" and outcome_type.counts_events:
            return _of_rates(estimate, wald, covariance)
    curves = tuple(comparison.score_curve for comparison in estimate.comparisons if comparison.score_curve)
    if curves and score:
        # Without a margin the log-rank tests decide, and the simultaneous intervals must agree with them.
        correlation = wald.correlation if has_margin else score.correlation
        return HazardRatioScore(replace(wald, correlation=correlation, df=score.df), at_zero=score, curves=curves)
    shape = shape_of(estimate, effects.gradient)
    return Student(replace(wald, df=shape.df), shape.skewness)


def _of_coefficients(estimate: Estimate, effects: Quantities, wald: EstimateAndSE) -> LikelihoodRoot:
    """The likelihood root, with Satterthwaite's degrees of freedom if the dispersion is estimated."""
    n, df = patients_and_df(estimate, effects.gradient)
    profiles = [comparison.profile for comparison in estimate.comparisons]
    if null_scores := [profile.null_scores() for profile in profiles if profile and profile.null_scores]:
        df = satterthwaite_df(np.stack(null_scores, axis=1), n, df)
    return LikelihoodRoot(replace(wald, df=np.where(np.isnan(wald.value), np.nan, df)), estimate.comparisons)


def stratified_statistics(
    estimate: Estimate, effects: Quantities, scores: Quantities, covariance: Covariance, *, scale: str
) -> tuple[Statistic, Statistic]:
    """The stratified score test of Mantel and Haenszel's effects, and the CMH score referred to Student's t."""
    df = residual_df(estimate, scores.gradient)
    of_scores = replace(delta_method(scores, covariance, estimate.covariance), df=df)
    conventional = Covariance(estimate.covariance).variances(scores.gradient)
    variance_ratio = np.nan_to_num(of_scores.se**2 / conventional, nan=1.0)
    estimates = replace(of_scores, value=effects.value, se=delta_method(effects, covariance, estimate.covariance).se)
    tables = tuple(pair.tables for pair in estimate.comparisons if pair.tables)
    return StratifiedScore(estimates, tables, variance_ratio, scale=scale), Student(of_scores, np.zeros(df.shape))


def _of_proportions(
    estimate: Estimate, wald: EstimateAndSE, covariance: Covariance, scale: str, *, is_censored: bool
) -> ProportionScore:
    """Miettinen and Nurminen's test. Whether its variance is usable is judged on the difference, which is finite."""
    positions = np.array([comparison.means for comparison in estimate.comparisons])
    arm = proportions_of(estimate, positions[:, 0])
    reference = proportions_of(estimate, positions[:, 1])
    gradient = contrast_gradient(arm, 1.0, reference, 1.0)
    differences = Quantities(arm.mean - reference.mean, gradient)
    if not is_censored:  # without censoring, the score test needs no variance from two arms whose outcomes do not vary
        differences = differences.without(arm.binomial_variance + reference.binomial_variance == 0)
    of_differences = delta_method(differences, covariance, estimate.covariance)
    if scale == "identity":
        wald = replace(of_differences, value=wald.value)
    wald = replace(wald, usable=of_differences.usable, df=residual_df(estimate, gradient))
    return ProportionScore(wald, scale=scale, arm=arm, reference=reference, covariance=covariance)


def _of_rates(estimate: Estimate, wald: EstimateAndSE, covariance: Covariance) -> RateRatioScore:
    """The score test of a rate ratio. Whether its variance is usable is judged on the difference, which is finite."""
    positions = np.array([comparison.means for comparison in estimate.comparisons])
    arm = rates_of(estimate, positions[:, 0])
    reference = rates_of(estimate, positions[:, 1])
    gradient = contrast_gradient(arm, 1.0, reference, 1.0)
    spread = Covariance(estimate.covariance).variances(gradient)
    is_constant = spread <= NEGLIGIBLE * (arm.mean / arm.n + reference.mean / reference.n)
    is_constant |= arm.mean + reference.mean == 0
    differences = Quantities(arm.mean - reference.mean, gradient).without(is_constant)
    usable = delta_method(differences, covariance, estimate.covariance).usable
    wald = replace(wald, usable=usable, df=residual_df(estimate, gradient))
    return RateRatioScore(wald, arm=arm, reference=reference, covariance=covariance)


def _of_ranks(estimate: Estimate, wald: EstimateAndSE, covariance: Covariance, scale: str) -> NetBenefitScore:
    """The score test of the net benefit, whose correlations serve for the win odds too, since they always exist."""
    net = estimate.value
    gradient = np.broadcast_to(np.eye(net.shape[1]), (*net.shape, net.shape[1]))
    of_net = delta_method(Quantities(net, gradient).without(np.abs(net) > 1 - 1e-9), covariance, estimate.covariance)
    n, m = patients_and_df(estimate, gradient)
    df = 1 / (1 / m - 1 / n)  # a variance that is carried to the null already allows for n degrees of freedom
    estimates = replace(of_net, value=wald.value, se=of_net.se if scale == "identity" else wald.se, df=df)
    return NetBenefitScore(estimates, net, np.nan_to_num(of_net.se**2), _sizes(estimate), scale=scale)


def _sizes(estimate: Estimate) -> Floats:
    """The numbers of outcomes (R, K, 2) in each comparison's arm and reference."""
    return np.stack([np.asarray(comparison.sizes) for comparison in estimate.comparisons], axis=1)


def mean_intervals(
    estimate: Estimate, se: Floats, *, tail: float, measure: Measure, outcome_type: OutcomeType
) -> tuple[Floats, Floats]:
    """The lower and upper limits (R, P) of each arm's mean: Wilson's for a proportion, and otherwise Student's.

    Every parameter of the estimate must be a mean. `se` is (R, P), and `tail` is the probability beyond each limit.
    """
    parameters = estimate.value.shape[1]
    z = -ndtri(tail)
    gradient = np.broadcast_to(np.eye(parameters), (len(se), parameters, parameters))
    if not measure.is_proportion:
        half = t_quantile(z, shape_of(estimate, gradient).df) * se
        return estimate.value - half, estimate.value + half
    means = proportions_of(estimate, np.arange(parameters))
    lower, upper = wilson_interval(means, se**2, t_quantile(z, residual_df(estimate, gradient)))
    is_unknown = np.isnan(se) & ((means.binomial_variance > 0) | outcome_type.is_censored)
    return np.where(is_unknown, np.nan, lower), np.where(is_unknown, np.nan, upper)
