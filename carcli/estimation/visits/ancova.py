"""The linear model's standardized means, as weighted sums of the outcomes."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints, transposed
from carcli.estimation.linear_algebra import column_sums, combined, inverse
from carcli.estimation.models.glm_fitting import arm_design
from carcli.estimation.visits.visit_model import leverage_scale


@dataclass(frozen=True)
class Ancova:
    """The parts of an analysis of covariance that do not depend on the outcome, so that any outcome can use them."""

    weights: Floats  # (R, arms, n): an arm's mean is the sum of these times the outcomes
    design: Floats  # (R, p, n): 0 for a patient who is not analysed
    solved: Floats  # (R, p, n): (X'X)^-1 x
    covariates: Floats  # (R, q, n): centred, and divided by the number of patients

    @property
    def leverage(self) -> Floats:
        """Each patient's leverage x' (X'X)^-1 x, as (R, n)."""
        return (self.design * self.solved).sum(axis=1)

    def through_residuals(self, outcome: Floats, power: float) -> Floats:
        """The means' influence values (R, arms, n) at fixed covariates, with residuals times (1 - leverage)^-power."""
        residuals = outcome - combined(column_sums(self.solved, outcome), self.design)
        return self.weights * (residuals * leverage_scale(self.leverage, power))[:, None]

    def through_covariates(self, outcome: Floats) -> Floats:
        """The means' influence values (R, arms, n) that come from estimating the covariates' mean."""
        return self._of_each_arm(column_sums(self.solved, outcome)) @ self.covariates

    def noise_in_slopes(self, outcome: Floats) -> Floats:
        """What the slopes' noise adds to the squares and products (R, arms, arms) of `through_covariates`."""
        residuals = outcome - combined(column_sums(self.solved, outcome), self.design)
        on_slopes = self._of_each_arm(self.solved * (residuals * leverage_scale(self.leverage, 1 / 2))[:, None])
        spread = self.covariates @ transposed(self.covariates)
        return np.einsum("rjqn,rkqn->rjk", on_slopes, spread[:, None] @ on_slopes)

    def _of_each_arm(self, coefficients: Floats) -> Floats:
        """Each arm's slopes (R, arms, q, ...) among the coefficients (R, p, ...), whether it weights them or not."""
        arms, q = self.weights.shape[1], self.covariates.shape[1]
        step = q if coefficients.shape[1] > arms + q else 0
        return coefficients[:, arms + step * np.arange(arms)[:, None] + np.arange(q)]


def ancova(arm: Ints, arms: int, covariates: Floats, analysed: Bools, by_arm: bool) -> Ancova:
    """Sets up the linear model on the `covariates` (R, q, n) of the patients who are `analysed` (R, n).

    The covariates are centred, so the standardized means are the arms' intercepts.
    """
    weights = analysed / analysed.sum(axis=1, keepdims=True)
    centred = covariates - column_sums(covariates, weights)[..., None]
    design = arm_design(np.broadcast_to(arm, analysed.shape), arms, centred, by_arm) * analysed[:, None]
    solved = inverse(design @ transposed(design), np.zeros(design.shape[:2], bool)) @ design
    return Ancova(solved[:, :arms], design, solved, centred * weights[:, None])
