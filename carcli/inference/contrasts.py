"""From an estimate and its covariances to effects and test statistics, by the delta method."""

from dataclasses import dataclass, replace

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

    value: Floats  # (R, K); NaN, like its se and z, where that one statistic is undefined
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
    gaps: tuple[Finding, ...]  # why a statistic is undefined while others stand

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
        no_effect: tuple[Finding, ...] = ()
        no_score = tuple(gap for own in estimate.comparisons for gap in own.no_score)
        if first.means or first.effect is not None:
            value, gradient = effects_of(estimate, plan.measure)
            message = (
                f"an estimated mean is outside the range in which {plan.measure} is defined. Use estimand: difference."
            )
            outside = (np.isnan(value) & _defined([own.no_effect for own in estimate.comparisons], len(value))).any(
                axis=1
            )
            no_effect = (
                *(gap for own in estimate.comparisons for gap in own.no_effect),
                Finding("undefined_effect", message, outside),
            )
            effects = _statistics(value, gradient, tested, plan.inference.margin)
        if first.score is not None:
            positions = [comparison.score or 0 for comparison in estimate.comparisons]
            selector = np.broadcast_to(
                np.eye(estimate.value.shape[1])[positions],
                (len(estimate.value), len(positions), estimate.value.shape[1]),
            )
            is_defined = _defined([own.no_score for own in estimate.comparisons], len(selector))
            scores = _statistics(np.where(is_defined, estimate.value[:, positions], np.nan), selector, tested, 0.0)
    deciding = effects if scores is None or plan.inference.margin else scores
    assert deciding is not None
    # The other comparisons stand, unless there are none, or an interim would have to rank an arm without a test.
    untested = np.isnan(deciding.value)
    is_fatal = untested.any(axis=1) if plan.has_stages else untested.all(axis=1)
    causes = no_score if deciding is scores else no_effect
    failures = (*estimate.failures, *(replace(gap, where=gap.where & is_fatal) for gap in causes))
    failures = tuple(sorted(failures, key=lambda failure: failure.code == "constant_outcome"))  # the vaguest cause
    return Contrasts(estimate, matrices, effects, scores, deciding, failures, (*no_effect, *no_score))


def _defined(gaps: list[tuple[Finding, ...]], replicates: int) -> Bools:
    """(R, K), from each comparison's reasons for being undefined."""
    defined = np.ones((replicates, len(gaps)), bool)
    for k, own in enumerate(gaps):
        for gap in own:
            defined[:, k] &= ~gap.where
    return defined


def effects_of(estimate: Estimate, measure: str) -> tuple[Floats, Floats]:
    """The effects (R, K), NaN where undefined, and their gradient (R, K, P)."""
    signs = np.zeros((len(estimate.comparisons), estimate.value.shape[1]))
    for row, comparison in enumerate(estimate.comparisons):
        signs[row, list(comparison.means or (comparison.effect or 0,))] = (1, -1) if comparison.means else 1
    scaled, slope = on_scale(estimate.value, measure)
    value = np.where(signs != 0, signs * scaled[:, None], 0).sum(axis=2)
    is_defined = np.isfinite(value) & _defined([own.no_effect for own in estimate.comparisons], len(value))
    return np.where(is_defined, value, np.nan), np.where(signs != 0, signs * slope[:, None], 0)


def wald_p(z: Floats, plan: Plan) -> Floats:
    return plan.sides * ndtr(-extremeness(z, plan))


def extremeness(z: Floats, plan: Plan) -> Floats:
    """z turned so that larger is stronger evidence against the null."""
    return np.abs(z) if plan.sides == 2 else plan.direction * z


def positive(variances: Floats) -> Bools:
    """Which of (3, R, K) variances are above 0 by more than rounding."""
    return variances > _NEGLIGIBLE * np.abs(variances[0])


def _statistics(value: Floats, gradient: Floats, matrices: Floats, null: float) -> Statistics:
    undefined = np.isnan(value)
    gradient = np.where(undefined[..., None], 0, gradient)
    covariance = gradient @ matrices @ transposed(gradient)
    variances, correlations = diagonals(covariance), correlation(covariance)
    usable = (positive(variances) | undefined).all(axis=-1) & np.isfinite(covariance).all(axis=(-1, -2))
    before_cancelling = (gradient**2 @ np.abs(diagonals(matrices[0]))[..., None]).max(axis=(1, 2))
    usable &= np.where(undefined, np.inf, variances).min(axis=-1) > _NEGLIGIBLE * before_cancelling
    identity = np.eye(value.shape[1])
    if value.shape[1] > 2:  # some other contrast may have a negative variance
        usable &= np.linalg.eigvalsh(np.where(usable[..., None, None], correlations, identity))[..., 0] > -1e-9
    else:
        usable &= np.abs(correlations[..., 0, -1]) < 1 + 1e-9
    se = np.sqrt(np.where(usable[..., None] & ~undefined, variances, np.nan))
    return Statistics(
        value, gradient, se, (value - null) / se, np.where(usable[..., None, None], correlations, identity), usable
    )
