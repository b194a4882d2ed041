"""The rows of effects, means, tests and gains. A blank stands for what cannot be computed."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from carcli.analysis.stage_result import Row, StageResult, by_comparison
from carcli.analysis.trial import Trial
from carcli.arrays import Floats, Ints, diagonals
from carcli.errors import quoted
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import Estimate
from carcli.estimation.models.fit_statsmodels import fit_statsmodels
from carcli.estimation.population import comparison_name
from carcli.inference.contrasts import extremeness, p_value
from carcli.inference.multiplicity.dunnett import critical_value, max_tail
from carcli.inference.statistics.corrected import mean_intervals
from carcli.inference.statistics.wald import NEGLIGIBLE, Statistic, t_quantile
from carcli.inference.variance.covariances import Covariance, under_independence
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance


def _dunnett_p(statistic: Statistic, z: Floats, plan: Plan) -> Floats:
    return max_tail(extremeness(z, plan), statistic.correlation[:, None], plan.sides)


def _patients(result: StageResult) -> Ints:
    return np.stack([comparison.patients for comparison in result.contrasts.estimate.comparisons], axis=1)


def effect_rows(result: StageResult) -> Iterator[Row]:
    """The table `effects`: each comparison's estimate, interval and p-values, under each variance."""
    plan = result.plan

    def columns(effects: Statistic) -> list[Row]:
        z = effects.z(plan.inference.margin)
        joint_quantile = critical_value(plan.alpha, effects.correlation[0], plan.sides)
        lower, upper = effects.interval(plan.tail)
        return by_comparison(
            n=_patients(result),
            estimate=effects.value,
            se=effects.se,
            ci_lower=lower,
            ci_upper=upper,
            z=z,
            p_wald=p_value(z, plan),
            p_dunnett=_dunnett_p(effects, z, plan),
            simultaneous_lower=effects.null_at(joint_quantile),
            simultaneous_upper=effects.null_at(-joint_quantile),
            ratio=_as_ratio(effects.value, plan),
            ratio_lower=_as_ratio(lower, plan),
            ratio_upper=_as_ratio(upper, plan),
            df=effects.df,
            **_benefit(effects.value, lower, upper, plan),
            conditional=np.full(z.shape, plan.is_conditional),
        )

    by_variance = {
        variance: columns(tests.effects) for variance, tests in result.contrasts.under.items() if tests.effects
    }
    return result.rows(by_variance, estimator=plan.estimator.name, estimand=plan.measure.name)


def _benefit(effect: Floats, lower: Floats, upper: Floats, plan: Plan) -> dict[str, Floats]:
    """Of an ordinal outcome with a direction: the net benefit or the win odds, turned so that more is better."""
    figures = (effect, lower, upper) if plan.direction > 0 else (-effect, -upper, -lower)
    if not (plan.measure.compares_ranks and plan.outcome.better):
        figures = (np.full(effect.shape, np.nan),) * 3
    names = ("benefit", "benefit_lower", "benefit_upper")
    return {
        name: _as_ratio(figure, plan) if plan.measure.is_ratio else figure
        for name, figure in zip(names, figures, strict=True)
    }


def _as_ratio(effect: Floats, plan: Plan) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(effect) if plan.measure.is_ratio else np.full(effect.shape, np.nan)


def score_rows(result: StageResult) -> Iterator[Row]:
    """The rows of `tests` for a score test, such as the log-rank, or for Fisher's exact test."""
    plan = result.plan

    def columns(scores: Statistic) -> list[Row]:
        z = scores.z(0.0)
        blank = np.full(scores.value.shape, np.nan)
        adjusted = _dunnett_p(scores, z, result.plan)
        return by_comparison(
            z=z, p=p_value(z, result.plan), p_dunnett=adjusted, p_mc_se=blank, p_dunnett_mc_se=blank, df=scores.df
        )

    by_variance = {
        variance: columns(tests.scores) for variance, tests in result.contrasts.under.items() if tests.scores
    }
    return result.rows(
        by_variance, test="fisher" if plan.inference.exact else plan.estimator.test_key or plan.estimator.name
    )


