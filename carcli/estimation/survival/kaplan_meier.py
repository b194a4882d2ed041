"""Survival, cumulative incidence or the restricted mean at a horizon, with infinitesimal-jackknife influences."""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, group_sums, indicators_of, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import too_few
from carcli.estimation.estimate import Diagnostic, Estimate, arm_means
from carcli.estimation.means.standardized import standardize
from carcli.estimation.models.glm import Glm
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Patients
from carcli.estimation.survival.risk_sets import TIE_TOLERANCE, RiskSets
from carcli.spec.plan import Plan


def kaplan_meier(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Each arm's survival, cumulative incidence or restricted mean at the plan's horizon.

    With covariates, the pseudo-values (the arm's estimate plus n_k times the patient's influence) are standardized by a
    linear model with slopes by arm.
    """
    assert plan.horizon is not None
    assignment = sample.assignment
    failures = horizon_failures(sample, plan.horizon)
    if plan.measure.name == "incidence_difference":
        estimate = incidence_at(sample, np.array([plan.horizon]))
    else:
        estimate = survival_at(sample, np.array([plan.horizon]), restricted_mean=not plan.measure.is_proportion)
    size = per_patient(sample.outcomes_by_arm, assignment.arm)
    pseudo_values = per_patient(estimate.value, assignment.arm) + size * estimate.influence_values.sum(axis=1)
    pseudo_sample = replace(sample, outcome=pseudo_values * sample.observed)
    if not sample.covariates.names:
        return replace(estimate, failures=failures, finite_sample=standardize(pseudo_sample, None).finite_sample)
    model = Glm("gaussian", "identity", True, solver)(Patients.of(pseudo_sample, sample.observed))
    return replace(standardize(pseudo_sample, model), failures=(*failures, *model.failures))


def horizon_failures(sample: Sample, horizon: float) -> tuple[Diagnostic, ...]:
    """Marks the replicates with too few patients, follow-up that ends before the horizon, or no events by then."""
    assert sample.event is not None
    assignment = sample.assignment
    follow_up = _known_until(sample)
    shortest = follow_up.min(axis=1)
    beyond = (
        f"the horizon {horizon:g} is beyond the follow-up of arm "
        f"{quoted(assignment.arms[follow_up[0].argmin()])}. The largest allowed value is {shortest[0]:.10g}."
    )
    no_events = "there are no events up to the horizon. Check the event coding and the horizon's unit."
    return (
        *too_few(sample.outcomes_by_arm, assignment.arms),
        Diagnostic("horizon_beyond_follow_up", beyond, horizon > shortest * (1 + TIE_TOLERANCE)),
        Diagnostic("no_events", no_events, ~any_along(sample.event & (sample.outcome <= horizon), 1)),
    )


def last_times(sample: Sample) -> Floats:
    """The longest follow-up (R, arms) in each arm."""
    arms = range(len(sample.assignment.arms))
    return np.stack([(sample.outcome * (sample.assignment.arm == arm)).max(axis=1) for arm in arms], axis=1)


def _known_until(sample: Sample) -> Floats:
    """The time (R, arms) up to which each curve is known: the end of follow-up, or infinity if it has reached 0."""
    assert sample.event is not None
    assignment = sample.assignment
    ends = last_times(sample)
    is_last = sample.outcome >= per_patient(ends, assignment.arm) * (1 - TIE_TOLERANCE)
    has_survivors = assignment.count(is_last & sample.observed & ~sample.ended) > 0
    return np.where(has_survivors, ends, np.inf)


def survival_at(sample: Sample, horizons: Floats, restricted_mean: bool = False) -> Estimate:
    """Each arm's Kaplan-Meier estimate at the horizon, or with `restricted_mean` the area under it up to there.

    `horizons` has one value, or one for each replicate. The influence values' squares add up to Greenwood's variance.
    """
    assert sample.event is not None
    assignment = sample.assignment
    horizon = horizons[:, None]
    arms = len(assignment.arms)
    sets = RiskSets(sample.outcome, assignment.arm)
    member = sets.sorted(sample.observed)
    event = sets.sorted(sample.event) & (sets.time <= horizon * (1 + TIE_TOLERANCE))
    at_risk = sets.at_risk(member)
    events = sets.tied(event)
    log_factor = log_factors(event, events, at_risk)
    # `at_stake` is the part of the estimate that an event at this time scales down.
    if restricted_mean:
        is_first = sets.new_group[:, :-1]
        is_last = sets.new_group[:, 1:]
        start = np.minimum(sets.time, horizon)
        end = np.where(is_last, horizon, np.roll(start, -1, axis=1))
        area = np.exp(sets.so_far(log_factor)) * (end - start)  # under the curve, up to the next patient's time
        value = group_sums(sets.group, arms, area + start * is_first)
        at_stake = sets.at_risk(area)
    else:
        value = np.exp(group_sums(sets.group, arms, log_factor)).round(200)
        at_stake = per_patient(value, sets.group)
    # A patient's own event lowers the estimate by `jump`. Being at risk at an event raises it by jump / at_risk.
    jump = event * ratio_or_zero(at_stake, at_risk - events)
    influence = sets.unsorted(member * (sets.so_far(ratio_or_zero(jump, at_risk)) - jump))
    return _of_arms(sample, value, influence)


def incidence_at(sample: Sample, horizons: Floats) -> Estimate:
    """Each arm's cumulative incidence at the horizon, by Aalen and Johansen's estimator.

    It is the sum over the events of interest of S(t-) / Y(t), where S is the probability of no event of any kind and Y
    is the number at risk. `horizons` has one value, or one for each replicate.
    """
    assert sample.event is not None
    sets = RiskSets(sample.outcome, sample.assignment.arm)
    member = sets.sorted(sample.observed)
    ended = sets.sorted(sample.ended) & (sets.time <= horizons[:, None] * (1 + TIE_TOLERANCE))
    at_risk = sets.at_risk(member)
    endings = sets.tied(ended)
    log_factor = log_factors(ended, endings, at_risk)
    survival_before = np.exp(sets.so_far(log_factor) - sets.tied(log_factor))
    step = ratio_or_zero(survival_before * (ended & sets.sorted(sample.event)), at_risk)
    later_steps = sets.at_risk(step) - sets.tied(step)
    # An ending adds its own step, if it is the event, and scales the later ones down.
    jump = step - ended * ratio_or_zero(later_steps, at_risk - endings)
    influence = sets.unsorted(member * (jump - sets.so_far(ratio_or_zero(jump, at_risk))))
    return _of_arms(sample, group_sums(sets.group, len(sample.assignment.arms), step), influence)


def log_factors(event: Bools, events: Floats, at_risk: Floats) -> Floats:
    """Each event's part (R, n) of log(1 - d / Y), for d tied `events` among Y `at_risk`.

    Their running sum is the log of the Kaplan-Meier curve. A factor of 0 is kept just above 0, so that it has a log.
    """
    return ratio_or_zero(event * np.log(np.maximum(1 - ratio_or_zero(events, at_risk), 1e-300)), events)


def _of_arms(sample: Sample, value: Floats, influence: Floats) -> Estimate:
    influence_values = influence[:, None] * indicators_of(sample.assignment.arm, value.shape[1])
    return arm_means(value, influence_values @ transposed(influence_values), influence_values, sample.outcomes_by_arm)
