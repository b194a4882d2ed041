"""One design variance for every estimator (Yi and Xia, Theorem 2 and Lemma 11; Wang et al., Theorem 4.1).

A cell c is a stratum and an arm. C is the covariance of the cells' imbalances under the design, C_CR the same under
complete randomization, and a_c the mean influence value in a cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints, diagonals, group_sums, outer, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Assignment
from carcli.estimation.estimate import Estimate
from carcli.inference.variance.measurements import Features
from carcli.randomization.imbalance import Bootstrap
from carcli.seam import with_kernel
from carcli.spec.scheme import Scheme
from carcli.spec.sections.analysis import Variance


@dataclass(frozen=True)
class Randomization:
    """What inference knows of a design: its scheme and, if it is adaptive, a bootstrap of its imbalances.

    A batch may have several bootstraps, and `of_replicate` (R,) then says which one each replicate uses.
    """

    scheme: Scheme
    bootstraps: Sequence[Bootstrap] = ()
    of_replicate: Ints | None = None


@dataclass(frozen=True)
class Cells:
    """The patients' influence values, summarized within each cell of a stratum and an arm."""

    of_patient: Ints  # (R, n): stratum * arms + arm
    influence_values: Floats  # (R, P, n)
    counts: Floats  # (R, strata, arms)
    raw_means: Floats  # (R, P, strata, arms)
    means: Floats  # the same, centred within arm; 0 in an empty cell
    features: Features | None = None  # of the measurements. The influence values are then less what those explain
    slopes: Floats | None = None  # (R, P, features, arms)

    @property
    def stratum_sizes(self) -> Floats:
        """The number of patients n(s) in each stratum, as (R, strata, 1)."""
        return self.counts.sum(axis=2, keepdims=True)

    @property
    def allocation_proportions(self) -> Floats:
        """The observed proportion pi of the patients in each arm, as (R, 1, arms)."""
        return self.counts.sum(axis=1, keepdims=True) / self.counts.sum(axis=(1, 2), keepdims=True)


@dataclass(frozen=True)
class Covariance:
    """The covariance of an estimate's parameters. No contrast's variance may exceed the larger of its two `caps`."""

    matrix: Floats  # (R, P, P)
    caps: tuple[Floats, Floats] | None = None

    def of(self, gradient: Floats) -> Floats:
        """The covariance (R, K, K), by the delta method, of quantities with this gradient (R, K, P)."""
        covariance = gradient @ self.matrix @ transposed(gradient)
        if self.caps is None:
            return covariance
        variances = diagonals(covariance)
        return covariance * outer(np.sqrt(np.where(variances > 0, self.variances(gradient) / variances, 1)))

    def only(self, replicates: Bools) -> "Covariance":
        """The same covariance in the marked `replicates` (R,), and 0 in the others."""
        return replace(self, matrix=self.matrix * replicates[:, None, None])

    def variances(self, gradient: Floats | None = None) -> Floats:
        """The variances (R, K) of quantities with this gradient (R, K, P), or without one those of the parameters."""

        def under(matrix: Floats) -> Floats:
            return diagonals(matrix) if gradient is None else np.einsum("rkp,rkp->rk", gradient @ matrix, gradient)

        variances = under(self.matrix)
        if self.caps is None:
            return variances
        return np.minimum(variances, np.maximum(0, np.maximum(*map(under, self.caps))))


def covariances(estimate: Estimate, assignment: Assignment, design: Randomization) -> dict[Variance, Covariance]:
    """The conventional, robust and corrected covariances of an estimate under the trial's design.

    The robust one is the sandwich less `removed_by_design`. The corrected one starts from influence values that allow
    for leverage, and adds back the noise in the cells' means.
    """
    robust = under_independence(estimate, "robust")
    corrected = under_independence(estimate, "corrected")
    under: dict[Variance, Covariance] = {"conventional": Covariance(estimate.covariance)}
    if not design.scheme.adaptive:
        return under | {"robust": Covariance(robust), "corrected": Covariance(corrected)}
    assignment = assignment.as_randomized or assignment
    features = Features.of(assignment) if design.scheme.measurements else None
    plain = cells_of(estimate.influence_values, assignment, features)
    finite = (
        cells_of(estimate.finite_sample.influence_values, assignment, features) if estimate.finite_sample else plain
    )
    # A model that holds the strata has already taken the noise out of the cells' means, hence the caps.
    balanced = corrected - removed_by_design(finite, design)
    return under | {
        "robust": Covariance(robust - removed_by_design(plain, design, design.scheme.bounds_imbalance)),
        "corrected": Covariance(balanced + noise_in_coefficients(finite, design), (corrected, balanced)),
    }


def removed_by_design(cells: Cells, design: Randomization, neglects_imbalance: bool = False) -> Floats:
    """The variance (R, P, P) that the design's balance removes, which is the sum of (C_CR - C)[c, d] a_c a_d'.

    With `neglects_imbalance`, C is 0, as it is asymptotically for a design that bounds each stratum's imbalance.
    """
    if cells.features and cells.slopes is not None:
        return _removed_with(cells.features, cells.features.coefficients(cells.means, cells.slopes), cells, design)
    under_cr = under_complete_randomization(cells)
    return under_cr if neglects_imbalance else under_cr - under_design(cells.means, design)


def _removed_with(features: Features, coefficients: Floats, cells: Cells, design: Randomization) -> Floats:
    return features.under_complete_randomization(coefficients, cells.counts) - under_design(coefficients, design)


