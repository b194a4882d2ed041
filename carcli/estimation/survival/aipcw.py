"""Survival at a horizon, or the restricted mean, when censoring depends on covariates (Wang et al., section 5.4).

F is min(T, horizon) or I(T > horizon). Each arm has a Cox model for the event, which gives Q(t) = E[F | T > t, x], and
one for censoring, which gives G(t | x). Integrated by parts, van der Laan and Robins's pseudo-outcome is

    Q(0) + the sum over event times t, while the patient is at risk, of (F at an event at t - Q(t)) dM(t) / G(t-)

where dM is the patient's event indicator less its hazard.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along, ratio_or_zero
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns
from carcli.estimation.estimate import Diagnostic, Estimate
from carcli.estimation.linear_algebra import combined
from carcli.estimation.means.dr_wls import EXTREME_WEIGHT
from carcli.estimation.means.standardized import standardize
from carcli.estimation.models.calibration import jointly_calibrated
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.estimation.survival.cox_fit import fit_cox
from carcli.estimation.survival.kaplan_meier import horizon_failures
from carcli.estimation.survival.risk_sets import TIE_TOLERANCE, RiskSets
from carcli.seam import with_kernel
from carcli.spec.plan import Plan

_BLOCKS = 100  # beyond this many event times in an arm, neighbours share their weights, so the cost stays linear


def aipcw(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Each arm's survival or restricted mean at the horizon, by augmented inverse probability of censoring weighting.

    The pseudo-outcomes go through the standardized estimator, with Q(0) as the working model's prediction.
    """
    assert plan.horizon is not None
    is_survival = plan.measure.is_proportion
    arms = sample.assignment.arms
    follow_up = _FollowUp.of(sample, plan.horizon, None)
    sets = follow_up.sets
    predictions = np.empty((len(sets.time), len(arms), sets.time.shape[1]))
    pseudo_outcome = np.zeros(sets.time.shape)
    slopes = np.zeros(len(sets.time))
    warnings = list[Diagnostic]()
    for k, name in enumerate(arms):
        member = sets.sorted(sample.observed & (sample.assignment.arm == k))
        event, censoring = follow_up.models(sample, member, name)
        at_start, correction = follow_up.pseudo_outcomes(member, event, censoring, is_survival=is_survival)
        predictions[:, k] = at_start
        pseudo_outcome += member * (at_start + correction)
        slopes += event.slopes
        warnings += [*event.warnings, *censoring.warnings, _extreme_weights(censoring, member, name)]
    message = "nobody is censored before the horizon, so no weights are needed and the censoring model is not used."
    warnings.append(Diagnostic("no_censoring", message, ~any_along(follow_up.is_censored, 1)))
    pseudo_sample = replace(sample, outcome=sets.unsorted(pseudo_outcome))
    model = Predictions(sets.unsorted(predictions), None, (), tuple(warnings), slopes)
    if plan.model.calibrate:
        model = jointly_calibrated(Patients.of(pseudo_sample, sample.observed), model, sample, solver)
    failures = (*horizon_failures(sample, plan.horizon), *model.failures)
    completed = partial(_completed, sample, horizon=plan.horizon, is_survival=is_survival)
    return replace(standardize(pseudo_sample, model), failures=failures, completed=completed)


def _completed(sample: Sample, codes: Ints, levels: int, *, horizon: float, is_survival: bool) -> Floats:
    """The pseudo-outcomes (R, n) for an interaction test, with both Cox models of each arm stratified by level.

    A level in which an arm's follow-up ends before the horizon gets NaN.
    """
    by_level = _FollowUp.of(sample, horizon, codes + 1)
    together = _FollowUp.of(sample, horizon, None)
    sets = together.sets

    def within(model: _Cox, member: Bools) -> _Cox:
        risk, hazard = (sets.sorted(by_level.sets.unsorted(values)) for values in (model.risk, model.hazard))
        return replace(model, risk=risk, hazard=hazard * member)

    completed = np.zeros(codes.shape)
    for k, name in enumerate(sample.assignment.arms):
        in_arm = sample.observed & (sample.assignment.arm == k)
        event, censoring = by_level.models(sample, by_level.sets.sorted(in_arm), name)
        for code in range(levels):
            member = sets.sorted(in_arm & (codes == code))
            parts = together.pseudo_outcomes(
                member, within(event, member), within(censoring, member), is_survival=is_survival
            )
            last = np.where(member, sets.time, 0.0).max(axis=1, keepdims=True)
            is_cut_short = any_along(member & together.is_censored & (sets.time == last), 1)
            completed += np.where(member, np.where(is_cut_short[:, None], np.nan, sum(parts)), 0.0)
    return sets.unsorted(completed)


