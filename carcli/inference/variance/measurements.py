"""The design variance where measurements are balanced too: their features join the cells' indicators.

The influence values are regressed on all of these within each arm, and the coefficients take the place of the cells'
means. The features are centred within cells, so that a cell's mean and the arm's slopes are uncorrelated.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, Ints, group_sums, indicators_of, per_patient, ratio_or_zero, transposed
from carcli.data.measurements import UNIT
from carcli.data.sample import Assignment
from carcli.estimation.models.leverage import hc2_factor
from carcli.seam import with_kernel


@dataclass(frozen=True)
class Features:
    """The F standardized features of the measurements that the design balances. They are 0 until a patient enters."""

    arm: Ints  # (R, n)
    centred: Floats  # (R, F, n): within the cell
    inverse: Floats  # (R, arms, F, F): of the sum of their squares and products in each arm
    cell_means: Floats  # (R, F, strata, arms); the arm's mean in an empty cell
    stratum_sums: Floats  # (R, F, strata)
    products: Floats  # (R, F, F), over all patients

    @classmethod
    def of(cls, assignment: Assignment) -> "Features":
        """Centres the assignment's features within its cells, and takes the sums that the regressions need."""
        assert assignment.features is not None
        counts = assignment.cell_counts
        x = assignment.features * (assignment.everyone / UNIT)[:, None]
        sums = np.stack([group_sums(assignment.cell, counts[0].size, x[:, f]) for f in range(x.shape[1])], axis=1)
        means = ratio_or_zero(sums, counts.reshape(len(counts), 1, -1))
        centred = x - np.stack([per_patient(means[:, f], assignment.cell) for f in range(x.shape[1])], axis=1)
        centred *= assignment.everyone[:, None]
        squares = _products_by_arm(assignment.arm, counts.shape[2], centred, centred)
        sums = sums.reshape(len(x), -1, *counts.shape[1:])
        arm_means = ratio_or_zero(sums.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True)[:, None])
        return cls(
            assignment.arm,
            centred,
            np.asarray(np.linalg.pinv(squares, 1e-9, hermitian=True)),
            np.where(counts[:, None] > 0, means.reshape(sums.shape), arm_means),
            sums.sum(axis=3),
            x @ transposed(x),
        )

    def regressed(self, influence_values: Floats) -> tuple[Floats, Floats]:
        """Regresses the influence values (R, P, n) on the features in each arm.

        Returns the slopes (R, P, F, arms) and the residuals (R, P, n).
        """
        slopes = self.inverse @ _products_by_arm(self.arm, self.inverse.shape[1], self.centred, influence_values)
        fitted = _times_own_arm(self.arm, transposed(slopes).copy(), self.centred)
        return slopes.transpose(0, 3, 2, 1), influence_values - fitted

    def coefficients(self, cell_means: Floats, slopes: Floats) -> Floats:
        """The coefficients (R, P, strata + F, arms) of the strata's indicators and of the uncentred features."""
        intercepts = cell_means - np.einsum("rfsk,rpfk->rpsk", self.cell_means, slopes)
        return np.concatenate([intercepts, slopes], axis=2)

    def under_complete_randomization(self, coefficients: Floats, counts: Floats) -> Floats:
        """The variance (R, P, P) that the imbalances carry, given their `coefficients`, under complete randomization.

        C_CR is diag(pi) - pi pi' times the sum over patients of phi phi', where phi holds the indicators and features.
        """
        pi = (counts.sum(axis=1) / counts.sum(axis=(1, 2))[:, None])[:, None, None]
        centred = (coefficients - (coefficients * pi).sum(axis=3, keepdims=True)) * np.sqrt(pi)
        of_strata, of_features = np.split(centred, [counts.shape[1]], axis=2)
        sums = self.stratum_sums[:, None]
        weighted = np.concatenate(
            [
                counts.sum(axis=2)[:, None, :, None] * of_strata + transposed(sums) @ of_features,
                sums @ of_strata + self.products[:, None] @ of_features,
            ],
            axis=2,
        )
        return weighted.reshape(*centred.shape[:2], -1) @ transposed(centred.reshape(*centred.shape[:2], -1))

    @property
    def each_slope(self) -> Floats:
        """The coefficients (R, arms * F, strata + F, arms) if one slope of one arm is 1, and all else is 0."""
        replicates, arms, count, _ = self.inverse.shape
        slopes = np.eye(arms * count).reshape(-1, arms, count).swapaxes(1, 2)
        return self.coefficients(np.zeros(()), np.broadcast_to(slopes, (replicates, *slopes.shape)))

    def noise_in_slopes(self, residuals: Floats, reduction: Floats, own_leverage: Floats) -> Floats:
        """The bias (R, P, P) that comes from estimating the slopes.

        It is the trace of `reduction`, which is C_CR - C for `each_slope`, times the slopes' HC2 covariance.
        `own_leverage` (R, n) is that of the patient's cell mean.
        """
        replicates, arms, count, _ = self.inverse.shape
        in_arms = np.einsum("rkfkg->rkfg", reduction.reshape(replicates, arms, count, arms, count))
        weights = _quadratic_forms(self.arm, self.inverse @ in_arms @ self.inverse, self.centred)
        leverage = own_leverage + _quadratic_forms(self.arm, self.inverse, self.centred)
        return (residuals * (weights * hc2_factor(leverage) ** 2)[:, None]) @ transposed(residuals)


@with_kernel("groups")
def _products_by_arm(arm: Ints, arms: int, x: Floats, y: Floats) -> Floats:
    """The sum (R, arms, F, P) of x y' over each arm's patients, for x (R, F, n) and y (R, P, n)."""
    return (x[:, None] * indicators_of(arm, arms)[:, :, None]) @ transposed(y)[:, None]


@with_kernel("groups")
def _times_own_arm(arm: Ints, matrices: Floats, x: Floats) -> Floats:
    """The product M x (R, P, n) for each patient, where M is their arm's among `matrices` (R, arms, P, F)."""
    return np.take_along_axis(matrices @ x[:, None], arm[:, None, None], axis=1)[:, 0]


@with_kernel("groups")
def _quadratic_forms(arm: Ints, matrices: Floats, x: Floats) -> Floats:
    """The form x' M x (R, n) for each patient, where M is their arm's among `matrices` (R, arms, F, F)."""
    return (x * _times_own_arm(arm, matrices, x)).sum(axis=1)
