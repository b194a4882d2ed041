"""Cox's partial likelihood, with Breslow's or Efron's ties. Arrays are in the order of the risk sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers, ratio_or_zero
from carcli.estimation.linear_algebra import column_sums, combined, weighted_products
from carcli.estimation.newton import Maximum, maximize
from carcli.estimation.survival.risk_sets import RiskSets


@dataclass(frozen=True)
class CoxFit(Maximum):
    risk: Floats  # (R, n): exp(x'b) for the members, and 0 for the others


@dataclass(frozen=True)
class PartialLikelihood:
    sets: RiskSets
    x: Floats  # (R, p, n)
    event: Bools
    risk: Floats
    left_already: Floats | None = None  # Efron's: for each event, the share of those tied with it that count as gone

    @cached_property
    def hazard(self) -> Floats:
        """At each event: one over the sum of the risks."""
        return ratio_or_zero(self.event, self._at_risk(self.risk))

    @cached_property
    def means(self) -> Floats:
        """(R, p, n): of x among those at risk, at each event."""
        return self._at_risk(self.x * self.risk[:, None]) * self.hazard[:, None]

    def log_likelihood(self) -> Floats:
        """(R,): the sum over events of the log of the patient's share of the risk."""
        return np.log(np.where(self.event, self.risk * self.hazard, 1.0)).sum(axis=1)

    def expected_events(self, weights: Floats | float = 1.0) -> Floats:
        return self.risk * self._while_at_risk(self.hazard * weights)

    def score(self, weights: Floats | float = 1.0) -> Floats:
        """(R, p), with a weight for each event's time."""
        return column_sums(self.x - self.means, self._weighted(weights))

    def information(self, weights: Floats | float = 1.0) -> Floats:
        squares = weighted_products(self.x, self.expected_events(weights), self.x)
        return np.subtract(squares, weighted_products(self.means, self._weighted(weights), self.means))

    def residuals(self) -> Floats:
        """(R, p, n): each patient's part of the score."""
        at_own_time = ratio_or_zero(self.sets.tied(self.means), self.sets.tied(self.event)[:, None])
        expected = self.x * self.expected_events()[:, None]
        expected -= self.risk[:, None] * self._while_at_risk(self.means * self.hazard[:, None])
        return self.event[:, None] * (self.x - at_own_time) - expected

    def _weighted(self, weights: Floats | float) -> Floats:
        return np.where(self.event, weights, 0.0)

    def _at_risk(self, values: Floats) -> Floats:
        if self.left_already is None:
            return self.sets.at_risk(values)
        return self.sets.at_risk(values) - _like(self.left_already, values) * self.sets.tied(
            values * _like(self.event, values)
        )

    def _while_at_risk(self, values: Floats) -> Floats:
        if self.left_already is None:
            return self.sets.so_far(values)
        return self.sets.so_far(values) - _like(self.event, values) * self.sets.tied(
            values * _like(self.left_already, values)
        )


def efrons_shares(sets: RiskSets, event: Bools) -> Floats | None:
    """0, 1/d, ..., (d - 1)/d for d tied events. None if no events are tied."""
    earlier: Ints = np.cumsum(event, axis=1, dtype=np.intp) - event
    earlier_in_tie = event * (earlier - np.maximum.accumulate(earlier * sets.new_time[:, :-1], axis=1))
    return ratio_or_zero(earlier_in_tie, sets.tied(event)) if earlier_in_tie.any() else None


def fit_cox(
    sets: RiskSets,
    x: Floats,
    member: Bools,
    event: Bools,
    left_already: Floats | None = None,
    offset: Floats | float = 0.0,
) -> CoxFit:
    # Lowering the diagonal keeps the rounding left by the information's subtraction from passing for information.
    rounding = 1e-12 * event.sum(axis=1)[:, None, None] * np.eye(x.shape[1])

    def risk(beta: Floats) -> Floats:
        return np.where(member, np.exp(combined(beta, x) + offset), 0.0)

    def score_and_information(beta: Floats) -> tuple[Floats, Floats]:
        likelihood = PartialLikelihood(sets, x, event, risk(beta), left_already)
        return likelihood.score(), likelihood.information() - rounding

    best = maximize(score_and_information, np.zeros(x.shape[:2]))
    return CoxFit(best.coefficients, best.aliased, best.converged, best.is_infinite, risk(best.coefficients))


def _like(by_patient: Numbers, values: Floats) -> Numbers:
    return by_patient if values.ndim == 2 else by_patient[:, None]
