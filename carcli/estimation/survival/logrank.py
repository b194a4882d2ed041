"""The log-rank test and the marginal hazard ratio, with or without covariates and strata.

The method and its symbols are those of Ye, Shao and Yi, Covariate-adjusted log-rank test: guaranteed efficiency gain
and universal applicability. Sums here are not divided by n. I is 1 in the experimental arm (j = 1) and 0 in the control
(j = 0), pi is the proportion with I = 1, and Y_j(t) is the number at risk in arm j of a stratum.

1. The log-rank score U_L(theta) is the sum over events of I - p(t), where p = e^theta Y_1 / (e^theta Y_1 + Y_0).
2. It is also the sum over patients of I O_1 - (1 - I) O_0, where O_j is a patient's derived outcome.
3. In each arm, beta_j is the least squares slope of O_j on the covariates X.
4. U_CL is U_L less the sum of I (X - Xbar)' beta_1 - (1 - I) (X - Xbar)' beta_0.
5. Its variance sigma_CL^2 is sigma_L^2 less n pi (1 - pi) (beta_1 + beta_0)' Sigma_X (beta_1 + beta_0).

The test takes theta = 0. With strata, X is centred within each, and Sigma_X is the covariance within them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints, group_sums, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few, without_a_ratio
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate
from carcli.estimation.linear_algebra import column_sums, combined, solve, weighted_products
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.survival.risk_sets import ScoreResiduals
from carcli.estimation.survival.two_arms import Pair, Parameter, baseline_inflation, joint_estimate, pairs
from carcli.seam import with_kernel
from carcli.spec.plan import Plan

INFINITE = 20  # a log hazard ratio beyond this counts as infinite


@dataclass(frozen=True)
class LogRankScore:
    """Step 1: the unadjusted score as a function of the log hazard ratio. Arrays are in the order of the risk sets."""

    event: Bools  # (R, n)
    p_null: Floats  # (R, n): Y_1 / (Y_1 + Y_0) at each patient's time
    observed: Floats  # (R,): the events in the experimental arm

    @classmethod
    def of(cls, treated: Bools, event: Bools, at_null: ScoreResiduals) -> "LogRankScore":
        """The score of two arms, from their indicators (R, n) and their risk sets at a hazard ratio of 1."""
        return cls(event, at_null.mean, (event & treated).sum(axis=1, dtype=float))

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """The score U_L(theta) and the information J(theta), the sum over events of p (1 - p). All are (R,)."""
        expected, information = _moments(self.event, self.p_null, np.exp(theta))
        return self.observed - expected, information

    def root(self, target: Floats | float) -> Floats:
        """The log hazard ratio (R,) at which the score equals `target`, or NaN if there is none.

        This runs in every simulated trial, and Newton's method is several times faster than SciPy's bracketing search.
        """
        theta = np.zeros(len(self.event))
        for _ in range(60):
            score, information = self.at(theta)
            step = np.clip(np.nan_to_num((score - target) / information), -1, 1)
            step[np.abs(theta) > INFINITE] = 0
            if (np.abs(step) < 1e-11).all():
                break
            theta = theta + step
        return np.where((np.abs(step) < 1e-8) & (information > 0), theta, np.nan)


@with_kernel("survival")
def _moments(event: Bools, p_null: Floats, hazard_ratio: Floats) -> tuple[Floats, Floats]:
    """The sums (R,) over events of p and of p (1 - p): the mean and variance of the experimental arm's events."""
    weighted = p_null * hazard_ratio[:, None]
    p = event * weighted / (weighted + np.maximum(1 - p_null, 0))
    return p.sum(axis=1), (p * (1 - p)).sum(axis=1)


class Adjustment(NamedTuple):
    """What the covariates take from the score and from its variance."""

    terms: Floats  # (R, n): each patient's part of the sum in step 4
    variance_reduction: Floats  # (R,): sigma_L^2 - sigma_CL^2
    X: Floats  # (R, q, n): the centred covariates


