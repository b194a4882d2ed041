"""Survival at a horizon, or the restricted mean, when censoring depends on covariates (Wang et al., section 5.4).

F is min(T, horizon) or I(T > horizon). Each arm has a Cox model for the event, which gives Q(t) = E[F | T > t, x], and
one for censoring, which gives G(t | x). Integrated by parts, van der Laan and Robins's pseudo-outcome is

    Q(0) + the sum over event times t, while the patient is at risk, of (F at an event at t - Q(t)) dM(t) / G(t-)

where dM is the patient's event indicator less its hazard.
"""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along, ratio_or_zero
from carcli.compiled import compiled, vectorized
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns
from carcli.estimation.estimate import Estimate, Finding
from carcli.estimation.linear_algebra import combined, fast_exp
from carcli.estimation.means.dr_wls import EXTREME_WEIGHT
from carcli.estimation.means.standardized import standardize
from carcli.estimation.models.calibration import jointly_calibrated
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.estimation.survival.cox_fit import fit_cox
from carcli.estimation.survival.kaplan_meier import horizon_failures
from carcli.estimation.survival.risk_sets import TIE_TOLERANCE, RiskSets
from carcli.spec.plan import Plan

_BLOCKS = 100  # beyond this many event times in an arm, neighbours share their weights, so the cost stays linear


