"""The test of one plan's comparisons, at one level, over its sequence of analyses.

At each analysis, every intersection hypothesis of the family has a p-value. The combination turns those so far into a
z, and the hypothesis is rejected once that reaches the efficacy boundary. A comparison is rejected once all of its
hypotheses are. Three designs are cases of this:

| Design | Family | Combination |
| A fixed trial | Dunnett's single step | The one analysis |
| Looks | One comparison | Cumulative data |
| Stages (Yi and Xia) | The closure | Fisher's, or the inverse normal |

Arrays are (R, K) over comparisons, or (R, M) over the family's hypotheses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carcli.arrays import Bools, Floats, all_along, any_along
from carcli.inference.multiplicity.families import Closure, Family, Method, SingleStep
from carcli.inference.multiplicity.p_values import PValues, decided_by_bounds
from carcli.inference.sequential.combination import Combination, combination_of
from carcli.inference.sequential.spending import repeated_p
from carcli.inference.sequential.stage_statistics import Analyses
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.inference.sequential.timing import Path, Timing
from carcli.spec.plan import Plan
from carcli.spec.schedule import Schedule


@dataclass(frozen=True)
class AdjustedPValues:
    """The p-values of a closed test. None depends on its level."""

    adjusted: Floats  # the smallest alpha at which the comparison is rejected by now. NaN while there is no test
    by_stage: list[Floats]  # the stage-wise p-values of the intersection that sets the adjusted p-value
    overall: list[Floats]  # (R,), after each analysis: of no effect in any arm. Futility rules read it


@dataclass(frozen=True)
class ClosedTest:
    rule: StoppingRule
    family: Family
    direction: int = 1  # +1 if a larger estimate is better

    @classmethod
    def of(cls, plan: Plan) -> "ClosedTest":
        """The plan's test, with the whole of its alpha."""
        schedule = plan.schedule
        rule = StoppingRule(schedule, plan.tail if plan.is_mirrored else plan.alpha, plan.is_mirrored)
        family = SingleStep() if schedule.intersection == "single_step" else Closure(schedule.intersection)
        return cls(rule, family, plan.direction)

    def at(self, weight: float) -> "ClosedTest":
        """The same test with this part of alpha."""
        return replace(self, rule=replace(self.rule, weight=float(weight)))

    def in_one_step(self, method: Method | None = None) -> "ClosedTest":
        """The test in which each p-value is adjusted for all the other arms, whatever their effects, or for none.

        Inverting it gives simultaneous confidence bounds.
        """
        own = self.schedule.intersection
        return replace(self, family=SingleStep(method or ("dunnett" if own == "single_step" else own)))

    @property
    def schedule(self) -> Schedule:
        """The sequence of analyses."""
        return self.rule.schedule

    @property
    def combination(self) -> Combination:
        """How the analyses' p-values are combined."""
        return combination_of(self.schedule)

    @property
    def sides(self) -> int:
        """The factor that takes this test's p-values and levels to the plan's: 2 if it is mirrored."""
        return 2 if self.rule.is_mirrored else 1

    def timing(self, analyses: Analyses) -> Timing:
        """The information and the spending time so far: what the statistics supply, or else what was planned."""
        return analyses[-1].timing or Timing.of(Path.as_planned(self.schedule).first(len(analyses)))

    def is_final(self, analyses: Analyses) -> Bools:
        """(R,): whether the hypothesis has had its final analysis."""
        return np.broadcast_to(self.timing(analyses).is_last, analyses[-1].usable.shape)

    def rejected(self, analyses: Analyses) -> Bools:
        """Whether each comparison has been rejected by now."""
        boundaries = self._boundaries(analyses)
        if not boundaries:
            return np.zeros_like(analyses[-1].present)
        members = self._members(analyses)
        implied = self._implied(analyses)

        def by_comparison(hypotheses_rejected: Bools) -> Bools:
            return all_along((hypotheses_rejected | implied)[:, None] | ~members, 2)

        def matters(possibly_rejected: Bools) -> Bools:
            return (by_comparison(possibly_rejected) @ members) & ~implied

        crossed = partial(self._crossed, analyses, boundaries)
        return by_comparison(decided_by_bounds(self._intersections(analyses), crossed, matters))

    def rejected_for_harm(self, analyses: Analyses) -> Bools:
        """Whether each comparison has crossed the mirrored boundary of a two-sided test."""
        if not self.rule.is_mirrored:
            return np.zeros_like(analyses[-1].present)
        return self.at(1).rejected([analysis.mirrored for analysis in analyses])

    def is_futile(self, analyses: Analyses) -> Bools:
        """(R,): whether the combined z for no effect in any arm is below the futility boundary."""
        latest = analyses[-1]
        boundary = self.timing(analyses).of_each(self.rule.futility, -np.inf)
        if np.isneginf(boundary).all():
            return np.zeros_like(latest.usable)
        is_global = self._is_global(analyses)
        is_above = decided_by_bounds(
            self._intersections(analyses), lambda p: is_global & (self.combination.z(p) >= boundary)
        )
        return ~any_along(is_above, 1) & latest.usable & ~all_along(np.isnan(latest.z), 1)

    def clearance(self, analyses: Analyses) -> Floats:
        """(R, M): how far each hypothesis's z has been above its boundary, at most. It is negative until rejection."""
        by_stage = [p.exact() for p in self._intersections(analyses)]
        boundaries = self._boundaries(analyses).items()
        return np.max([self.combination.z(by_stage[:count]) - boundary for count, boundary in boundaries], axis=0)

    def p_values(self, analyses: Analyses) -> AdjustedPValues:
        """The adjusted p-value is the repeated one, which is also Maurer and Bretz's sequential p-value."""
        members = self._members(analyses)
        so_far = range(1, len(analyses) + 1)
        by_stage = [p.exact(~self._implied(analyses)) for p in self._intersections(analyses)]
        combined = [self.combination.p(by_stage[:count]) for count in so_far]
        latest = np.where(analyses[-1].present @ members, combined[-1], 1.0)
        worst = np.where(members, latest[:, None], -1).argmax(axis=2)
        adjusted = np.take_along_axis(latest, worst, axis=1)
        timing = self.timing(analyses)
        if self.schedule.tests_at_interims:
            z = np.array([self.combination.z(by_stage[:count]) for count in so_far])
            for r, k in np.ndindex(worst.shape):
                row = min(r, len(timing.is_last) - 1)
                z_when_due = z[~np.isnan(timing.information[row]), r][:, members[k]]
                adjusted[r, k], position = repeated_p(z_when_due, partial(self.rule.spending, timing.path(row)))
                worst[r, k] = np.flatnonzero(members[k])[position]
        else:
            adjusted = np.where(timing.is_last[:, None] & ~np.isnan(analyses[0].z), adjusted, np.nan)
        return AdjustedPValues(
            adjusted=np.minimum(self.sides * adjusted, 1),
            by_stage=[np.take_along_axis(p, worst, axis=1) for p in by_stage],
            overall=[p[:, self._is_global(analyses)].min(axis=1) for p in combined],
        )

    def largest_intersection_p(self, analyses: Analyses) -> Floats:
        """The largest combined p-value among each comparison's hypotheses that no earlier analysis has rejected.

        In a batch of simulated trials, Dunnett's p-value of four or more arms is a close upper bound, to save time.
        """
        matters = ~self._implied(analyses)
        intersections = self._intersections(analyses)
        for p in intersections:
            (p.exact if len(matters) == 1 else p.sharpen)(matters)
        by_stage = [p.high for p in intersections]
        matters &= ~self._crossed(analyses, self._boundaries(analyses[:-1]), by_stage)
        combined = np.where(matters, self.combination.p(by_stage), 0)
        return np.where(self._members(analyses), combined[:, None], 0).max(axis=2)

    def _boundaries(self, analyses: Analyses) -> dict[int, Floats]:
        """The efficacy boundary (R, 1) at each analysis that spends any alpha, by the number of analyses so far."""
        so_far = range(1, len(analyses) + 1)
        every = {count: self.timing(analyses[:count]).of_each(self.rule.efficacy, np.inf) for count in so_far}
        return {count: boundary for count, boundary in every.items() if np.isfinite(boundary).any()}

    def _crossed(self, analyses: Analyses, boundaries: dict[int, Floats], p_by_stage: Sequence[Floats]) -> Bools:
        """(R, M): whether each hypothesis has reached a boundary, at an analysis that still had one of its arms."""
        members = self._members(analyses)
        crossed = np.zeros(p_by_stage[0].shape, bool)
        for count, boundary in boundaries.items():
            crossed |= (analyses[count - 1].present @ members) & (self.combination.z(p_by_stage[:count]) >= boundary)
        return crossed

    def _intersections(self, analyses: Analyses) -> list[PValues]:
        return [analysis.p_values(self.family) for analysis in analyses]

    def _members(self, analyses: Analyses) -> Bools:
        return self.family.members(analyses[0].z.shape[1])

    def _is_global(self, analyses: Analyses) -> Bools:
        """(M,): the hypotheses of which any one's rejection shows an effect in some arm. They are the largest."""
        sizes = self._members(analyses).sum(axis=0)
        return sizes == sizes.max()

    def _implied(self, analyses: Analyses) -> Bools:
        return self.family.implied([stage.z for stage in analyses], [stage.present for stage in analyses])
