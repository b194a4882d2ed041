"""How the verdict changes with the missing outcomes: shifted by an amount, or for a binary one counted as successes."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
from scipy.special import ndtr

from carcli import progress
from carcli.analysis.stage_result import Row, StageResult, statistics_in
from carcli.analysis.trial import Trial
from carcli.arrays import Bools, Floats
from carcli.data.sample import Sample
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import Estimate
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.inference.sequential.stage_statistics import Analyses, StageStatistics
from carcli.inference.sequential.stagewise_ordering import reported_p
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, Variance
from carcli.spec.text.labels import find_label
from carcli.verdicts import Verdict

_PATIENTS_AT_ONCE = 400_000
_MOST_PATIENTS = 4_000_000  # in a binary outcome's whole table. Beyond, its counts are spaced out
_FEWEST_COUNTS = 5
_POINTS = 16  # each round of the search for a tipping point divides its range so often
_ROUNDS = 7

Rejects = Callable[[Analyses], Bools]  # of one comparison
PValues = Callable[[Analyses], Floats]  # (G, K)
Change = Callable[[StageResult, Floats], Estimate]  # a replicate for each row of shifts (G, the stage's arms)


def _rejects(trial: Trial, plan: Plan, verdict: Verdict, k: int) -> Rejects:
    """The comparison's test. In a graph it keeps the level that it has reached with the outcomes as they are."""
    test = trial.test_of(plan).closed_tests[plan.name]
    if verdict.is_in_graph:
        return lambda analyses: test.at(verdict.arms[k].alpha / plan.alpha).rejected(analyses)[:, k]
    return lambda analyses: (test.rejected(analyses) | test.rejected_for_harm(analyses))[:, k]


def _p_values(trial: Trial, plan: Plan, verdict: Verdict) -> PValues:
    """The p-values that are held against the plan's level. A look in a graph has only its nominal one."""
    test = trial.test_of(plan).closed_tests[plan.name]
    if not verdict.is_in_graph:
        return lambda analyses: reported_p(test, analyses)
    return lambda analyses: np.full(analyses[-1].z.shape, np.nan) if verdict.look else test.p_values(analyses).adjusted


