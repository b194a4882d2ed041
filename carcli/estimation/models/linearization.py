"""A fitted GLM to first order: how its predictions move with its coefficients."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers, ratio_or_zero, under_own_arm
from carcli.estimation.linear_algebra import weighted_products
from carcli.estimation.models.glm_fitting import Fit, arm_design
from carcli.estimation.models.links import mean_slope, variance_function
from carcli.spec.checks.plan_rules import CANONICAL


@dataclass(frozen=True)
class Linearization:
    """A fitted generalized linear model with its data, from which influence values are computed."""

    family: str
    link: str
    by_arm: bool
    arm: Ints  # (R, n)
    covariates: Floats  # (R, columns, n)
    design: Floats  # (R, p, n): each patient's x under their own arm
    outcome: Floats  # (R, n)
    weights: Numbers  # (R, n)
    predictions: Floats  # (R, arms, n)
    fit: Fit
    is_flat: Bools  # (R, arms): its predictions are a constant, and not the fit's

    @property
    def slopes(self) -> Floats:
        """The derivative (R, arms, n) of each prediction by its linear predictor."""
        slopes = mean_slope(self.predictions, self.link)
        return np.where(self.is_flat[..., None], 0.0, slopes) if self.is_flat.any() else slopes

    @property
    def fitted(self) -> Floats:
        """Each patient's prediction (R, n) under their own arm."""
        return under_own_arm(self.predictions, self.arm)

    @property
    def score_weights(self) -> Numbers:
        """The factor (R, n) that multiplies x times the residual in the score equations."""
        if (self.family, self.link) in CANONICAL:
            return self.weights
        fitted = self.fitted
        return self.weights * ratio_or_zero(
            mean_slope(fitted, self.link), variance_function(fitted, self.family, self.fit.dispersion)
        )

    def information(self) -> Floats:
        """Computes the Fisher information (R, p, p) of the coefficients."""
        return weighted_products(self.design, self.score_weights * mean_slope(self.fitted, self.link), self.design)

    def gradient(self, arm: int, weights: Floats) -> Floats:
        """Differentiates an arm's mean prediction, taken with `weights` (R, n), by the coefficients, giving (R, p)."""
        design = arm_design(np.full_like(self.arm, arm), self.predictions.shape[1], self.covariates, self.by_arm)
        return (design @ (weights * self.slopes[:, arm])[..., None])[..., 0]
