"""Finite-sample influence values of any estimator of the form mean(h_k) + sum of w_i r_i over arm k.

    a_ki = [w_i I(A_i = k) + (mean of g_k - sum of w g_k in arm k)' J^-1 x_i s_i] r_i / sqrt(1 - leverage_i)

g_k is the derivative of the prediction h_k by the coefficients, J is their information, and s is
(d mean / d eta) / variance.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers, indicators_of, transposed, under_own_arm
from carcli.estimation.estimate import FiniteSample
from carcli.estimation.linear_algebra import column_sums, combined, inverse, weighted_products
from carcli.estimation.models.linearization import Linearization
from carcli.estimation.models.predictions import Predictions
from carcli.seam import with_kernel

_FITTED_EXACTLY = 1 - 1e-4  # such a patient, as the only one at a site, has no residual to scale up


@dataclass(frozen=True)
class Residuals:
    """The residuals that an estimator adds, with these weights, to each arm's mean prediction. Arrays are (R, n)."""

    arms: int
    arm: Ints
    values: Floats  # after any shift that the estimator makes
    weights: Floats  # 0 without an outcome
    population: Numbers  # whose predictions are averaged


@dataclass(frozen=True)
class Leveraged:
    """Influence values that are corrected for leverage, with the noise and the size of the fit behind them."""

    influence_values: Floats  # (R, arms, n)
    fit_noise: Floats  # (R, arms, arms)
    coefficients: Floats  # (R,)

    def finite_sample(self, arm_free: Floats, patients: Numbers) -> FiniteSample:
        """Adds the influence that is `arm_free` (R, arms, n), and the number of `patients` (R,) who have a residual."""
        each = np.ones(arm_free.shape[1])
        return FiniteSample(
            self.influence_values, arm_free, self.fit_noise, patients[:, None] * each, self.coefficients[:, None] * each
        )


def leveraged(residuals: Residuals, model: Predictions | None) -> Leveraged:
    """Computes the influence values above, for the estimator with these residuals and this working model.

    A model may have slopes whose leverages are not known, as after calibration. They are given the average leverage,
    once for the residuals and once for the estimate.
    """
    fit = _by_leverage(residuals, model.linearization if model else None)
    if model is None or model.other_slopes is None:
        return fit
    left = np.maximum((residuals.weights > 0).sum(axis=1) - fit.coefficients, 1)
    inflation = left / np.maximum(left - model.other_slopes, 1)
    return Leveraged(
        fit.influence_values * inflation[:, None, None], fit.fit_noise, fit.coefficients + model.other_slopes
    )


def _by_leverage(residuals: Residuals, model: Linearization | None) -> Leveraged:
    arms = residuals.arms
    replicates = len(residuals.arm)
    patients = (residuals.arm, residuals.values, residuals.weights)
    if model is None:
        no_noise = np.zeros((replicates, arms, arms))
        return Leveraged(_of_means_alone(*patients, arms), no_noise, np.full(replicates, float(arms)))
    influence_values, noise = _with_coefficients(
        *patients,
        np.asarray(residuals.population, float),
        model.design,
        model.covariates,
        model.fit.aliased,
        model.outcome,
        np.asarray(model.score_weights, float),
        model.predictions,
        model.slopes,
    )
    return Leveraged(influence_values, noise, (~model.fit.aliased).sum(axis=1, dtype=float))


@with_kernel("means")
def _of_means_alone(arm: Ints, r: Floats, w: Floats, arms: int) -> Floats:
    """Without coefficients, or with cross-fitted predictions, a patient's only leverage is on their arm's mean."""
    w_in_arm = indicators_of(arm, arms) * w[:, None]
    return w_in_arm * r[:, None] * hc2_factor(w_in_arm / w_in_arm.sum(axis=2, keepdims=True))


@with_kernel("means")
def _with_coefficients(
    arm: Ints,
    r: Floats,
    w: Floats,
    population: Floats,
    x: Floats,
    covariates: Floats,
    aliased: Bools,
    y: Floats,
    s: Floats,
    h: Floats,
    slopes: Floats,
) -> tuple[Floats, Floats]:
    """Computes the influence values (R, arms, n), and the fit's noise (R, arms, arms), the sum of G_i Cov(beta) G_i'.

    G_i is the derivative by the coefficients of patient i's centred predictions, over n. `x` (R, p, n) is the design
    matrix, and `slopes` (R, arms, n) holds d mean / d eta under each arm. The other names are as in the formula above.
    """
    arms = slopes.shape[1]
    q = covariates.shape[1]
    fisher_weights = s * under_own_arm(slopes, arm)
    solved = inverse(weighted_products(x, fisher_weights, x), aliased) @ x  # J^-1 x_i
    inflation = hc2_factor(fisher_weights * (x * solved).sum(axis=1))
    on_beta = solved * (s * (y - under_own_arm(h, arm)) * inflation)[:, None]  # the influence on the coefficients
    cov_beta = on_beta @ transposed(on_beta)

    # h_k depends only on arm k's intercept and slopes, so g_k is kept for those columns alone.
    columns = [[k, *(arms + np.arange(q) + (k * q if x.shape[1] > arms + q else 0))] for k in range(arms)]
    one_and_covariates = np.concatenate([np.ones((len(x), 1, x.shape[2])), covariates], axis=1)
    averaging = population / population.sum(axis=1, keepdims=True)
    influence_values = []
    G = []
    for k in range(arms):
        g = slopes[:, k, None] * one_and_covariates
        w_k = w * (arm == k)
        influence_values.append(w_k * r * inflation + combined(column_sums(g, averaging - w_k), on_beta[:, columns[k]]))
        G.append((g - column_sums(g, averaging)[..., None]) * averaging[:, None])
    noise = np.empty((len(x), arms, arms))
    for k, j in product(range(arms), repeat=2):
        noise[:, k, j] = (cov_beta[:, columns[k]][:, :, columns[j]] * (G[k] @ transposed(G[j]))).sum(axis=(1, 2))
    return np.stack(influence_values, axis=1), noise


def hc2_factor(leverage: Floats) -> Floats:
    """A residual's variance is 1 - leverage times its error's, so this factor makes its square unbiased.

    It is MacKinnon and White's HC2. A patient who is fitted exactly has a residual of 0, which stays 0.
    """
    return 1 / np.sqrt(np.where(leverage < _FITTED_EXACTLY, 1 - leverage, 1.0))
