"""Lin and Wei's robust score test. With the design variance it is Zhao et al.'s adjusted test."""

from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, too_few
from carcli.estimation.cox_fit import fit_cox
from carcli.estimation.estimate import Comparison, Estimate, Finding
from carcli.estimation.glm import Solver
from carcli.estimation.two_arms import Parameter, joined, no_events, pairs
from carcli.spec.plan import Plan


def cox_score(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    arms = sample.assignment.arms
    failures, warnings = too_few(sample.assignment.count(sample.observed), arms), tuple[Finding, ...]()
    scores, comparisons = list[Parameter](), list[Comparison]()
    for pair in pairs(sample):
        fit = fit_cox(pair.risk_sets, pair.covariates, pair.member, pair.event)
        residuals, _ = pair.risk_sets.score(pair.treated, pair.event, fit.risk)
        score = Parameter(residuals.sum(axis=1), (residuals**2).sum(axis=1), residuals)
        patients = pair.member.sum(axis=1)
        comparisons.append(Comparison(pair.arm, 0, patients, score=len(scores), no_score=(no_events(pair, arms),)))
        scores.append(score)

        model = f"the Cox model for arm {quoted(arms[pair.arm])}"
        diverged = f"{model} diverges: its covariates order the events perfectly. Use fewer covariates."
        infinite = (
            f"{model} has an infinite coefficient, as when a category has no events. Consider merging categories."
        )
        failures += (Finding("not_converged", diverged, ~fit.converged | (fit.is_infinite & (score.variance < 1e-4))),)
        warnings += aliased_columns(fit.aliased, list(map(quoted, sample.covariates.names)), model)
        warnings += (Finding("cox_diverges", infinite, fit.is_infinite),)
    return joined(scores, pair.risk_sets, sample, comparisons, failures, warnings)
