"""What one stage says of each comparison, in the form that the decision rule reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero
from carcli.inference.contrasts import Tests, extremeness
from carcli.inference.multiplicity.p_values import DunnettPValues, PValues, set_sizes
from carcli.inference.sequential.look_timing import Look
from carcli.spec.plan import Plan


@dataclass(frozen=True)
class Evidence:
    """Arrays are (R, K), over all of the trial's comparisons. One that this stage lacks has NaN."""

    present: Bools
    z: Floats  # turned so that larger is stronger evidence against the null
    correlation: Floats  # (R, K, K)
    estimate: Floats
    se: Floats
    usable: Bools  # (R,)
    sides: int
    size: Floats | None = None  # 1 / (1 / the arm's patients + 1 / the reference's): information, up to a factor
    is_higher: Bools | None = None  # than the null value
    benefit: Floats | None = None  # for a rule on harm: z against no effect, whatever the margin
    variance_ratio: Floats | None = None  # under `select_on`: the arm's part of the variance over the reference's
    look: Look | None = None
    _intersections: dict[str, PValues] = field(default_factory=dict, init=False)

    @property
    def required_look(self) -> Look:
        assert self.look
        return self.look

    @property
    def required_benefit(self) -> Floats:
        return self.z if self.benefit is None else np.where(self.present, self.benefit, np.nan)

    def only(self, replicates: Bools) -> "Evidence":
        """The other trials never got here."""
        if replicates.all():
            return self
        z, estimate, se = (np.where(replicates[:, None], values, np.nan) for values in (self.z, self.estimate, self.se))
        return replace(self, present=self.present & replicates[:, None], z=z, estimate=estimate, se=se)

    @cached_property
    def p(self) -> Floats:
        """Each comparison's own p-value; 1 if it has none."""
        return np.fmin(self.sides * ndtr(-self.z), 1)

    @property
    def all_present(self) -> Ints:
        """(R, 1): the set of this stage's comparisons, as bits."""
        return (self.present @ (1 << np.arange(self.present.shape[1])))[:, None]

    def adjusted(self, method: str = "dunnett") -> PValues:
        """(R, K): adjusted for all of this stage's comparisons, in one step. For that, Simes's test is Bonferroni's."""
        if method == "dunnett":
            return DunnettPValues(self.z, self.p, self.all_present, self.correlation, self.sides)
        bonferroni = np.minimum(self.p * self.present.sum(axis=1, keepdims=True), 1)
        return PValues(bonferroni, bonferroni)

    def best_adjusted(self) -> PValues:
        """(R, 1): the smallest of Dunnett's adjusted p-values."""
        best = np.fmax.reduce(self.z, axis=1, keepdims=True)
        smallest = self.p.min(axis=1, keepdims=True)
        return DunnettPValues(best, smallest, self.all_present, self.correlation, self.sides)

    def intersections(self, method: str) -> PValues:
        """(R, 2^K): for each set of arms, numbered by its bits, the p-value of those that are in this stage."""
        if method not in self._intersections:
            self._intersections[method] = self._of_every_set(method)
        return self._intersections[method]

    def largest_in_each_set(self) -> Floats:
        return _over_sets(np.fmax, self.z, -np.inf)

    def _of_every_set(self, method: str) -> PValues:
        arms = self.z.shape[1]
        sets = np.arange(2**arms) & self.all_present
        smallest = _over_sets(np.minimum, self.p, 1)
        if method == "dunnett":
            return DunnettPValues(self.largest_in_each_set(), smallest, sets, self.correlation, self.sides)
        if method == "simes":
            p = np.take_along_axis(_simes(self.p), sets, axis=1)
        else:
            p = np.minimum(smallest * np.maximum(set_sizes(sets, arms), 1), 1)
        return PValues(p, p)


