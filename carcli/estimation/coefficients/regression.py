"""The arms' coefficients in a linear, logistic, Poisson, negative binomial or proportional odds model."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from carcli.arrays import Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.checks import constant_outcome
from carcli.estimation.coefficients.m_estimator import Fitted, Fitter, arm_coefficients
from carcli.estimation.coefficients.proportional_odds import level_numbers, proportional_odds
from carcli.estimation.estimate import Estimate, Tables
from carcli.estimation.linear_algebra import weighted_products
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.glm_fitting import Solver, fit_glm, fitted_means
from carcli.estimation.models.links import mean_slope, variance_function
from carcli.spec.plan import Plan


def regression(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """The experimental arms' coefficients in the plan's working model, which are conditional on its covariates."""
    estimate = arm_coefficients(
        sample,
        regression_fitter(sample, plan, solver),
        refit=regression_fitter(sample, plan, fit_by_scoring),
        name="the regression",
        margin=plan.inference.margin,
        counts_events=plan.outcome_type.counts_events,
        is_odds_ratio=plan.measure.scale == "logit",
        has_free_dispersion=plan.family in ("poisson", "negative_binomial") and not plan.measure.is_proportion,
    )
    if plan.family == "poisson" and plan.outcome.type != "count":
        # This is Zou's modified Poisson regression, in which only the sandwich is a valid variance.
        assert estimate.sandwich is not None
        estimate = replace(estimate, covariance=estimate.sandwich)
    if plan.outcome.type == "binary" and plan.family != "binomial":
        estimate = _with_crude_tables(estimate, sample)
    return replace(estimate, failures=(*estimate.failures, constant_outcome(sample, plan)))


def _with_crude_tables(estimate: Estimate, sample: Sample) -> Estimate:
    """Adds each comparison's two by two table, from which `corrected` learns how the variance depends on the effect."""
    events = sample.assignment.count(sample.outcome)[..., None]
    n = sample.outcomes_by_arm[..., None]
    comparisons = (
        replace(pair, crude=Tables(events[:, pair.arm], n[:, pair.arm], events[:, 0], n[:, 0]))
        for pair in estimate.comparisons
    )
    return replace(estimate, comparisons=tuple(comparisons))


def regression_fitter(sample: Sample, plan: Plan, solver: Solver) -> Fitter:
    """A function that fits the plan's working model to this sample's outcomes, on any columns and offset."""
    if plan.outcome_type.has_levels:
        better = -sample.outcome if plan.outcome.better == "lower" else sample.outcome
        level = level_numbers(better, sample.observed, key=plan.key("outcome", "column"))
        return partial(proportional_odds, level, sample.observed)
    if plan.family == "poisson" and plan.outcome.type == "continuous":  # a ratio of means has no unit
        mean = ratio_or_zero(sample.outcome.sum(axis=1), sample.observed.sum(axis=1))
        sample = replace(sample, outcome=sample.outcome / np.where(mean > 0, mean, 1.0)[:, None])
    return partial(_glm, sample, solver, family=plan.family, link=plan.link)


def _glm(
    sample: Sample, solver: Solver, columns: Floats, offset: Floats, scored: Floats, *, family: str, link: str
) -> Fitted:
    """Fits a generalized linear model. The intercept is its first column in the fit, and its last in the result."""
    used = sample.observed
    if sample.exposure is not None:
        used = used & (sample.exposure > 0)
        offset = offset + np.log(np.where(used, sample.exposure, 1.0))
    ones = np.ones((len(columns), 1, columns.shape[2]))
    design = np.concatenate([ones, columns], axis=1)
    fit = fit_glm(design, 1, sample.outcome, used, family, link, solver, offset)
    mean = fitted_means(design, fit, link, offset)
    slope = mean_slope(mean, link)
    scale = used * ratio_or_zero(slope, variance_function(mean, family, fit.dispersion))
    residuals = scale * (sample.outcome - mean)
    x = np.concatenate([scored, ones], axis=1)
    dispersion = (residuals**2).sum(axis=1) / (used.sum(axis=1) - (~fit.aliased).sum(axis=1))
    return Fitted(
        np.roll(fit.coefficients, -1, axis=1),
        x * residuals[:, None],
        weighted_products(x, scale * slope, x),
        scale * slope,
        fit.converged,
        np.roll(fit.aliased, -1, axis=1),
        residuals,
        np.where(used, _log_likelihoods(sample.outcome, mean, family, fit.dispersion), 0.0).sum(axis=1),
        dispersion if family == "gaussian" else None,
    )


def _log_likelihoods(y: Floats, mean: Floats, family: str, dispersion: Floats | None) -> Floats:
    """Each patient's log likelihood (R, n), less the terms that depend on the outcome alone."""
    if family == "binomial":
        return xlogy(y, mean) + xlog1py(1 - y, -mean)
    if family == "negative_binomial" and dispersion is not None:
        size = 1 / dispersion[:, None]
        return gammaln(y + size) - gammaln(size) + xlogy(y, mean / (mean + size)) - size * np.log1p(mean / size)
    return xlogy(y, mean) - mean if family == "poisson" else -((y - mean) ** 2) / 2
