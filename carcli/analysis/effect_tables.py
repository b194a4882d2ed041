"""The rows of effects, means, tests and gains. A blank stands for what cannot be computed."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.special import ndtri

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.trial import Trial
from carcli.arrays import Floats, diagonals, transposed
from carcli.errors import quoted
from carcli.estimation.estimators import estimate
from carcli.estimation.fit_statsmodels import fit_statsmodels
from carcli.estimation.populations import comparison_name
from carcli.inference.contrasts import Statistics, extremeness, positive, wald_p
from carcli.inference.dunnett import critical_value, max_tail
from carcli.spec.models import VARIANCES
from carcli.spec.plan import Plan


def dunnett_p(statistics: Statistics, plan: Plan) -> Floats:
    """(3, R, K)"""
    return max_tail(extremeness(statistics.z, plan), statistics.correlation[:, :, None], plan.sides)


def effect_rows(result: StageResult) -> Iterator[Row]:
    plan, effects = result.plan, result.contrasts.effects
    if effects is None:
        return
    plain, adjusted = -ndtri(plan.tail), dunnett_p(effects, plan)
    joint = [critical_value(plan.alpha, correlation[0], plan.sides) for correlation in effects.correlation]
    for (k, comparison), (v, variance) in product(
        enumerate(result.contrasts.estimate.comparisons), enumerate(VARIANCES)
    ):
        value, se, z = effects.value[0, k], effects.se[v, 0, k], effects.z[v, 0, k]
        interval = np.array([value, value - plain * se, value + plain * se])
        with np.errstate(over="ignore"):
            ratios = np.exp(interval) if plan.measure.startswith("log_") else np.full(3, np.nan)
        yield result.row(
            estimator=plan.estimator,
            estimand=plan.measure,
            **result.names(k),
            variance=variance,
            n=int(comparison.patients[0]),
            estimate=value,
            se=se,
            ci_lower=interval[1],
            ci_upper=interval[2],
            z=z,
            p_wald=wald_p(z, plan),
            p_dunnett=adjusted[v, 0, k],
            simultaneous_lower=value - joint[v] * se,
            simultaneous_upper=value + joint[v] * se,
            ratio=ratios[0],
            ratio_lower=ratios[1],
            ratio_upper=ratios[2],
        )


def mean_rows(result: StageResult, trial: Trial) -> Iterator[Row]:
    plan, fitted, arms = result.plan, result.contrasts.estimate, result.stage.assignment.arms
    variances, quantile = diagonals(result.contrasts.covariances), -ndtri(plan.tail)
    usable = positive(variances) & (variances > 1e-10 * variances[0].max())
    if plan.outcome.type == "binary":  # a proportion of 0 or 1 is left with rounding noise for a variance
        usable &= np.minimum(np.abs(fitted.value), np.abs(1 - fitted.value)) > 1e-7
    for mean, (v, variance) in product(fitted.means, enumerate(VARIANCES)):
        value, se = fitted.value[0, mean.position], np.nan
        if usable[v, 0, mean.position]:
            se = np.sqrt(variances[v, 0, mean.position])
        elif result.contrasts.usable[v, 0]:
            message = (
                f"the mean of arm {quoted(arms[mean.arm])} has no positive variance: its outcomes do not vary, its "
                "cells are too small, or a few patients dominate the model. Its standard error is left blank, and "
                "those of its effects may be too small. "
                "Use fewer covariates or strata, or an exact interval."
            )
            trial.notices.add("variance_not_positive", trial.sentence(result.stage, plan, message))
        yield result.row(
            arm=arms[mean.arm],
            variance=variance,
            n=int(mean.patients[0]),
            estimate=value,
            se=se,
            ci_lower=value - quantile * se,
            ci_upper=value + quantile * se,
            comparison=None if mean.comparison is None else comparison_name(arms, plan.pairs[mean.comparison]),
        )


def score_rows(result: StageResult) -> Iterator[Row]:
    plan, scores = result.plan, result.contrasts.scores
    if scores is None:
        return
    adjusted = dunnett_p(scores, plan)
    for k, (v, variance) in product(range(scores.value.shape[1]), enumerate(VARIANCES)):
        z = scores.z[v, 0, k]
        yield result.row(
            test=plan.estimator,
            **result.names(k),
            variance=variance,
            z=z,
            p=wald_p(z, plan),
            p_dunnett=adjusted[v, 0, k],
            p_mc_se=np.nan,
            p_dunnett_mc_se=np.nan,
        )


def gain_rows(result: StageResult) -> Iterator[Row]:
    """Yi and Xia's Theorem 2: variance = base - covariate part - design part."""
    effects = result.contrasts.effects
    if effects is None:
        return
    plain = result.contrasts.estimate
    if result.sample.covariates.names or result.sample.missingness_covariates.names:
        plain = estimate(result.sample.unadjusted(), result.plan, fit_statsmodels)
    bases = diagonals(effects.gradient @ plain.covariance @ transposed(effects.gradient))[0]
    for (k, comparison), (v, variance) in product(enumerate(plain.comparisons), enumerate(VARIANCES)):
        base, conventional, own = (
            bases[k] if bases[k] > 0 else np.nan,
            effects.se[0, 0, k] ** 2,
            effects.se[v, 0, k] ** 2,
        )
        n = int(comparison.patients[0])
        yield result.row(
            **result.names(k),
            variance=variance,
            n=n,
            base=base,
            covariate_part=base - conventional,
            design_part=conventional - own,
            covariate_percent=100 * (1 - conventional / base),
            design_percent=100 * (conventional - own) / base,
            covariate_patients=n * (base / conventional - 1),
            design_patients=n * (base / own - base / conventional),
        )
