"""G-computation, which is also called standardization (Yi and Xia; Wang et al., sections 5.1 and 5.2)."""

from typing import NamedTuple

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


class GComputation(NamedTuple):
    """The arms' standardized means, with the pieces from which their variances are built."""

    means: Floats  # (R, arms)
    covariance: Floats  # (R, arms, arms)
    sizes: Floats  # (R, arms)
    influence_values: Floats  # (R, arms, n): through the patient's residual
    arm_free: Floats  # (R, arms, n): through the patient's predictions
    residuals: Floats  # (R, n): centred in each arm
    weights: Floats  # (R, n): 1 / the size of the patient's arm


def standardized(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Estimates each arm's mean by g-computation over the plan's working model."""
    return with_outcome_checks(standardize(sample, predictions_for(sample, plan, solver)), sample, plan)


def predictions_for(sample: Sample, plan: Plan, solver: Solver) -> Predictions | None:
    """Fits the plan's working model, and calibrates it if asked. Without covariates there is no model to fit."""
    patients = Patients.of(sample, sample.observed)
    model = working_model(plan, solver)(patients) if sample.covariates.names else None
    return jointly_calibrated(patients, model, sample, solver) if plan.model.calibrate else model


def standardize(sample: Sample, model: Predictions | None) -> Estimate:
    """Applies `standardized_means` to the patients of a sample who have an outcome."""
    return standardized_means(Patients.of(sample, sample.observed), model)


def standardized_means(patients: Patients, model: Predictions | None) -> Estimate:
    """Estimates each arm's mean as its mean prediction over all patients, plus its mean residual.

    The residual makes this the AIPW form, which is consistent even if the model is wrong. Without a model it gives the
    arms' plain means.
    """
    arm = patients.arm
    arms = len(patients.arms)
    used = np.asarray(patients.weights, float)
    predictions = model.under_arm if model else np.zeros((len(arm), arms, arm.shape[1]))
    g = _lemma_11(arm, used, patients.outcome, predictions)
    fit = leveraged(Residuals(arms, arm, g.residuals, g.weights, used), model)
    finite_sample = fit.finite_sample(g.arm_free, g.sizes.sum(axis=1))
    failures, warnings = (model.failures, model.warnings) if model else ((), ())
    return arm_means(g.means, g.covariance, g.influence_values, g.sizes, failures, warnings, finite_sample)


@with_kernel("means")
def _lemma_11(arm: Ints, used: Floats, y: Floats, h: Floats) -> GComputation:
    """Computes the means and their covariance by Yi and Xia's Lemma 11, from outcomes y and predictions h (R, arms, n).

        V = diag(var_k(r) / n_k) + (Q + Q' - cov(h)) / n

    Here r is the residual, and Q[k, j] is the covariance of y with h_j in arm k. `used` (R, n) is 1 for a patient who
    counts, and otherwise 0.
    """
    in_arm = indicators_of(arm, h.shape[1]) * used[:, None]
    n_k = in_arm.sum(axis=2, keepdims=True)
    n = n_k.sum(axis=1, keepdims=True)
    h_mean = h @ used[..., None] / n
    h_centred = used[:, None] * (h - h_mean)
    y_mean = in_arm @ y[..., None] / n_k
    means = y_mean - np.einsum("rkn,rkn->rk", in_arm, h_centred)[..., None] / n_k
    r = in_arm * (y[:, None] - means - h_centred)

    residual_variance = np.einsum("rkn,rkn->rk", r, r)[..., None] / (n_k - 1)
    Q = (in_arm * (y[:, None] - y_mean)) @ transposed(h_centred) / (n_k - 1)
    cov_h = h_centred @ transposed(h_centred) / (n - 1)
    V = np.eye(h.shape[1]) * residual_variance / n_k + (Q + transposed(Q) - cov_h) / n
    weights = np.einsum("rkn,rk->rn", in_arm, 1 / n_k[..., 0])
    return GComputation(means[..., 0], V, n_k[..., 0], r / n_k, h_centred / n, r.sum(axis=1), weights)