def aipcw(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    assert plan.horizon is not None and sample.event is not None
    horizon, arms = plan.horizon, sample.assignment.arms
    # At a tied time events come first, and those who had one were not at risk of censoring.
    sets = RiskSets(np.where(sample.event, sample.outcome, sample.outcome * (1 + 3 * TIE_TOLERANCE) + 1e-300), None)
    has_event = sets.sorted(sample.event & (sample.outcome <= horizon * (1 + TIE_TOLERANCE)))
    is_censored = sets.sorted(sample.observed & ~sample.event & (sample.outcome < horizon * (1 - TIE_TOLERANCE)))
    arm, observed = sets.sorted(sample.assignment.arm), sets.sorted(sample.observed)
    predictions, pseudo_outcome = np.empty((len(arm), len(arms), arm.shape[1])), np.zeros(arm.shape)
    slopes, warnings = np.zeros(len(arm)), list[Finding]()
    for k, name in enumerate(arms):
        member = observed & (arm == k)
        event = _cox(sets, sample.covariates, member, has_event, f"the event model of arm {quoted(name)}")
        censoring = _cox(
            sets, sample.missingness_covariates, member, is_censored, f"the censoring model of arm {quoted(name)}"
        )
        at_start, correction = _pseudo_outcomes(
            (sets.time, sets.new_time, member, has_event & member),
            (event.risk, event.hazard, censoring.risk, sets.so_far(censoring.hazard)),
            horizon,
            plan.measure.is_proportion,
        )
        predictions[:, k] = at_start
        pseudo_outcome += member * (at_start + correction)
        slopes += event.slopes
        warnings += [*event.warnings, *censoring.warnings, _extreme_weights(censoring, member, name)]
    message = "nobody is censored before the horizon, so no weights are needed and the censoring model is not used."
    warnings.append(Finding("no_censoring", message, ~any_along(is_censored, 1)))
    pseudo_sample = replace(sample, outcome=sets.unsorted(pseudo_outcome))
    model = Predictions(sets.unsorted(predictions), None, (), tuple(warnings), slopes)
    if plan.model.calibrate:
        model = jointly_calibrated(Patients.of(pseudo_sample, sample.observed), model, sample, plan, solver)
    failures = (*horizon_failures(sample, horizon), *model.failures)
    return replace(standardize(pseudo_sample, model), failures=failures, completed=pseudo_sample.outcome)


@dataclass(frozen=True)
class _Cox:
    """A patient's chance of no event by t is exp(-risk * the sum of `hazard` so far). Arrays are (R, n), in order."""

    risk: Floats  # of every patient, whatever their arm
    hazard: Floats  # at each of the arm's events. Without covariates the curve is exactly Kaplan and Meier's
    slopes: Floats  # (R,)
    warnings: tuple[Finding, ...]


def _cox(sets: RiskSets, covariates: Covariates, member: Bools, happened: Bools, name: str) -> _Cox:
    x, event = sets.sorted(covariates.values), happened & member
    fit, has_any = fit_cox(sets, x, member, event), any_along(event, 1)
    coefficients = np.where(fit.converged[:, None], fit.coefficients, 0.0)
    risk = np.exp(np.clip(combined(coefficients, x), -300, 300))
    leaving = sets.tied(event * risk)  # Kalbfleisch and Prentice's estimate, with tied events given their mean risk
    staying = np.maximum(1 - ratio_or_zero(leaving, sets.at_risk(risk * member)), 1e-15)
    hazard = event * ratio_or_zero(-np.log(staying), leaving)
    infinite = (
        f"{name} has an infinite coefficient, as when a category has none of its events. Consider merging categories."
    )
    abandoned = (
        f"{name} diverges, so it is fitted without covariates, and the estimate rests "
        "on the other model. Use fewer covariates."
    )
    warnings = (
        *aliased_columns(fit.aliased & has_any[:, None], list(map(quoted, covariates.names)), name),
        Finding("cox_diverges", infinite, fit.is_infinite & fit.converged),
        Finding("cox_diverges", abandoned, ~fit.converged),
    )
    return _Cox(risk, hazard, (~fit.aliased).sum(axis=1), warnings)


def _extreme_weights(censoring: _Cox, member: Bools, arm: str) -> Finding:
    rarest = np.exp(-(censoring.risk * member).max(axis=1) * censoring.hazard.sum(axis=1))
    message = (
        f"some patients in arm {quoted(arm)} have a chance as low as "
        f"{rarest.min():.2g} of being followed to the horizon, "
        "so the estimate is unstable and leans on the event model. Consider fewer missing.model_covariates."
    )
    return Finding("extreme_weights", message, rarest < 1 / EXTREME_WEIGHT)


@compiled
def _blocks(new_time: Bools, event: Bools) -> tuple[Ints, Ints]:
    """Runs of event times, as the positions (blocks + 1,) at which they start and (blocks,) of their middle times."""
    times, count, start = np.empty(len(event), np.intp), 0, 0
    for i in range(len(event)):
        start = i if new_time[i] else start
        if event[i] and (count == 0 or times[count - 1] != start):
            times[count], count = start, count + 1
    edges = np.arange(min(count, _BLOCKS) + 1) * count // max(min(count, _BLOCKS), 1)
    return np.append(times[edges[:-1]], len(event)), times[(edges[:-1] + edges[1:] - 1) // 2]


@vectorized
def _pseudo_outcomes(
    patients: tuple[Floats, Bools, Bools, Bools],
    models: tuple[Floats, Floats, Floats, Floats],
    horizon: float,
    is_survival: bool,
) -> tuple[Floats, Floats]:
    """Q(0) of everyone, and the sum over event times of the arm's members. It works back from the horizon."""
    (time, new_time, member, event), (risk, hazard, censoring_risk, censored) = patients, models
    replicates, n = time.shape
    at_start, correction = np.empty((replicates, n)), np.zeros((replicates, n))
    for r in range(replicates):
        starts, middles = _blocks(new_time[r], event[r])
        cumulative, chances = _running_totals(new_time[r], hazard[r])
        # Q(t) less F at an event at t, which is the restricted time left, or the chance of surviving.
        ahead = at_start[r]
        ahead[:], later = 1.0 * is_survival, n
        for b in range(len(middles) - 1, -2, -1):
            here = middles[b] if b >= 0 else -1
            span, mean_hazard, step = _stretch(time[r], cumulative, here, later, horizon)
            for i in range(n):
                stays = 0.0 if is_survival else span * fast_exp(-risk[r, i] * mean_hazard)
                ahead[i] = stays + fast_exp(-risk[r, i] * step) * ahead[i]
            if b < 0:
                break
            first, end, later = starts[b], starts[b + 1], here
            before = chances[first - 1] if first else 0.0
            own = cumulative[here] - (cumulative[here - 1] if here else 0.0)
            for i in range(first, n):
                expected = (
                    (min(chances[i], chances[end - 1]) - before)
                    * (1 - fast_exp(-risk[r, i] * own))
                    / (1 - fast_exp(-own))
                )
                weight = ahead[i] * fast_exp(censoring_risk[r, i] * censored[r, here])
                correction[r, i] -= member[r, i] * weight * ((event[r, i] and i < end) - expected)
    return at_start, correction


@compiled
def _running_totals(new_time: Bools, hazard: Floats) -> tuple[Floats, Floats]:
    """Up to each patient's time: the sum of the baseline hazards, and of the chances of an event that they give."""
    cumulative, chances = np.empty(len(hazard)), np.empty(len(hazard))
    start, total, chance = 0, 0.0, 0.0
    for end in range(1, len(hazard) + 1):
        if new_time[end]:
            step = hazard[start:end].sum()
            total, chance = total + step, chance - np.expm1(-step)
            cumulative[start:end], chances[start:end] = total, chance
            start = end
    return cumulative, chances


@compiled
def _stretch(time: Floats, cumulative: Floats, here: int, later: int, horizon: float) -> tuple[float, float, float]:
    """From one position's time to a later one's: its length, the hazard that gives its mean survival, and its hazard.

    Position -1 is time 0, and the one past the end is the horizon.
    """
    start, so_far = (min(time[here], horizon), cumulative[here]) if here >= 0 else (0.0, 0.0)
    area, previous, survival = 0.0, start, 1.0
    for i in range(here + 1, later + 1):
        now = min(time[i], horizon) if i < len(time) else horizon
        area += (now - previous) * survival
        previous, survival = now, np.exp(so_far - cumulative[min(i, len(time) - 1)])
    span = previous - start
    return span, -np.log(max(area / span, 1e-300)) if span > 0 else 0.0, cumulative[min(later, len(time) - 1)] - so_far
