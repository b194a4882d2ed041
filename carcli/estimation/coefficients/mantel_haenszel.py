"""Mantel and Haenszel's common difference, risk ratio or odds ratio, and the Cochran-Mantel-Haenszel score.

With weights w = n1 n0 / N, a difference is the sum of w (p1 - p0) over that of w. A ratio is the sum of R over that of
S, where R = w p1 and S = w p0 for risks, and R = w p1 (1 - p0) and S = w p0 (1 - p1) for odds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints, correlation, group_sums, outer, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import too_few, without_a_ratio
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate, FiniteSample, Tables
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.leverage import hc2_factor
from carcli.spec.plan import Plan


def mantel_haenszel(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Compares each experimental arm with the control. The parameters are each arm's common effect and CMH score."""
    arms = sample.assignment.arms
    scale = plan.measure.scale
    remedy = without_a_ratio(plan) if plan.inference.margin else ""  # without a margin the CMH test decides
    stratum = np.zeros(sample.outcome.shape, np.intp) if sample.group is None else sample.group
    strata = len(sample.groups) if sample.groups else 1
    control = sample.observed & (sample.assignment.arm == 0)
    values, variances, influences, comparisons = [], [], [], []
    for k in range(1, len(arms)):
        treated = sample.observed & (sample.assignment.arm == k)
        tables = two_by_two(stratum, strata, treated, control, sample.outcome)
        patients = _Patients(stratum, treated, control, sample.outcome)
        effect, variance, influence = _effect(tables, patients, scale)
        score, null_variance, terms = _score(tables, patients)
        is_finite = np.isfinite(effect)
        values += [np.where(is_finite, effect, 0.0), score]
        variances += [np.where(is_finite, variance, 0.0), null_variance]
        # Each stratum fits its own baseline, with a leverage of 1 / N. On matched pairs that is half of the variance.
        leverage = per_patient(ratio_or_zero(1.0, tables.n1 + tables.n0), stratum)
        influences += [np.where(is_finite[:, None], influence * hc2_factor(leverage), 0.0), terms]
        no_score = f"no stratum has both arm {quoted(arms[k])} and the control, and both outcomes. Use fewer strata."
        comparisons.append(
            Comparison(
                k,
                0,
                (treated | control).sum(axis=1),
                effect=2 * k - 2,
                score=2 * k - 1,
                no_effect=(_why_undefined(arms[k], ~is_finite, scale, remedy),),
                no_score=(Diagnostic("no_events", no_score, null_variance <= 0),),
                tables=tables,
            )
        )
    value = np.stack(values, axis=1)
    influence_values = np.stack(influences, axis=1)
    sandwich = influence_values @ transposed(influence_values)
    n = np.stack([pair.patients for pair in comparisons], axis=1).repeat(2, axis=1).astype(float)
    return Estimate(
        value,
        correlation(sandwich) * outer(np.sqrt(np.maximum(np.stack(variances, axis=1), 0))),
        influence_values,
        tuple(comparisons),
        failures=too_few(sample.outcomes_by_arm, arms),
        finite_sample=FiniteSample(influence_values, None, np.zeros(sandwich.shape), n, np.full(n.shape, 2.0)),
        sandwich=sandwich,
    )


def two_by_two(stratum: Ints, strata: int, treated: Bools, control: Bools, y: Floats) -> Tables:
    """Counts each stratum's events and patients in the arm and in the control. The arrays are (R, n)."""
    return Tables(*(group_sums(stratum, strata, rows) for rows in (treated * y, treated, control * y, control)))


def ratio_terms(tables: Tables, scale: str) -> tuple[Floats, Floats]:
    """Each stratum's R and S (R, strata), for a ratio of risks on the `log` scale, or of odds on the `logit` scale."""
    w, p1, p0 = tables.weight, tables.p1, tables.p0
    return (w * p1, w * p0) if scale == "log" else (w * p1 * (1 - p0), w * p0 * (1 - p1))


class _Parameter(NamedTuple):
    value: Floats  # (R,)
    variance: Floats  # (R,): the textbook's
    influence: Floats  # (R, n)


