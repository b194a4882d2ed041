"""What is recorded of each simulated trial. NaN marks a trial to which a metric does not apply."""

from collections import Counter

import numpy as np
from scipy.special import ndtri

from carcli.arrays import Bools, Floats, Numbers, any_along
from carcli.inference.p_values import settled
from carcli.inference.rules import rule_of
from carcli.randomization.imbalance import cell_counts, deviations, margin_deviations
from carcli.randomization.kernel import allocate
from carcli.simulation.enrollment import Enrolled
from carcli.simulation.setting import Setting
from carcli.simulation.tallies import Tally, tally_of
from carcli.simulation.trials import StageRun, Trials
from carcli.simulation.truth import Truth
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance

Metrics = dict[str, Numbers]  # (R, K) by comparison, or (R,) for the whole trial
WHOLE_TRIAL = "any "  # begins the name of a metric of the second kind


def tally_trials(trials: Trials, variance: Variance, truth: Truth, count: int) -> Tally:
    """Of the first `count` replicates."""
    plan, last, usable = trials.plan, trials.stages[-1], trials.usable(variance)
    decision = rule_of(plan).decide([stage.evidence[variance] for stage in trials.stages], np.zeros(()))
    concluded = (usable & last.reached)[:, None]
    rejected = decision.rejected & concluded
    whole: Metrics = {
        "reject": any_along(rejected, 1),
        "familywise_error": _where(any_along(rejected & truth.null_holds(plan), 1), np.array(truth.is_known.all())),
    }
    by_arm: Metrics = {"reject": rejected, "reject_unadjusted": decision.rejected_unadjusted & concluded}
    if plan.stages:
        whole |= _by_stage(trials, variance, usable)
        by_arm["selected"] = decision.selected & last.reached[:, None]
    if plan.stages and last.at_truth:
        by_arm["bound_coverage"] = covered = _bound_coverage(trials, variance, concluded)
        whole["bound_coverage"] = _where(~any_along(covered == 0, 1), any_along(~np.isnan(covered), 1))
    whole |= {"mean_n": np.sum([stage.patients * stage.reached for stage in trials.stages], axis=0), "failed": ~usable}
    whole["small_sample"] = np.any([stage.is_small & stage.reached for stage in trials.stages], axis=0)
    if plan.estimator.gives_effect:
        first = trials.stages[0].evidence[variance]
        by_arm["effect_undefined"] = first.usable[:, None] & np.isnan(first.estimate)
        by_arm |= _estimates(trials.stages[0], variance, plan, first.usable, truth)
        for number, stage in enumerate(trials.stages[1:], 2):
            found = _estimates(stage, variance, plan, usable & stage.reached, truth)
            by_arm |= {f"{name}_stage{number}": values for name, values in found.items()}
    tally = tally_of({WHOLE_TRIAL + name: values for name, values in whole.items()} | by_arm, count)
    tally.causes = _causes(trials, variance, ~usable & (np.arange(len(usable)) < count))
    return tally


def _where(values: Numbers, applies: Bools) -> Floats:
    return np.where(applies, values, np.nan)


def _by_stage(trials: Trials, variance: Variance, usable: Bools) -> Metrics:
    metrics: Metrics = {}
    for number, stage in enumerate(trials.stages, 1):
        alone = settled([stage.evidence[variance].best_adjusted()], lambda p: p[0] <= trials.plan.alpha)
        metrics[f"reject_stage{number}"] = alone[:, 0] & usable & stage.reached
    return metrics | {"stopped_for_futility": trials.futile}


def _bound_coverage(trials: Trials, variance: Variance, concluded: Bools) -> Floats:
    """A bound covers the true value exactly when that value is not excluded, so no bound need be found."""
    at_truth = [stage.at_truth[variance] for stage in trials.stages]
    has_bound = concluded & ~np.isnan(np.sum([stage.z for stage in at_truth], axis=0))
    return _where(~rule_of(trials.plan).excludes(at_truth), has_bound)


def _estimates(stage: StageRun, variance: Variance, plan: Plan, counted: Bools, truth: Truth) -> Metrics:
    found = stage.at_truth[variance]
    has_estimate = counted[:, None] & ~np.isnan(found.estimate)
    return {
        "bias": _where(found.estimate - np.where(truth.is_known, truth.value, 0), has_estimate),  # also gives the sd
        "mean_se": _where(found.se, has_estimate),
        "coverage": _where(np.abs(found.z) <= -ndtri(plan.tail), counted[:, None] & ~np.isnan(found.z)),
    }


def _causes(trials: Trials, variance: Variance, failed: Bools) -> Counter[str]:
    """Each failed replicate is put down to the first thing that went wrong in it."""
    causes: Counter[str] = Counter()
    for stage in trials.stages if failed.any() else ():
        no_variance = ~stage.evidence[variance].usable
        if stage is not trials.stages[-1]:  # the interim needs the deciding variance
            no_variance |= ~stage.evidence[trials.plan.variance].usable
        reasons = [(found.code, found.where) for found in stage.failures[variance]]
        reasons += [(found.code, found.where & no_variance) for found in stage.failures[trials.plan.variance]]
        reasons.append(("variance_not_positive", no_variance))
        for code, where in reasons:
            blamed = failed & where & stage.reached
            causes[code] += int(blamed.sum())
            failed = failed & ~blamed
    return +causes


def tally_design(setting: Setting, enrolled: Enrolled, count: int) -> Tally:
    """Stage 1's largest imbalances, and the success of always guessing the likeliest next arm."""
    rule, stratum = setting.first_rule, enrolled.assignment.stratum[:count]
    allocation = allocate(rule, stratum, enrolled.uniforms[:count], with_probabilities=True)
    imbalance = deviations(cell_counts(rule, stratum, allocation.arm), rule)
    factors = range(len(rule.strata.factors))
    margins = [np.abs(margin_deviations(imbalance, rule, factor)).max(axis=(1, 2)) for factor in factors]
    overall = np.abs(imbalance.sum(axis=1)).max(axis=1)
    likeliest = np.maximum.reduce([allocation.probabilities[..., k] for k in range(rule.arms)])
    metrics = {
        "overall_imbalance": overall,
        "margin_imbalance": np.max(margins or [overall], axis=0),
        "stratum_imbalance": np.abs(imbalance).max(axis=(1, 2)),
        "correct_guesses": likeliest.mean(axis=1),
    }
    return tally_of(metrics, count)
