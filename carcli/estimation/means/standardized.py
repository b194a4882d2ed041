"""The standardized estimator (Yi and Xia; Wang et al., sections 5.1 and 5.2)."""

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.compiled import vectorized
from carcli.data.sample import Sample
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import Estimate, arm_means
from carcli.estimation.linear_algebra import add_multiple, dot
from carcli.estimation.models.calibration import jointly_calibrated
from carcli.estimation.models.choice import working_model
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.leverage import Residuals, leveraged
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.spec.plan import Plan


def standardized(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    return with_outcome_checks(standardize(sample, predictions_for(sample, plan, solver)), sample, plan)


def predictions_for(sample: Sample, plan: Plan, solver: Solver) -> Predictions | None:
    """None without covariates, when every model gives the arms' own means."""
    patients = Patients.of(sample, sample.observed)
    model = working_model(plan, solver)(patients) if sample.covariates.names else None
    return jointly_calibrated(patients, model, sample, plan, solver) if plan.model.calibrate else model


def standardize(sample: Sample, model: Predictions | None) -> Estimate:
    return standardized_means(Patients.of(sample, sample.observed), model)


def standardized_means(patients: Patients, model: Predictions | None) -> Estimate:
    """Each arm's mean prediction, shifted by its mean residual, which keeps it consistent whatever the model.

    V = diag(var_k(r) / n_k) + (Q + Q' - cov(h)) / n, with the residuals' own variance (Yi and Xia, Lemma 11).
    """
    arm, used = np.ascontiguousarray(patients.arm), np.ascontiguousarray(patients.weights, float)
    (replicates, n), arms = arm.shape, len(patients.arms)
    predictions = model.under_arm if model else np.empty((replicates, 0, n))
    value, counts = np.empty((2, replicates, arms))
    covariance, (residuals, weights) = np.zeros((replicates, arms, arms)), np.zeros((2, replicates, n))
    contributions, arm_free = np.empty((replicates, arms, n)), np.zeros((replicates, arms, n))
    outputs = (value, covariance, contributions, counts), (arm_free, residuals, weights)
    _standardize(arm, used, np.ascontiguousarray(patients.outcome), predictions, *outputs)
    fit = leveraged(Residuals(arms, arm, residuals, weights, used), model)
    found = (model.failures, model.warnings) if model else ((), ())
    return arm_means(value, covariance, contributions, counts, *found, fit.finite_sample(arm_free, counts.sum(axis=1)))


@vectorized
def _standardize(
    arm: Ints,
    used: Floats,
    outcome: Floats,
    predictions: Floats,
    published: tuple[Floats, Floats, Floats, Floats],
    finite_sample: tuple[Floats, Floats, Floats],
) -> None:
    """Fills the last two. Without a model, `predictions` has no rows."""
    (value, covariance, contributions, patients), (arm_free, residuals, weights) = published, finite_sample
    replicates, arms, n = contributions.shape
    member, y, h = np.empty(n), np.empty(n), np.zeros((arms, n))
    for r in range(replicates):
        total = dot(used[r], used[r])
        for k in range(predictions.shape[1]):
            _centre(predictions[r, k], used[r], total, h[k])
            add_multiple(arm_free[r, k], 1 / total, h[k])
        for k in range(arms):
            for i in range(n):
                member[i] = used[r, i] * (arm[r, i] == k)
            count = patients[r, k] = dot(member, member)
            mean_y, mean_h = _centre(outcome[r], member, count, y), dot(member, h[k]) / count
            value[r, k] = mean_y - mean_h
            a, share = contributions[r, k], 1 / count
            for i in range(n):
                a[i] = (y[i] - member[i] * (h[k, i] - mean_h)) * share  # the shifted residual over n_k
            add_multiple(residuals[r], count, a)
            add_multiple(weights[r], share, member)
            covariance[r, k, k] += dot(a, a) * count / (count - 1)
            for j in range(predictions.shape[1]):
                q = dot(y, h[j]) / (count - 1)  # within arm k, the covariance of the outcome and h_j
                covariance[r, k, j] += (q - dot(h[k], h[j]) / (total - 1)) / total
                covariance[r, j, k] += q / total


@vectorized
def _centre(values: Floats, member: Floats, count: float, out: Floats) -> float:
    """Write the members' deviations from their mean, and 0 for the others. Returns that mean."""
    mean = dot(values, member) / count
    for i in range(len(values)):
        out[i] = (values[i] - mean) * member[i]
    return mean
