"""Doubly robust weighted least squares, for outcomes missing at random (Wang et al., section 5.3)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carcli.arrays import Floats, Ints, all_along, group_sums, indicators_of, per_patient, ratio_or_zero, transposed
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import Diagnostic, Estimate, arm_means, chosen
from carcli.estimation.linear_algebra import column_sums, solve, weighted_products
from carcli.estimation.means.standardized import standardized
from carcli.estimation.models.glm import Glm
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.leverage import Residuals, leveraged
from carcli.estimation.models.linearization import Linearization
from carcli.estimation.models.predictions import Patients
from carcli.spec.plan import Plan

EXTREME_WEIGHT = 10


def dr_wls(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Estimates each arm's mean by DR-WLS. In a replicate with no missing outcome this is plain g-computation."""
    is_complete = all_along(sample.observed == sample.analysed, 1)
    if is_complete.all():
        return standardized(sample, plan, solver)
    model = Glm(plan.family, plan.link, plan.model.by_arm, solver)
    weighted = with_outcome_checks(_doubly_robust(sample, model), sample, plan)
    if not is_complete.any():
        return weighted
    return chosen(~is_complete, weighted, standardized(sample, plan, solver))


@dataclass(frozen=True)
class _Missingness:
    """The fitted logistic model for being observed (Wang et al., equation 5)."""

    model: Linearization
    probability: Floats  # (R, n)
    failure: Diagnostic
    warnings: tuple[Diagnostic, ...]


def _fit_missingness(sample: Sample, solver: Solver) -> _Missingness:
    assignment = sample.assignment
    name = "the missingness model"
    observed = sample.observed.astype(float)
    patients = Patients(assignment.arms, assignment.arm, sample.missingness_covariates, observed, sample.analysed, name)
    predictions = Glm("binomial", "logit", False, solver)(patients)
    model = predictions.linearization
    assert model
    probability = model.fitted
    rarest = np.where(sample.analysed, probability, 1.0).min(axis=1)
    extreme = (
        f"some patients' chance of being observed is as low as {rarest.min():.2g}, which gives weights over "
        f"{EXTREME_WEIGHT} and an unstable estimate. "
        "Consider fewer missing.model_covariates, and a sensitivity analysis."
    )
    # Separation is harmless here: it only means that some group lost nobody.
    aliased = (warning for warning in predictions.warnings if warning.code == "aliased_covariate")
    warnings = (*aliased, Diagnostic("extreme_weights", extreme, rarest < 1 / EXTREME_WEIGHT))
    return _Missingness(model, probability, model.fit.not_converged(name), warnings)


def _doubly_robust(sample: Sample, glm: Glm) -> Estimate:
    """Fits the outcome model with weights of 1 / P(observed), and averages its predictions over all patients.

    The influence values allow for the estimation of both models' coefficients.
    """
    assignment = sample.assignment
    missingness = _fit_missingness(sample, glm.solver)
    weights = np.where(sample.observed, 1 / missingness.probability, 0.0)
    predictions = glm(Patients.of(sample, weights))
    model = predictions.linearization
    assert model
    averaging = sample.analysed / sample.analysed.sum(axis=1, keepdims=True)
    value = column_sums(predictions.under_arm, averaging)
    through_outcome = _through_outcome(model, averaging)
    through_weights = _through_weights(sample, missingness, through_outcome)
    arm_free = averaging[:, None] * (predictions.under_arm - value[..., None])
    influence = through_outcome + through_weights + arm_free

    in_arm = ratio_or_zero(weights, per_patient(assignment.count(weights), assignment.arm))
    residuals = Residuals(len(assignment.arms), assignment.arm, sample.outcome - model.fitted, in_arm, sample.analysed)
    fit = leveraged(residuals, predictions)
    fit = replace(fit, influence_values=fit.influence_values + through_weights)
    means = arm_means(
        value,
        influence @ transposed(influence),
        through_outcome + through_weights,
        assignment.count(sample.analysed),
        (missingness.failure, *predictions.failures),
        (*predictions.warnings, *missingness.warnings),
        fit.finite_sample(arm_free, sample.observed.sum(axis=1)),
    )
    return replace(means, completed=partial(_completed, sample, glm))


