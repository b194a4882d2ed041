"""Doubly robust weighted least squares, for outcomes missing at random (Wang et al., section 5.3)."""

from dataclasses import replace

import numpy as np

from carcli.arrays import Floats, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, with_outcome_checks
from carcli.estimation.estimate import Estimate, Finding, arm_means
from carcli.estimation.glm import Solver, arm_design, fit_glm, fitted_means
from carcli.estimation.linear import solve, weighted_products
from carcli.estimation.standardized import fit_working_model, standardized
from carcli.spec.plan import Plan

EXTREME_WEIGHT = 10
_MODEL = "the missingness model"


def dr_wls(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    complete = (sample.observed == sample.analysed).all(axis=1)
    if complete.all():
        return standardized(sample, plan, solver)
    estimate = with_outcome_checks(_weighted(sample, plan, solver), sample, plan)
    if not complete.any():
        return estimate
    plain = standardized(sample, plan, solver)
    for name in ("value", "covariance", "contributions"):
        getattr(estimate, name)[complete] = getattr(plain, name)[complete]
    failures = [replace(found, where=found.where & ~complete) for found in estimate.failures]
    failures += [replace(found, where=found.where & complete) for found in plain.failures]
    return replace(estimate, failures=tuple(failures))


def _weighted(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    arm, arms = sample.assignment.arm, len(sample.assignment.arms)
    analysed, observed, by_arm = sample.analysed, sample.observed.astype(float), plan.model.by_arm
    n = analysed.sum(axis=1)[:, None, None]

    z = arm_design(arm, arms, sample.missingness_covariates.values, by_arm=False)
    missingness = fit_glm(z, arms, observed, analysed, "binomial", "logit", solver)
    chance = fitted_means(z, missingness, "logit")
    weights = np.where(sample.observed, 1 / chance, 0.0)
    model = fit_working_model(sample, weights, plan.family, plan.link, by_arm, solver)
    x, h = model.design, model.predictions * analysed[:, None]
    value = h.sum(axis=2) / n[..., 0]
    fitted = fitted_means(x, model.fit, plan.link)
    weighted_residual = weights * (sample.outcome - fitted)

    # The sandwich of the stacked equations, solved from the means down to the missingness model.
    information = weighted_products(x, weights * _slope(fitted, plan.link), x)
    missingness_information = weighted_products(z, analysed * chance * (1 - chance), z)
    weight_effect = weighted_products(z, weighted_residual * (1 - chance), x)
    contributions = np.empty_like(h)
    for k in range(arms):
        under_arm = arm_design(np.full_like(arm, k), arms, sample.covariates.values, by_arm)
        gradient = under_arm @ (analysed * _slope(h[:, k], plan.link))[..., None] / n
        through_outcome = solve(information, gradient[..., 0])[0][:, None]
        through_weights = solve(missingness_information, (through_outcome @ transposed(weight_effect))[:, 0])[0][
            :, None
        ]
        contributions[:, k] = (through_outcome @ x)[:, 0] * weighted_residual
        contributions[:, k] -= (through_weights @ z)[:, 0] * analysed * (observed - chance)
    influence = contributions + analysed[:, None] * (h - value[..., None]) / n

    names = list(map(quoted, sample.missingness_covariates.names))
    rarest = np.where(analysed, chance, 1.0).min(axis=1)
    extreme = (
        f"some patients' chance of being observed is as low as {rarest.min():.2g}, which gives weights over "
        f"{EXTREME_WEIGHT} and an unstable estimate. "
        "Consider fewer missing.model_covariates, and a sensitivity analysis."
    )
    return arm_means(
        value,
        influence @ transposed(influence),
        contributions,
        sample.assignment.count(analysed).astype(int),
        (missingness.not_converged(_MODEL), *model.failures),
        (
            *model.warnings,
            *aliased_columns(missingness.aliased[:, arms:], names, _MODEL),
            Finding("extreme_weights", extreme, rarest < 1 / EXTREME_WEIGHT),
        ),
    )


def _slope(mean: Floats, link: str) -> Floats:
    """The derivative of the mean by the linear predictor, under a canonical link."""
    return {"identity": np.ones_like(mean), "log": mean, "logit": mean * (1 - mean)}[link]
