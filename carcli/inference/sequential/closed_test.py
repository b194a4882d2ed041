"""The closed combination test of a trial with stages (Yi and Xia).

Every set of experimental arms has a hypothesis, that none of them works. An arm is rejected once every set that
contains it is. Sets are numbered by their bits, so arrays over them are (R, 2^K).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from carcli.arrays import Bools, Floats, all_along, any_along
from carcli.inference.decision import AdjustedPValues, Decision
from carcli.inference.evidence import Evidence, pooled_estimate, pooled_z
from carcli.inference.multiplicity.p_values import PValues, settled
from carcli.inference.sequential.combination import combine, information_of, inverse_normal, next_p_needed
from carcli.inference.sequential.selection import Selection, select
from carcli.inference.sequential.spending import Boundaries, boundaries, repeated_p
from carcli.spec.sections.stages import Stages


@dataclass(frozen=True)
class ClosedTest:
    settings: Stages
    alpha: float
    direction: int

    @property
    def stages(self) -> int:
        return self.settings.count

    def boundaries(self, alpha: float | None = None) -> Boundaries:
        return boundaries(self.settings.efficacy, alpha or self.alpha, information_of(self.settings))

    def decide(self, evidence: Sequence[Evidence], priority: Floats) -> Decision:
        latest = evidence[-1]
        is_final = len(evidence) == self.stages
        nobody = np.zeros_like(latest.present)
        can_reject = is_final or bool(self.settings.efficacy)
        harm = self._is_harmful(evidence)
        selection = Selection(latest.present, nobody)
        futile = np.zeros_like(latest.usable)
        if not is_final:
            is_weak = self._is_weak(evidence)
            merit = np.where(harm | is_weak, -np.inf, self._merit(evidence))
            selection = select(merit, self.settings.kept_after(len(evidence)), priority)
            futile = self._is_futile(evidence) | (any_along(is_weak & ~harm, 1) & ~any_along(selection.selected, 1))
        own_p = [stage.p for stage in evidence]
        return Decision(
            is_final=np.full(len(nobody), is_final),
            rejected=self.rejected(evidence),
            rejected_unadjusted=self._rejects(own_p, latest.present) if can_reject else nobody,
            selected=selection.selected,
            tied=selection.tied,
            futile=futile,
            harm=harm,
        )

    def p_values(self, evidence: Sequence[Evidence]) -> AdjustedPValues:
        member = _membership(evidence[0].z.shape[1])
        so_far = range(1, len(evidence) + 1)
        by_stage = [p.exact(~self._implied(evidence)) for p in self._intersections(evidence)]
        combined = np.where(_sets_in(evidence[-1]), combine(by_stage, self.settings), 1.0)
        worst = np.where(member, combined[:, None], -1).argmax(axis=2)
        adjusted = np.take_along_axis(combined, worst, axis=1)
        if self.settings.efficacy:
            z = np.array([inverse_normal(by_stage[:count], self.settings) for count in so_far])
            for r, k in np.ndindex(worst.shape):
                adjusted[r, k], position = repeated_p(z[:, r, member[k]], lambda alpha: self.boundaries(alpha).z)
                worst[r, k] = np.flatnonzero(member[k])[position]
        elif len(evidence) < self.stages:
            adjusted = np.full(worst.shape, np.nan)
        hardest = [self.hardest(evidence[:count]) for count in so_far]
        interims = enumerate(hardest[: self.stages - 1], 1)
        return AdjustedPValues(
            adjusted=adjusted,
            by_stage=[np.take_along_axis(p, worst, axis=1) for p in by_stage],
            overall=[combine([p[:, -1] for p in by_stage[:count]], self.settings) for count in so_far],
            hardest=hardest,
            needed=[next_p_needed(p, done, self.alpha, self.settings) for done, p in interims],
        )

    def hardest(self, evidence: Sequence[Evidence]) -> Floats:
        """(R, K): the largest combined p-value among each arm's sets that no earlier stage has rejected.

        Dunnett's p-value of four or more arms is a close upper bound, unless `p_values` has found it exactly.
        """
        matters = ~self._implied(evidence)
        intersections = self._intersections(evidence)
        for p in intersections:
            p.sharpen(matters)
        by_stage = [p.high for p in intersections]
        if self.settings.efficacy and len(evidence) > 1:
            matters &= ~self._rejects(by_stage[:-1], matters)
        combined = np.where(matters, combine(by_stage, self.settings), 0)
        return np.where(_membership(evidence[0].z.shape[1]), combined[:, None], 0).max(axis=2)

    def excludes(self, evidence: Sequence[Evidence]) -> Bools:
        """(R, K): whether the null values of this evidence lie outside the simultaneous confidence region.

        Each stage's p-value is adjusted for all its arms, which holds whatever the other arms' effects are.
        """
        adjusted = [stage.adjusted(self.settings.intersection) for stage in evidence]
        return settled(adjusted, lambda p: self._rejects(p, evidence[-1].present))

    def clearance(self, evidence: Sequence[Evidence]) -> Floats:
        """(R, K): how far outside that region they lie, on the scale of z. It is smooth, and negative inside."""
        by_stage = [stage.adjusted(self.settings.intersection).exact() for stage in evidence]
        if not self.settings.efficacy:
            return ndtri(self.alpha) - ndtri(combine(by_stage, self.settings))
        so_far = enumerate(self.boundaries().z[: len(evidence)], 1)
        return np.max([inverse_normal(by_stage[:count], self.settings) - z for count, z in so_far], axis=0)

    def _intersections(self, evidence: Sequence[Evidence]) -> list[PValues]:
        return [stage.intersections(self.settings.intersection) for stage in evidence]

    def _implied(self, evidence: Sequence[Evidence]) -> Bools:
        return _implied(evidence) if self.settings.intersection == "dunnett" else np.zeros_like(_sets_in(evidence[0]))

    def _rejects(self, p_by_stage: Sequence[Floats], went_on: Bools) -> Bools:
        if not self.settings.efficacy:
            return went_on & (combine(p_by_stage, self.settings) <= self.alpha)
        so_far = enumerate(self.boundaries().z[: len(p_by_stage)], 1)
        return np.any([inverse_normal(p_by_stage[:count], self.settings) >= z for count, z in so_far], axis=0)

    def rejected(self, evidence: Sequence[Evidence]) -> Bools:
        if len(evidence) < self.stages and not self.settings.efficacy:
            return np.zeros_like(evidence[-1].present)
        member = _membership(evidence[0].z.shape[1])
        went_on = _sets_in(evidence[-1])
        implied = self._implied(evidence)

        def by_arm(sets_rejected: Bools) -> Bools:
            return all_along((sets_rejected | implied)[:, None] | ~member, 2)

        def matters(possibly_rejected: Bools) -> Bools:
            return any_along(by_arm(possibly_rejected)[..., None] & member, 1) & ~implied

        return by_arm(settled(self._intersections(evidence), lambda p: self._rejects(p, went_on), matters))

    def _is_futile(self, evidence: Sequence[Evidence]) -> Bools:
        bound = self.settings.futility_after(len(evidence))
        if bound is None:
            return np.zeros_like(evidence[-1].usable)
        intersections = self._intersections(evidence)
        is_all_arms = np.arange(intersections[0].low.shape[1]) == intersections[0].low.shape[1] - 1
        is_within = settled(intersections, lambda p: is_all_arms & (combine(p, self.settings) <= bound))
        return ~is_within[:, -1] & evidence[-1].usable

    def _is_weak(self, evidence: Sequence[Evidence]) -> Bools:
        """On all its patients so far."""
        if (level := self.settings.drop_after(len(evidence))) is None:
            return np.zeros_like(evidence[-1].present)
        return evidence[-1].present & evidence[-1].usable[:, None] & (pooled_z(evidence)[0] < -ndtri(level))

    def _is_harmful(self, evidence: Sequence[Evidence]) -> Bools:
        if (level := self.settings.harm_after(len(evidence))) is None:
            return np.zeros_like(evidence[-1].present)
        z, _ = pooled_z([replace(stage, z=stage.required_benefit) for stage in evidence])
        return evidence[-1].present & (z < ndtri(level))

    def _merit(self, evidence: Sequence[Evidence]) -> Floats:
        first = evidence[0]
        is_first = len(evidence) == 1
        merit = z = np.nan_to_num(first.z) if is_first else pooled_z(evidence)[0]
        if self.settings.select == "max_estimate":  # one that is undefined for want of events is infinite
            estimate = first.estimate if is_first else pooled_estimate(evidence)[0]
            merit = np.where(np.isnan(estimate), np.sign(z) * 1e100, self.direction * estimate)
        return np.where(evidence[-1].present, merit, -np.inf)


@cache
def _membership(arms: int) -> Bools:
    """(K, 2^K): whether each arm is in each set."""
    return (np.arange(2**arms) >> np.arange(arms)[:, None]) & 1 == 1


def _sets_in(stage: Evidence) -> Bools:
    """Whether each set has an arm in this stage."""
    return (np.arange(2 ** stage.z.shape[1]) & stage.all_present) > 0


def _implied(evidence: Sequence[Evidence]) -> Bools:
    """Sets that are rejected whenever a larger one is.

    An added arm that is never the set's best only raises Dunnett's p-value, in every stage.
    """
    never_best = ~_membership(evidence[0].z.shape[1])
    for stage in evidence:
        never_best = never_best & (
            ~stage.present[..., None] | (stage.z[..., None] <= stage.largest_in_each_set()[:, None])
        )
    return any_along(never_best, 1)
