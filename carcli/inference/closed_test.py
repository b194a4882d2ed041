"""The closed combination test of a trial with stages (Yi and Xia).

Every set of experimental arms has a hypothesis, that none of them works. An arm is rejected once every set that
contains it is. Sets are numbered by their bits, so arrays over them are (R, 2^K).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from carcli.arrays import Bools, Floats, all_along, any_along
from carcli.inference.combination import combine, last_p_needed
from carcli.inference.decision import AdjustedPValues, Decision
from carcli.inference.evidence import Evidence
from carcli.inference.p_values import PValues, settled
from carcli.inference.selection import Selection, select
from carcli.spec.sections.stages import Stages


@dataclass(frozen=True)
class ClosedTest:
    settings: Stages
    alpha: float
    direction: int

    @property
    def stages(self) -> int:
        return self.settings.count

    def decide(self, evidence: Sequence[Evidence], priority: Floats) -> Decision:
        latest, is_final = evidence[-1], len(evidence) == self.stages
        nobody = np.zeros_like(latest.present)
        selection = (
            Selection(latest.present, nobody) if is_final else select(self._merit(latest), self.settings.keep, priority)
        )
        return Decision(
            is_final=is_final,
            rejected=self._rejected(evidence) if is_final else nobody,
            rejected_unadjusted=self._rejects([stage.p for stage in evidence], latest.present) if is_final else nobody,
            selected=selection.selected,
            tied=selection.tied,
            futile=np.zeros_like(latest.usable) if is_final else self._is_futile(evidence),
        )

    def p_values(self, evidence: Sequence[Evidence]) -> AdjustedPValues:
        by_stage, arms = [p.exact() for p in self._intersections(evidence)], evidence[0].z.shape[1]
        combined = np.where(_sets_in(evidence[-1]), combine(by_stage, self.settings), 1.0)
        worst = np.where(_membership(arms), combined[:, None], -1).argmax(axis=2)
        adjusted = needed = np.full(worst.shape, np.nan)
        if len(evidence) == self.stages:
            adjusted = np.take_along_axis(combined, worst, axis=1)
        if len(evidence) >= self.stages - 1:
            by_set = last_p_needed(by_stage[: self.stages - 1], self.alpha, self.settings)
            needed = np.where(_membership(arms), by_set[:, None], 1).min(axis=2)
        of_all_arms = [p[:, -1] for p in by_stage]
        return AdjustedPValues(
            adjusted=adjusted,
            by_stage=[np.take_along_axis(p, worst, axis=1) for p in by_stage],
            overall=[combine(of_all_arms[:count], self.settings) for count in range(1, len(evidence) + 1)],
            last_needed=needed,
        )

    def excludes(self, evidence: Sequence[Evidence]) -> Bools:
        """Each stage's p-value is adjusted for all its arms, which holds whatever the other arms' effects are."""
        adjusted = [stage.adjusted(self.settings.intersection) for stage in evidence]
        return settled(adjusted, lambda p: self._rejects(p, evidence[-1].present))

    def _intersections(self, evidence: Sequence[Evidence]) -> list[PValues]:
        return [stage.intersections(self.settings.intersection) for stage in evidence]

    def _rejects(self, p_by_stage: Sequence[Floats], went_on: Bools) -> Bools:
        return went_on & (combine(p_by_stage, self.settings) <= self.alpha)

    def _rejected(self, evidence: Sequence[Evidence]) -> Bools:
        member, went_on = _membership(evidence[0].z.shape[1]), _sets_in(evidence[-1])
        implied = _implied(evidence) if self.settings.intersection == "dunnett" else np.zeros_like(went_on)

        def by_arm(sets_rejected: Bools) -> Bools:
            return all_along((sets_rejected | implied)[:, None] | ~member, 2)

        def matters(possibly_rejected: Bools) -> Bools:
            return any_along(by_arm(possibly_rejected)[..., None] & member, 1) & ~implied

        return by_arm(settled(self._intersections(evidence), lambda p: self._rejects(p, went_on), matters))

    def _is_futile(self, evidence: Sequence[Evidence]) -> Bools:
        bound, intersections = self.settings.futility, self._intersections(evidence)
        if bound is None:
            return np.zeros_like(evidence[-1].usable)
        is_all_arms = np.arange(intersections[0].low.shape[1]) == intersections[0].low.shape[1] - 1
        is_within = settled(intersections, lambda p: is_all_arms & (combine(p, self.settings) <= bound))
        return ~is_within[:, -1] & evidence[-1].usable

    def _merit(self, stage: Evidence) -> Floats:
        merit = z = np.nan_to_num(stage.z)
        if self.settings.select == "max_estimate":  # one that is undefined for want of events is infinite
            merit = np.where(np.isnan(stage.estimate), np.sign(z) * 1e100, self.direction * stage.estimate)
        return np.where(stage.present, merit, -np.inf)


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
