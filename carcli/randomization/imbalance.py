"""The bootstrap of the imbalance covariance (Zhao et al., equation 5).

A cell is a stratum and an arm, numbered stratum * arms + arm. The imbalance D is each cell's count less its expected
count. If the design balances continuous covariates, their features come after the strata, and a feature's D is its sum
in each arm less the expected sum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from carcli import progress
from carcli.arrays import Floats, Ints, Numbers, group_counts, group_sums, transposed
from carcli.data.measurements import UNIT
from carcli.data.strata import all_strata, combination_codes
from carcli.randomization.rule import OVERALL, STRATUM, Rule, allocate
from carcli.seam import allocation_work, uses_kernels, work_of

MATRIX_CELLS = 1500  # with more cells the covariance matrix is never formed
_VALUES_DRAWN = 30_000  # drawn at a time; changing it changes every replicate's random numbers, and so the variances
_VALUES_SIDE_BY_SIDE = 1_000_000


@dataclass(frozen=True)
class Summary:
    """What the bootstrap found about the imbalances D."""

    matrix: Floats | None  # the covariance of D, unless it has too many cells
    variances: Floats  # its diagonal
    plausible_discrepancy: float  # a `discrepancy` above this is implausible under the design


@dataclass(frozen=True)
class Bootstrap:
    """Allocates many resampled trials under a design, to estimate the covariance of its imbalances."""

    rule: Rule
    pools: tuple[Ints, ...]  # a patient's stratum is the sum of one draw from each
    tracked: Ints  # the strata of the rule that the trial has, in the trial's order
    patients: int
    replicates: int
    seed: int
    features: Ints | None = None  # (features, patients); with a single pool, in the order of that pool

    @cached_property
    def _tracked_rows(self) -> Ints:
        return np.append(self.tracked, len(self.rule.strata) + np.arange(len(self.rule.feature_weights)))

    @property
    def cells(self) -> int:
        """The length of D for the strata that the trial has, and its features."""
        return len(self._tracked_rows) * self.rule.arms

    @property
    def work(self) -> int:
        """The cost of allocating every replicate, which decides whether compiling a kernel pays."""
        return allocation_work(self.replicates, self.patients, self._trials_in(_VALUES_SIDE_BY_SIDE))

    def imbalances(self) -> Iterator[Floats]:
        """Yield D in batches (replicates, the rule's strata and features, arms). Every call yields the same values."""
        with work_of(allocated=self.work):
            is_compiled = uses_kernels("allocation")
        # A kernel is quickest on what fits the cache, and NumPy on many trials at once. Both get the same draws.
        drawn_together = self._trials_in(_VALUES_DRAWN)
        batch = (
            drawn_together if is_compiled else self._trials_in(_VALUES_SIDE_BY_SIDE) // drawn_together * drawn_together
        )
        random = np.random.default_rng(self.seed)
        for done in range(0, self.replicates, batch):
            progress.report("Bootstrapping the design", done, self.replicates)
            stop = min(done + batch, self.replicates)
            sizes = np.diff([*range(done, stop, drawn_together), stop])
            with work_of(allocated=self.work):
                totals = self._totals(sizes.tolist(), random)
            yield deviations(totals, self.rule)
        progress.report("Bootstrapping the design", self.replicates, self.replicates)

    def _trials_in(self, values: int) -> int:
        if self.patients > _VALUES_DRAWN:  # such a trial goes alone, and in parts
            return 1
        return max(1, values // max(self.patients, len(self.rule.strata) * self.rule.arms))

    def _totals(self, sizes: list[int], random: np.random.Generator) -> Numbers:
        """The `arm_totals` of sum(sizes) resampled trials. Each of `sizes` is a group that is drawn together."""
        state = self.rule.new_state()
        totals: Numbers = np.zeros((), np.intp)
        for start in range(0, self.patients, _VALUES_DRAWN):
            stratum = np.zeros((sum(sizes), min(_VALUES_DRAWN, self.patients - start)), np.intp)
            patient = np.empty(stratum.shape, np.intp)
            uniforms = np.empty(stratum.shape)
            for first, last in pairwise(accumulate(sizes, initial=0)):
                shape = stratum[first:last].shape
                for pool in self._narrow_pools:
                    drawn = random.integers(len(pool), size=shape)
                    stratum[first:last] += pool.take(drawn)
                if self.features is not None:
                    patient[first:last] = (
                        drawn if len(self.pools) == 1 else random.integers(self.features.shape[1], size=shape)
                    )
                random.random(out=uniforms[first:last])
            features = None
            if self.features is not None:
                features = np.ascontiguousarray(self.features.take(patient, axis=1).swapaxes(0, 1), np.intp)
            arm = allocate(self.rule, stratum, uniforms, features, state=state).arm
            totals = totals + arm_totals(self.rule, stratum, arm, features)
        return totals

    @cached_property
    def _narrow_pools(self) -> list[Ints]:
        return [pool.astype(np.min_scalar_type(len(self.rule.strata))) for pool in self.pools]

    def project(self, cell_means: Floats) -> Floats:
        """The covariance (R, P, P) of P linear combinations of D, with coefficients `cell_means` (R, P, cells)."""
        if self.summary.matrix is not None:
            return cell_means @ self.summary.matrix @ transposed(cell_means)
        sums = _RunningCovariance()
        for batch in self.imbalances():  # Yi and Xia, Lemma 11
            sums.add(cell_means @ batch[:, self._tracked_rows].reshape(len(batch), -1).T)
        return sums.covariance()

    @cached_property
    def summary(self) -> Summary:
        """The covariance of D, and the largest discrepancy that is plausible under the design.

        That bound is the largest that was drawn, or the mean plus six standard deviations if that is more.
        """
        cells = _RunningCovariance()
        sizes = _RunningCovariance()
        largest = 0.0
        has_matrix = self.cells <= MATRIX_CELLS
        for batch in self.imbalances():
            d = batch[:, self._tracked_rows].reshape(len(batch), -1).T
            cells.add(d if has_matrix else d[:, None])
            size = discrepancy(batch, self.rule)
            sizes.add(size[None])
            largest = max(largest, size.max())
        bound = max(largest, float(sizes.total[0] / sizes.count + 6 * np.sqrt(abs(sizes.covariance()[0, 0]))))
        if not has_matrix:
            return Summary(None, cells.covariance().ravel(), bound)
        matrix = _exchangeable(cells.covariance(), self.rule.scheme.ratio)
        return Summary(matrix, np.diag(matrix), bound)


def bootstrap_of_sample(
    rule: Rule, stratum: Ints, independent: bool, replicates: int, seed: int, features: Ints | None = None
) -> Bootstrap:
    """The bootstrap that resamples one trial's strata (n,), or each factor on its own if they are `independent`.

    The order of the trial's rows makes no difference.
    """
    strata = rule.strata
    pool, features = in_fixed_order(stratum, features)
    if not independent or not strata.factors:
        return Bootstrap(rule, (pool,), np.arange(len(strata)), len(stratum), replicates, seed, features)
    every = all_strata(strata.factors)
    sizes = [len(factor.levels) for factor in strata.factors]
    pools = tuple(np.sort(strata.members[stratum, f]) * int(np.prod(sizes[f + 1 :])) for f in range(len(sizes)))
    tracked = combination_codes(strata.factors, list(strata.members.T), (len(strata),))
    return Bootstrap(replace(rule, strata=every), pools, tracked, len(stratum), replicates, seed, features)


def in_fixed_order(stratum: Ints, features: Ints | None) -> tuple[Ints, Ints | None]:
    """Sort patients' strata (n,) and any features (features, n), so that resampling does not depend on row order."""
    if features is None:
        return np.sort(stratum), None
    order = np.lexsort((*features, stratum))
    return stratum[order], features[:, order]


def cell_counts(rule: Rule, stratum: Ints, arm: Ints) -> Ints:
    """The number of patients in each stratum and arm, (R, strata, arms)."""
    return group_counts(stratum * rule.arms + arm, len(rule.strata) * rule.arms).reshape(len(arm), -1, rule.arms)


def arm_totals(rule: Rule, stratum: Ints, arm: Ints, features: Ints | None) -> Numbers:
    """Each arm's count in each stratum, followed by its sum of each feature, (R, strata and features, arms)."""
    counts = cell_counts(rule, stratum, arm)
    if features is None:
        return counts
    sums = np.stack([group_sums(arm, rule.arms, features[:, f]) for f in range(features.shape[1])], axis=1)
    return np.concatenate([counts, sums / UNIT], axis=1)


def deviations(totals: Numbers, rule: Rule) -> Floats:
    """The imbalances D, which are the `totals` (..., strata and features, arms) less their expected values."""
    return totals - totals.sum(axis=-1, keepdims=True) * (rule.targets[0] if rule.scheme.adaptive else rule.targets)


def discrepancy(d: Floats, rule: Rule) -> Floats:
    """The sum of squared imbalances (R,) over what the design balances: strata, or margins for ps, and features."""
    of_strata, of_features = np.split(d, [len(rule.strata)], axis=1)
    balanced = [of_strata]
    if STRATUM not in rule.counters:
        balanced = [
            of_strata.sum(axis=1, keepdims=True) if factor == OVERALL else margin_deviations(of_strata, rule, factor)
            for factor in rule.counters
        ]
    return np.sum([(part * part).sum(axis=(1, 2)) for part in (*balanced, of_features)], axis=0)


def margin_deviations(d: Floats, rule: Rule, factor: int) -> Floats:
    """The marginal imbalances (R, arms, levels), which are D summed over the strata at each level of the factor."""
    by_arm = transposed(d).reshape(-1, d.shape[1])
    level = np.broadcast_to(rule.strata.members[:, factor], by_arm.shape)
    return group_sums(level, len(rule.strata.factors[factor].levels), by_arm).reshape(len(d), rule.arms, -1)


class _RunningCovariance:
    """The covariance of observations that arrive along the last axis. Raw sums are safe, as their mean is near 0."""

    def __init__(self) -> None:
        self.count = 0
        self.total = np.zeros(())
        self.products = np.zeros(())

    def add(self, values: Floats) -> None:
        self.count += values.shape[-1]
        self.total = self.total + values.sum(axis=-1)
        self.products = self.products + values @ transposed(values)

    def covariance(self) -> Floats:
        return (self.products - self.total[..., :, None] * self.total[..., None, :] / self.count) / (self.count - 1)


def _exchangeable(matrix: Floats, ratio: tuple[int, ...]) -> Floats:
    """Average the covariance over arms with the same allocation ratio, which every design treats alike.

    The result then does not depend on the order in which such arms are listed.
    """
    arms = len(ratio)
    by_pair = matrix.reshape(-1, arms, len(matrix) // arms, arms).transpose(1, 3, 0, 2).copy()
    kinds = np.array([[(a * 1000 + b) * 2 + (j == k) for k, b in enumerate(ratio)] for j, a in enumerate(ratio)])
    for kind in np.unique(kinds):
        by_pair[kinds == kind] = by_pair[kinds == kind].mean(axis=0)
    return by_pair.transpose(2, 0, 3, 1).reshape(matrix.shape)