@dataclass(frozen=True)
class _Cox:
    """A patient's chance of no event by t is exp(-risk * the sum of `hazard` so far). Arrays are (R, n), in order."""

    risk: Floats  # of every patient, whatever their arm
    hazard: Floats  # at each of the arm's events. Without covariates the curve is exactly Kaplan and Meier's
    slopes: Floats  # (R,)
    warnings: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class _FollowUp:
    """How each patient's follow-up ended, if before the horizon. Arrays are (R, n), in the order of the risk sets."""

    sets: RiskSets
    has_event: Bools
    is_censored: Bools
    horizon: float

    @classmethod
    def of(cls, sample: Sample, horizon: float, group: Ints | None) -> "_FollowUp":
        assert sample.event is not None
        time = sample.outcome
        # At a tied time events come first, and those who had one were not at risk of censoring.
        sets = RiskSets(np.where(sample.event, time, time * (1 + 3 * TIE_TOLERANCE) + 1e-300), group)
        has_event = sample.event & (time <= horizon * (1 + TIE_TOLERANCE))
        is_censored = sample.observed & ~sample.event & (time < horizon * (1 - TIE_TOLERANCE))
        return cls(sets, sets.sorted(has_event), sets.sorted(is_censored), horizon)

    def models(self, sample: Sample, member: Bools, arm: str) -> tuple[_Cox, _Cox]:
        """Fits one arm's two Cox models: that of the event, and that of censoring."""
        name = f"model of arm {quoted(arm)}"
        return (
            _cox(self.sets, sample.covariates, member, self.has_event, f"the event {name}"),
            _cox(self.sets, sample.missingness_covariates, member, self.is_censored, f"the censoring {name}"),
        )

    def pseudo_outcomes(
        self, member: Bools, event: _Cox, censoring: _Cox, *, is_survival: bool
    ) -> tuple[Floats, Floats]:
        return _pseudo_outcomes(
            self.sets.time,
            self.sets.new_time,
            member,
            self.has_event & member,
            event.risk,
            event.hazard,
            censoring.risk,
            self.sets.so_far(censoring.hazard),
            self.horizon,
            is_survival,
            _BLOCKS,
        )


def _cox(sets: RiskSets, covariates: Covariates, member: Bools, happened: Bools, name: str) -> _Cox:
    x = sets.sorted(covariates.values)
    event = happened & member
    fit = fit_cox(sets, x, member, event)
    has_any = any_along(event, 1)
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
        Diagnostic("cox_diverges", infinite, fit.is_infinite & fit.converged),
        Diagnostic("cox_diverges", abandoned, ~fit.converged),
    )
    return _Cox(risk, hazard, (~fit.aliased).sum(axis=1), warnings)


def _extreme_weights(censoring: _Cox, member: Bools, arm: str) -> Diagnostic:
    rarest = np.exp(-(censoring.risk * member).max(axis=1) * censoring.hazard.sum(axis=1))
    message = (
        f"some patients in arm {quoted(arm)} have a chance as low as "
        f"{rarest.min():.2g} of being followed to the horizon, "
        "so the estimate is unstable and leans on the event model. Consider fewer missing.model_covariates."
    )
    return Diagnostic("extreme_weights", message, rarest < 1 / EXTREME_WEIGHT)


