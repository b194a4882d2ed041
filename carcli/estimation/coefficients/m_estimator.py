"""The arms' coefficients in a fitted model, as an Estimate (Wang et al., Theorem 4.1).

Where a coefficient is infinite, the score test of the margin stands in for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from carcli.arrays import (
    Bools,
    Floats,
    any_along,
    correlation,
    diagonals,
    indicators_of,
    outer,
    ratio_or_zero,
    transposed,
)
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate, FiniteSample, marked
from carcli.estimation.linear_algebra import combined, weighted_products
from carcli.estimation.models.leverage import hc2_factor
from carcli.estimation.profile_likelihood import ProfileLikelihood

_RIDGE = 1e-8  # keeps the information invertible. The columns have unit scale
_INFINITE_VARIANCE = 1e4


@dataclass(frozen=True)
class Fitted:
    """A fitted model, whose first columns are the indicators of the experimental arms. The covariates follow."""

    coefficients: Floats  # (R, p)
    scores: Floats  # (R, p, n): each patient's
    information: Floats  # (R, p, p), for a dispersion of 1
    weights: Floats  # (R, n): each patient's information on their own linear predictor
    converged: Bools  # (R,)
    aliased: Bools  # (R, p)
    residuals: Floats  # (R, n): the score of each patient's linear predictor
    log_likelihood: Floats  # (R,), for a dispersion of 1, and up to a constant
    dispersion: Floats | None = None  # (R,), of a linear model
    baseline_factor: Floats | None = None  # (R,): a Cox model's `baseline_inflation`, as it has no intercept


# Fits a model, given the columns (R, p, n) to fit, an offset (R, n), and the columns whose scores are wanted.
Fitter = Callable[[Floats, Floats, Floats], Fitted]


def model_columns(sample: Sample) -> Floats:
    """The experimental arms' indicators and then the covariates (R, arms - 1 + q, n), all 0 without an outcome."""
    in_arm = indicators_of(sample.assignment.arm, len(sample.assignment.arms))[:, 1:]
    return np.concatenate([in_arm, sample.covariates.values], axis=1, dtype=float) * sample.observed[:, None]


def arm_coefficients(
    sample: Sample,
    fit: Fitter,
    *,
    name: str,
    margin: float,
    counts_events: bool,
    is_odds_ratio: bool = False,
    has_free_dispersion: bool = False,
    refit: Fitter | None = None,
) -> Estimate:
    """Fits a model, and gives the experimental arms' coefficients as an estimate.

    The conventional covariance is the inverse information, and a patient's influence is that times their score. Where a
    coefficient is infinite, each arm's score at the `margin` is added as a parameter to test by. So is its score at no
    effect, by which harm is judged.

    `name` is the model's in messages. `has_free_dispersion` says that the outcome's variance may be any multiple of the
    model's. `refit` is a quicker fitter of the same model, for the many fits with a coefficient held fixed.
    """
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
    leveraged = influence * _hc2_factors(x, fitted)[:, None]

    n = sample.observed.sum(axis=1)
    is_linear = fitted.dispersion is not None
    refit = refit or fit
    extremes = _extreme_arms(sample, is_odds_ratio=is_odds_ratio) if counts_events else {}
    comparisons = [
        Comparison(
            k + 1,
            0,
            n,
            effect=k,
            no_effect=_why_infinite(sample, k + 1, is_infinite[:, k], name, extremes),
            profile=None if is_linear else _profile(x, k, fitted, 1 / inverse[:, k, k], refit, has_free_dispersion),
        )
        for k in range(K)
    ]
    if is_infinite.any() and not is_linear:
        at_nulls = [_scores_at(x, K, null, refit, is_infinite) for null in ([margin, 0.0] if margin else [0.0])]
        scores, variances = (np.concatenate(parts, axis=1) for parts in zip(*at_nulls, strict=True))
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
            replace(
                pair,
                score=K + k,
                score_at_zero=2 * K + k if margin else None,
                no_score=(Diagnostic("no_score", message, variances[:, k] == 0),),
            )
            for k, pair in enumerate(comparisons)
        ]

    each = np.ones(value.shape)
    slopes = ~fitted.aliased[:, K : x.shape[1]]
    residual_df = n[:, None] - K - 1 - slopes.sum(axis=1, keepdims=True)
    saturated, crowded = model_size(slopes.sum(axis=1), K + 1, n, name)
    others_diverge = any_along(diagonals(inverse)[:, K : x.shape[1]] > _INFINITE_VARIANCE, 1) & slopes.all(axis=1)
    message = f"{name} has an infinite coefficient, as when a category has no events. Consider merging categories."
    sandwich = influence @ transposed(influence)
    return Estimate(
        value,
        covariance,
        influence,
        tuple(comparisons),
        failures=(*too_few(sample.outcomes_by_arm, sample.assignment.arms), saturated),
        warnings=(
            *aliased_columns(~slopes, list(map(quoted, sample.covariates.names)), name),
            Diagnostic("infinite_coefficient", message, others_diverge),
            crowded,
        ),
        finite_sample=FiniteSample(
            leveraged, None, np.zeros(covariance.shape), n[:, None] * each, (n[:, None] - residual_df) * each
        ),
        sandwich=sandwich,
        effect_df=residual_df * each if is_linear else None,
    )


