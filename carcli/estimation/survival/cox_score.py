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


def cox_score(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    arms = sample.assignment.arms
    failures = too_few(sample.outcomes_by_arm, arms)
    warnings = tuple[Diagnostic, ...]()
    scores = list[Parameter]()
    comparisons = list[Comparison]()
    for pair in pairs(sample):
        fit = fit_cox(pair.risk_sets, pair.covariates, pair.member, pair.event)
        at_fit = pair.risk_sets.score(pair.treated, pair.event, fit.risk)
        residuals = at_fit.residuals
        finite_sample = _finite_sample(pair, fit, at_fit.share)
        score = Parameter(residuals.sum(axis=1), (residuals**2).sum(axis=1), residuals, finite_sample)
        patients = pair.member.sum(axis=1)
        comparisons.append(
            Comparison(
                pair.arm,
                0,
                patients,
                score=len(scores),
                no_score=(no_events(pair, arms),),
                null_skewness=null_skewness(pair, score),
                sizes=pair.sizes,
            )
        )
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
    return joined(scores, pair.risk_sets, sample, comparisons, failures, warnings)


def _finite_sample(pair: Pair, fit: CoxFit, share: Floats) -> FiniteSample:
    """The fit absorbs the part of the arm that the covariates explain, and shrinks the residuals by slopes / events."""
    sets = pair.risk_sets
    x = pair.covariates
    with_arm = np.concatenate([pair.treated[:, None], x], axis=1, dtype=float)
    information = PartialLikelihood(sets, with_arm, pair.event, fit.risk).information()
    explained, _ = solve(information[:, 1:, 1:], information[:, 1:, 0])
    residuals = sets.score(pair.treated - combined(explained, x), pair.event, fit.risk).residuals
    slopes = (~fit.aliased).sum(axis=1)
    events = pair.event.sum(axis=1)
    inflation = baseline_inflation(pair.event, share, pair.at_null.total)
    inflation *= np.sqrt(events / np.maximum(events - slopes, 1))
    finite = finite_sample_of_sum(pair, residuals, x[:, :0], inflation)
    return replace(finite, coefficients=finite.coefficients + slopes[:, None])
