"""The log-rank test and the marginal hazard ratio, with the covariate adjustment of Ye, Shao and Yi."""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, group_sums, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few, without_a_ratio
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate
from carcli.estimation.linear_algebra import column_sums, combined, solve, weighted_products
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.survival.risk_sets import Score
from carcli.estimation.survival.score_curve import INFINITE, ScoreCurve
from carcli.estimation.survival.two_arms import (
    Pair,
    Parameter,
    baseline_inflation,
    finite_sample_of_sum,
    joined,
    no_events,
    null_skewness,
    pairs,
)
from carcli.spec.plan import Plan


def logrank(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """The parameters are, for each experimental arm, the log hazard ratio and the score U."""
    arms = sample.assignment.arms
    failures = too_few(sample.outcomes_by_arm, arms)
    warnings = tuple[Diagnostic, ...]()
    parameters = list[Parameter]()
    comparisons = list[Comparison]()
    for pair in pairs(sample):
        adjustment = _Adjustment(pair) if sample.covariates.names else None
        curve = ScoreCurve(pair.event, pair.at_null.share, (pair.event & pair.treated).sum(axis=1, dtype=float))
        hazard_ratio, is_finite = _hazard_ratio(pair, adjustment, curve)
        score = _score(pair, adjustment)
        comparisons.append(
            Comparison(
                pair.arm,
                0,
                pair.member.sum(axis=1),
                effect=len(parameters),
                score=len(parameters) + 1,
                no_effect=_why_undefined(sample, plan, pair, is_finite),
                no_score=(no_events(pair, arms),),
                score_curve=curve,
                null_skewness=null_skewness(pair, score),
                sizes=pair.sizes,
            )
        )
        parameters += [hazard_ratio, score]
        for arm, regression in ((0, adjustment.control), (pair.arm, adjustment.treated)) if adjustment else ():
            model = f"the adjustment in arm {quoted(arms[arm])}"
            saturated, crowded = model_size((~regression.aliased).sum(axis=1), 1, regression.rows.sum(axis=1), model)
            failures += (saturated,)
            warnings += (
                *aliased_columns(regression.aliased, list(map(quoted, sample.covariates.names)), model),
                crowded,
            )
    return joined(parameters, pair.risk_sets, sample, comparisons, failures, warnings)


def _why_undefined(sample: Sample, plan: Plan, pair: Pair, is_finite: Bools) -> tuple[Diagnostic, ...]:
    arms = sample.assignment.arms
    events = sample.assignment.count(sample.event)
    undefined = f"so the hazard ratio of arm {quoted(arms[pair.arm])} is undefined."
    if plan.inference.margin:  # otherwise the log-rank test decides
        undefined = f"{undefined} {without_a_ratio(plan)}".strip()
    eventless = [
        Diagnostic("no_events", f"arm {quoted(arms[k])} has no events, {undefined}", events[:, k] == 0)
        for k in (pair.arm, 0)
    ]
    unbounded = ~is_finite & (events[:, pair.arm] > 0) & (events[:, 0] > 0)
    return (
        *eventless,
        Diagnostic("not_converged", f"the two arms' events do not overlap in time, {undefined}", unbounded),
    )


class _Regression:
    """Least squares on the covariates in one arm, with an intercept for each analysis stratum."""

    def __init__(self, pair: Pair, rows: Bools) -> None:
        self.rows = rows
        self.x = _centred(pair, rows)
        self.gram = self.x @ transposed(self.x)
        _, self.aliased = solve(self.gram, np.zeros(self.gram.shape[:2]))

    def slopes(self, residuals: Floats) -> Floats:
        return solve(self.gram, column_sums(self.x, residuals))[0]


@dataclass(frozen=True)
class _CovariateTerms:
    terms: Floats  # (R, n): X'b for each patient, with their own arm's slopes b
    saving: Floats  # (R,): the variance that taking them out removes


class _Adjustment:
    def __init__(self, pair: Pair) -> None:
        self.control = _Regression(pair, pair.member & ~pair.treated)
        self.treated = _Regression(pair, pair.treated)
        self.x = _centred(pair, pair.member)
        group = pair.risk_sets.group
        size = per_patient(group_sums(group, group.max() + 1, pair.member), group)
        weight = ratio_or_zero(size, size - 1) * pair.member  # a stratum of one has no covariance and no weight
        patients = np.maximum((weight > 0).sum(axis=1), 1)
        self.within_strata = weighted_products(self.x, weight, self.x) / patients[:, None, None]  # S
        n = pair.member.sum(axis=1)
        n_treated = pair.treated.sum(axis=1)
        self.allocation_variance = n_treated * (n - n_treated) / n  # n pi (1 - pi)

    def __call__(self, residuals: Floats) -> _CovariateTerms:
        b0 = self.control.slopes(residuals)
        b1 = self.treated.slopes(residuals)
        terms = np.where(self.treated.rows, combined(b1, self.x), combined(b0, self.x))
        explained = np.einsum("rp,rpq,rq->r", b1 - b0, self.within_strata, b1 - b0)
        return _CovariateTerms(terms, self.allocation_variance * explained)


def _centred(pair: Pair, rows: Bools) -> Floats:
    """The covariates of `rows`, centred within analysis stratum; 0 for other patients."""
    group = pair.risk_sets.group
    centred = pair.covariates * rows[:, None]
    groups = group.max() + 1
    for column in range(centred.shape[1]):
        means = ratio_or_zero(group_sums(group, groups, centred[:, column]), group_sums(group, groups, rows))
        centred[:, column] -= per_patient(means, group) * rows
    return centred


def _adjusted_sum(
    pair: Pair, score: Score, adjustment: _Adjustment | None, variance: Floats, scale: Floats
) -> Parameter:
    """The sum of the score's residuals less the covariates' terms, times `scale`. `variance` is the plain sum's."""
    influence_values = score.residuals
    covariates = pair.covariates
    if adjustment:
        explained = adjustment(score.residuals)
        influence_values = influence_values - explained.terms
        variance = variance - explained.saving
        covariates = adjustment.x
    influence_values = influence_values * scale[:, None]
    inflation = baseline_inflation(pair.event, score.share, pair.at_null.total)
    finite_sample = finite_sample_of_sum(pair, score.residuals, covariates, scale * inflation)
    return Parameter(influence_values.sum(axis=1), variance * scale**2, influence_values, finite_sample)


def _score(pair: Pair, adjustment: _Adjustment | None) -> Parameter:
    variance = _hypergeometric(pair)
    return _adjusted_sum(pair, pair.at_null, adjustment, variance, np.ones(len(variance)))


def _hypergeometric(pair: Pair) -> Floats:
    """(R,): the sum over times of d p (1 - p) (N - d) / (N - 1), for d events among N at risk."""
    p = pair.at_null.share
    at_risk = pair.at_null.total
    variances = pair.event * p * (1 - p)
    if not pair.risk_sets.new_time.all():
        d = pair.risk_sets.tied(pair.event)
        variances *= np.where(d > 1, ratio_or_zero(at_risk - d, at_risk - 1), 1.0)
    return variances.sum(axis=1)


def _hazard_ratio(pair: Pair, adjustment: _Adjustment | None, curve: ScoreCurve) -> tuple[Parameter, Bools]:
    """Also marks where it is finite. Elsewhere it is given as 0, so that it does not spoil the other parameters."""
    theta = curve.root(0.0)
    risk = np.where(pair.treated, np.exp(np.nan_to_num(theta))[:, None], pair.member)
    score = pair.risk_sets.score(pair.treated, pair.event, risk)
    if adjustment:
        theta = np.where(np.isnan(theta), np.nan, curve.root(adjustment(score.residuals).terms.sum(axis=1)))
    is_finite = np.abs(theta) < INFINITE
    theta = np.where(is_finite, theta, 0)
    _, information = curve.at(theta)
    parameter = _adjusted_sum(pair, score, adjustment, information, np.where(is_finite, 1 / information, 0))
    return replace(parameter, value=theta), is_finite