@dataclass(frozen=True)
class _Patients:
    stratum: Ints
    treated: Bools
    control: Bools
    y: Floats

    def influence(self, tables: Tables, term: Floats, by_p1: Floats, by_p0: Floats) -> Floats:
        """The influence values (R, n) of the sum of w times `term`, whose derivatives by p1 and p0 are given."""
        N = tables.n1 + tables.n0
        total = np.zeros(self.y.shape)
        for in_arm, p, other, by_p in (
            (self.treated, tables.p1, tables.n0, by_p1),
            (self.control, tables.p0, tables.n1, by_p0),
        ):
            of_other_arm = ratio_or_zero(other, N)  # it is w / n_k, and its square is the derivative of w by n_k
            residual = self.y - per_patient(p, self.stratum)
            total += in_arm * (
                per_patient(of_other_arm * by_p, self.stratum) * residual
                + per_patient(of_other_arm**2 * term, self.stratum)
            )
        return total


def _effect(tables: Tables, patients: _Patients, scale: str) -> _Parameter:
    """The common difference or log ratio, with its textbook variance and its influence values."""
    w = tables.weight
    p1 = tables.p1
    p0 = tables.p0
    N = tables.n1 + tables.n0
    one = np.ones(w.shape)
    if scale == "identity":
        difference = (w * (p1 - p0)).sum(axis=1) / w.sum(axis=1)
        P = ratio_or_zero(w * (tables.n1 * p0 - tables.n0 * p1 + (tables.n0 - tables.n1) / 2), N)
        Q = w * (p1 * (1 - p0) + p0 * (1 - p1)) / 2
        variance = (difference * P.sum(axis=1) + Q.sum(axis=1)) / w.sum(axis=1) ** 2  # Sato
        influence = patients.influence(tables, p1 - p0 - difference[:, None], one, -one)
        return _Parameter(difference, variance, influence / w.sum(axis=1, keepdims=True))
    R, S = ratio_terms(tables, scale)
    R_sum = R.sum(axis=1)
    S_sum = S.sum(axis=1)
    ratio = (R_sum / S_sum)[:, None]
    if scale == "log":  # Greenland and Robins
        variance = (w * (ratio_or_zero(tables.events1 + tables.events0, N) - p1 * p0)).sum(axis=1) / (R_sum * S_sum)
        by_p1, by_p0 = one, -ratio * one
    else:  # Robins, Breslow and Greenland
        P = ratio_or_zero(tables.events1 + tables.n0 - tables.events0, N)
        variance = (
            (P * R).sum(axis=1) / R_sum**2
            + (P * S + (1 - P) * R).sum(axis=1) / (R_sum * S_sum)
            + ((1 - P) * S).sum(axis=1) / S_sum**2
        ) / 2
        by_p1, by_p0 = 1 - p0 + ratio * p0, -p1 - ratio * (1 - p1)
    influence = patients.influence(tables, ratio_or_zero(R - ratio * S, w), by_p1, by_p0)
    return _Parameter(np.log(ratio[:, 0]), variance, influence / R_sum[:, None])


def _score(tables: Tables, patients: _Patients) -> _Parameter:
    """The sum of observed less expected events, its hypergeometric variance, and terms whose squares sum to that."""
    N = tables.n1 + tables.n0
    pooled = ratio_or_zero(tables.events1 + tables.events0, N)
    variance = ratio_or_zero(tables.weight * pooled * (1 - pooled) * N, N - 1).sum(axis=1)
    centred_arm = patients.treated - per_patient(ratio_or_zero(tables.n1, N), patients.stratum)
    terms = (patients.treated | patients.control) * centred_arm * (patients.y - per_patient(pooled, patients.stratum))
    return _Parameter(
        terms.sum(axis=1), variance, terms * np.sqrt(ratio_or_zero(variance, (terms**2).sum(axis=1)))[:, None]
    )


def _why_undefined(arm: str, where: Bools, scale: str, remedy: str) -> Diagnostic:
    lacking = "no events or only events" if scale == "logit" else "no events"
    message = f"in their shared strata arm {quoted(arm)} or the control has {lacking}, so the effect is undefined."
    return Diagnostic("no_events", f"{message} {remedy}".strip(), where)