def evidence_of(tests: Tests, plan: Plan, arms: Ints | None = None, nulls: Floats | None = None) -> Evidence:
    """Of the deciding test, or of the effects against other `nulls` (K,) or (R, K).

    `arms` (R, m) says which of the trial's comparisons a later stage has.
    """
    replicates = len(tests.usable)
    width = len(plan.pairs)
    has_all = arms is None
    rows = np.arange(replicates)[:, None]
    arms = np.atleast_2d(np.arange(width) if arms is None else arms)

    def spread(values: Floats | float) -> Floats:
        everywhere = np.full((replicates, width), np.nan)
        everywhere[np.s_[:] if has_all else (rows, arms)] = values
        return everywhere

    statistic = tests.deciding if nulls is None else tests.effects
    assert statistic is not None
    z = statistic.z(plan.inference.margin if nulls is None else np.broadcast_to(nulls, (replicates, width))[rows, arms])
    correlation = statistic.correlation
    if not has_all:
        correlation = np.tile(np.eye(width), (replicates, 1, 1))
        correlation[rows[..., None], arms[:, :, None], arms[:, None]] = statistic.correlation
    estimate, se = (tests.effects.value, tests.effects.se) if tests.effects else (np.nan, np.nan)
    benefit = None
    if plan.has_harm_rule and tests.effects and (plan.inference.margin or plan.inference.exact):
        benefit = plan.direction * tests.effects.z(0.0)
    ratios = np.inf if plan.inference.exact else tests.variance_ratios  # exact tests are taken to be independent
    return Evidence(
        spread(1.0) == 1,
        spread(plan.direction * z if plan.looks else extremeness(z, plan)),  # looks keep the two sides apart
        correlation,
        spread(estimate),
        spread(se),
        tests.usable,
        1 if plan.looks else plan.sides,
        spread(tests.sizes),
        spread(z) > 0,
        None if benefit is None else spread(benefit),
        None if ratios is None else spread(ratios),
    )


def only_z(z: Floats, direction: int) -> Evidence:
    """Of one comparison (R, 1), of which nothing else is known: a look that was held, or one that is not due."""
    blank = np.full(z.shape, np.nan)
    return Evidence(
        np.ones(z.shape, bool),
        z,
        np.ones((len(z), 1, 1)),
        blank,
        blank,
        np.ones(len(z), bool),
        1,
        blank,
        direction * z > 0,
    )


def pooled_z(evidence: Sequence[Evidence]) -> tuple[Floats, Floats]:
    """(R, K): each arm's z on its patients in all these stages, and their `size`."""
    sizes = np.nan_to_num([stage.size for stage in evidence])
    total = sizes.sum(axis=0)
    z = np.nan_to_num([stage.z for stage in evidence])
    return ratio_or_zero((z * np.sqrt(sizes)).sum(axis=0), np.sqrt(total)), total


def pooled_estimate(evidence: Sequence[Evidence]) -> tuple[Floats, Floats]:
    """(R, K): the mean of each arm's stage-wise estimates, by inverse variance, and its standard error."""
    weights = np.array([np.where(stage.present, stage.se**-2.0, 0) for stage in evidence])
    estimates = np.array([np.where(stage.present, stage.estimate, 0) for stage in evidence])
    with np.errstate(all="ignore"):
        return (weights * estimates).sum(axis=0) / weights.sum(axis=0), weights.sum(axis=0) ** -0.5


def _over_sets(combine: np.ufunc, values: Floats, of_empty_set: float) -> Floats:
    """(R, 2^K). The sets whose last arm is k are the earlier sets, each with k added."""
    result = np.full((len(values), 2 ** values.shape[1]), float(of_empty_set))
    for k in range(values.shape[1]):
        result[:, 2**k : 2 ** (k + 1)] = combine(result[:, : 2**k], values[:, k, None])
    return result


def _simes(p: Floats) -> Floats:
    of_sets = np.ones((len(p), 2 ** p.shape[1]))
    for size in range(1, p.shape[1] + 1):
        members = np.array(list(combinations(range(p.shape[1]), size)))
        scaled = np.sort(p[:, members], axis=2) * size / np.arange(1, size + 1)
        of_sets[:, (1 << members).sum(axis=1)] = scaled.min(axis=2)
    return of_sets
