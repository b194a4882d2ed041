"""One batch of simulated trials, stage by stage, through the decision rule of a real one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along
from carcli.data.sample import build_sample
from carcli.inference.decision import Decision
from carcli.inference.rules import closed_test_of
from carcli.inference.sequential.outlook import next_size
from carcli.inference.variance.covariances import Randomization
from carcli.simulation.patients.truth import Truth
from carcli.simulation.setting import Setting
from carcli.simulation.trials.enrollment import TIES, Arrivals, arrivals, enroll, randomization_of
from carcli.simulation.trials.stage_run import Reached, StageRun, Trials, analysed, everyone, stage_run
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
    """The analyses share their patients, and the first stage's allocation too."""
    replicates = batch_size(setting)
    waiting = [arrivals(setting, (batch, stage), (replicates, n)) for stage, n in enumerate(setting.largest_sizes)]
    first = enroll(setting, waiting[0], np.arange(len(setting.spec.arms))[None])

    @cache
    def first_design(bootstrap: BootstrapSettings) -> Randomization:
        return randomization_of(setting, first, bootstrap)

    for plan, truth in zip(setting.plans, setting.truths, strict=True):
        if plan.looks:
            yield through_looks(setting, plan, truth, first)
            continue
        sample = build_sample(first.frame, plan, first.assignment)
        design = first_design(plan.inference.bootstrap)
        opening = analysed(np.arange(replicates), first, sample, design, plan, truth, is_first=True)
        trials = Trials(plan, first, [stage_run([opening], everyone(replicates))], [])
        for before, arriving in pairwise(waiting):
            trials.interims.append(
                _interim(trials, setting.stream(*before.key, TIES).random((replicates, len(plan.pairs))))
            )
            trials.stages.append(_next_stage(setting, trials, truth, arriving))
        yield trials


def _interim(trials: Trials, priority: Floats) -> dict[Variance, Decision]:
    """The deciding variance chooses the arms and judges futility. Each variance has its own rejections."""
    rule = closed_test_of(trials.plan)
    deciding = trials.plan.variance
    decisions = dict.fromkeys(VARIANCES, rule.decide(trials.stages_seen(deciding), priority))
    for variance in VARIANCES if rule.settings.efficacy else ():
        decisions[variance] = replace(decisions[variance], rejected=rule.rejected(trials.evidence(variance)))
    return decisions


def _next_stage(setting: Setting, trials: Trials, truth: Truth, arriving: Arrivals) -> StageRun:
    """Where the deciding variance stops for efficacy, the trial still goes on for any other that would not stop."""
    plan = trials.plan
    latest = trials.stages[-1]
    decisions = trials.interims[-1]
    rule = closed_test_of(plan)
    deciding = decisions[plan.variance]
    may_go_on = latest.evidence[plan.variance].usable & ~deciding.futile
    reached = {v: latest.reached[v] & may_go_on & any_along(decisions[v].continuing, 1) for v in VARIANCES}
    for_others = np.any([decision.continuing for decision in decisions.values()], axis=0)
    arms = np.where(reached[plan.variance][:, None], deciding.continuing, for_others)
    sizes = None
    if rule.settings.resize and len(trials.stages) + 1 == rule.stages:
        sizes = next_size(rule, trials.stages_seen(plan.variance), arms, setting.first_rule.scheme.ratio)
    return _stage_with(setting, plan, truth, arriving, arms, sizes, reached)


def _stage_with(
    setting: Setting, plan: Plan, truth: Truth, arriving: Arrivals, arms: Bools, sizes: Ints | None, reached: Reached
) -> StageRun:
    counts = arms.sum(axis=1)
    cohorts = []
    if closed_test_of(plan).settings.efficacy:
        counts *= np.any(list(reached.values()), axis=0)
    if not counts.any():  # every trial has stopped, and one is run for the shape of its results
        arms, counts = np.zeros_like(arms), (np.arange(len(arms)) == 0).astype(np.intp)
        arms[0, 0] = True
    for position, count in enumerate(np.unique(counts[counts > 0])):
        rows = np.flatnonzero(counts == count)
        kept = np.nonzero(arms[rows])[1].reshape(len(rows), count)
        waiting = arriving.of(rows)
        if position > 0:  # each further cohort has random streams of its own
            waiting = replace(waiting, key=(*waiting.key, position))
        enrolled = enroll(setting, waiting, np.column_stack([np.zeros(len(rows), np.intp), kept + 1]))
        if sizes is not None:
            enrolled = enrolled.first(sizes[rows])
        sample = build_sample(enrolled.frame, plan, enrolled.assignment)
        design = randomization_of(setting, enrolled, plan.inference.bootstrap)
        cohorts.append(analysed(rows, enrolled, sample, design, plan, truth, kept))
    return stage_run(cohorts, reached)
