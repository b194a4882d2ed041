"""Simulated trials in which each analysis has a cohort of its own. A fixed trial has just the one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Ints
from carcli.data.sample import build_sample
from carcli.inference.sequential.sequential_test import SequentialTest
from carcli.inference.sequential.surrogate import with_unseen
from carcli.inference.variance.covariances import Randomization
from carcli.simulation.setting import Setting
from carcli.simulation.trials.enrollment import Arrivals, Enrolled, enroll, randomization_of
from carcli.simulation.trials.stage_run import Cohort, ReachedUnder, StageRun, Trials, analysed, stage_run
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import BootstrapSettings


@dataclass(frozen=True)
class NewCohorts:
    setting: Setting
    test: SequentialTest
    first: Enrolled
    first_design: Callable[[BootstrapSettings], Randomization]  # which every plan of the setting shares
    waiting: Sequence[Arrivals]  # for each cohort

    def analyse_next(self, by_plan: Sequence[Trials], reached: ReachedUnder) -> list[StageRun]:
        """Enrolls the next cohort among the arms that go on, and analyses it by each plan."""
        setting = self.setting
        number = len(by_plan[0].stages)
        everyone: list[tuple[Ints, Ints | None, Enrolled]] = [(np.arange(len(self.first.arm)), None, self.first)]
        groups = list(_enrolled(setting, self.waiting[number], *self._next(by_plan, reached))) if number else everyone

        def cohort(plan: Plan, rows: Ints, kept: Ints | None, enrolled: Enrolled) -> Cohort:
            sample = build_sample(enrolled.frame, plan, enrolled.assignment)
            bootstrap = plan.inference.bootstrap
            design = randomization_of(setting, enrolled, bootstrap) if number else self.first_design(bootstrap)
            return analysed(rows, enrolled, sample, design, plan, setting.truth_of(plan), kept, is_first=not number)

        return [stage_run([cohort(trials.plan, *group) for group in groups], reached) for trials in by_plan]

    def finished(self, by_plan: list[Trials]) -> list[Trials]:
        """A plan whose arms another one chose loses the dropped arms whose follow-up may have been cut short."""
        return [self._without_unseen(trials) if trials.plan.is_chosen_by_another else trials for trials in by_plan]

    def _next(self, by_plan: Sequence[Trials], reached: ReachedUnder) -> tuple[Bools, Ints | None]:
        """The next cohort's arms (R, K) and, if it is resized, its size (R,).

        Where the deciding variance stops for efficacy, the trial still goes on for any other that would not stop.
        """
        schedule, variance = self.test.leader.schedule, self.test.leader.variance
        decisions = by_plan[0].interims[-1]
        for_others = np.any([decision.continuing for decision in decisions.values()], axis=0)
        arms = np.where(reached[variance][:, None], decisions[variance].continuing, for_others)
        sizes = None
        if schedule.adaptation.resize and len(by_plan[0].stages) + 1 == schedule.count:
            seen = {trials.plan.name: trials.seen(variance) for trials in by_plan}
            sizes = self.test.next_size(seen, decisions[variance].claims, arms, self.setting.first_rule.scheme.ratio)
        if schedule.may_lose_arms:
            arms = arms & np.any(list(reached.values()), axis=0)[:, None]
        return arms, sizes

    def _without_unseen(self, trials: Trials) -> Trials:
        kept = trials.stages[-1].seen[trials.plan.variance].present
        ratio = self.setting.first_rule.scheme.ratio
        earlier = []
        for stage in trials.stages[:-1]:
            statistics, at_truth = (
                {v: with_unseen(seen, seen.present & ~kept & stage.in_doubt, ratio) for v, seen in by_variance.items()}
                for by_variance in (stage.statistics, stage.at_truth)
            )
            # The bounds have the correlation that `analyze` would give them. Every arm's own estimate is still tallied.
            at_truth = {v: replace(stage.at_truth[v], correlation=seen.correlation) for v, seen in at_truth.items()}
            earlier.append(replace(stage, statistics=statistics, at_truth=at_truth))
        return replace(trials, stages=[*earlier, trials.stages[-1]])


def _enrolled(
    setting: Setting, arriving: Arrivals, arms: Bools, sizes: Ints | None
) -> Iterator[tuple[Ints, Ints | None, Enrolled]]:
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
