"""The linear model's standardized means, as weighted sums of the outcomes."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints, transposed
from carcli.estimation.linear_algebra import column_sums, combined, inverse
from carcli.estimation.models.glm_fitting import arm_design


@dataclass(frozen=True)
class Ancova:
    weights: Floats  # (R, arms, n): an arm's mean is the sum of these times the outcomes
    design: Floats  # (R, p, n): 0 for a patient who is not analysed
    solved: Floats  # (R, p, n): (X'X)^-1 x
    covariates: Floats  # (R, q, n): centred, and divided by the number of patients

    @property
    def leverage(self) -> Floats:
        return (self.design * self.solved).sum(axis=1)

    def influence(self, outcome: Floats, power: float) -> Floats:
        """(R, arms, n): with each residual scaled by (1 - leverage)^-power."""
        arms = self.weights.shape[1]
        coefficients = column_sums(self.solved, outcome)
        residuals = outcome - combined(coefficients, self.design)
        left = np.where(self.leverage < 1 - 1e-4, 1 - self.leverage, 1.0)
        slopes = coefficients[:, arms:].reshape(
            len(outcome), -1 if self.covariates.shape[1] else 1, self.covariates.shape[1]
        )
        return self.weights * (residuals / left**power)[:, None] + slopes @ self.covariates


def ancova(arm: Ints, arms: int, covariates: Floats, analysed: Bools, by_arm: bool) -> Ancova:
    """With covariates that are centred, the standardized means are the intercepts."""
    shares = analysed / analysed.sum(axis=1, keepdims=True)
    centred = covariates - column_sums(covariates, shares)[..., None]
    design = arm_design(np.broadcast_to(arm, analysed.shape), arms, centred, by_arm) * analysed[:, None]
    solved = inverse(design @ transposed(design), np.zeros(design.shape[:2], bool)) @ design
    return Ancova(solved[:, :arms], design, solved, centred * shares[:, None])
