"""The arms' coefficients in a linear, logistic, Poisson, negative binomial or proportional odds model."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from carcli.arrays import Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.coefficients.m_estimator import Fitted, Fitter, arm_coefficients
from carcli.estimation.coefficients.proportional_odds import level_numbers, proportional_odds
from carcli.estimation.estimate import Estimate
from carcli.estimation.linear_algebra import weighted_products
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.glm_fitting import Solver, fit_glm, fitted_means
from carcli.estimation.models.links import mean_slope, variance_function
from carcli.spec.plan import Plan


def regression(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    fit, refit = (regression_fitter(sample, plan, each) for each in (solver, fit_by_scoring))
    return arm_coefficients(sample, plan, fit, "the regression", refit)


def regression_fitter(sample: Sample, plan: Plan, solver: Solver) -> Fitter:
    if plan.outcome_type.has_levels:
        better = -sample.outcome if plan.outcome.better == "lower" else sample.outcome
        return partial(proportional_odds, level_numbers(better, sample.observed, plan), sample.observed)
    if plan.family == "poisson" and plan.outcome.type == "continuous":  # a ratio of means has no unit
        mean = ratio_or_zero(sample.outcome.sum(axis=1), sample.observed.sum(axis=1))
        sample = replace(sample, outcome=sample.outcome / np.where(mean > 0, mean, 1.0)[:, None])
    return partial(_glm, sample, plan, solver)


def _glm(sample: Sample, plan: Plan, solver: Solver, columns: Floats, offset: Floats, scored: Floats) -> Fitted:
    """Its intercept is fitted first, and returned last."""
    used = sample.observed
    if sample.exposure is not None:
        used = used & (sample.exposure > 0)
        offset = offset + np.log(np.where(used, sample.exposure, 1.0))
    ones = np.ones((len(columns), 1, columns.shape[2]))
    design = np.concatenate([ones, columns], axis=1)
    fit = fit_glm(design, 1, sample.outcome, used, plan.family, plan.link, solver, offset)
    mean = fitted_means(design, fit, plan.link, offset)
    slope = mean_slope(mean, plan.link)
    scale = used * ratio_or_zero(slope, variance_function(mean, plan.family, fit.dispersion))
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
        np.where(used, _log_likelihoods(sample.outcome, mean, plan.family, fit.dispersion), 0.0).sum(axis=1),
        dispersion if plan.family == "gaussian" else None,
    )


def _log_likelihoods(y: Floats, mean: Floats, family: str, dispersion: Floats | None) -> Floats:
    """Each patient's (R, n), less the terms that depend on the outcome alone."""
    if family == "binomial":
        return xlogy(y, mean) + xlog1py(1 - y, -mean)
    if family == "negative_binomial" and dispersion is not None:
        size = 1 / dispersion[:, None]
        return gammaln(y + size) - gammaln(size) + xlogy(y, mean / (mean + size)) - size * np.log1p(mean / size)
    return xlogy(y, mean) - mean if family == "poisson" else -((y - mean) ** 2) / 2
