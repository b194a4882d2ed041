"""One batch of simulated trials, stage by stage, through the decision rule of a real one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along
from carcli.data.sample import build_sample
from carcli.inference.decision import Decision
from carcli.inference.rules import closed_test_of
from carcli.inference.sequential.outlook import next_size
from carcli.inference.sequential.surrogate import with_unseen
from carcli.inference.trial_rule import TrialRule
from carcli.inference.variance.covariances import Randomization
from carcli.simulation.setting import Setting
from carcli.simulation.trials.enrollment import TIES, Arrivals, Enrolled, arrivals, enroll, randomization_of
from carcli.simulation.trials.stage_run import Trials, analysed, everyone, stage_run
from carcli.simulation.trials.through_looks import through_looks
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, BootstrapSettings, Variance

_BATCH_PATIENTS = 125_000  # larger batches spread the cost of each NumPy call, until they fall out of the cache
_MOST_IN_BATCH = 250
_MOST_WITH_LEARNER = 10


def batch_size(setting: Setting) -> int:
    """It fixes which random numbers a replicate gets, so it depends on the setting alone."""
    rule = setting.first_rule
    most = _MOST_WITH_LEARNER if setting.has_learner else _MOST_IN_BATCH
    return int(np.clip(_BATCH_PATIENTS // max(*setting.largest_sizes, len(rule.strata) * rule.arms), 1, most))


def run_batch(setting: Setting, batch: int) -> Iterator[Trials]:
    """In the order of the plans. The analyses share their patients, and the first stage's allocation too."""
    replicates = batch_size(setting)
    waiting = [arrivals(setting, (batch, stage), (replicates, n)) for stage, n in enumerate(setting.largest_sizes)]
    first = enroll(setting, waiting[0], np.arange(len(setting.spec.arms))[None])

    @cache
    def first_design(bootstrap: BootstrapSettings) -> Randomization:
        return randomization_of(setting, first, bootstrap)

    def opening(plan: Plan) -> Trials:
        sample = build_sample(first.frame, plan, first.assignment)
        design = first_design(plan.inference.bootstrap)
        cohort = analysed(np.arange(replicates), first, sample, design, plan, setting.truth_of(plan), is_first=True)
        return Trials(plan, first, [stage_run([cohort], everyone(replicates))], [])

    def through_stages(rule: TrialRule, plans: Sequence[Plan]) -> list[Trials]:
        by_plan = list(map(opening, plans))
        steering = next(trials for trials in by_plan if not trials.plan.is_chosen_by_another)
        for before, arriving in pairwise(waiting):
            priority = setting.stream(*before.key, TIES).random((replicates, len(steering.plan.pairs)))
            _add_stage(setting, steering, by_plan, _interim(rule, steering, by_plan, priority), arriving)
        return [_without_unseen(trials, setting) if trials.plan.is_chosen_by_another else trials for trials in by_plan]

    rules = setting.trial_rules
    if setting.spec.stages and setting.spec.stages.select_on:  # one choice of arms holds for every analysis
        return iter(through_stages(rules[0], setting.plans))
    done = {
        trials.plan.name: trials
        for rule in rules
        for trials in (
            through_looks(setting, rule, first, batch) if setting.spec.looks else through_stages(rule, rule.members)
        )
    }
    return (done[plan.name] for plan in setting.plans)


def _without_unseen(trials: Trials, setting: Setting) -> Trials:
    kept = trials.stages[-1].seen[trials.plan.variance].present
    ratio = setting.first_rule.scheme.ratio
    earlier = []
    for stage in trials.stages[:-1]:
        evidence, at_truth = (
            {variance: with_unseen(seen, seen.present & ~kept & stage.in_doubt, ratio) for variance, seen in of.items()}
            for of in (stage.evidence, stage.at_truth)
        )
        # The bounds have the correlation that `analyze` would give them. Every arm's own estimate is still tallied.
        at_truth = {v: replace(stage.at_truth[v], correlation=seen.correlation) for v, seen in at_truth.items()}
        earlier.append(replace(stage, evidence=evidence, at_truth=at_truth))
    return replace(trials, stages=[*earlier, trials.stages[-1]])


def _interim(rule: TrialRule, steering: Trials, by_plan: list[Trials], priority: Floats) -> dict[Variance, Decision]:
    """One analysis chooses the arms, under its deciding variance. Each variance has its own rejections."""
    plan = steering.plan
    test = closed_test_of(plan)
    decisions = dict.fromkeys(VARIANCES, test.decide(steering.stages_seen(plan.variance), priority))
    for variance in VARIANCES if test.settings.efficacy else ():
        evidence = {trials.plan.name: trials.evidence(variance) for trials in by_plan}
        claims = rule.claims(evidence, {trials.plan.name: trials.usable(variance) for trials in by_plan})
        decisions[variance] = replace(decisions[variance], rejected=claims.rejected[plan.name])
    return decisions


def _add_stage(
    setting: Setting, steering: Trials, by_plan: list[Trials], decisions: dict[Variance, Decision], arriving: Arrivals
) -> None:
    """Where the deciding variance stops for efficacy, the trial still goes on for any other that would not stop."""
    plan = steering.plan
    latest = steering.stages[-1]
    rule = closed_test_of(plan)
    deciding = decisions[plan.variance]
    may_go_on = latest.evidence[plan.variance].usable & ~deciding.futile
    reached = {v: latest.reached[v] & may_go_on & any_along(decisions[v].continuing, 1) for v in VARIANCES}
    for_others = np.any([decision.continuing for decision in decisions.values()], axis=0)
    arms = np.where(reached[plan.variance][:, None], deciding.continuing, for_others)
    sizes = None
    if rule.settings.resize and len(steering.stages) + 1 == rule.stages:
        sizes = next_size(rule, steering.stages_seen(plan.variance), arms, setting.first_rule.scheme.ratio)
    if rule.settings.may_lose_arms:
        arms = arms & np.any(list(reached.values()), axis=0)[:, None]
    enrolled_cohorts = list(_enrolled(setting, arriving, arms, sizes))
    for trials in by_plan:
        cohorts = []
        for rows, kept, enrolled in enrolled_cohorts:
            sample = build_sample(enrolled.frame, trials.plan, enrolled.assignment)
            design = randomization_of(setting, enrolled, trials.plan.inference.bootstrap)
            cohorts.append(analysed(rows, enrolled, sample, design, trials.plan, setting.truth_of(trials.plan), kept))
        trials.interims.append(decisions)
        trials.stages.append(stage_run(cohorts, reached))


def _enrolled(
    setting: Setting, arriving: Arrivals, arms: Bools, sizes: Ints | None
) -> Iterator[tuple[Ints, Ints, Enrolled]]:
    """For each number of arms that go on: those trials, their comparisons, and their patients."""
    if not arms.any():  # every trial has stopped, and one is run for the shape of its results
        arms = np.zeros_like(arms)
        arms[0, 0] = True
    counts = arms.sum(axis=1)
    for position, count in enumerate(np.unique(counts[counts > 0])):
        rows = np.flatnonzero(counts == count)
        kept = np.nonzero(arms[rows])[1].reshape(len(rows), count)
        waiting = arriving.of(rows)
        if position > 0:  # each further cohort has random streams of its own
            waiting = replace(waiting, key=(*waiting.key, position))
        enrolled = enroll(setting, waiting, np.column_stack([np.zeros(len(rows), np.intp), kept + 1]))
        yield rows, kept, enrolled if sizes is None else enrolled.first(sizes[rows])
