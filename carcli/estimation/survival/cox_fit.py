"""Cox's partial likelihood, with Breslow's or Efron's ties. Arrays are in the order of the risk sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers, ratio_or_zero
from carcli.estimation.linear_algebra import column_sums, combined, weighted_products
from carcli.estimation.newton import Derivatives, Maximum, maximize
from carcli.estimation.survival.risk_sets import RiskSets


@dataclass(frozen=True)
class CoxFit(Maximum):
    """The maximum of a partial likelihood, with each patient's relative risk there."""

    risk: Floats  # (R, n): exp(x'b) for the members, and 0 for the others


@dataclass(frozen=True)
class PartialLikelihood:
    """The partial likelihood and its derivatives by the coefficients of `x`, at the relative risks `risk` (R, n).

    Where a method takes `weights` (R, n), each event's term is multiplied by the weight at its time.
    """

    sets: RiskSets
    x: Floats  # (R, p, n)
    event: Bools
    risk: Floats
    efron: Floats | None = None  # (R, n): `efron_fractions`, or None for Breslow's ties

    @cached_property
    def hazard(self) -> Floats:
        """The increment (R, n) of the baseline hazard at each event, which is one over the sum of the risks."""
        return ratio_or_zero(self.event, self._at_risk(self.risk))

    @cached_property
    def means(self) -> Floats:
        """The risk-weighted mean xbar (R, p, n) of x in the risk set at each event. It is 0 for a censored patient."""
        return self._at_risk(self.x * self.risk[:, None]) * self.hazard[:, None]

    def log_likelihood(self) -> Floats:
        """The sum (R,) over events of the log of the patient's risk over the risk set's total."""
        return np.log(np.where(self.event, self.risk * self.hazard, 1.0)).sum(axis=1)

    def expected_events(self, weights: Floats | float = 1.0) -> Floats:
        """Each patient's cumulative hazard (R, n) over their follow-up."""
        return self.risk * self._while_at_risk(self.hazard * weights)

    def score(self, weights: Floats | float = 1.0) -> Floats:
        """The sum (R, p) over events of x - xbar."""
        return column_sums(self.x - self.means, self._weighted(weights))

    def information(self, weights: Floats | float = 1.0) -> Floats:
        """The sum (R, p, p) over events of the risk-weighted covariance of x in the risk set."""
        squares = weighted_products(self.x, self.expected_events(weights), self.x)
        return np.subtract(squares, weighted_products(self.means, self._weighted(weights), self.means))

    def residuals(self) -> Floats:
        """The score residuals (R, p, n), which are each patient's part of the score."""
        at_own_time = ratio_or_zero(self.sets.tied(self.means), self.sets.tied(self.event)[:, None])
        expected = self.x * self.expected_events()[:, None]
        expected -= self.risk[:, None] * self._while_at_risk(self.means * self.hazard[:, None])
        return self.event[:, None] * (self.x - at_own_time) - expected

    def _weighted(self, weights: Floats | float) -> Floats:
        return np.where(self.event, weights, 0.0)

    def _at_risk(self, values: Floats) -> Floats:
        """The sum over the risk set at each patient's time, less Efron's fraction of those with a tied event."""
        sums = self.sets.at_risk(values)
        if self.efron is not None:
            sums -= _like(self.efron, values) * self.sets.tied(values * _like(self.event, values))
        return sums

    def _while_at_risk(self, values: Floats) -> Floats:
        """The sum over the times at which each patient is at risk, less Efron's fractions at their own event."""
        sums = self.sets.so_far(values)
        if self.efron is not None:
            sums -= _like(self.event, values) * self.sets.tied(values * _like(self.efron, values))
        return sums


def efron_fractions(sets: RiskSets, event: Bools) -> Floats | None:
    """Efron's 0, 1/d, ..., (d - 1)/d for d tied events, as (R, n), or None if no events are tied.

    Each is the fraction of the tied patients' risk that is taken out of that event's risk set.
    """
    earlier: Ints = np.cumsum(event, axis=1, dtype=np.intp) - event
    earlier_in_tie = event * (earlier - np.maximum.accumulate(earlier * sets.new_time[:, :-1], axis=1))
    return ratio_or_zero(earlier_in_tie, sets.tied(event)) if earlier_in_tie.any() else None


def fit_cox(
    sets: RiskSets, x: Floats, member: Bools, event: Bools, efron: Floats | None = None, offset: Floats | float = 0.0
) -> CoxFit:
    """Fits a Cox model on the columns `x` (R, p, n) to the patients who are a `member` (R, n).

    Each group of `sets` has its own baseline hazard. The `offset` (R, n) is added to the linear predictor.
    """
    # Lowering the diagonal keeps the rounding left by the information's subtraction from passing for information.
    rounding = 1e-12 * event.sum(axis=1)[:, None, None] * np.eye(x.shape[1])

    def risk(beta: Floats) -> Floats:
        return np.where(member, np.exp(combined(beta, x) + offset), 0.0)

    def derivatives(beta: Floats, rows: Ints) -> Derivatives:
        likelihood = PartialLikelihood(sets, x, event, risk(beta), efron)
        return Derivatives(likelihood.score()[rows], (likelihood.information() - rounding)[rows])

    best = maximize(derivatives, np.zeros(x.shape[:2]))
    return CoxFit(best.coefficients, best.aliased, best.converged, best.is_infinite, risk(best.coefficients))


def _like(by_patient: Numbers, values: Floats) -> Numbers:
    return by_patient if values.ndim == 2 else by_patient[:, None]
