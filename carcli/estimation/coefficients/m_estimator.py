"""The arms' coefficients in a fitted model, as an Estimate (Wang et al., Theorem 4.1).

Where a coefficient is infinite, the score test of the margin stands in for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, correlation, diagonals, indicators_of, outer, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, constant_outcome, model_size, too_few
from carcli.estimation.estimate import Comparison, Estimate, Finding, FiniteSample, marked
from carcli.estimation.linear_algebra import combined, weighted_products
from carcli.spec.plan import Plan

_RIDGE = 1e-8  # keeps the information invertible. The columns have unit scale
_INFINITE_VARIANCE = 1e4


@dataclass(frozen=True)
class Fitted:
    """The model's first columns are the indicators of the experimental arms, and the covariates follow."""

    coefficients: Floats  # (R, p)
    scores: Floats  # (R, p, n): each patient's
    information: Floats  # (R, p, p), for a dispersion of 1
    weights: Floats  # (R, n): each patient's information on their own linear predictor
    converged: Bools  # (R,)
    aliased: Bools  # (R, p)
    residuals: Floats  # (R, n): the score of each patient's linear predictor
    dispersion: Floats | None = None  # (R,), of a linear model


# From the columns that are fitted, an offset (R, n), and the columns (R, arms - 1 + q, n) whose scores are wanted.
Fitter = Callable[[Floats, Floats, Floats], Fitted]


def model_columns(sample: Sample) -> Floats:
    in_arm = indicators_of(sample.assignment.arm, len(sample.assignment.arms))[:, 1:]
    return np.concatenate([in_arm, sample.covariates.values], axis=1, dtype=float) * sample.observed[:, None]


def arm_coefficients(sample: Sample, plan: Plan, fit: Fitter, name: str) -> Estimate:
    x = model_columns(sample)
    K = len(sample.assignment.arms) - 1
    fitted = fit(x, np.zeros(sample.outcome.shape), x)
    inverse = _inverse(fitted.information)
    is_infinite = ~(diagonals(inverse)[:, :K] < _INFINITE_VARIANCE) | ~fitted.converged[:, None]
    value = np.where(is_infinite, 0.0, fitted.coefficients[:, :K])
    is_finite = (~is_infinite).astype(float)
    influence = np.nan_to_num(inverse[:, :K] @ fitted.scores) * is_finite[..., None]
    dispersion = 1.0 if fitted.dispersion is None else fitted.dispersion[:, None, None]
    covariance = inverse[:, :K, :K] * outer(is_finite) * dispersion
    # A linear model gets HC2. Other fits are also biased away from 0 in small samples, and get HC3.
    leveraged = influence * _inflation(x, fitted.weights, 1.0 if fitted.dispersion is None else 0.5)[:, None]

    n = sample.observed.sum(axis=1)
    comparisons = [
        Comparison(k, 0, n, effect=k - 1, no_effect=_why_infinite(sample, plan, k, is_infinite[:, k - 1], name))
        for k in range(1, K + 1)
    ]
    if is_infinite.any() and fitted.dispersion is None:
        scores, variances = _scores_at_margin(x, K, plan.inference.margin, fit, is_infinite)
        value = np.concatenate([value, scores.sum(axis=2)], axis=1)
        influence = np.concatenate([influence, scores], axis=1)
        leveraged = np.concatenate([leveraged, scores], axis=1)
        of_effects = covariance
        covariance = correlation(influence @ transposed(influence)) * outer(
            np.sqrt(np.hstack([diagonals(covariance), variances]))
        )
        covariance[:, :K, :K] = of_effects
        message = "there is no score test either."
        comparisons = [
            replace(pair, score=K + k, no_score=(Finding("no_score", message, variances[:, k] == 0),))
            for k, pair in enumerate(comparisons)
        ]

    each = np.ones(value.shape)
    constant = [constant_outcome(sample, plan)] if sample.event is None else []
    slopes = ~fitted.aliased[:, K : x.shape[1]]
    residual_df = n[:, None] - K - 1 - slopes.sum(axis=1, keepdims=True)
    saturated, crowded = model_size(slopes.sum(axis=1), K + 1, n, name)
    others_diverge = any_along((diagonals(inverse)[:, K : x.shape[1]] > _INFINITE_VARIANCE) & slopes, 1) & slopes.all(
        axis=1
    )
    message = f"{name} has an infinite coefficient, as when a category has no events. Consider merging categories."
    return Estimate(
        value,
        covariance,
        influence,
        tuple(comparisons),
        failures=(*too_few(sample.outcomes_by_arm, sample.assignment.arms), saturated, *constant),
        warnings=(
            *aliased_columns(~slopes, list(map(quoted, sample.covariates.names)), name),
            Finding("infinite_coefficient", message, others_diverge),
            crowded,
        ),
        finite_sample=FiniteSample(
            leveraged, None, np.zeros(covariance.shape), n[:, None] * each, (n[:, None] - residual_df) * each
        ),
        sandwich=influence @ transposed(influence),
        effect_df=None if fitted.dispersion is None else residual_df * each,
    )


