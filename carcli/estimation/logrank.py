"""The log-rank test and the marginal hazard ratio, with the covariate adjustment of Ye, Shao and Yi."""

import numpy as np

from carcli.arrays import Bools, Floats, group_sums, per_patient, ratio_or_zero
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size, too_few
from carcli.estimation.estimate import Comparison, Estimate, Finding
from carcli.estimation.glm import Solver
from carcli.estimation.linear import solve, weighted_products
from carcli.estimation.two_arms import Pair, joint_covariance, no_events, pairs
from carcli.spec.plan import Plan

_INFINITE = 20  # a log hazard ratio beyond this has no finite solution


def logrank(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """The parameters are, for each experimental arm, the log hazard ratio and the score U."""
    assignment, arms = sample.assignment, sample.assignment.arms
    failures = too_few(assignment.count(sample.observed), arms)
    eventless = assignment.count(sample.event) == 0
    warnings: tuple[Finding, ...] = ()
    values, variances, contributions, comparisons = [], [], [], []
    for pair in pairs(sample):
        adjustment = _Adjustment(pair)
        theta, variance, contribution = _hazard_ratio(pair, adjustment)
        is_finite = np.abs(theta) < _INFINITE
        hazard_ratio = tuple(np.where(is_finite, part.T, 0).T for part in (theta, variance, contribution))
        for value, variance, contribution in (hazard_ratio, _test(pair, adjustment)):
            values.append(value)
            variances.append(variance)
            contributions.append(pair.risk_sets.unsorted(contribution))
        undefined = f"so the hazard ratio of arm {quoted(arms[pair.arm])} is undefined."
        no_effect = (
            *(
                Finding("no_events", f"arm {quoted(arms[k])} has no events, {undefined}", eventless[:, k])
                for k in (pair.arm, 0)
            ),
            Finding("not_converged", f"the two arms' events do not overlap in time, {undefined}", ~is_finite),
        )
        comparisons.append(
            Comparison(
                pair.arm,
                0,
                pair.member.sum(axis=1),
                effect=len(values) - 2,
                score=len(values) - 1,
                no_effect=no_effect,
                no_score=(no_events(pair, arms),),
            )
        )
        for arm, rows, aliased in zip((0, pair.arm), adjustment.sides, adjustment.aliased, strict=True):
            model = f"the adjustment in arm {quoted(arms[arm])}"
            saturated, crowded = model_size((~aliased).sum(axis=1), 1, rows.sum(axis=1), model)
            failures += (saturated,)
            warnings += (*aliased_columns(aliased, list(map(quoted, sample.covariates.names)), model), crowded)
    stacked = np.stack(contributions, axis=1)
    covariance = joint_covariance(np.stack(variances, axis=1), stacked, sample)
    return Estimate(np.stack(values, axis=1), covariance, stacked, tuple(comparisons), (), failures, warnings)


class _Adjustment:
    """Regresses score residuals on the covariates in each arm."""

    def __init__(self, pair: Pair) -> None:
        self.sides = (pair.member & ~pair.treated, pair.treated)
        self._within = [_centred(pair, rows) for rows in self.sides]
        self._grams = [x @ x.swapaxes(1, 2) for x in self._within]
        self.aliased = [solve(gram, np.zeros(gram.shape[:2]))[1] for gram in self._grams]
        self._pooled = _centred(pair, pair.member)
        group = pair.risk_sets.group
        size = per_patient(group_sums(group, group.max() + 1, pair.member), group)
        weight = ratio_or_zero(size, size - 1) * pair.member  # a stratum of one has no covariance and no weight
        spread = (
            weighted_products(self._pooled, weight, self._pooled)
            / np.maximum((weight > 0).sum(axis=1), 1)[:, None, None]
        )
        n, n_treated = pair.member.sum(axis=1), pair.treated.sum(axis=1)
        self._spread = spread * (n_treated * (n - n_treated) / n)[:, None, None]

    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each patient's fitted covariate term, and the variance that removing it saves."""
        slopes = [
            solve(gram, (x @ residuals[..., None])[..., 0])[0][:, None]
            for gram, x in zip(self._grams, self._within, strict=True)
        ]
        terms = np.where(self.sides[1], (slopes[1] @ self._pooled)[:, 0], (slopes[0] @ self._pooled)[:, 0])
        difference = slopes[1] - slopes[0]
        return terms, (difference @ self._spread @ difference.swapaxes(1, 2))[:, 0, 0]


def _centred(pair: Pair, rows: Bools) -> Floats:
    """The covariates of `rows`, centred within analysis stratum; 0 for other patients."""
    group, centred = pair.risk_sets.group, pair.covariates * rows[:, None]
    groups = group.max() + 1
    for column in range(centred.shape[1]):
        means = ratio_or_zero(group_sums(group, groups, centred[:, column]), group_sums(group, groups, rows))
        centred[:, column] -= per_patient(means, group) * rows
    return centred


def _test(pair: Pair, adjustment: _Adjustment) -> tuple[Floats, Floats, Floats]:
    sets = pair.risk_sets
    residuals, share = sets.score(pair.treated, pair.event, pair.member)
    at_risk = sets.at_risk(pair.member)
    ties = ratio_or_zero(at_risk - sets.tied(pair.event), at_risk - 1)
    terms, saving = adjustment(residuals)
    return (
        (residuals - terms).sum(axis=1),
        (pair.event * share * (1 - share) * ties).sum(axis=1) - saving,
        residuals - terms,
    )


def _hazard_ratio(pair: Pair, adjustment: _Adjustment) -> tuple[Floats, Floats, Floats]:
    sets = pair.risk_sets
    theta, information = _solve_score(pair, np.zeros(len(pair.member)))
    residuals, _ = sets.score(pair.treated, pair.event, pair.member * np.where(pair.treated, np.exp(theta)[:, None], 1))
    terms, saving = adjustment(residuals)
    if pair.covariates.shape[1]:
        theta, information = _solve_score(pair, terms.sum(axis=1))
    return theta, (information - saving) / information**2, (residuals - terms) / information[:, None]


def _solve_score(pair: Pair, target: Floats) -> tuple[Floats, Floats]:
    """The log hazard ratio at which the score equals `target`, and the information there."""
    treated, controls = pair.risk_sets.at_risk(pair.treated), pair.risk_sets.at_risk(pair.member & ~pair.treated)
    observed, theta = (pair.event & pair.treated).sum(axis=1) - target, np.zeros(len(target))
    for _ in range(60):
        weighted = treated * np.exp(theta)[:, None]
        share = weighted / (weighted + controls + 1e-300)
        expected = pair.event * share
        information = np.einsum("rn,rn->r", expected, 1 - share)
        step = np.clip(np.nan_to_num((observed - expected.sum(axis=1)) / information), -1, 1)
        step[np.abs(theta) > _INFINITE] = 0
        if (np.abs(step) < 1e-11).all():
            break
        theta = theta + step
    return np.where((np.abs(step) < 1e-8) & (information > 0), theta, np.nan), information