def mean_rows(result: StageResult, trial: Trial) -> Iterator[Row]:
    """The table `means`, with a warning where an arm's mean has no positive variance."""
    plan = result.plan
    fitted = result.contrasts.estimate
    arms = result.stage.assignment.arms
    quantile = -ndtri(plan.tail)
    columns = {}
    for variance, tests in result.contrasts.under.items():
        variances = tests.covariance.variances()
        is_positive = variances > NEGLIGIBLE * diagonals(fitted.covariance).max()
        if plan.measure.is_proportion:  # a proportion of 0 or 1 is left with rounding noise for a variance
            is_positive &= np.minimum(np.abs(fitted.value), np.abs(1 - fitted.value)) > 1e-7
        se = np.sqrt(np.where(is_positive, variances, np.nan))
        lower = fitted.value - quantile * se
        upper = fitted.value + quantile * se
        if variance == "conventional" and fitted.mean_df is not None:
            half = t_quantile(quantile, fitted.mean_df) * se
            lower = fitted.value - half
            upper = fitted.value + half
        if variance == "corrected" and fitted.means:
            lower, upper = mean_intervals(
                fitted, se, tail=plan.tail, measure=plan.measure, outcome_type=plan.outcome_type
            )
        columns[variance] = by_comparison(estimate=fitted.value, se=se, ci_lower=lower, ci_upper=upper)
    for mean in fitted.means:
        for variance, by_position in columns.items():
            is_blank = np.isnan(by_position[mean.position]["ci_lower"])
            if is_blank and variance == plan.variance and result.contrasts.under[variance].usable.item():
                message = (
                    f"the mean of arm {quoted(arms[mean.arm])} has no positive variance: its outcomes do not vary, its "
                    "cells are too small, or a few patients dominate the model. Its standard error is left blank, and "
                    "those of its effects may be too small. Use fewer covariates or strata, or for a proportion "
                    "inference.variance: corrected."
                )
                trial.notices.add("variance_not_positive", trial.sentence(result.stage, plan, message))
            yield result.row(
                arm=arms[mean.arm],
                variance=variance,
                n=mean.patients.item(),
                **by_position[mean.position],
                comparison=None if mean.comparison is None else comparison_name(arms, plan.pairs[mean.comparison]),
            )


def gain_rows(result: StageResult) -> Iterator[Row]:
    """Yi and Xia's Theorem 2: variance = base - covariate part - design part."""
    effects = result.contrasts.effects
    sample = result.sample
    adjusted = result.contrasts.estimate
    if effects is None:
        return iter(())
    unadjusted = adjusted
    # Without its covariates a conditional ratio is another estimand, so no gain is put down to them.
    is_comparable = not (result.plan.estimator.is_conditional and result.plan.measure.is_ratio)
    if is_comparable and (result.plan.terms or result.plan.model.calibrate or sample.missingness_covariates.names):
        unadjusted = estimate(sample.unadjusted(), result.plan.unadjusted, fit_statsmodels)
    n = _patients(result)

    def ignoring_design(fitted: Estimate, variance: Variance) -> Floats:
        """`corrected` has its correction in every term, so that none of it is put down to the design."""
        variances = Covariance(under_independence(fitted, variance)).variances(effects.gradient)
        return np.where(variances > 0, variances, np.nan)

    def columns(variance: Variance, under_design: Floats) -> list[Row]:
        base = ignoring_design(unadjusted, variance)
        with_covariates = ignoring_design(adjusted, variance)
        if not result.design.scheme.adaptive:
            with_covariates = under_design
        return by_comparison(
            n=n,
            base=base,
            covariate_part=base - with_covariates,
            design_part=with_covariates - under_design,
            covariate_percent=100 * (1 - with_covariates / base) if is_comparable else base * np.nan,
            design_percent=100 * (with_covariates - under_design) / base,
            covariate_patients=n * (base / with_covariates - 1),
            design_patients=n * (base / under_design - base / with_covariates),
        )

    under = result.contrasts.under
    return result.rows({name: columns(name, tests.effects.se**2) for name, tests in under.items() if tests.effects})