@with_kernel("censoring")
def _pseudo_outcomes(
    time: Floats,
    new_time: Bools,
    member: Bools,
    event: Bools,
    risk: Floats,
    hazard: Floats,
    censoring_risk: Floats,
    censoring_so_far: Floats,
    horizon: float,
    is_survival: bool,
    most_blocks: int,
) -> tuple[Floats, Floats]:
    """The pseudo-outcome's two terms (R, n): Q(0) for every patient, and the sum over event times for the members."""
    at_start = np.empty(time.shape)
    correction = np.zeros(time.shape)
    for r in range(len(time)):
        curve = _Curve.of(time[r], new_time[r], hazard[r], event[r], horizon)
        events = len(curve.time)
        blocks = min(events, most_blocks)
        edges = np.arange(blocks + 1) * events // max(blocks, 1)
        middles = (edges[:-1] + edges[1:] - 1) // 2  # the event time whose weights a block shares
        spans, mean_hazards, steps = curve.stretches(middles)

        # Q(t), less F at an event at t: the restricted time that is left, or the chance of surviving it.
        ahead = np.full(time.shape[1], float(is_survival))
        for b in range(blocks, -1, -1):  # back from the horizon. Stretch b starts at block b - 1, or at time 0
            within_stretch = 0.0 if is_survival else spans[b] * _exp(-risk[r] * mean_hazards[b])
            ahead = within_stretch + _exp(-risk[r] * steps[b]) * ahead
            if b == 0:
                break
            first = edges[b - 1]
            end = edges[b]
            middle = middles[b - 1]
            at_risk = slice(curve.position[first], None)
            passed = np.minimum(curve.events_so_far[at_risk], end)
            relative_chance = (1 - _exp(-risk[r, at_risk] * curve.step[middle])) / (1 - _exp(-curve.step[middle]))
            expected = (curve.chances_before[passed] - curve.chances_before[first]) * relative_chance
            dM = (event[r, at_risk] & (curve.events_so_far[at_risk] <= end)) - expected
            inverse_G = _exp(censoring_risk[r, at_risk] * censoring_so_far[r, curve.position[middle]])
            correction[r, at_risk] -= member[r, at_risk] * ahead[at_risk] * inverse_G * dM
        at_start[r] = ahead
    return at_start, correction


def _exp(x: Floats) -> Floats:
    return np.exp(np.minimum(np.maximum(x, -36), 36))


class _Stretches(NamedTuple):
    spans: Floats  # the length of each stretch of time
    mean_hazards: Floats  # minus the log of the mean survival over it, given survival to its start
    steps: Floats  # the rise in the cumulative hazard from its start to its end


@dataclass(frozen=True)
class _Curve:
    """One arm's baseline survival in one trial, at each of its event times."""

    time: Floats
    position: Ints  # of the first patient with that time
    step: Floats  # of the cumulative hazard
    chances_before: Floats  # the sum of the chances of an event at the earlier times, and lastly at all
    events_so_far: Ints  # for each patient: how many of the times are at or before their own
    horizon: float

    @classmethod
    def of(cls, time: Floats, new_time: Bools, hazard: Floats, event: Bools, horizon: float) -> "_Curve":
        starts = np.flatnonzero(new_time[:-1])
        tie = np.cumsum(new_time[:-1]) - 1
        has_event = np.bincount(tie, event) > 0
        step = np.bincount(tie, hazard)[has_event].astype(float)
        chances_before = np.append(0, np.cumsum(-np.expm1(-step)))
        position = starts[has_event]
        return cls(
            np.minimum(time[position], horizon), position, step, chances_before, np.cumsum(has_event)[tie], horizon
        )

    def stretches(self, middles: Ints) -> _Stretches:
        """Divides the time from 0 to the horizon at the event times whose indices are `middles`."""
        starts = np.append(0, middles + 1)  # among the intervals between event times
        widths = np.diff(self.time, prepend=0, append=self.horizon)
        cumulative = np.append(0, np.cumsum(self.step))
        stretch = np.searchsorted(starts, np.arange(len(widths)), side="right") - 1
        spans = np.bincount(stretch, widths).astype(float)
        areas = np.bincount(stretch, widths * np.exp(cumulative[starts][stretch] - cumulative))
        mean_hazards = -np.log(np.where(spans > 0, np.maximum(ratio_or_zero(areas, spans), 1e-300), 1))
        return _Stretches(spans, mean_hazards, np.diff(cumulative[starts], append=cumulative[-1]))