def _inverse(information: Floats) -> Floats:
    """The inverse information (R, p, p). A direction in which the likelihood is flat gets a huge variance."""
    ridged = np.nan_to_num(information, posinf=0, neginf=0) + _RIDGE * np.eye(information.shape[1])
    return np.asarray(np.linalg.inv(ridged), float)


def _hc2_factors(x: Floats, fitted: Fitted) -> Floats:
    """The factors 1 / sqrt(1 - h) (R, n), where h is the leverage in the weighted regression on an intercept and x."""
    weights = fitted.weights
    design = np.concatenate([np.ones((len(x), 1, x.shape[2])), x], axis=1)
    leverage = weights * (design * (_inverse(weighted_products(design, weights, design)) @ design)).sum(axis=1)
    if fitted.baseline_factor is None:
        return hc2_factor(leverage)
    of_intercept = ratio_or_zero(weights, weights.sum(axis=1, keepdims=True))
    return hc2_factor(leverage - of_intercept) * fitted.baseline_factor[:, None]


def _restricted(x: Floats, k: int, coefficient: Floats | float, fit: Fitter) -> Fitted:
    """The fit with the coefficient (R, 1) of column k held fixed."""
    return fit(x * (np.arange(x.shape[1]) != k)[:, None], coefficient * x[:, k], x)


def _efficient_scores(restricted: Fitted, k: int) -> tuple[Floats, Floats]:
    """Each patient's score (R, n) for column k, less what the other columns explain, and its model variance (Rao)."""
    inverse = _inverse(restricted.information)
    variance = 1 / inverse[:, k, k]
    return combined(inverse[:, k], restricted.scores) * variance[:, None], variance


def _profile(
    x: Floats, k: int, fitted: Fitted, information: Floats, fit: Fitter, has_free_dispersion: bool
) -> ProfileLikelihood:
    """The profile likelihood of column k. It fits nothing until it is asked, and remembers its latest values."""

    @lru_cache(8)
    def deviance_at(values: bytes) -> Floats:
        theta = np.frombuffer(values)
        with np.errstate(all="ignore"):
            restricted = _restricted(x, k, np.nan_to_num(theta)[:, None], fit)
            deviance = 2 * (fitted.log_likelihood - restricted.log_likelihood)
            if has_free_dispersion:
                deviance *= _dispersion(fitted, fitted, k) / _dispersion(fitted, restricted, k)
        return np.where(restricted.converged & np.isfinite(theta + deviance), deviance, np.nan)

    def null_scores() -> Floats:
        return _efficient_scores(_restricted(x, k, 0.0, fit), k)[0]

    return ProfileLikelihood(
        lambda theta: deviance_at(theta.tobytes()), information, null_scores if has_free_dispersion else None
    )


def _dispersion(fitted: Fitted, tested: Fitted, k: int) -> Floats:
    """The squared residuals over the model's variances (R,), with the weights of column k's score at `tested`.

    At the estimate nearly all the weight is on an arm with few events, which can say little of the dispersion.
    """
    weights = _inverse(tested.information)[:, k]
    modelled = np.einsum("ri,rij,rj->r", weights, fitted.information, weights)
    return np.asarray((combined(weights, fitted.scores) ** 2).sum(axis=1) / modelled)


def _scores_at(x: Floats, K: int, null: float, fit: Fitter, wanted: Bools) -> tuple[Floats, Floats]:
    """Each patient's efficient score (R, K, n) for each arm at `null`, and their sum's model variance (R, K)."""
    scores = np.zeros((len(x), K, x.shape[2]))
    variances = np.zeros((len(x), K))
    for k in np.flatnonzero(wanted.any(axis=0)).tolist():
        restricted = _restricted(x, k, null, fit)
        of_patients, variance = _efficient_scores(restricted, k)
        exists = wanted[:, k] & restricted.converged & (variance > 1 / _INFINITE_VARIANCE)
        scores[:, k] = np.where(exists[:, None], of_patients, 0.0)
        variances[:, k] = np.where(exists, variance, 0.0)
    return scores, variances


def _extreme_arms(sample: Sample, *, is_odds_ratio: bool) -> dict[str, Bools]:
    """The arms (R, arms) whose outcomes alone make a ratio infinite, by the code of the diagnostic."""
    events = sample.assignment.count(sample.outcome if sample.event is None else sample.event)
    return {"no_events": events == 0} | ({"only_events": events == sample.outcomes_by_arm} if is_odds_ratio else {})


def _why_infinite(
    sample: Sample, arm: int, is_infinite: Bools, name: str, extremes: dict[str, Bools]
) -> tuple[Diagnostic, ...]:
    arms = sample.assignment.arms
    reasons = list[Diagnostic]()
    blank = f"so the ratio of arm {quoted(arms[arm])} is 0 or infinite."
    for code, by_arm in extremes.items():
        words = code.replace("_", " ")
        in_both = by_arm[:, arm] & by_arm[:, 0]
        message = (
            f"arm {quoted(arms[arm])} and the control both have {words}, so the data say nothing of their ratio. "
            "Check the event coding."
        )
        reasons.append(Diagnostic(code, message, is_infinite & in_both))
        reasons += [
            Diagnostic(code, f"arm {quoted(arms[k])} has {words}, {blank}", is_infinite & by_arm[:, k] & ~in_both)
            for k in (arm, 0)
        ]
    message = (
        f"{name} diverges: the arm and the covariates separate the outcomes, {blank} Use fewer covariates, if any."
    )
    return (*reasons, Diagnostic("not_converged", message, is_infinite & ~marked(reasons, len(is_infinite))))