class CovariateRegression:
    """Each arm's regression of the derived outcomes on the covariates (R, q, n), with an intercept per stratum."""

    def __init__(self, covariates: Floats, stratum: Ints, member: Bools, treated: Bools) -> None:
        self.in_arm = (member & ~treated, treated)
        self.X_in_arm = [_centred(covariates, stratum, rows) for rows in self.in_arm]
        self.grams = [X @ transposed(X) for X in self.X_in_arm]
        self.X = _centred(covariates, stratum, member)
        size = per_patient(group_sums(stratum, stratum.max() + 1, member), stratum)
        weight = ratio_or_zero(size, size - 1) * member  # a stratum of one has no covariance and no weight
        patients = np.maximum((weight > 0).sum(axis=1), 1)
        self.Sigma_X = weighted_products(self.X, weight, self.X) / patients[:, None, None]
        self.n = member.sum(axis=1)
        self.pi = treated.sum(axis=1) / self.n

    def adjustment(self, residuals: Floats) -> Adjustment:
        """Steps 2 to 5, from the score residuals (R, n), which are I O_1 - (1 - I) O_0."""
        treated = self.in_arm[1]
        beta_0 = self._slopes(0, derived_outcomes=-residuals)
        beta_1 = self._slopes(1, derived_outcomes=residuals)
        terms = np.where(treated, combined(beta_1, self.X), -combined(beta_0, self.X))
        explained = np.einsum("rp,rpq,rq->r", beta_1 + beta_0, self.Sigma_X, beta_1 + beta_0)
        return Adjustment(terms, self.n * self.pi * (1 - self.pi) * explained, self.X)

    def aliased(self, j: int) -> Bools:
        """The covariates (R, q) that are constant in arm j or follow from others there, and so have no slope."""
        return solve(self.grams[j], np.zeros(self.X.shape[:2]))[1]

    def _slopes(self, j: int, derived_outcomes: Floats) -> Floats:
        return solve(self.grams[j], column_sums(self.X_in_arm[j], derived_outcomes))[0]


def _centred(covariates: Floats, stratum: Ints, rows: Bools) -> Floats:
    """The covariates (R, q, n) less their mean over the `rows` of the same stratum. Other patients get 0."""
    centred = covariates * rows[:, None]
    strata = stratum.max() + 1
    sizes = group_sums(stratum, strata, rows)
    for column in range(centred.shape[1]):
        means = ratio_or_zero(group_sums(stratum, strata, centred[:, column]), sizes)
        centred[:, column] -= per_patient(means, stratum) * rows
    return centred


def adjusted_score(pair: Pair, regression: CovariateRegression | None) -> Parameter:
    """The test's numerator U_CL and its variance sigma_CL^2. Without covariates they are U_L and sigma_L^2.

    sigma_L^2 is the hypergeometric variance: the sum over times of d p (1 - p) (Y - d) / (Y - 1), for d events among
    Y at risk.
    """
    p = pair.at_null.mean
    Y = pair.at_null.at_risk
    variances = pair.event * p * (1 - p)
    if not pair.risk_sets.new_time.all():
        d = pair.risk_sets.tied(pair.event)
        variances *= np.where(d > 1, ratio_or_zero(Y - d, Y - 1), 1.0)
    adjustment = regression.adjustment(pair.at_null.residuals) if regression else None
    return _scaled_sum(pair, pair.at_null, variances.sum(axis=1), adjustment, np.ones(len(p)))


