"""A hypothesis's boundaries. Each is worked out here alone: decisions, tables, plots and sizes all read these."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from carcli.inference.sequential.spending import Boundaries, boundaries, design_drift, futility_bounds
from carcli.inference.sequential.timing import Path
from carcli.spec.schedule import Schedule
from carcli.spec.sections.stopping import BetaSpending, at_interim


@dataclass(frozen=True)
class StoppingRule:
    """The boundaries at the latest analysis of a path, on the scale of a z that is positive for benefit.

    Only the efficacy boundary depends on the hypothesis's weight in a graph. Those for futility and harm are of the
    whole alpha, so that a stop for safety does not wait for alpha to arrive.
    """

    schedule: Schedule
    alpha: float  # the whole alpha, or half of it if the rule is mirrored
    is_mirrored: bool = False  # a two-sided test has the efficacy boundary on the side of harm too
    weight: float = 1.0  # the part of alpha that the hypothesis holds

    def spending(self, path: Path, alpha: float | None = None) -> Boundaries:
        """The efficacy boundary and the alpha spent at every analysis of the path, at this rule's level or `alpha`."""
        level = self.alpha * self.weight if alpha is None else alpha
        return boundaries(self.schedule.efficacy, level, path.information, path.ends, path.spending_time)

    def efficacy(self, path: Path) -> float:
        """The z from which the hypothesis is rejected. It is infinite where no alpha is spent."""
        return float(self.spending(path).z[-1])

    def futility(self, path: Path) -> float:
        """The z below which the trial may stop for futility, or minus infinity. The rule is not binding."""
        futility = self.schedule.futility
        if path.ends or not futility:
            return -np.inf
        if not isinstance(futility, BetaSpending):
            return -float(ndtri(at_interim(futility, path.length) or 1))
        drift = design_drift(futility, self.schedule.efficacy, self.alpha, self.schedule.planned_information)
        upper = tuple(self.spending(path, self.alpha).z)
        return float(futility_bounds(futility, drift, path.information, upper, path.spending_time)[-1])

    def harm(self, path: Path) -> float:
        """The z against no effect, whatever the margin, below which the key `harm` stops an arm."""
        return float(ndtri(at_interim(self.schedule.harm, path.length) or 0))

    def mirrored(self, path: Path) -> float:
        """The z at or below which a two-sided test rejects on the side of harm, or minus infinity."""
        return -float(self.spending(path, self.alpha).z[-1]) if self.is_mirrored else -np.inf

    def completed(self, path: Path) -> Path:
        """The analyses of the path, and then those of the plan that lie ahead of them."""
        planned = self.schedule.planned_information[path.length :]
        has_ended = path.ends and path.length
        ahead = [fraction for fraction in planned if fraction > max(path.information, default=0) and not has_ended]
        return Path((*path.information, *ahead), (*path.spending_time, *ahead), True)
