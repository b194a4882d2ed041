"""The group sequential test of one cohort of two arms, and inference once it has stopped."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.inference.decision import AdjustedPValues, Decision
from carcli.inference.evidence import Evidence, Look
from carcli.inference.sequential.crossing import chance_of_crossing, conditional_power
from carcli.inference.sequential.spending import Boundaries, boundaries
from carcli.spec.sections.stages import Looks


@dataclass(frozen=True)
class GroupSequential:
    settings: Looks
    alpha: float

    @property
    def stages(self) -> int:
        return len(self.settings.planned)

    def look(self, counts: Floats, is_exhausted: Bools | bool = False) -> Look:
        """The latest of the looks whose counts are (R, looks). If follow-up `is_exhausted`, it is the last."""
        final = self.settings.planned[-1]
        is_last = (counts[:, -1] >= final) | (counts.shape[1] == self.stages) | is_exhausted
        kinds, kind = np.unique(np.column_stack([counts, is_last]), axis=0, return_inverse=True)
        z = [
            boundaries(self.settings.efficacy, self.alpha, tuple(path[:-1] / final), bool(path[-1])).z for path in kinds
        ]
        return Look(counts, np.array(z)[kind.ravel()], is_last)

    def schedule(self, taken: Sequence[float]) -> Boundaries:
        """The looks that were taken, at their own counts, and then those of the plan that lie ahead."""
        planned = self.settings.planned
        ahead = [count for count in planned[len(taken) :] if count > max(taken, default=0)]
        return boundaries(self.settings.efficacy, self.alpha, tuple(count / planned[-1] for count in (*taken, *ahead)))

    def decide(self, evidence: Sequence[Evidence], priority: Floats) -> Decision:
        latest = evidence[-1]
        look = evidence[-1].required_look
        rejected = np.any([earlier.z >= earlier.required_look.boundaries[:, -1:] for earlier in evidence], axis=0)
        is_futile = latest.p[:, 0] > (self.settings.futility_after(look.number) or 1)
        return Decision(
            is_final=look.is_last,
            rejected=rejected,
            rejected_unadjusted=rejected,
            selected=latest.present,
            tied=np.zeros_like(rejected),
            futile=is_futile & latest.usable & ~look.is_last & ~rejected[:, 0],
        )

    def p_values(self, evidence: Sequence[Evidence]) -> AdjustedPValues:
        """The adjusted p-value is that of the stage-wise ordering, for the trials that stop here."""
        latest = evidence[-1]
        decision = self.decide(evidence[-1:], np.zeros(()))
        stops = (decision.is_final | decision.rejected[:, 0] | decision.futile) & latest.usable
        adjusted = np.full(latest.z.shape, np.nan)
        for r in np.flatnonzero(stops).tolist():
            adjusted[r] = chance_as_extreme(latest, r, 0.0)
        return AdjustedPValues(adjusted, [latest.p], [latest.p[:, 0]])

    def conditional_power(self, latest: Evidence, replicate: int) -> float:
        """If the effect is as estimated, and no later look stops for futility."""
        counts = latest.required_look.counts[replicate]
        z = latest.z[replicate, 0]
        schedule = self.schedule(counts.tolist())
        taken = len(counts)
        now = schedule.information[taken - 1]
        return conditional_power(z, now, z / np.sqrt(now), schedule.information[taken:], schedule.z[taken:])


def chance_as_extreme(latest: Evidence, replicate: int, mean: float) -> float:
    """Of crossing an earlier boundary, or reaching this z here, if this look's z has this `mean`."""
    counts = latest.required_look.counts[replicate]
    earlier = latest.required_look.boundaries[replicate, :-1]
    thresholds = np.append(earlier, latest.z[replicate, 0])
    return chance_of_crossing(counts, thresholds - mean * np.sqrt(counts / counts[-1]))


def mean_at(latest: Evidence, replicate: int, chance: float) -> float:
    """The inverse of `chance_as_extreme`: at 0.5 the median-unbiased mean of z, and at alpha its lower limit."""
    from scipy.optimize import brentq

    reach = abs(latest.z[replicate, 0]) + 40
    return float(brentq(lambda mean: chance_as_extreme(latest, replicate, mean) - chance, -reach, reach, xtol=1e-9))
