"""The log-rank test and the marginal hazard ratio, with the covariate adjustment of Ye, Shao and Yi."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, group_sums, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few
from carcli.estimation.estimate import Comparison, Estimate, Finding
from carcli.estimation.glm import Solver
from carcli.estimation.linear import column_sums, combined, solve, weighted_products
from carcli.estimation.score_curve import INFINITE, ScoreCurve
from carcli.estimation.two_arms import (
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
    assignment, arms = sample.assignment, sample.assignment.arms
    failures, warnings = too_few(assignment.count(sample.observed), arms), tuple[Finding, ...]()
    parameters, comparisons = list[Parameter](), list[Comparison]()
    for pair in pairs(sample):
        adjustment = _Adjustment(pair)
        treated = pair.risk_sets.at_risk(pair.treated)
        curve = ScoreCurve(
            pair.event, treated, pair.at_risk - treated, (pair.event & pair.treated).sum(axis=1, dtype=float)
        )
        (hazard_ratio, is_finite), score = _hazard_ratio(pair, adjustment, curve), _score(pair, adjustment)
        comparisons.append(
            Comparison(
                pair.arm,
                0,
                pair.member.sum(axis=1),
                effect=len(parameters),
                score=len(parameters) + 1,
                no_effect=_why_undefined(sample, pair, is_finite),
                no_score=(no_events(pair, arms),),
                score_curve=curve,
                null_skewness=null_skewness(pair, score),
            )
        )
        parameters += [hazard_ratio, score]
        for arm, regression in ((0, adjustment.control), (pair.arm, adjustment.treated)):
            model = f"the adjustment in arm {quoted(arms[arm])}"
            saturated, crowded = model_size((~regression.aliased).sum(axis=1), 1, regression.rows.sum(axis=1), model)
            failures += (saturated,)
            warnings += (
                *aliased_columns(regression.aliased, list(map(quoted, sample.covariates.names)), model),
                crowded,
            )
    return joined(parameters, pair.risk_sets, sample, comparisons, failures, warnings)


def _why_undefined(sample: Sample, pair: Pair, is_finite: Bools) -> tuple[Finding, ...]:
    arms, events = sample.assignment.arms, sample.assignment.count(sample.event)
    undefined = f"so the hazard ratio of arm {quoted(arms[pair.arm])} is undefined."
    eventless = [
        Finding("no_events", f"arm {quoted(arms[k])} has no events, {undefined}", events[:, k] == 0)
        for k in (pair.arm, 0)
    ]
    unbounded = ~is_finite & (events[:, pair.arm] > 0) & (events[:, 0] > 0)
    return (
        *eventless,
        Finding("not_converged", f"the two arms' events do not overlap in time, {undefined}", unbounded),
    )


class _Regression:
    """Least squares on the covariates in one arm, with an intercept for each analysis stratum."""

    def __init__(self, pair: Pair, rows: Bools) -> None:
        self.rows, self.x = rows, _centred(pair, rows)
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
        self.control, self.treated = _Regression(pair, pair.member & ~pair.treated), _Regression(pair, pair.treated)
        self.x = _centred(pair, pair.member)
        group = pair.risk_sets.group
        size = per_patient(group_sums(group, group.max() + 1, pair.member), group)
        weight = ratio_or_zero(size, size - 1) * pair.member  # a stratum of one has no covariance and no weight
        patients = np.maximum((weight > 0).sum(axis=1), 1)
        self.within_strata = weighted_products(self.x, weight, self.x) / patients[:, None, None]  # S
        n, n_treated = pair.member.sum(axis=1), pair.treated.sum(axis=1)
        self.allocation_variance = n_treated * (n - n_treated) / n  # n pi (1 - pi)

    def __call__(self, residuals: Floats) -> _CovariateTerms:
        b0, b1 = self.control.slopes(residuals), self.treated.slopes(residuals)
        terms = np.where(self.treated.rows, combined(b1, self.x), combined(b0, self.x))
        explained = np.einsum("rp,rpq,rq->r", b1 - b0, self.within_strata, b1 - b0)
        return _CovariateTerms(terms, self.allocation_variance * explained)


def _centred(pair: Pair, rows: Bools) -> Floats:
    """The covariates of `rows`, centred within analysis stratum; 0 for other patients."""
    group, centred = pair.risk_sets.group, pair.covariates * rows[:, None]
    groups = group.max() + 1
    for column in range(centred.shape[1]):
        means = ratio_or_zero(group_sums(group, groups, centred[:, column]), group_sums(group, groups, rows))
        centred[:, column] -= per_patient(means, group) * rows
    return centred


def _score(pair: Pair, adjustment: _Adjustment) -> Parameter:
    sets = pair.risk_sets
    residuals, share = sets.score(pair.treated, pair.event, pair.member)
    ties = ratio_or_zero(pair.at_risk - sets.tied(pair.event), pair.at_risk - 1)
    hypergeometric = (pair.event * share * (1 - share) * ties).sum(axis=1)
    covariates = adjustment(residuals)
    contributions = residuals - covariates.terms
    finite_sample = finite_sample_of_sum(pair, residuals, adjustment.x, baseline_inflation(pair, share))
    return Parameter(contributions.sum(axis=1), hypergeometric - covariates.saving, contributions, finite_sample)


def _hazard_ratio(pair: Pair, adjustment: _Adjustment, curve: ScoreCurve) -> tuple[Parameter, Bools]:
    """Also marks where it is finite. Elsewhere it is given as 0, so that it does not spoil the other parameters."""
    theta = curve.root(0.0)
    risk = pair.member * np.where(pair.treated, np.exp(np.nan_to_num(theta))[:, None], 1)
    residuals, share = pair.risk_sets.score(pair.treated, pair.event, risk)
    covariates = adjustment(residuals)
    if pair.covariates.shape[1]:
        theta = np.where(np.isnan(theta), np.nan, curve.root(covariates.terms.sum(axis=1)))
    is_finite = np.abs(theta) < INFINITE
    theta = np.where(is_finite, theta, 0)
    _, information = curve.at(theta)
    inverse = np.where(is_finite, 1 / information, 0)
    parameter = Parameter(
        theta,
        (information - covariates.saving) * inverse**2,
        (residuals - covariates.terms) * inverse[:, None],
        finite_sample_of_sum(pair, residuals, adjustment.x, inverse * baseline_inflation(pair, share)),
    )
    return parameter, is_finite
