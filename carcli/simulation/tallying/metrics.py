"""What is recorded of each simulated trial. NaN marks a trial to which a metric does not apply."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from carcli.arrays import Bools, Floats, Numbers, all_along, any_along
from carcli.inference.multiplicity.families import SingleStep
from carcli.inference.sequential.after_selection import unbiased_estimates
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.monitoring import monitor
from carcli.inference.sequential.sequential_test import Claims, SequentialTest
from carcli.inference.sequential.stage_statistics import StageStatistics, pooled_estimate
from carcli.inference.sequential.stagewise_ordering import chance_as_extreme
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.simulation.patients.truth import Truth
from carcli.simulation.tallying.tallies import WHOLE_TRIAL, Tally, tally_of
from carcli.simulation.trials.stage_run import Trials
from carcli.spec.plan import Plan
from carcli.spec.schedule import Schedule
from carcli.spec.sections.analysis import Variance

Metrics = dict[str, Numbers]  # (R, K) by comparison, or (R,) for the whole trial
_BISECTIONS = 10  # they place a truncation within a hundredth of a standard deviation
_MOST_ARMS_FOR_UNBIASED = 4  # with more, each bisection would need Dunnett's slow integral


def tally_trials(trials: Trials, variance: Variance, truth: Truth, count: int, claimed: Bools | None = None) -> Tally:
    """Tallies the first `count` trials as if the plan had the whole of alpha. A graph stops on what is `claimed`."""
    plan = trials.plan
    test = ClosedTest.of(plan)
    analyses = trials.statistics(variance)
    usable = trials.usable(variance)
    for_benefit = test.rejected(analyses) & usable[:, None]
    rejected = for_benefit | (test.rejected_for_harm(analyses) & usable[:, None])
    whole: Metrics = {
        "reject": any_along(rejected, 1),
        "familywise_error": _where(any_along(rejected & truth.null_holds(plan), 1), np.array(truth.is_known.all())),
    }
    alone = test.in_one_step("none")
    rejected_alone = (alone.rejected(analyses) | alone.rejected_for_harm(analyses)) & usable[:, None]
    by_arm: Metrics = {"reject": rejected, "reject_unadjusted": rejected_alone}
    for number, p in trials.stages[0].interaction_p.items():
        by_arm[f"reject_interaction{number}"] = p <= 2 * plan.tail
    if plan.schedule.has_cohorts:
        whole |= _by_stage(trials, variance, usable)
        stopped = [interim[variance].stopped_for_efficacy for interim in trials.interims]
        by_arm["selected"] = selected = np.any([analyses[-1].present, *stopped], axis=0)
        whole |= _of_selection(trials, variance, selected, truth) if len(plan.pairs) > 1 else {}
    if plan.schedule.is_sequential:
        whole |= _stops(trials, variance, any_along(for_benefit if claimed is None else claimed, 1))
    if plan.schedule.has_cohorts and plan.estimator.gives_effect:
        by_arm["bound_coverage"] = covered = _bound_coverage(trials, variance, usable)
        whole["bound_coverage"] = _where(~any_along(covered == 0, 1), any_along(~np.isnan(covered), 1))
    whole |= _costs(trials, variance) | {"failed": ~usable}
    whole["small_sample"] = np.any([stage.is_small & stage.reached[variance] for stage in trials.stages], axis=0)
    if plan.estimator.gives_effect:
        by_arm |= _estimates_by_stage(trials, variance, usable, truth)
    tally = tally_of({WHOLE_TRIAL + name: values for name, values in whole.items()} | by_arm, count)
    tally.causes = _causes(trials, variance, ~usable & (np.arange(len(usable)) < count))
    return tally


def tally_claims(test: SequentialTest, claims: Claims, truths: Sequence[Truth], count: int) -> Iterator[Tally]:
    """A tally of claims for each of the graph's plans. The first also has the figures of the whole graph."""
    rejected = [claims.rejected[plan.name] for plan in test.members]
    errors = [marks & truth.null_holds(plan) for marks, truth, plan in zip(rejected, truths, test.members, strict=True)]
    is_known = np.array(all(truth.is_known.all() for truth in truths))
    made = [claims.rejected[one.analysis][:, one.arms] for one in test.graph.hypotheses]
    of_graph: Metrics = {
        "familywise_error_in_graph": _where(any_along(np.hstack(errors), 1), is_known),
        "reject_any_in_graph": any_along(np.hstack(made), 1),
        "reject_all_in_graph": all_along(np.hstack(made), 1),
    }
    for marks in rejected:
        whole = {"reject_in_hierarchy": any_along(marks, 1)} | (of_graph if marks is rejected[0] else {})
        yield tally_of(
            {WHOLE_TRIAL + name: values for name, values in whole.items()} | {"reject_in_hierarchy": marks}, count
        )


