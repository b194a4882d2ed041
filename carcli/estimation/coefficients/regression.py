"""The arms' coefficients in a linear, logistic, Poisson, negative binomial or proportional odds model."""

from functools import partial

import numpy as np

from carcli.arrays import Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.coefficients.m_estimator import Fitted, Fitter, arm_coefficients
from carcli.estimation.coefficients.proportional_odds import level_numbers, proportional_odds
from carcli.estimation.estimate import Estimate
from carcli.estimation.linear_algebra import weighted_products
from carcli.estimation.models.glm_fitting import Solver, fit_glm, fitted_means
from carcli.estimation.models.links import mean_slope, variance_function
from carcli.spec.plan import Plan


def regression(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    return arm_coefficients(sample, plan, regression_fitter(sample, plan, solver), "the regression")


def regression_fitter(sample: Sample, plan: Plan, solver: Solver) -> Fitter:
    if plan.outcome_type.has_levels:
        better = -sample.outcome if plan.outcome.better == "lower" else sample.outcome
        return partial(proportional_odds, level_numbers(better, sample.observed, plan), sample.observed)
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
        dispersion if plan.family == "gaussian" else None,
    )
