"""The group sequential test of one cohort of two arms, and inference once it has stopped.

Each look's z is positive for benefit. A two-sided test has the same boundaries, mirrored, on the side of harm.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from carcli.arrays import Bools, Floats
from carcli.inference.decision import AdjustedPValues, Decision
from carcli.inference.evidence import Evidence
from carcli.inference.sequential.crossing import chance_of_crossing, conditional_power, has_risen
from carcli.inference.sequential.look_timing import Look
from carcli.inference.sequential.spending import Boundaries, boundaries, design_drift, futility_bounds, repeated_p
from carcli.spec.sections.looks import Looks
from carcli.spec.sections.stopping import BetaSpending, at_interim


@dataclass(frozen=True)
class GroupSequential:
    settings: Looks
    alpha: float  # on one side
    sides: int = 1

    @property
    def stages(self) -> int:
        return self.settings.count

    def boundaries(self, information: tuple[float, ...], ends: bool) -> Boundaries:
        return boundaries(self.settings.efficacy, self.alpha, information, ends)

    def boundary(self, look: Look) -> Floats:
        """(R, 1)"""
        return look.of_each(lambda information, ends: self.boundaries(information, ends).z[-1], np.inf)[:, None]

    def futility_bound(self, information: tuple[float, ...], ends: bool) -> float:
        """The z below which the latest of these looks is futile."""
        futility = self.settings.futility
        if ends or not futility:
            return -np.inf
        if isinstance(futility, BetaSpending):
            drift = design_drift(futility, self.settings.efficacy, self.alpha, self.settings.shares)
            return float(
                futility_bounds(futility, drift, information, tuple(self.boundaries(information, False).z))[-1]
            )
        return -float(ndtri(at_interim(futility, len(information)) or 1))

    def harm_bound(self, information: tuple[float, ...], ends: bool) -> float:
        return float(ndtri(self.settings.harm_after(len(information)) or 0))

    def schedule(self, taken: tuple[float, ...], ends: bool = False) -> Boundaries:
        """The looks that were taken, with their own information, and then those of the plan that lie ahead."""
        ahead = [share for share in self.settings.shares[len(taken) :] if share > max(taken, default=0) and not ends]
        return self.boundaries((*taken, *ahead), True)

    def decide(self, evidence: Sequence[Evidence], priority: Floats) -> Decision:
        latest = evidence[-1]
        look = latest.required_look
        is_below = np.zeros_like(latest.present)
        if self.sides == 2:
            is_below = np.any([earlier.z <= -self.boundary(earlier.required_look) for earlier in evidence], axis=0)
        is_above = self.rejected(evidence)
        harm = is_below | (latest.required_benefit < look.of_each(self.harm_bound, -np.inf)[:, None])
        is_futile = latest.z < look.of_each(self.futility_bound, -np.inf)[:, None]
        return Decision(
            is_final=look.is_last,
            rejected=is_above | is_below,
            rejected_unadjusted=is_above | is_below,
            selected=latest.present,
            tied=np.zeros_like(harm),
            futile=(is_futile & ~is_above & ~harm)[:, 0] & latest.usable,
            harm=harm,
        )

    def rejected(self, evidence: Sequence[Evidence]) -> Bools:
        """For benefit."""
        return np.any([earlier.z >= self.boundary(earlier.required_look) for earlier in evidence], axis=0)

    def p_values(self, evidence: Sequence[Evidence]) -> AdjustedPValues:
        """The adjusted p-value is that of the stage-wise ordering, for the trials that stop here."""
        latest = evidence[-1]
        decision = self.decide(evidence[-1:], np.zeros(()))
        stops = (~decision.continuing[:, 0] | decision.futile) & latest.usable & latest.required_look.is_due
        adjusted = np.full(latest.z.shape, np.nan)
        for r in np.flatnonzero(stops & ~np.isnan(latest.z[:, 0])).tolist():
            adjusted[r] = self.stagewise_p(latest, r)
        return AdjustedPValues(adjusted, [latest.p], [latest.p[:, 0]])

    def stagewise_p(self, latest: Evidence, replicate: int) -> float:
        turned = replace(latest, z=np.abs(latest.z)) if self.sides == 2 else latest
        return min(self.sides * self.chance_as_extreme(turned, replicate, 0.0), 1)

    def sequential_p(self, evidence: Sequence[Evidence]) -> float:
        """Of one trial: the smallest alpha, over its sides, at which any look so far would have shown a benefit."""
        taken = [earlier for earlier in evidence if earlier.required_look.is_due.item()]
        if not taken:
            return 1.0
        look = taken[-1].required_look
        p, _ = repeated_p(
            np.concatenate([earlier.z for earlier in taken]),
            lambda alpha: boundaries(self.settings.efficacy, alpha, look.taken(0), look.is_last.item()).z,
        )
        return min(self.sides * p, 1)

    def conditional_power(self, latest: Evidence, replicate: int) -> float:
        """If the effect is as estimated, and no later look stops for futility."""
        taken = latest.required_look.taken(replicate)
        z = latest.z[replicate, 0]
        schedule = self.schedule(taken)
        later = schedule.information[len(taken) :]
        return conditional_power(z, taken[-1], z / np.sqrt(taken[-1]), later, schedule.z[len(taken) :])

    def chance_as_extreme(self, latest: Evidence, replicate: int, mean: float) -> float:
        """Of crossing an earlier boundary, or reaching this z here, if this look's z has this `mean`."""
        *earlier, now = latest.required_look.taken(replicate)
        information = np.array([max(now, 1.001 * max(earlier, default=1e-9))])
        thresholds = latest.z[replicate]
        if earlier:
            counts = has_risen(earlier)
            information = np.append(np.array(earlier)[counts], information)
            thresholds = np.append(self.boundaries(tuple(earlier), False).z[counts], thresholds)
        return chance_of_crossing(information, thresholds - mean * np.sqrt(information / information[-1]))

    def mean_at(self, latest: Evidence, replicate: int, chance: float) -> float:
        """The inverse of `chance_as_extreme`: at 0.5 the median-unbiased mean of z, and at alpha its lower limit."""
        from scipy.optimize import brentq

        reach = abs(latest.z[replicate, 0]) + 40
        return float(
            brentq(lambda mean: self.chance_as_extreme(latest, replicate, mean) - chance, -reach, reach, xtol=1e-9)
        )