def tally_adjusted_estimates(trials: Trials, truth: Truth, ratio: Sequence[int], count: int) -> Tally:
    """Tallies the estimates that allow for stopping or selection. They are too slow for more than a batch."""
    plan = trials.plan
    if not (plan.schedule.is_sequential and plan.estimator.gives_effect):
        return Tally()
    return tally_of(
        _after_selection(trials, truth, ratio) if plan.schedule.has_cohorts else _after_stopping(trials), count
    )


def _after_stopping(trials: Trials) -> Metrics:
    """A limit covers the true value exactly when the chance of a result as extreme, at that value, is not too small."""
    plan = trials.plan
    test = ClosedTest.of(plan)
    analyses = trials.statistics(plan.variance)
    at_least, at_most = np.full((2, *analyses[0].z.shape), np.nan)
    looks_reached = np.sum([stage.reached[plan.variance] for stage in trials.stages], axis=0)
    for number, (look, stage) in enumerate(zip(analyses, trials.stages, strict=True), 1):
        timing = test.timing(analyses[:number])
        stops_here = trials.usable(plan.variance) & (looks_reached == number) & timing.is_due
        means = look.z - stage.at_truth[plan.variance].z
        for r, k in np.argwhere(stops_here[:, None] & ~np.isnan(means)):
            at_least[r, k], at_most[r, k] = chance_as_extreme(test.rule, timing.path(r), look.z[r, k], means[r, k])
    is_known = ~np.isnan(at_most)
    return {
        "bound_coverage": _where(at_most > plan.tail, is_known),
        "coverage_adjusted": _where((at_most > plan.tail) & (at_least < 1 - plan.tail), is_known),
        "overestimates": _where(at_least < 0.5, is_known),
    }


def _after_selection(trials: Trials, truth: Truth, ratio: Sequence[int]) -> Metrics:
    plan = trials.plan
    cohorts = trials.statistics(plan.variance)
    ended = cohorts[-1].present & trials.usable(plan.variance)[:, None]
    true_value = np.where(truth.is_known, truth.value, 0)
    metrics: Metrics = {"bias_pooled": _where(pooled_estimate(cohorts)[0] - true_value, ended)}
    if len(cohorts) == 2 and len(plan.pairs) <= _MOST_ARMS_FOR_UNBIASED and not plan.is_chosen_by_another:
        unbiased = unbiased_estimates(ClosedTest.of(plan), cohorts[0], cohorts[1], cohorts[0], ratio, _BISECTIONS)
        metrics["bias_unbiased"] = _where(unbiased - true_value, ended)
    return metrics


def _where(values: Numbers, applies: Bools) -> Floats:
    return np.where(applies, values, np.nan)


def _at_last_look(trials: Trials, variance: Variance, by_look: list[Floats]) -> Floats:
    last = np.sum([stage.reached[variance] for stage in trials.stages], axis=0) - 1
    return np.array(by_look)[last, np.arange(len(last))]


def _by_stage(trials: Trials, variance: Variance, usable: Bools) -> Metrics:
    """Whether each cohort alone rejects for some arm, as a fixed trial."""
    plan = trials.plan
    fixed = ClosedTest(StoppingRule(Schedule(), plan.tail, plan.is_mirrored), SingleStep())
    return {
        f"reject_stage{number}": any_along(fixed.rejected([cohort]) | fixed.rejected_for_harm([cohort]), 1) & usable
        for number, cohort in enumerate(trials.statistics(variance), 1)
    }


def _of_selection(trials: Trials, variance: Variance, selected: Bools, truth: Truth) -> Metrics:
    """They apply where some arm is truly better than another. A trial that stops for futility keeps none."""
    plan = trials.plan
    gain = plan.direction * (truth.value - plan.inference.margin)
    is_best = gain >= gain.max() - 4 * truth.mc_se.max() - 1e-12
    applies = np.array(truth.is_known.all() and not is_best.all() and not truth.null_holds(plan).all())
    kept_gain = np.where(any_along(selected, 1), np.where(selected, gain, -np.inf).max(axis=1), 0)
    metrics: Metrics = {
        "selected_best": _where(any_along(selected & is_best, 1), applies),
        "effect_kept": _where(kept_gain / (gain.max() if applies else 1), applies),
    }
    if plan.is_chosen_by_another:
        by_outcome = monitor(ClosedTest.of(plan), trials.seen(variance)[:1])
        is_kept = any_along(by_outcome.selected & is_best, 1) & ~by_outcome.futile
        metrics["selected_best_on_outcome"] = _where(is_kept, applies)
    return metrics


