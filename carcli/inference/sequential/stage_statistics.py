"""What one analysis of a trial says of each comparison, in the form that the sequential test reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero
from carcli.inference.contrasts import Tests
from carcli.inference.multiplicity.families import Family
from carcli.inference.multiplicity.p_values import PValues
from carcli.inference.sequential.timing import Timing
from carcli.spec.plan import Plan

WORST_Z = -38.0  # stands for a result that is unknown. Its p-value is 1, to the last digit


@dataclass(frozen=True)
class StageStatistics:
    """The statistics of one stage or look in R trials.

    Arrays are (R, K), over all of the plan's comparisons. One that this analysis lacks has NaN.
    """

    present: Bools
    z: Floats  # turned so that larger is stronger evidence against the null
    correlation: Floats  # (R, K, K)
    estimate: Floats
    se: Floats
    usable: Bools  # (R,)
    sides: int  # 2 if z is an absolute value
    information: Floats | None = None  # up to a factor: 1 / (1 / the arm's patients + 1 / the reference's)
    is_higher: Bools | None = None  # than the null value
    z_of_benefit: Floats | None = None  # for a rule on harm: against no effect, where z is against a margin
    variance_ratio: Floats | None = None  # under `select_on`: the arm's part of the variance over the reference's
    timing: Timing | None = None  # where the data time the analyses. Otherwise they are as planned
    _p_values: dict[Family, PValues] = field(default_factory=dict, init=False)

    @cached_property
    def p(self) -> Floats:
        """Each comparison's own p-value, or 1 if it has none."""
        return np.fmin(self.sides * ndtr(-self.z), 1)

    def p_values(self, family: Family) -> PValues:
        """The p-values of a family's intersection hypotheses. They are kept, as they grow sharper with use."""
        if family not in self._p_values:
            self._p_values[family] = family.p_values(self.z, self.p, self.present, self.correlation, self.sides)
        return self._p_values[family]

    @cached_property
    def mirrored(self) -> "StageStatistics":
        """The same statistics, turned so that larger is stronger evidence of harm. What is unknown stays so."""
        return replace(self, z=np.where(self.z == WORST_Z, WORST_Z, -self.z))

    def against_no_effect(self) -> "StageStatistics":
        """The statistics that a rule on harm reads, which take no account of a margin."""
        return self if self.z_of_benefit is None else replace(self, z=np.where(self.present, self.z_of_benefit, np.nan))

    def only(self, replicates: Bools) -> "StageStatistics":
        """The statistics with nothing in the other trials, which never reached this analysis."""
        if replicates.all():
            return self
        z, estimate, se = (np.where(replicates[:, None], values, np.nan) for values in (self.z, self.estimate, self.se))
        return replace(self, present=self.present & replicates[:, None], z=z, estimate=estimate, se=se)


Analyses = Sequence[StageStatistics]  # of one hypothesis, at each of the trial's analyses so far


def statistics_of(tests: Tests, plan: Plan, arms: Ints | None = None, nulls: Floats | None = None) -> StageStatistics:
    """The statistics of the deciding test, or of the effects against other `nulls`, which are (K,) or (R, K).

    `arms` (R, m) says which of the plan's comparisons a later cohort has.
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
    if plan.schedule.harm and (plan.inference.margin or plan.inference.exact):
        is_refused = tests.deciding.is_untested & ~tests.usable[:, None]  # as the analysis of such a trial would be
        benefit = np.where(is_refused, np.nan, plan.direction * tests.of_no_effect.z(0.0))
    ratios = np.inf if plan.inference.exact else tests.variance_ratios  # exact tests are taken to be independent
    sides = 1 if plan.is_mirrored else plan.sides
    return StageStatistics(
        present=spread(1.0) == 1,
        z=spread(np.abs(z) if sides == 2 else plan.direction * z),
        correlation=correlation,
        estimate=spread(estimate),
        se=spread(se),
        usable=tests.usable,
        sides=sides,
        information=spread(tests.sizes),
        is_higher=spread(z) > 0,
        z_of_benefit=None if benefit is None else spread(benefit),
        variance_ratio=None if ratios is None else spread(ratios),
    )


def only_z(z: Floats, direction: int, timing: Timing) -> StageStatistics:
    """The statistics of a look of which only z (R, K) is known, if that: one that was held, or one that is not due."""
    blank = np.full(z.shape, np.nan)
    correlation = np.tile(np.eye(z.shape[1]), (len(z), 1, 1))
    present = np.ones(z.shape, bool)
    return StageStatistics(
        present, z, correlation, blank, blank, present[:, 0], 1, blank, direction * z > 0, timing=timing
    )


def pooled_z(cohorts: Analyses) -> tuple[Floats, Floats]:
    """Each arm's z on its patients in all these cohorts, and their information. Both are (R, K)."""
    information = np.nan_to_num([cohort.information for cohort in cohorts])
    total = information.sum(axis=0)
    z = np.nan_to_num([cohort.z for cohort in cohorts])
    return ratio_or_zero((z * np.sqrt(information)).sum(axis=0), np.sqrt(total)), total


def pooled_estimate(cohorts: Analyses) -> tuple[Floats, Floats]:
    """The mean of each arm's stage-wise estimates, by inverse variance, and its standard error. Both are (R, K)."""
    weights = np.array([np.where(cohort.present, cohort.se**-2.0, 0) for cohort in cohorts])
    estimates = np.array([np.where(cohort.present, cohort.estimate, 0) for cohort in cohorts])
    with np.errstate(all="ignore"):
        return (weights * estimates).sum(axis=0) / weights.sum(axis=0), weights.sum(axis=0) ** -0.5
