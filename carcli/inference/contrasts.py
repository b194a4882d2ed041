"""From an estimate and its covariances to effects and test statistics, by the delta method."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from carcli.arrays import Bools, Floats, correlation, diagonals, transposed
from carcli.data.sample import Assignment
from carcli.estimation.estimate import Estimate, Finding, on_scale
from carcli.inference.variance import Randomization, covariances
from carcli.spec.plan import Plan

_NEGLIGIBLE = 1e-10  # a variance this small beside the conventional ones is rounding noise


@dataclass(frozen=True)
class Statistics:
    """K statistics under each of the three variances. Where a variance is not `usable`, se and z are NaN."""

    value: Floats  # (R, K)
    gradient: Floats  # (R, K, P)
    se: Floats  # (3, R, K)
    z: Floats  # (3, R, K)
    correlation: Floats  # (3, R, K, K)
    usable: Bools  # (3, R)


@dataclass(frozen=True)
class Contrasts:
    estimate: Estimate
    covariances: Floats  # (3, R, P, P)
    effects: Statistics | None
    scores: Statistics | None
    deciding: Statistics  # the score test if there is one and no margin, otherwise Wald's
    failures: tuple[Finding, ...]

    @property
    def failed(self) -> Bools:
        """(R,): the estimate itself could not be computed."""
        return np.any([failure.where for failure in self.failures], axis=0)

    @property
    def usable(self) -> Bools:
        """(3, R)"""
        parts = [part.usable for part in (self.effects, self.scores) if part]
        return np.all(parts, axis=0) & ~self.failed


def contrasts(estimate: Estimate, assignment: Assignment, design: Randomization, plan: Plan) -> Contrasts:
    with np.errstate(all="ignore"):
        matrices = covariances(estimate, assignment, design)
        # A model that predicts every outcome exactly leaves nothing to estimate the effects' variance from.
        residual = np.einsum("rpn,rpn->r", estimate.contributions, estimate.contributions)
        is_exact = residual <= _NEGLIGIBLE * diagonals(estimate.covariance).max(axis=1)
        tested = np.where(is_exact[:, None, None], 0.0, matrices)
        effects = scores = None
        first = estimate.comparisons[0]
        if first.means or first.effect is not None:
            effects = _statistics(*effects_of(estimate, plan.measure), tested, plan.inference.margin)
        if first.score is not None:
            positions = [comparison.score or 0 for comparison in estimate.comparisons]
            selector = np.broadcast_to(
                np.eye(estimate.value.shape[1])[positions],
                (len(estimate.value), len(positions), estimate.value.shape[1]),
            )
            scores = _statistics(estimate.value[:, positions], selector, tested, 0.0)
    deciding = effects if scores is None or plan.inference.margin else scores
    assert deciding is not None
    message = f"an estimated mean is outside the range in which {plan.measure} is defined. Use estimand: difference."
    undefined = Finding("undefined_effect", message, ~np.isfinite((effects or deciding).value).all(axis=1))
    return Contrasts(estimate, matrices, effects, scores, deciding, (*estimate.failures, undefined))


def effects_of(estimate: Estimate, measure: str) -> tuple[Floats, Floats]:
    """The effects (R, K) and their gradient (R, K, P)."""
    signs = np.zeros((len(estimate.comparisons), estimate.value.shape[1]))
    for row, comparison in enumerate(estimate.comparisons):
        signs[row, list(comparison.means or (comparison.effect or 0,))] = (1, -1) if comparison.means else 1
    scaled, slope = on_scale(estimate.value, measure)
    return scaled @ signs.T, signs * slope[:, None]


def wald_p(z: Floats, plan: Plan) -> Floats:
    return plan.sides * ndtr(-extremeness(z, plan))


def extremeness(z: Floats, plan: Plan) -> Floats:
    """z turned so that larger is stronger evidence against the null."""
    return np.abs(z) if plan.sides == 2 else plan.direction * z


def positive(variances: Floats) -> Bools:
    """Which of (3, R, K) variances are above 0 by more than rounding."""
    return variances > _NEGLIGIBLE * np.abs(variances[0])


def _statistics(value: Floats, gradient: Floats, matrices: Floats, null: float) -> Statistics:
    covariance = gradient @ matrices @ transposed(gradient)
    variances, correlations = diagonals(covariance), correlation(covariance)
    usable = positive(variances).all(axis=-1) & np.isfinite(covariance).all(axis=(-1, -2))
    before_cancelling = (gradient**2 @ np.abs(diagonals(matrices[0]))[..., None]).max(axis=(1, 2))
    usable &= variances.min(axis=-1) > _NEGLIGIBLE * before_cancelling
    identity = np.eye(value.shape[1])
    if value.shape[1] > 2:  # some other contrast may have a negative variance
        usable &= np.linalg.eigvalsh(np.where(usable[..., None, None], correlations, identity))[..., 0] > -1e-9
    else:
        usable &= np.abs(correlations[..., 0, -1]) < 1 + 1e-9
    se = np.sqrt(np.where(usable[..., None], variances, np.nan))
    return Statistics(
        value, gradient, se, (value - null) / se, np.where(usable[..., None, None], correlations, identity), usable
    )