def log_hazard_ratio(pair: Pair, U_L: LogRankScore, regression: CovariateRegression | None) -> tuple[Parameter, Bools]:
    """The marginal log hazard ratio theta_CL, and where (R,) it is finite.

    theta_L solves U_L(theta) = 0. The derived outcomes and the adjustment are taken at theta_L, and theta_CL solves
    U_CL(theta) = 0 with that adjustment held fixed. Its variance is (J - the variance reduction) / J^2, with J at
    theta_CL. An infinite estimate is given as 0, so that it does not spoil the other parameters' covariance.
    """
    theta = theta_L = U_L.root(0.0)
    risk = np.where(pair.treated, np.exp(np.nan_to_num(theta_L))[:, None], pair.member)
    at_theta_L = pair.risk_sets.score_residuals(pair.treated, pair.event, risk)
    adjustment = regression.adjustment(at_theta_L.residuals) if regression else None
    if adjustment:
        theta = np.where(np.isnan(theta_L), np.nan, U_L.root(adjustment.terms.sum(axis=1)))
    is_finite = np.abs(theta) < INFINITE
    theta = np.where(is_finite, theta, 0)
    _, J = U_L.at(theta)
    linearized = _scaled_sum(pair, at_theta_L, J, adjustment, np.where(is_finite, 1 / J, 0))
    return replace(linearized, value=theta), is_finite


def _scaled_sum(
    pair: Pair, score: ScoreResiduals, variance: Floats, adjustment: Adjustment | None, scale: Floats
) -> Parameter:
    """U_CL times `scale` (R,), with its variance and influence values. `variance` (R,) is that of U_L."""
    terms = score.residuals
    if adjustment:
        terms = terms - adjustment.terms
        variance = variance - adjustment.variance_reduction
    influence_values = terms * scale[:, None]
    inflation = baseline_inflation(pair.event, score.mean, pair.at_null.at_risk)
    finite_sample = pair.finite_sample_of_sum(score.residuals, scale * inflation, adjustment.X if adjustment else None)
    return Parameter(influence_values.sum(axis=1), variance * scale**2, influence_values, finite_sample)


def logrank(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Compares each experimental arm with the control. The parameters are each arm's log hazard ratio and score."""
    arms = sample.assignment.arms
    names = list(map(quoted, sample.covariates.names))
    remedy = without_a_ratio(plan) if plan.inference.margin else ""  # without a margin the log-rank test decides
    failures = too_few(sample.outcomes_by_arm, arms)
    warnings = tuple[Diagnostic, ...]()
    parameters = list[Parameter]()
    comparisons = list[Comparison]()
    for pair in pairs(sample):
        regression = None
        if names:
            regression = CovariateRegression(pair.covariates, pair.risk_sets.group, pair.member, pair.treated)
            for j, arm in enumerate((0, pair.arm)):
                model = f"the adjustment in arm {quoted(arms[arm])}"
                aliased = regression.aliased(j)
                saturated, crowded = model_size((~aliased).sum(axis=1), 1, regression.in_arm[j].sum(axis=1), model)
                failures += (saturated,)
                warnings += (*aliased_columns(aliased, names, model), crowded)
        U_L = LogRankScore.of(pair.treated, pair.event, pair.at_null)
        effect, is_finite = log_hazard_ratio(pair, U_L, regression)
        score = adjusted_score(pair, regression)
        comparison = pair.comparison(score, len(parameters) + 1, arms)
        no_effect = _why_undefined(sample, pair.arm, is_finite, remedy)
        comparisons.append(replace(comparison, effect=len(parameters), no_effect=no_effect, score_curve=U_L.at))
        parameters += [effect, score]
    return joint_estimate(parameters, pair.risk_sets, sample, comparisons, failures, warnings)


def _why_undefined(sample: Sample, arm: int, is_finite: Bools, remedy: str) -> tuple[Diagnostic, ...]:
    arms = sample.assignment.arms
    events = sample.assignment.count(sample.event)
    undefined = f"so the hazard ratio of arm {quoted(arms[arm])} is undefined. {remedy}".strip()
    eventless = [
        Diagnostic("no_events", f"arm {quoted(arms[k])} has no events, {undefined}", events[:, k] == 0)
        for k in (arm, 0)
    ]
    unbounded = ~is_finite & (events[:, arm] > 0) & (events[:, 0] > 0)
    return (
        *eventless,
        Diagnostic("not_converged", f"the two arms' events do not overlap in time, {undefined}", unbounded),
    )