def tipping_rows(trial: Trial, results: list[StageResult], verdict: Verdict) -> Iterator[Row]:
    """The table `tipping`. For each comparison, the missing outcomes of its own two arms are changed."""
    plan = results[0].plan
    if plan.missing.shifts:
        by_arm = _listed_shifts(plan, trial.spec.arms)
        change: Change = _shifted
    elif plan.missing.outcome == "failure" and not plan.schedule.has_cohorts and results[0].sample.lost.any():
        by_arm = _possible_counts(results[0].sample)
        change = _with_successes
    else:
        return
    for k, pair in enumerate(plan.pairs):
        pairs = np.array(list(product(by_arm[pair[0]], by_arm[pair[1]])), float)
        size = max(1, _PATIENTS_AT_ONCE // results[0].sample.outcome.size)
        for start in range(0, len(pairs), size):
            progress.report("Trying other missing outcomes", start, len(pairs))
            shifts = np.zeros((len(pairs[start : start + size]), len(trial.spec.arms)))
            shifts[:, pair] = pairs[start : start + size]
            changed = _changed(results, change, shifts)
            rejects = _rejects(trial, plan, verdict, k)
            yield from _rows(
                changed,
                k,
                rejects,
                _p_values(trial, plan, verdict),
                pairs[start : start + size],
                start,
                trial.spec.arms,
            )
        progress.report("Trying other missing outcomes", len(pairs), len(pairs))


def _rows(
    changed: list[StageResult],
    k: int,
    rejects: Rejects,
    p_values: PValues,
    pairs: Floats,
    start: int,
    arms: Sequence[str],
) -> Iterator[Row]:
    """The estimate is the stage's own. The p-value and the verdict are those of the plan's rule, on all stages."""
    plan = changed[0].plan
    analyses = {variance: statistics_in(changed, variance) for variance in VARIANCES}
    p = {variance: p_values(analyses[variance])[:, k] for variance in VARIANCES}
    rejected = {variance: rejects(analyses[variance]) for variance in VARIANCES}
    for (stage, result), (g, (shift_arm, shift_reference)) in product(enumerate(changed), enumerate(pairs)):
        for variance in VARIANCES if k in result.comparisons else ():
            is_tested = all(part.usable[g] for part in analyses[variance])
            yield result.row(
                arm=arms[plan.pairs[k][0]],
                reference=arms[plan.pairs[k][1]],
                variance=variance,
                step=start + g + 1,
                shift_arm=shift_arm,
                shift_reference=shift_reference,
                estimate=analyses[variance][stage - len(changed)].estimate[g, k],
                se=analyses[variance][stage - len(changed)].se[g, k],
                p=p[variance][g] if is_tested else np.nan,
                rejected=bool(rejected[variance][g]) if is_tested else None,
                is_higher=bool(np.asarray(analyses[variance][stage - len(changed)].is_higher)[g, k]),
                p_nominal=_nominal_p(analyses[variance][stage - len(changed)], plan)[g, k] if is_tested else np.nan,
            )


def _nominal_p(stage: StageStatistics, plan: Plan) -> Floats:
    """(G, K): the unadjusted p-value, with the plan's sides."""
    return plan.sides * ndtr(-np.abs(stage.z) if plan.sides == 2 else -stage.z)


def tipping_point_rows(trial: Trial, results: list[StageResult], verdict: Verdict) -> Iterator[Row]:
    """For each arm that has shifts: the smallest one, against the effect, at which it is no longer rejected."""
    plan = results[0].plan
    arms = trial.spec.arms
    shifted = [find_label(name, arms) for name in plan.missing.shifts]
    for k, pair in enumerate(plan.pairs):
        for arm, variance in product([arm for arm in pair if arm in shifted], VARIANCES):
            yield {
                "analysis": plan.name,
                "arm": arms[pair[0]],
                "reference": arms[pair[1]],
                "variance": variance,
                "shifted": arms[arm],
                "shift": _tipping_point(
                    results, variance, k, _rejects(trial, plan, verdict, k), np.eye(len(arms))[arm]
                ),
            }


def _tipping_point(results: list[StageResult], variance: Variance, k: int, rejects: Rejects, unit: Floats) -> float:
    """NaN if there is no rejection to lose, and infinite if no outcome of that arm is imputed."""
    plan = results[0].plan

    def at(shifts: Floats) -> Analyses:
        return statistics_in(_changed(results, _shifted, shifts[:, None] * unit), variance)

    ends = at(np.array([0.0, 1.0]))
    if not rejects(ends)[0]:
        return np.nan
    estimates = np.nanmean([end.estimate[:, k] for end in ends], axis=0)
    slope = estimates[1] - estimates[0]
    if abs(slope) < 1e-9:
        return np.inf
    low = 0.0
    high = (plan.inference.margin - estimates[0]) / slope  # where the estimate reaches the null value
    for _ in range(_ROUNDS):
        shifts = np.linspace(low, high, _POINTS + 1)
        holds = rejects(at(shifts))
        if holds.all():
            low, high = high, 3 * high
        else:
            lost_at = max(int(holds.argmin()), 1)
            low, high = shifts[lost_at - 1 : lost_at + 1]
    return np.inf if holds.all() else float(high)


def _changed(results: list[StageResult], change: Change, shifts: Floats) -> list[StageResult]:
    with np.errstate(all="ignore"):
        return [result.with_estimate(change(result, shifts[:, result.stage.positions])) for result in results]


def _listed_shifts(plan: Plan, arms: Sequence[str]) -> list[Sequence[float]]:
    by_position = {find_label(name, arms): shifts for name, shifts in plan.missing.shifts.items()}
    return [by_position.get(position, (0.0,)) for position in range(len(arms))]


def _shifted(result: StageResult, shifts: Floats) -> Estimate:
    assert result.contrasts.estimate.shifted
    return result.contrasts.estimate.shifted(shifts)


def _possible_counts(sample: Sample) -> list[Sequence[float]]:
    most = max(_FEWEST_COUNTS, math.isqrt(_MOST_PATIENTS // sample.outcome.size))
    (lost,) = sample.assignment.count(sample.lost).astype(int)
    return [np.linspace(0, count, min(count + 1, most)).round().tolist() for count in lost]


def _with_successes(result: StageResult, counts: Floats) -> Estimate:
    """Those who succeed are spread evenly over the arm's missing patients, in order of stratum and covariates."""
    sample = result.sample
    changed = sample.reallocated(sample.assignment.repeated(len(counts)))
    order = np.lexsort((*sample.covariates.values[0, ::-1], sample.assignment.stratum[0]))
    for arm, count in enumerate(counts.T):
        patients = order[(sample.lost & (sample.assignment.arm == arm))[0, order]]
        so_far = np.floor(count[:, None] * np.arange(len(patients) + 1) / max(len(patients), 1) + 0.5)
        changed.outcome[:, patients] += result.plan.direction * np.diff(so_far, axis=1)
    return estimate(changed, result.plan, fit_by_scoring)
