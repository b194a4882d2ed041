"""Doubly robust weighted least squares, for outcomes missing at random (Wang et al., section 5.3)."""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Floats, all_along, transposed
from carcli.data.sample import Sample
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import Estimate, Finding, arm_means
from carcli.estimation.glm import Solver
from carcli.estimation.glm_model import Glm
from carcli.estimation.linear import column_sums, combined, solve
from carcli.estimation.linearization import Linearization
from carcli.estimation.models import working_model
from carcli.estimation.standardized import standardized
from carcli.estimation.working_model import Patients
from carcli.spec.plan import Plan

EXTREME_WEIGHT = 10


def dr_wls(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """With nothing missing, it is the standardized estimator."""
    is_complete = all_along(sample.observed == sample.analysed, 1)
    if is_complete.all():
        return standardized(sample, plan, solver)
    weighted = with_outcome_checks(_weighted(sample, plan, solver), sample, plan)
    if not is_complete.any():
        return weighted
    plain = standardized(sample, plan, solver)
    return replace(
        weighted,
        value=np.where(is_complete[:, None], plain.value, weighted.value),
        covariance=np.where(is_complete[:, None, None], plain.covariance, weighted.covariance),
        contributions=np.where(is_complete[:, None, None], plain.contributions, weighted.contributions),
        failures=(
            *(found.only(~is_complete) for found in weighted.failures),
            *(found.only(is_complete) for found in plain.failures),
        ),
    )


@dataclass(frozen=True)
class _Missingness:
    """The logistic model for being observed."""

    model: Linearization
    probability: Floats  # (R, n)
    failure: Finding
    warnings: tuple[Finding, ...]


def _fit_missingness(sample: Sample, solver: Solver) -> _Missingness:
    assignment, name = sample.assignment, "the missingness model"
    patients = Patients(
        assignment.arms,
        assignment.arm,
        sample.missingness_covariates,
        sample.observed.astype(float),
        sample.analysed,
        name,
    )
    predictions = Glm("binomial", "logit", False, solver)(patients)
    assert predictions.linearization
    probability = predictions.linearization.fitted
    rarest = np.where(sample.analysed, probability, 1.0).min(axis=1)
    extreme = (
        f"some patients' chance of being observed is as low as {rarest.min():.2g}, which gives weights over "
        f"{EXTREME_WEIGHT} and an unstable estimate. "
        "Consider fewer missing.model_covariates, and a sensitivity analysis."
    )
    # Separation is harmless here: it only means that some group lost nobody.
    aliased = (warning for warning in predictions.warnings if warning.code == "aliased_covariate")
    warnings = (*aliased, Finding("extreme_weights", extreme, rarest < 1 / EXTREME_WEIGHT))
    return _Missingness(
        predictions.linearization, probability, predictions.linearization.fit.not_converged(name), warnings
    )


def _weighted(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    missingness = _fit_missingness(sample, solver)
    weights = np.where(sample.observed, 1 / missingness.probability, 0.0)
    predictions = working_model(plan, solver)(Patients.of(sample, weights))
    assert predictions.linearization
    shares = sample.analysed / sample.analysed.sum(axis=1, keepdims=True)
    value = column_sums(predictions.under_arm, shares)
    contributions = _contributions(sample, predictions.linearization, missingness, shares)
    influence = contributions + shares[:, None] * (predictions.under_arm - value[..., None])
    return arm_means(
        value,
        influence @ transposed(influence),
        contributions,
        sample.assignment.count(sample.analysed),
        (missingness.failure, *predictions.failures),
        (*predictions.warnings, *missingness.warnings),
    )


def _contributions(sample: Sample, model: Linearization, missingness: _Missingness, shares: Floats) -> Floats:
    """The sandwich of the stacked equations, solved from each mean down to the missingness model."""
    outcome_information, missingness_information = model.information(), missingness.model.information()
    weighted_residual = model.weights * (sample.outcome - model.fitted)
    missingness_residual = sample.analysed * (sample.observed.astype(float) - missingness.probability)
    contributions = np.empty_like(model.predictions)
    for k in range(contributions.shape[1]):
        # What the patient's outcome does to the mean, through the working model's coefficients.
        coefficients, _ = solve(outcome_information, model.gradient(k, shares))
        through_outcome = combined(coefficients, model.design) * weighted_residual
        # What their being observed does to it, through everyone's weights. d(log weight) / d(logit) is -(1 - p).
        effect_of_weights = column_sums(missingness.model.design, through_outcome * (1 - missingness.probability))
        coefficients, _ = solve(missingness_information, effect_of_weights)
        contributions[:, k] = through_outcome - combined(coefficients, missingness.model.design) * missingness_residual
    return contributions