def noise_in_coefficients(cells: Cells, design: Randomization) -> Floats:
    """The bias (R, P, P) of `removed_by_design` that comes from estimating the cells' means and any slopes."""
    noise = noise_in_cell_means(cells, design)
    if not (features := cells.features):
        return noise
    counts = per_patient(cells.counts.reshape(len(noise), -1), cells.of_patient)
    means = cells.raw_means.reshape(*noise.shape[:2], -1)
    residuals = cells.influence_values - np.take_along_axis(means, cells.of_patient[:, None], axis=2)
    reduction = _removed_with(features, features.each_slope, cells, design)
    return noise + features.noise_in_slopes(residuals, reduction, ratio_or_zero(1.0, counts))


def under_independence(estimate: Estimate, variance: Variance) -> Floats:
    """The named covariance (R, P, P), had the arms been assigned independently."""
    if variance == "corrected" and (finite := estimate.finite_sample):
        return _squares(finite.influence_values, finite.arm_free) - finite.fit_noise
    return estimate.covariance if variance == "conventional" or estimate.sandwich is None else estimate.sandwich


def cells_of(influence_values: Floats, assignment: Assignment, features: Features | None = None) -> Cells:
    """Averages the influence values (R, P, n) in each cell, after regressing out any balanced measurements."""
    slopes, influence_values = features.regressed(influence_values) if features else (None, influence_values)
    strata = len(assignment.strata)
    arms = len(assignment.arms)
    counts = assignment.cell_counts
    sums = _cell_sums(assignment.cell, strata * arms, influence_values).reshape(len(counts), -1, strata, arms)
    raw_means = ratio_or_zero(sums, counts[:, None])
    arm_means = ratio_or_zero(sums.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True)[:, None])
    means = (raw_means - arm_means) * (counts > 0)[:, None]
    return Cells(assignment.cell, influence_values, counts, raw_means, means, features, slopes)


def under_complete_randomization(cells: Cells) -> Floats:
    """The sum (R, P, P) of C_CR[c, d] a_c a_d'. A stratum's block of C_CR is n(s) (diag(pi) - pi pi')."""
    size = cells.stratum_sizes
    pi = cells.allocation_proportions
    stratum_means = (cells.means * pi[:, None]).sum(axis=3, keepdims=True)
    return _outer_sum(cells.means, size * pi) - _outer_sum(stratum_means, size)


def under_design(coefficients: Floats, design: Randomization) -> Floats:
    """The sum (R, P, P) of C[c, d] a_c a_d', with C from the bootstrap (Zhao et al., equation 5)."""
    means = coefficients.reshape(*coefficients.shape[:2], -1)
    if design.of_replicate is None:
        return design.bootstraps[0].project(means)
    sums = np.empty((*means.shape[:2], means.shape[1]))
    for position, bootstrap in enumerate(design.bootstraps):
        rows = design.of_replicate == position
        sums[rows] = bootstrap.project(means[rows])
    return sums


def noise_in_cell_means(cells: Cells, design: Randomization) -> Floats:
    """The sum (R, P, P) of (C_CR - C)[c, c] W_c / n_c, where W_c is the influence values' covariance in the cell."""
    counts = cells.counts
    pi = cells.allocation_proportions
    design_variances = np.stack([bootstrap.summary.variances[: counts[0].size] for bootstrap in design.bootstraps])
    design_variances = design_variances if design.of_replicate is None else design_variances[design.of_replicate]
    reduction = cells.stratum_sizes * pi * (1 - pi) - design_variances.reshape(-1, *counts.shape[1:])
    # A cell of one has no W_c, and takes the one pooled over its arm. So its weight is spread over the other cells.
    arm_df = np.maximum(counts - 1, 0).sum(axis=1, keepdims=True)
    for_cells_of_one = ratio_or_zero((reduction * (counts == 1)).sum(axis=1, keepdims=True), arm_df)
    weights = (ratio_or_zero(reduction, counts * (counts - 1)) + for_cells_of_one) * (counts > 1)
    # If an arm has only cells of one, their means are taken to be all noise.
    return _within_cell_squares(cells, weights) + _outer_sum(cells.means, reduction * (arm_df == 0))


def _within_cell_squares(cells: Cells, weights: Floats) -> Floats:
    """The weighted sum (R, P, P), over cells, of the squares and products of deviations from the cell's mean."""
    squares = _weighted_squares(cells.of_patient, cells.influence_values, weights.reshape(len(weights), -1))
    return squares - _outer_sum(cells.raw_means, weights * cells.counts)


def _outer_sum(vectors: Floats, weights: Floats) -> Floats:
    """The weighted sum (R, P, P), over cells, of the outer products of `vectors` (R, P, strata, arms)."""
    flat = vectors.reshape(*vectors.shape[:2], -1)
    return (flat * weights.reshape(len(flat), 1, -1)) @ transposed(flat)


@with_kernel("groups")
def _cell_sums(cell: Ints, cells: int, influence_values: Floats) -> Floats:
    """The sums (R, P, cells) of the influence values (R, P, n) in each cell."""
    return np.stack([group_sums(cell, cells, influence_values[:, j]) for j in range(influence_values.shape[1])], axis=1)


@with_kernel("groups")
def _weighted_squares(cell: Ints, a: Floats, weights: Floats) -> Floats:
    """The sum (R, P, P) over patients of a a', times their cell's weight (R, cells)."""
    return (a * per_patient(weights, cell)[:, None]) @ transposed(a)


@with_kernel("groups")
def _squares(a: Floats, b: Floats | None) -> Floats:
    """The sum (R, P, P) over patients of (a + b)(a + b)'."""
    influence = a if b is None else a + b
    return influence @ transposed(influence)
