"""The mixed model for repeated measures. An arm's mean at a visit is its prediction averaged over all patients."""

from dataclasses import replace
from functools import partial

import numpy as np

from carcli.arrays import Floats, outer, transposed
from carcli.data.sample import Sample
from carcli.estimation.estimate import Estimate, arm_means
from carcli.estimation.linear_algebra import column_sums
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.leverage import Leveraged
from carcli.estimation.visits.diagnostics import at_primary_visit, in_order_of_fallback
from carcli.estimation.visits.kenward_roger import degrees_of_freedom, inflation
from carcli.estimation.visits.visit_model import VisitFit, VisitOptions
from carcli.spec.plan import Plan


def mmrm(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Each arm's mean at the primary visit, with Kenward and Roger's covariance as the conventional one."""
    return in_order_of_fallback(sample, VisitOptions.of(plan), _estimate_from)


def _estimate_from(fit: VisitFit) -> Estimate:
    Lambdas = [inflation(model) for model in fit.models]
    return at_primary_visit(fit, partial(_means_at, fit, Lambdas), fit.converged)


def _means_at(fit: VisitFit, Lambdas: list[Floats], visit: int) -> Estimate:
    """Each arm's mean at one visit. `Lambdas` holds each model's `inflation`."""
    sample, models = fit.sample, fit.models
    replicates, n = sample.analysed.shape
    arms = len(sample.assignment.arms)
    weights = sample.analysed / sample.analysed.sum(axis=1, keepdims=True)
    x_mean = column_sums(sample.covariates.values, weights)
    x_centred = (sample.covariates.values - x_mean[..., None]) * weights[:, None]

    value = np.zeros((replicates, arms))
    model_covariance = np.zeros((replicates, arms, arms))
    fit_noise = np.zeros((replicates, arms, arms))
    influence_values = np.zeros((replicates, arms, n))
    leveraged = np.zeros((replicates, arms, n))
    arm_free = np.zeros((replicates, arms, n))
    contrasts = []
    for model, Lambda in zip(models, Lambdas, strict=True):
        B = model.fit.gls.B
        slopes = slice(len(model.arms), None)
        gradient = np.zeros((replicates, arms, *B.shape[1:]))  # of each arm's mean, by B
        for intercept, k in enumerate(model.arms):
            gradient[:, k, visit, intercept] = 1
            gradient[:, k, visit, slopes] = x_mean
        c = gradient.reshape(replicates, arms, -1)
        contrasts.append(np.concatenate([c[:, 1:] - c[:, :1], c], axis=1))
        value += (gradient * B[:, None]).sum(axis=(2, 3))
        model_covariance += c @ (model.fit.gls.Phi + 2 * Lambda) @ transposed(c)
        influence_values += model.through_coefficients(gradient)
        leveraged += model.through_coefficients(gradient, 1 / 2) + model.through_covariance(gradient, None, 1 / 2)
        # The influence values hold Lambda once. Their squares lack the second, as Sigma was fitted to the residuals.
        fit_noise -= c @ Lambda @ transposed(c)
        arm_free[:, model.arms] = B[:, None, visit, slopes] @ x_centred
        of_slopes = model.fit.gls.Phi.reshape(*B.shape, *B.shape[1:])[:, visit, slopes, visit, slopes]
        noise = (of_slopes * (x_centred @ transposed(x_centred))).sum(axis=(1, 2))
        fit_noise += noise[:, None, None] * outer(np.isin(np.arange(arms), model.arms).astype(float))

    coefficients = np.sum([(~model.fit.aliased[:, visit]).sum(axis=1, dtype=float) for model in models], axis=0)
    observed = fit.used[..., visit].sum(axis=1)
    finite_sample = Leveraged(leveraged, fit_noise, coefficients).finite_sample(arm_free, observed)
    df = degrees_of_freedom(models, contrasts)
    influence = influence_values + arm_free
    if len(models) > 1:  # the covariates' mean cancels from an effect only where the arms share their slopes
        model_covariance += arm_free @ transposed(arm_free)
    patients = sample.assignment.count(sample.analysed)
    return replace(
        arm_means(value + fit.origin, model_covariance, influence_values, patients, finite_sample=finite_sample),
        sandwich=influence @ transposed(influence),
        effect_df=df[:, : arms - 1],
        mean_df=df[:, arms - 1 :],
    )
