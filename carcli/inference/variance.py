"""One design variance for every estimator (Yi and Xia, Theorem 2 and Lemma 11; Wang et al., Theorem 4.1).

A cell c is a stratum and an arm. C is the covariance of the cells' imbalances under the design, C_CR the same under
complete randomization, and a_c the mean contribution in a cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, Ints, ratio_or_zero, transposed
from carcli.compiled import vectorized
from carcli.data.sample import Assignment
from carcli.estimation.estimate import Estimate
from carcli.randomization.imbalance import Bootstrap
from carcli.spec.design import Scheme
from carcli.spec.sections.analysis import VARIANCES, Variance

_BOUNDED = ("strpb", "hh", "biased_coin")  # within-stratum imbalance stays bounded, so asymptotically C = 0


@dataclass(frozen=True)
class Randomization:
    """What inference knows of a design. It has one bootstrap for all replicates, one for each, or needs none."""

    scheme: Scheme
    bootstraps: Sequence[Bootstrap] = ()


@dataclass(frozen=True)
class Cells:
    """The patients and their contributions, cell by cell."""

    of_patient: Ints  # (R, n): stratum * arms + arm
    contributions: Floats  # (R, P, n)
    counts: Floats  # (R, strata, arms)
    raw_means: Floats  # (R, P, strata, arms)
    means: Floats  # the same, centred within arm; 0 in an empty cell

    @property
    def stratum_sizes(self) -> Floats:
        return self.counts.sum(axis=2, keepdims=True)

    @property
    def arm_shares(self) -> Floats:
        return self.counts.sum(axis=1, keepdims=True) / self.of_patient.shape[1]


def covariances(estimate: Estimate, assignment: Assignment, design: Randomization) -> dict[Variance, Floats]:
    """The covariance (R, P, P) of the estimate under each variance."""
    conventional = estimate.covariance
    if not design.scheme.adaptive:
        return dict.fromkeys(VARIANCES, conventional)
    cells = cells_of(estimate.contributions, assignment)
    balanced = conventional - under_complete_randomization(cells)
    bootstrapped = balanced + under_design(cells, design)
    return {
        "conventional": conventional,
        "robust": balanced if design.scheme.method in _BOUNDED else bootstrapped,
        "corrected": bootstrapped + noise_in_cell_means(cells, design),
    }


def cells_of(contributions: Floats, assignment: Assignment) -> Cells:
    (replicates, parameters, _), strata, arms = contributions.shape, len(assignment.strata), len(assignment.arms)
    cell, contributions = assignment.stratum * arms + assignment.arm, np.ascontiguousarray(contributions)
    counts, sums = np.zeros((replicates, strata, arms)), np.zeros((replicates, parameters, strata, arms))
    _cell_sums(cell, contributions, counts.reshape(replicates, -1), sums.reshape(replicates, parameters, -1))
    raw_means = ratio_or_zero(sums, counts[:, None])
    arm_means = ratio_or_zero(sums.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True)[:, None])
    return Cells(cell, contributions, counts, raw_means, (raw_means - arm_means) * (counts > 0)[:, None])


def under_complete_randomization(cells: Cells) -> Floats:
    """The sum of C_CR[c, d] a_c a_d'. A stratum's block of C_CR is n(s) (diag(pi) - pi pi')."""
    size, share = cells.stratum_sizes, cells.arm_shares
    stratum_means = (cells.means * share[:, None]).sum(axis=3, keepdims=True)
    return _outer_sum(cells.means, size * share) - _outer_sum(stratum_means, size)


def under_design(cells: Cells, design: Randomization) -> Floats:
    """The sum of C[c, d] a_c a_d', with C from the bootstrap."""
    by_bootstrap = np.split(cells.means.reshape(*cells.means.shape[:2], -1), len(design.bootstraps))
    return np.concatenate(
        [bootstrap.project(means) for bootstrap, means in zip(design.bootstraps, by_bootstrap, strict=True)]
    )


def noise_in_cell_means(cells: Cells, design: Randomization) -> Floats:
    """The sum of (C_CR - C)[c, c] W_c / n_c, where W_c is the covariance of the contributions within the cell."""
    counts, share = cells.counts, cells.arm_shares
    design_variances = np.stack([bootstrap.summary.variances for bootstrap in design.bootstraps])
    reduction = cells.stratum_sizes * share * (1 - share) - design_variances.reshape(-1, *counts.shape[1:])
    # A cell of one has no W_c, and takes the one pooled over its arm. So its weight is spread over the other cells.
    arm_freedom = np.maximum(counts - 1, 0).sum(axis=1, keepdims=True)
    for_cells_of_one = ratio_or_zero((reduction * (counts == 1)).sum(axis=1, keepdims=True), arm_freedom)
    weights = (ratio_or_zero(reduction, counts * (counts - 1)) + for_cells_of_one) * (counts > 1)
    # If an arm has only cells of one, their means are taken to be all noise.
    return _within_cell_squares(cells, weights) + _outer_sum(cells.means, reduction * (arm_freedom == 0))


def _within_cell_squares(cells: Cells, weights: Floats) -> Floats:
    """(R, P, P): the weighted sum, over cells, of the squares and products of deviations from the cell's mean."""
    squares = -_outer_sum(cells.raw_means, weights * cells.counts)
    _add_weighted_squares(cells.of_patient, cells.contributions, weights.reshape(len(weights), -1), squares)
    return squares


def _outer_sum(vectors: Floats, weights: Floats) -> Floats:
    """(R, P, P): the weighted sum over cells of the outer products of `vectors` (R, P, strata, arms)."""
    flat = vectors.reshape(*vectors.shape[:2], -1)
    return (flat * weights.reshape(len(flat), 1, -1)) @ transposed(flat)


@vectorized
def _cell_sums(cell: Ints, contributions: Floats, counts: Floats, sums: Floats) -> None:
    replicates, parameters, n = contributions.shape
    for r in range(replicates):
        for i in range(n):
            counts[r, np.uint64(cell[r, i])] += 1
        for j in range(parameters):
            for i in range(n):
                sums[r, j, np.uint64(cell[r, i])] += contributions[r, j, i]


@vectorized
def _add_weighted_squares(cell: Ints, contributions: Floats, weights: Floats, out: Floats) -> None:
    replicates, parameters, n = contributions.shape
    weight = np.empty(n)
    for r in range(replicates):
        for i in range(n):
            weight[i] = weights[r, np.uint64(cell[r, i])]
        for j in range(parameters):
            for k in range(j + 1):
                total = 0.0
                for i in range(n):
                    total += weight[i] * contributions[r, j, i] * contributions[r, k, i]
                out[r, j, k] += total
                out[r, k, j] = out[r, j, k]
