"""Lin and Wei's robust score test. With the design variance it is Zhao et al.'s adjusted test."""

from dataclasses import replace

import numpy as np

from carcli.arrays import Floats
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, too_few
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate, FiniteSample
from carcli.estimation.linear_algebra import combined, solve
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.survival.cox_fit import CoxFit, PartialLikelihood, fit_cox
from carcli.estimation.survival.two_arms import Pair, Parameter, baseline_inflation, joint_estimate, pairs
from carcli.spec.plan import Plan


def cox_score(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Tests each arm by its score in a Cox model that is fitted on the covariates alone. It estimates no effect.

    With the score residuals O, the score is the sum of O and its variance the sum of O^2. Their ratio is T_R in Zhao et
    al., section 3.1.
    """
    arms = sample.assignment.arms
    failures = too_few(sample.outcomes_by_arm, arms)
    warnings = tuple[Diagnostic, ...]()
    scores = list[Parameter]()
    comparisons = list[Comparison]()
    for pair in pairs(sample):
        fit = fit_cox(pair.risk_sets, pair.covariates, pair.member, pair.event)
        at_fit = pair.risk_sets.score_residuals(pair.treated, pair.event, fit.risk)
        residuals = at_fit.residuals
        finite_sample = _finite_sample(pair, fit, at_fit.mean)
        score = Parameter(residuals.sum(axis=1), (residuals**2).sum(axis=1), residuals, finite_sample)
        comparisons.append(pair.comparison(score, len(scores), arms))
        scores.append(score)

        model = f"the Cox model for arm {quoted(arms[pair.arm])}"
        diverged = f"{model} diverges: its covariates order the events perfectly. Use fewer covariates."
        infinite = (
            f"{model} has an infinite coefficient, as when a category has no events. Consider merging categories."
        )
        failures += (
            Diagnostic("not_converged", diverged, ~fit.converged | (fit.is_infinite & (score.variance < 1e-4))),
        )
        warnings += aliased_columns(fit.aliased, list(map(quoted, sample.covariates.names)), model)
        warnings += (Diagnostic("cox_diverges", infinite, fit.is_infinite),)
    return joint_estimate(scores, pair.risk_sets, sample, comparisons, failures, warnings)


def _finite_sample(pair: Pair, fit: CoxFit, risk_set_mean: Floats) -> FiniteSample:
    """The small-sample terms of the score, which allow for the fitted covariates.

    The fit absorbs the part of the arm's indicator that the covariates explain, and shrinks the residuals' variance by
    the number of slopes over the number of events.
    """
    sets = pair.risk_sets
    x = pair.covariates
    with_arm = np.concatenate([pair.treated[:, None], x], axis=1, dtype=float)
    information = PartialLikelihood(sets, with_arm, pair.event, fit.risk).information()
    explained, _ = solve(information[:, 1:, 1:], information[:, 1:, 0])
    residuals = sets.score_residuals(pair.treated - combined(explained, x), pair.event, fit.risk).residuals
    slopes = (~fit.aliased).sum(axis=1)
    events = pair.event.sum(axis=1)
    inflation = baseline_inflation(pair.event, risk_set_mean, pair.at_null.at_risk)
    inflation *= np.sqrt(events / np.maximum(events - slopes, 1))
    finite = pair.finite_sample_of_sum(residuals, inflation)
    return replace(finite, coefficients=finite.coefficients + slopes[:, None])
