"""The standardized estimator (Yi and Xia; Wang et al., sections 5.1 and 5.2)."""

import numpy as np

from carcli.arrays import Floats, Ints, indicators_of, transposed
from carcli.data.sample import Sample
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import Estimate, arm_means
from carcli.estimation.models.calibration import jointly_calibrated
from carcli.estimation.models.choice import working_model
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.leverage import Residuals, leveraged
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.seam import with_kernel
from carcli.spec.plan import Plan


def standardized(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    return with_outcome_checks(standardize(sample, predictions_for(sample, plan, solver)), sample, plan)


def predictions_for(sample: Sample, plan: Plan, solver: Solver) -> Predictions | None:
    """None without covariates, when every model gives the arms' own means."""
    patients = Patients.of(sample, sample.observed)
    model = working_model(plan, solver)(patients) if sample.covariates.names else None
    return jointly_calibrated(patients, model, sample, solver) if plan.model.calibrate else model


def standardize(sample: Sample, model: Predictions | None) -> Estimate:
    return standardized_means(Patients.of(sample, sample.observed), model)


def standardized_means(patients: Patients, model: Predictions | None) -> Estimate:
    """Each arm's mean prediction, shifted by its mean residual, which keeps it consistent whatever the model."""
    arm = patients.arm
    arms = len(patients.arms)
    used = np.asarray(patients.weights, float)
    predictions = model.under_arm if model else np.zeros((len(arm), arms, arm.shape[1]))
    value, covariance, n_k, influence_values, arm_free, residuals, weights = _lemma_11(
        arm, used, patients.outcome, predictions
    )
    fit = leveraged(Residuals(arms, arm, residuals, weights, used), model)
    failures, warnings = (model.failures, model.warnings) if model else ((), ())
    return arm_means(
        value, covariance, influence_values, n_k, failures, warnings, fit.finite_sample(arm_free, n_k.sum(axis=1))
    )


@with_kernel("means")
def _lemma_11(
    arm: Ints, used: Floats, y: Floats, h: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]:
    """Yi and Xia's Lemma 11, with the residuals' own variance, for the predictions `h` (R, arms, n).

    Returns the means, their covariance, the arms' sizes, the two parts of each patient's influence, and each patient's
    shifted residual and weight.
    """
    in_arm = indicators_of(arm, h.shape[1]) * used[:, None]
    n_k = in_arm.sum(axis=2, keepdims=True)
    n = n_k.sum(axis=1, keepdims=True)

    def mean_in_arm(values: Floats) -> Floats:
        return (in_arm * values).sum(axis=2, keepdims=True) / n_k

    h_mean = (used[:, None] * h).sum(axis=2, keepdims=True) / n
    h_centred = used[:, None] * (h - h_mean)
    shift = mean_in_arm(y[:, None] - h)
    r = in_arm * (y[:, None] - h - shift)

    residual_variance = (r**2).sum(axis=2, keepdims=True) / (n_k - 1)
    Q = (in_arm * (y[:, None] - mean_in_arm(y[:, None]))) @ transposed(h_centred) / (n_k - 1)  # cov(Y, h_j) in arm k
    cov_h = h_centred @ transposed(h_centred) / (n - 1)
    variance = np.eye(h.shape[1]) * residual_variance / n_k + (Q + transposed(Q) - cov_h) / n
    return (
        (h_mean + shift)[..., 0],
        variance,
        n_k[..., 0],
        r / n_k,
        h_centred / n,
        r.sum(axis=1),
        (in_arm / n_k).sum(axis=1),
    )