def _completed(sample: Sample, glm: Glm, codes: Ints, levels: int) -> Floats:
    """Computes AIPW pseudo-outcomes (R, n) for a subgroup factor: prediction + weight (outcome - prediction).

    Both models are refitted with an intercept for each level. The weights in each arm of each level are scaled to add
    up to its size, so the loss may differ freely between them. An arm of a level that has no outcome gets NaN.
    """
    assignment = sample.assignment
    arms = len(assignment.arms)
    in_level = indicators_of(codes + 1, levels + 1)[:, 1:]
    by_arm = indicators_of(assignment.arm, arms)[:, 1 : arms if glm.by_arm else 1, None]
    slopes_by_arm = (by_arm * sample.covariates.values[:, None]).reshape(len(codes), -1, codes.shape[1])

    def extended(covariates: Covariates, columns: Floats) -> Covariates:
        return covariates.with_columns(columns, ["subgroup"] * columns.shape[1], sample.analysed)

    with_factor = replace(
        sample,
        covariates=extended(sample.covariates, np.concatenate([in_level, slopes_by_arm], axis=1)),
        missingness_covariates=extended(sample.missingness_covariates, in_level.astype(float)),
    )
    weights = np.where(sample.observed, 1 / _fit_missingness(with_factor, glm.solver).probability, 0.0)
    cell = (codes + 1) * arms + assignment.arm
    sizes, totals = (group_sums(cell, (levels + 1) * arms, values) for values in (sample.analysed, weights))
    weights *= per_patient(ratio_or_zero(sizes, totals), cell)
    model = replace(glm, by_arm=False)(Patients.of(with_factor, weights)).linearization
    assert model
    completed = sample.analysed * (model.fitted + weights * (sample.outcome - model.fitted))
    means = per_patient(ratio_or_zero(group_sums(cell, (levels + 1) * arms, completed), sizes), cell)
    # A level's intercept is fitted to its outcomes, so it takes more of the spread than one fitted to everyone would.
    N, outcomes = (group_sums(codes + 1, levels + 1, rows) for rows in (sample.analysed, sample.observed))
    widening = per_patient(np.sqrt(ratio_or_zero(outcomes * (N - 1), N * np.maximum(outcomes - 1, 1))), codes + 1)
    completed = sample.analysed * (means + widening * (completed - means))
    return np.where(per_patient(totals, cell) > 0, completed, np.nan)


def _through_outcome(model: Linearization, averaging: Floats) -> Floats:
    """Computes the influence (R, arms, n) of a patient's outcome on each mean, through the model's coefficients."""
    information = model.information()
    weighted_residual = model.weights * (model.outcome - model.fitted)
    coefficients = [solve(information, model.gradient(k, averaging))[0] for k in range(model.predictions.shape[1])]
    return np.stack(coefficients, axis=1) @ model.design * weighted_residual[:, None]


def _through_weights(sample: Sample, missingness: _Missingness, through_outcome: Floats) -> Floats:
    """Computes the influence (R, arms, n) of a patient's being observed, through everyone's estimated weights.

    The derivative of a weight's logarithm by the logit of p, the chance of being observed, is -(1 - p).
    """
    information = missingness.model.information()
    design = missingness.model.design
    effects = weighted_products(through_outcome, 1 - missingness.probability, design)
    coefficients = [solve(information, effects[:, k])[0] for k in range(effects.shape[1])]
    residual = sample.analysed * (sample.observed.astype(float) - missingness.probability)
    return -np.stack(coefficients, axis=1) @ design * residual[:, None]
