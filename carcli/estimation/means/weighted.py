"""The estimators that weight or post-stratify one comparison's population (Qian et al., section 4).

Each is the mean of a working model's predictions plus a weighted mean of its residuals. This file reads the plan and
fits the models, and `inverse_weighting.py` has the formulas.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carcli.arrays import Floats
from carcli.errors import quoted
from carcli.estimation.checks import with_arm_checks
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate, Mean
from carcli.estimation.means.inverse_weighting import TwoMeans, aipw_means, finite_sample, post_stratified_means
from carcli.estimation.means.standardized import standardize
from carcli.estimation.models.calibration import calibrated, indicators, regressors
from carcli.estimation.models.choice import working_model
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.estimation.pairwise import ComparisonSample
from carcli.estimation.population import Population
from carcli.spec.plan import Plan


def naive(sample: ComparisonSample, plan: Plan, solver: Solver) -> Estimate:
    """Takes the two arms' plain means, which differing propensities confound (Qian et al., equation 2)."""
    message = "the naive estimator is biased whenever probabilities differ between patients. Use saipw."
    biased = Diagnostic("biased_estimator", message, np.ones(len(sample.outcome), bool))
    estimate = replace(standardize(sample, None), warnings=(biased,))
    return with_arm_checks(estimate, sample, plan, f" in the population of {sample.population.name}")


def aipw(sample: ComparisonSample, plan: Plan, solver: Solver, *, stabilized: bool = False) -> Estimate:
    """Estimates by augmented inverse probability weighting (AIPW). Without a working model this is IPW."""
    population = sample.population
    models = _working_models(sample, plan, solver)
    strata = population.post_strata() if plan.platform.calibrate else None
    predictions = _predictions(models, population)
    means = aipw_means(sample.outcome, predictions, population, stabilized=stabilized, calibrate_in=strata)
    return _as_estimate(means, models, sample, plan, population.failures)


def saipw(sample: ComparisonSample, plan: Plan, solver: Solver) -> Estimate:
    """Estimates by AIPW with each arm's weights scaled to sum to 1. Without a working model this is Hájek's IPW."""
    return aipw(sample, plan, solver, stabilized=True)


def adjusted_post_stratified(sample: ComparisonSample, plan: Plan, solver: Solver) -> Estimate:
    """Averages the post-strata's means by their sizes, after adjusting each by a working model."""
    models = _working_models(sample, plan, solver)
    means = post_stratified_means(sample.outcome, _predictions(models, sample.population), sample.population)
    return _as_estimate(means, models, sample, plan)


# These are declared not to adjust, so they fit no working model and their predictions are 0.
ipw = aipw
sipw = saipw
post_stratified = adjusted_post_stratified


def _working_models(sample: ComparisonSample, plan: Plan, solver: Solver) -> list[Predictions]:
    """Fits one model in the arm and one in the reference, or none if the estimator does not adjust."""
    if not plan.estimator.adjusts:
        return []
    population = sample.population
    one_arm = np.zeros_like(sample.assignment.arm)
    sides = []
    for side, label in enumerate(reversed(sample.assignment.arms)):
        name = f"the working model of arm {quoted(label)} in {population.name}"
        sides.append(Patients((label,), one_arm, sample.covariates, sample.outcome, population.assigned[:, side], name))
    models = [working_model(plan, solver)(patients) for patients in sides]
    if not plan.model.calibrate:
        return models
    # Qian et al.'s condition (5) must hold within post-strata, so each has its own slopes on the predictions (S3.11).
    both = _predictions(models, population)
    both -= (both.sum(axis=2) / population.member.sum(axis=1, keepdims=True))[..., None]
    _, others = indicators(population.post_strata().group, population.member)
    slopes = np.concatenate([both, *(both * others[:, h, None] for h in range(others.shape[1]))], axis=1)
    refit_on = regressors(slopes if sample.covariates.names else slopes[:, :0], sample, population.member)
    return [calibrated(patients, model, refit_on, solver) for patients, model in zip(sides, models, strict=True)]


def _predictions(models: list[Predictions], population: Population) -> Floats:
    """Returns both models' predictions (R, 2, n), which are 0 outside the population and where there is no model."""
    if not models:
        return np.zeros(population.assigned.shape)
    return np.stack([np.where(population.member, model.under_arm[:, 0], 0.0) for model in models], axis=1)


def _as_estimate(
    means: TwoMeans,
    models: list[Predictions],
    sample: ComparisonSample,
    plan: Plan,
    of_weights: Sequence[Diagnostic] = (),
) -> Estimate:
    """Packs the two means, with the diagnostics of the working models, the weights and the post-strata."""
    population = sample.population
    failures = [*(failure for model in models for failure in model.failures), *of_weights]
    if means.strata and (small := means.strata.with_fewer_than(2)):
        message = (
            f"{population.name}: the post-stratum {small.stratum} has fewer than two patients in arm "
            f"{quoted(sample.assignment.arms[1 - small.side])}. Use coarser post-strata, or sipw or saipw."
        )
        failures.append(Diagnostic("small_post_stratum", message, small.where))
    estimate = Estimate(
        means.value,
        means.covariance,
        means.influence,
        (Comparison(1, 0, population.member.sum(axis=1), means=(0, 1)),),
        (Mean(0, 1, population.outcomes[:, 1]), Mean(1, 0, population.outcomes[:, 0])),
        tuple(failures),
        tuple(warning for model in models for warning in model.warnings),
        finite_sample(means, population, models or [None, None]),
    )
    return with_arm_checks(estimate, sample, plan, f" in the population of {population.name}")