def _stops(trials: Trials, variance: Variance, rejects: Bools) -> Metrics:
    reached = [stage.reached[variance] for stage in trials.stages]
    ended = [here & ~later for here, later in zip(reached, [*reached[1:], np.zeros_like(rejects)], strict=True)]
    futile = [here & interim[variance].futile for here, interim in zip(ended, trials.interims, strict=False)]
    name = trials.plan.schedule.noun
    metrics: Metrics = {"stopped_for_futility": np.any([np.zeros_like(rejects), *futile], axis=0)}
    if trials.plan.schedule.harm or trials.plan.is_mirrored:
        harmed = [
            here & any_along(interim[variance].harm, 1) for here, interim in zip(reached, trials.interims, strict=False)
        ]
        metrics["stopped_for_harm"] = np.any([np.zeros_like(rejects), *harmed], axis=0)
    for number, here in enumerate(ended, 1):
        metrics |= {f"stop_{name}{number}": here, f"efficacy_{name}{number}": here & rejects}
    return metrics


def _costs(trials: Trials, variance: Variance) -> Metrics:
    plan = trials.plan
    stages = trials.stages
    by_stage = {"mean_n": [stage.patients for stage in stages]}
    if plan.outcome_type.is_censored:
        by_stage["mean_events"] = [stage.events for stage in stages]
    if not plan.schedule.is_monitored:
        reached = [stage.reached[variance] for stage in stages]
        return {name: np.where(reached, values, 0).sum(axis=0) for name, values in by_stage.items()}
    by_stage["mean_duration"] = [np.asarray(stage.day) for stage in stages]
    by_stage["mean_in_follow_up"] = [np.asarray(stage.in_follow_up) for stage in stages]
    by_stage["count_not_reached"] = [np.asarray(stage.is_exhausted) for stage in stages]
    return {name: _at_last_look(trials, variance, values) for name, values in by_stage.items()}


def _bound_coverage(trials: Trials, variance: Variance, usable: Bools) -> Floats:
    """A bound covers the true value exactly when that value is not excluded, so no bound need be found."""
    test = ClosedTest.of(trials.plan).in_one_step()
    at_truth = [stage.at_truth[variance] for stage in trials.stages]
    has_bound = np.all(
        [~np.isnan(stage.z) | (~stage.present & bool(test.schedule.efficacy)) for stage in at_truth], axis=0
    )
    return _where(~test.rejected(at_truth), has_bound & usable[:, None])


def _estimates_by_stage(trials: Trials, variance: Variance, usable: Bools, truth: Truth) -> Metrics:
    """With looks, the plain estimate is that of the look at which the trial stopped."""
    plan = trials.plan
    first, *later = [stage.at_truth[variance] for stage in trials.stages]
    if plan.schedule.is_monitored:
        estimate, se, z = (
            _at_last_look(trials, variance, [getattr(look, name) for look in (first, *later)])
            for name in ("estimate", "se", "z")
        )
        first = replace(first, estimate=estimate, se=se, z=z, usable=usable)
        later = []
    metrics: Metrics = {"effect_undefined": first.usable[:, None] & np.isnan(first.estimate)}
    metrics |= _estimates(first, plan, first.usable, truth)
    for number, stage in enumerate(later, 2):
        metrics |= {f"{name}_stage{number}": values for name, values in _estimates(stage, plan, usable, truth).items()}
    return metrics


def _estimates(stage: StageStatistics, plan: Plan, counted: Bools, truth: Truth) -> Metrics:
    has_estimate = counted[:, None] & ~np.isnan(stage.estimate)
    return {
        "bias": _where(stage.estimate - np.where(truth.is_known, truth.value, 0), has_estimate),  # also gives the sd
        "mean_se": _where(stage.se, has_estimate),
        "coverage": _where(np.abs(stage.z) <= -ndtri(plan.tail), counted[:, None] & ~np.isnan(stage.z)),
    }


def _causes(trials: Trials, variance: Variance, failed: Bools) -> Counter[str]:
    """Each failed replicate is put down to the first thing that went wrong in it."""
    causes = Counter[str]()
    deciding = trials.plan.variance
    for stage in trials.stages if failed.any() else ():
        no_variance = ~stage.statistics[variance].usable
        if (
            trials.plan.schedule.chooses_arms and stage is not trials.stages[-1]
        ):  # the choice of arms needs the deciding variance
            no_variance |= ~stage.statistics[deciding].usable
        for cohort in stage.cohorts:
            open_ = failed[cohort.rows] & (no_variance & stage.reached[variance])[cohort.rows]
            failed[cohort.rows[open_]] = False
            for failure in (*cohort.failures[variance], *cohort.failures[deciding]):
                causes[failure.code] += int((open_ & failure.where).sum())
                open_ &= ~failure.where
            causes["variance_not_positive"] += int(open_.sum())
    return +causes