def _inverse(information: Floats) -> Floats:
    """A direction in which the likelihood is flat, or rises for ever, gets a huge variance."""
    ridged = np.nan_to_num(information, posinf=0, neginf=0) + _RIDGE * np.eye(information.shape[1])
    return np.asarray(np.linalg.inv(ridged), float)


def _inflation(x: Floats, weights: Floats, power: float) -> Floats:
    """(R, n): (1 - leverage)^-power, in the weighted regression on an intercept and x."""
    design = np.concatenate([np.ones((len(x), 1, x.shape[2])), x], axis=1)
    leverage = weights * (design * (_inverse(weighted_products(design, weights, design)) @ design)).sum(axis=1)
    return np.where(leverage < 1 - 1e-4, 1 - leverage, 1.0) ** -power


def _scores_at_margin(x: Floats, K: int, margin: float, fit: Fitter, wanted: Bools) -> tuple[Floats, Floats]:
    """Each patient's efficient score (R, K, n) for each arm, and the model's variance (R, K) of their sum (Rao)."""
    scores = np.zeros((len(x), K, x.shape[2]))
    variances = np.zeros((len(x), K))
    for k in np.flatnonzero(wanted.any(axis=0)):
        restricted = fit(x * (np.arange(x.shape[1]) != k)[:, None], margin * x[:, k], x)
        inverse = _inverse(restricted.information)
        variance = 1 / inverse[:, k, k]
        exists = wanted[:, k] & restricted.converged & (variance > 1 / _INFINITE_VARIANCE)
        scores[:, k] = np.where(exists[:, None], combined(inverse[:, k], restricted.scores) * variance[:, None], 0.0)
        variances[:, k] = np.where(exists, variance, 0.0)
    return scores, variances


def _why_infinite(sample: Sample, plan: Plan, arm: int, is_infinite: Bools, name: str) -> tuple[Finding, ...]:
    arms = sample.assignment.arms
    reasons = list[Finding]()
    blank = f"so the effect of arm {quoted(arms[arm])} is infinite."
    if plan.outcome_type.counts_events:
        events = sample.assignment.count(sample.outcome if sample.event is None else sample.event)
        for k in (arm, 0):
            has_only_events = (events[:, k] == sample.outcomes_by_arm[:, k]) & (plan.measure.scale == "logit")
            reasons.append(
                Finding("no_events", f"arm {quoted(arms[k])} has no events, {blank}", is_infinite & (events[:, k] == 0))
            )
            reasons.append(
                Finding("only_events", f"arm {quoted(arms[k])} has only events, {blank}", is_infinite & has_only_events)
            )
    message = (
        f"{name} diverges: the arm and the covariates separate the outcomes, {blank} Use fewer covariates, if any."
    )
    return (*reasons, Finding("not_converged", message, is_infinite & ~marked(reasons, len(is_infinite))))
