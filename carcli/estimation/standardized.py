"""The standardized estimator (Yi and Xia; Wang et al., sections 5.1 and 5.2)."""

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.compiled import vectorized
from carcli.data.sample import Sample
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import Estimate, arm_means
from carcli.estimation.glm import Solver
from carcli.estimation.linear import dot
from carcli.estimation.models import working_model
from carcli.estimation.working_model import Patients, Predictions
from carcli.spec.plan import Plan


def standardized(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    # Without covariates, every model gives the arms' own means.
    model = working_model(plan, solver)(Patients.of(sample, sample.observed)) if sample.covariates.names else None
    return with_outcome_checks(standardize(sample, model), sample, plan)


def standardize(sample: Sample, model: Predictions | None) -> Estimate:
    """Each arm's mean prediction, shifted by its mean residual, which keeps it consistent whatever the model.

    V = diag(var_k(r) / n_k) + (Q + Q' - cov(h)) / n, with the residuals' own variance (Yi and Xia, Lemma 11).
    """
    arm, used = np.ascontiguousarray(sample.assignment.arm), np.ascontiguousarray(sample.observed)
    (replicates, n), arms = arm.shape, len(sample.assignment.arms)
    predictions = model.under_arm if model else np.empty((replicates, 0, n))
    value, patients = np.empty((2, replicates, arms))
    covariance, contributions = np.zeros((replicates, arms, arms)), np.empty((replicates, arms, n))
    _standardize(
        arm, used, np.ascontiguousarray(sample.outcome), predictions, value, covariance, contributions, patients
    )
    found = (model.failures, model.warnings) if model else ((), ())
    return arm_means(value, covariance, contributions, patients, *found)


@vectorized
def _standardize(
    arm: Ints,
    used: Bools,
    outcome: Floats,
    predictions: Floats,
    value: Floats,
    covariance: Floats,
    contributions: Floats,
    patients: Floats,
) -> None:
    """Fills the last four. Without a model, `predictions` has no rows."""
    replicates, arms, n = contributions.shape
    everyone, member, y, h = np.empty(n), np.empty(n), np.empty(n), np.zeros((arms, n))
    for r in range(replicates):
        for i in range(n):
            everyone[i] = used[r, i]
        total = dot(everyone, everyone)
        for k in range(predictions.shape[1]):
            _centre(predictions[r, k], everyone, total, h[k])
        for k in range(arms):
            for i in range(n):
                member[i] = everyone[i] * (arm[r, i] == k)
            count = patients[r, k] = dot(member, member)
            mean_y, mean_h = _centre(outcome[r], member, count, y), dot(member, h[k]) / count
            value[r, k] = mean_y - mean_h
            a, share = contributions[r, k], 1 / count
            for i in range(n):
                a[i] = (y[i] - member[i] * (h[k, i] - mean_h)) * share  # the shifted residual over n_k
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
