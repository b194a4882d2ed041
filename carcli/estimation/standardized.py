"""The standardized GLM (Yi and Xia; Wang et al., sections 5.1 and 5.2)."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.compiled import vectorized
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, with_outcome_checks
from carcli.estimation.estimate import Estimate, Finding, arm_means
from carcli.estimation.glm import Fit, Solver, arm_design, fit_glm, predict_every_arm, separation
from carcli.spec.plan import Plan

_MODEL = "the working model"


@dataclass(frozen=True)
class WorkingFit:
    design: Floats
    fit: Fit
    predictions: Floats  # (R, arms, n)
    failures: tuple[Finding, ...]
    warnings: tuple[Finding, ...]


def standardized(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    return with_outcome_checks(standardize(sample, plan.family, plan.link, plan.model.by_arm, solver, ()), sample, plan)


def standardize(
    sample: Sample, family: str, link: str, by_arm: bool, solver: Solver, failures: tuple[Finding, ...]
) -> Estimate:
    arm, arms = sample.assignment.arm, len(sample.assignment.arms)
    warnings: tuple[Finding, ...] = ()
    predictions = np.empty((len(arm), arms, 0))  # without covariates every model gives the arms' own means
    if sample.covariates.names:
        model = fit_working_model(sample, sample.observed, family, link, by_arm, solver)
        predictions, failures, warnings = model.predictions, failures + model.failures, model.warnings
    value, patients = np.zeros((len(arm), arms)), np.zeros((len(arm), arms), np.intp)
    covariance, contributions = np.zeros((len(arm), arms, arms)), np.empty((len(arm), arms, arm.shape[1]))
    arm, observed, outcome = map(np.ascontiguousarray, (arm, sample.observed, sample.outcome))
    _moments(arm, observed, outcome, predictions, value, covariance, contributions, patients)
    return arm_means(value, covariance, contributions, patients, failures, warnings)


def fit_working_model(
    sample: Sample, weights: Floats, family: str, link: str, by_arm: bool, solver: Solver
) -> WorkingFit:
    labels, covariates = sample.assignment.arms, sample.covariates
    arms = len(labels)
    design = arm_design(sample.assignment.arm, arms, covariates.values, by_arm)
    fit = fit_glm(design, arms, sample.outcome, weights, family, link, solver)
    names = [f"{quoted(name)} in arm {quoted(arm)}" for arm in labels for name in covariates.names]
    kept = ~fit.aliased[:, arms:]
    if by_arm:
        observed = sample.assignment.count(sample.observed)
        spare = observed - kept.reshape(len(kept), arms, -1).sum(axis=2)
        tightest = spare.argmin(axis=1)[:, None]
        patients = np.take_along_axis(observed, tightest, 1)[:, 0]
        saturated, crowded = model_size(patients - spare.min(axis=1), 1, patients, f"{_MODEL} of an arm")
    else:
        saturated, crowded = model_size(kept.sum(axis=1), arms, sample.observed.sum(axis=1), _MODEL)
    warnings = (
        *aliased_columns(~kept, names if by_arm else list(map(quoted, covariates.names)), _MODEL),
        *separation(design, fit, sample.observed, family, link, _MODEL),
        crowded,
    )
    predictions = predict_every_arm(fit, arms, covariates.values, link)
    return WorkingFit(design, fit, predictions, (saturated, fit.not_converged(_MODEL)), warnings)


@vectorized
def _moments(
    arm: Ints,
    used: Bools,
    outcome: Floats,
    predictions: Floats,
    value: Floats,
    covariance: Floats,
    contributions: Floats,
    patients: Ints,
) -> None:
    """V = diag(var_k(r) / n_k) + (Q + Q' - cov(h)) / n, with the residuals' own variance (Yi and Xia, Lemma 11)."""
    replicates, arms, n = contributions.shape
    adjusted = predictions.shape[2] > 0
    h, member, centred = np.zeros((arms, n)), np.empty(n), np.empty(n)
    for r in range(replicates):
        y, total = outcome[r], 0.0
        for i in range(n):
            total += used[r, i]
        for k in range(arms if adjusted else 0):  # centre the predictions
            mean = 0.0
            for i in range(n):
                mean += predictions[r, k, i] * used[r, i]
            mean /= total
            for i in range(n):
                h[k, i] = (predictions[r, k, i] - mean) * used[r, i]
        for k in range(arms):
            count = sum_y = sum_h = squares = 0.0
            for i in range(n):
                member[i] = used[r, i] * (arm[r, i] == k)
                count += member[i]
                sum_y += member[i] * y[i]
                sum_h += member[i] * h[k, i]
            mean_y, mean_h, share = sum_y / count, sum_h / count, 1 / count
            value[r, k], patients[r, k] = mean_y - mean_h, count  # the mean prediction, shifted by the mean residual
            for i in range(n):
                centred[i] = member[i] * (y[i] - mean_y)
            for i in range(n):
                residual = centred[i] - member[i] * (h[k, i] - mean_h)
                squares += residual * residual
                contributions[r, k, i] = residual * share
            covariance[r, k, k] += squares / (count - 1) / count
            for j in range(arms if adjusted else 0):
                q = spread = 0.0
                for i in range(n):
                    q += centred[i] * h[j, i]
                    spread += h[k, i] * h[j, i]
                covariance[r, k, j] += (q / (count - 1) - spread / (total - 1)) / total
                covariance[r, j, k] += q / (count - 1) / total
