"""Lin and Wei's robust score test. With the design variance it is Zhao et al.'s adjusted test."""

import numpy as np

from carcli.arrays import Bools, Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, too_few
from carcli.estimation.estimate import Comparison, Estimate, Finding
from carcli.estimation.glm import Fit, Solver
from carcli.estimation.linear import solve, weighted_products
from carcli.estimation.two_arms import Pair, joint_covariance, no_events, pairs
from carcli.spec.plan import Plan


def cox_score(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    arms = sample.assignment.arms
    failures = too_few(sample.assignment.count(sample.observed), arms)
    warnings: tuple[Finding, ...] = ()
    contributions, comparisons = list[Floats](), list[Comparison]()
    for pair in pairs(sample):
        fit, drifting = fit_cox(pair)
        residuals, _ = pair.risk_sets.score(pair.treated, pair.event, _risk(pair, fit.coefficients))
        comparisons.append(
            Comparison(
                pair.arm, 0, pair.member.sum(axis=1), score=len(contributions), no_score=(no_events(pair, arms),)
            )
        )
        contributions.append(pair.risk_sets.unsorted(residuals))
        model = f"the Cox model for arm {quoted(arms[pair.arm])}"
        diverged = f"{model} diverges: its covariates order the events perfectly. Use fewer covariates."
        infinite = (
            f"{model} has an infinite coefficient, as when a category has no events. Consider merging categories."
        )
        failures += (
            Finding("not_converged", diverged, ~fit.converged | (drifting & ((residuals**2).sum(axis=1) < 1e-4))),
        )
        warnings += aliased_columns(fit.aliased, list(map(quoted, sample.covariates.names)), model)
        warnings += (Finding("cox_diverges", infinite, drifting),)
    stacked = np.stack(contributions, axis=1)
    covariance = joint_covariance((stacked**2).sum(axis=2), stacked, sample)
    return Estimate(stacked.sum(axis=2), covariance, stacked, tuple(comparisons), (), failures, warnings)


def fit_cox(pair: Pair) -> tuple[Fit, Bools]:
    """Newton's method on Breslow's partial likelihood. Also marks fits whose likelihood is greatest at infinity."""
    sets, x, event = pair.risk_sets, pair.covariates, pair.event
    beta, step = np.zeros(x.shape[:2]), np.zeros(x.shape[:2])
    aliased, gain = np.zeros(beta.shape, bool), np.zeros(len(x))
    converged = np.full(len(x), x.shape[1] == 0)
    for iteration in range(100):
        if converged.all():
            break
        risk = _risk(pair, beta)
        inverse = ratio_or_zero(np.ones(()), sets.at_risk(risk))
        means = sets.at_risk(x * risk[:, None]) * inverse[:, None]
        gradient = ((x - means) @ event[..., None].astype(float))[..., 0]
        information = weighted_products(x, risk * sets.so_far(event * inverse), x) - weighted_products(
            means, event, means
        )
        # Lowering the diagonal keeps the rounding left by that subtraction from passing for information.
        newton, dropped = solve(information - 1e-12 * event.sum(axis=1)[:, None, None] * np.eye(x.shape[1]), gradient)
        aliased = aliased if iteration else dropped
        too_far = ~((gradient * step).sum(axis=1) >= -0.5 * gain)
        move = np.where(too_far[:, None], -step / 2, newton) * ~converged[:, None]
        step = np.where(converged[:, None], step, np.where(too_far[:, None], step / 2, newton))
        gain = np.where(too_far, gain / 2, (gradient * newton).sum(axis=1))
        beta += move
        converged |= ~too_far & (gain < 1e-8)
    # At a finite maximum the last step is tiny. Along a ridge that rises for ever it stays large.
    return Fit(beta, aliased, converged), np.abs(step).max(axis=1, initial=0) > 1e-2


def _risk(pair: Pair, beta: Floats) -> Floats:
    return np.where(pair.member, np.exp((beta[:, None] @ pair.covariates)[:, 0]), 0.0)
