"""One design variance for every estimator (Yi and Xia, Theorem 2 and Lemma 11; Wang et al., Theorem 4.1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, Ints, ratio_or_zero, transposed
from carcli.compiled import vectorized
from carcli.data.sample import Assignment
from carcli.estimation.estimate import Estimate
from carcli.randomization.imbalance import Bootstrap
from carcli.spec.design import Scheme

_BOUNDED = ("strpb", "hh", "biased_coin")  # within-stratum imbalance stays bounded, so asymptotically C = 0


@dataclass(frozen=True)
class Randomization:
    """What inference knows of a design. It has one bootstrap for all replicates, one for each, or needs none."""

    scheme: Scheme
    bootstraps: Sequence[Bootstrap] = ()

    def project(self, cell_means: Floats) -> tuple[Floats, Floats]:
        """The design's covariance of the weighted sum of imbalances, and each cell's own variance."""
        variances = np.stack([bootstrap.summary.variances for bootstrap in self.bootstraps])
        batches = zip(self.bootstraps, np.split(cell_means, len(self.bootstraps)), strict=True)
        return np.concatenate([bootstrap.project(means) for bootstrap, means in batches]), variances


def covariances(estimate: Estimate, assignment: Assignment, design: Randomization) -> Floats:
    """(3, R, P, P): the conventional, robust and corrected covariance of the estimate."""
    conventional = estimate.covariance
    if not design.scheme.adaptive:
        return np.stack([conventional] * 3)
    replicates, parameters, n = estimate.contributions.shape
    strata, arms = len(assignment.strata), len(assignment.arms)
    cell, contributions = assignment.stratum * arms + assignment.arm, np.ascontiguousarray(estimate.contributions)
    counts, sums = np.zeros((replicates, strata, arms)), np.zeros((replicates, parameters, strata, arms))
    _cell_sums(cell, contributions, counts.reshape(replicates, -1), sums.reshape(replicates, parameters, -1))
    raw_means = ratio_or_zero(sums, counts[:, None])
    arm_means = ratio_or_zero(sums.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True)[:, None])
    means = (raw_means - arm_means) * (counts > 0)[:, None]

    size, share = counts.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True) / n
    under_cr = _outer_sum(means, size * share) - _outer_sum((means * share[:, None]).sum(axis=3, keepdims=True), size)
    under_design, diagonal = design.project(means.reshape(replicates, parameters, -1))
    robust = conventional - under_cr + (0 if design.scheme.method in _BOUNDED else under_design)

    # The sampling noise in each cell's mean, W_c / n_c, is added back with weight (C_CR - C)_cc.
    saved = size * share * (1 - share) - diagonal.reshape(-1, strata, arms)
    freedom = np.maximum(counts - 1, 0).sum(axis=1, keepdims=True)
    pooled = ratio_or_zero((saved * (counts == 1)).sum(axis=1, keepdims=True), freedom)  # stands in for cells of one
    weights = (ratio_or_zero(saved, counts * (counts - 1)) + pooled) * (counts > 1)
    noise = _outer_sum(means, saved * (freedom == 0)) - _outer_sum(raw_means, weights * counts)
    _add_weighted_squares(cell, contributions, weights.reshape(replicates, -1), noise)
    return np.stack([conventional, robust, conventional - under_cr + under_design + noise])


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
