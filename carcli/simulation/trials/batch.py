"""One batch of simulated trials, analysis by analysis, through the sequential test of a real one."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Protocol

import numpy as np

from carcli.arrays import any_along
from carcli.inference.sequential.sequential_test import InterimDecision, SequentialTest
from carcli.inference.variance.covariances import Randomization
from carcli.simulation.setting import Setting
from carcli.simulation.trials.enrollment import TIES, arrivals, enroll, randomization_of
from carcli.simulation.trials.follow_up import FollowUp
from carcli.simulation.trials.new_cohorts import NewCohorts
from carcli.simulation.trials.stage_run import ReachedUnder, StageRun, Trials, claims_in, everyone
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, BootstrapSettings, Variance

_BATCH_PATIENTS = 125_000  # larger batches spread the cost of each NumPy call, until they fall out of the cache
_MOST_IN_BATCH = 250
_MOST_WITH_LEARNER = 10


class DataSource(Protocol):
    """What each analysis of a simulated trial sees: a new cohort, or the one cohort as it stands on some day."""

    def analyse_next(self, by_plan: Sequence[Trials], reached: ReachedUnder) -> list[StageRun]:
        """Runs each plan's next analysis, in the trials that have `reached` it under any variance."""

    def finished(self, by_plan: list[Trials]) -> list[Trials]:
        """The trials as the final test sees them."""


def batch_size(setting: Setting) -> int:
    """The number of trials in a batch. It fixes each replicate's random numbers, so it depends on the setting alone."""
    rule = setting.first_rule
    most = _MOST_WITH_LEARNER if setting.has_learner else _MOST_IN_BATCH
    return int(np.clip(_BATCH_PATIENTS // max(*setting.largest_sizes, len(rule.strata) * rule.arms), 1, most))


def run_batch(setting: Setting, batch: int) -> Iterator[Trials]:
    """Simulates a batch, and gives each plan's trials in turn. The plans share patients, and the first allocation."""
    replicates = batch_size(setting)
    waiting = [arrivals(setting, (batch, stage), (replicates, n)) for stage, n in enumerate(setting.largest_sizes)]
    first = enroll(setting, waiting[0], np.arange(len(setting.spec.arms))[None])

    @cache
    def first_design(bootstrap: BootstrapSettings) -> Randomization:
        return randomization_of(setting, first, bootstrap)

    def through(test: SequentialTest, plans: Sequence[Plan]) -> list[Trials]:
        source: DataSource = (
            FollowUp.of(setting, plans, first, batch)
            if test.leader.schedule.is_monitored
            else NewCohorts(setting, test, first, first_design, waiting)
        )
        by_plan = [Trials(plan, first, [], []) for plan in plans]
        reached = everyone(replicates)
        for number in range(max(schedule.count for schedule in test.schedules)):
            if number:
                reached = _interim(setting, test, by_plan, batch)
            for trials, run in zip(by_plan, source.analyse_next(by_plan, reached), strict=True):
                trials.stages.append(run)
        return source.finished(by_plan)

    if setting.plans[0].schedule.adaptation.select_on:  # one choice of arms holds for every plan
        return iter(through(setting.tests[0], setting.plans))
    done = {trials.plan.name: trials for test in setting.tests for trials in through(test, test.members)}
    return (done[plan.name] for plan in setting.plans)


def _interim(setting: Setting, test: SequentialTest, by_plan: list[Trials], batch: int) -> ReachedUnder:
    """Records the decisions after the latest analysis, and says which trials go on under each variance.

    Each variance has its own rejections. A new cohort is enrolled only once, so there the deciding variance alone
    applies the other rules.
    """
    leader = next(trials for trials in by_plan if trials.plan.name == test.leader.name)
    latest = leader.stages[-1]
    shape = latest.seen[test.leader.variance].z.shape
    priority = setting.stream(batch, len(leader.stages) - 1, TIES).random(shape)
    steering = {v: test.leader.variance if test.leader.schedule.has_cohorts else v for v in VARIANCES}
    seen = {v: {trials.plan.name: trials.seen(v) for trials in by_plan} for v in set(steering.values())}
    monitoring = {variance: test.monitor(statistics, priority) for variance, statistics in seen.items()}
    decisions: dict[Variance, InterimDecision] = {}
    reached = {}
    for variance, steers in steering.items():
        decision = decisions[variance] = test.step(seen[steers], claims_in(test, by_plan, variance), monitoring[steers])
        goes_on = any_along(decision.continuing, 1) & ~decision.futile & latest.seen[steers].usable
        reached[variance] = latest.reached[variance] & goes_on
    for trials in by_plan:
        trials.interims.append(decisions)
    return reached
