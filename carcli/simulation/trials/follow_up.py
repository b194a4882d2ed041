"""Simulated trials of one cohort, each cut on the day of its planned count, or at a calendar time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.data.sample import Sample, build_sample
from carcli.estimation.estimate import marked
from carcli.inference.sequential.stage_statistics import StageStatistics
from carcli.inference.sequential.timing import BEYOND_FOLLOW_UP, Accrued, Timing, next_timings
from carcli.simulation.setting import Setting
from carcli.simulation.trials.calendar import Calendar, Cut, cuts_of, delays_of, events_by_each_cut, known_on, timer_of
from carcli.simulation.trials.enrollment import TIMING, Enrolled, randomization_of
from carcli.simulation.trials.stage_run import ReachedUnder, StageRun, Trials, analysed, stage_run
from carcli.spec.plan import Plan

_STEPS = 100  # information that differs from trial to trial is rounded to these, so that they can share boundaries


@dataclass(frozen=True)
class FollowUp:
    """One cohort, as each of the graph's analyses sees it at each look."""

    setting: Setting
    cohort: Enrolled
    calendars: dict[str, Calendar]
    cuts: list[Cut]
    events: dict[str, list[Floats]]  # by look, of the rates that are seen in part

    @classmethod
    def of(
        cls, setting: Setting, members: Sequence[Plan], cohort: Enrolled, batch: int, others: Sequence[Plan] = ()
    ) -> "FollowUp":
        """Finds the day of each look from the `members`. The `others` are cut on the same days, and have no say."""
        settings = setting.model.settings
        calendars = {
            plan.name: Calendar(
                cohort.entry, build_sample(cohort.frame, plan, cohort.assignment), delays_of(plan, settings)[plan.at]
            )
            for plan in (*members, *others)
        }
        cuts = cuts_of(members, list(calendars.values()))
        events = {
            plan.name: events_by_each_cut(
                calendars[plan.name].complete, cohort.entry, cuts, setting.stream(batch, 0, TIMING)
            )
            for plan in members
            if plan.measure.needs_exposure and plan.schedule.final_se and (plan.schedule.times or settings.delay)
        }
        return cls(setting, cohort, calendars, cuts, events)

    def known(self, plan: Plan, number: int, rows: Ints, enrolled: Enrolled) -> Sample:
        """What is known at the look `number`, counted from 0, of the patients who have entered these trials."""
        events = self.events[plan.name][number][rows, : enrolled.arm.shape[1]] if plan.name in self.events else None
        sample = build_sample(enrolled.frame, plan, enrolled.assignment)
        delays = delays_of(plan, self.setting.model.settings)
        return known_on(self.cuts[number].day[rows], sample, enrolled.entry, delays, plan.at, events)

    def in_follow_up(self, plan: Plan, number: int) -> Floats:
        """(R,): the pipeline patients, who have entered and whose outcome is still to come."""
        calendar = self.calendars[plan.name]
        cut = self.cuts[number]
        exits = calendar.entry + np.asarray(calendar.complete.exposure) if plan.name in self.events else calendar.exits
        return np.maximum(cut.entered - (exits <= cut.day[:, None]).sum(axis=1), 0).astype(float)

    def analyse_next(self, by_plan: Sequence[Trials], reached: ReachedUnder) -> list[StageRun]:
        """Cuts the data for the next look, analyses them by each plan, and finds which plans are due."""
        number = len(by_plan[0].stages)
        cut = self.cuts[number]
        rows = np.flatnonzero(np.any(list(reached.values()), axis=0))
        rows = rows if len(rows) else np.arange(1)  # one is run for the shape of its results
        enrolled = self.cohort.of(rows).first(cut.entered[rows])
        schedules = [trials.plan.schedule for trials in by_plan]
        timer = timer_of(schedules, number)
        runs, accrued = [], []
        for position, plan in enumerate(trials.plan for trials in by_plan):
            sample = self.known(plan, number, rows, enrolled)
            design = randomization_of(self.setting, enrolled, plan.inference.bootstrap)
            cohort = analysed(rows, enrolled, sample, design, plan, self.setting.truth_of(plan), is_first=not number)
            runs.append(stage_run([cohort], reached))
            count, awaits_horizon = np.zeros(len(cut.day)), np.zeros(len(cut.day), bool)
            count[rows] = sample.informative.sum(axis=1)
            failures = cohort.failures[plan.variance]
            awaits_horizon[rows] = marked([one for one in failures if one.code == BEYOND_FOLLOW_UP], len(rows))
            se = runs[-1].seen[plan.variance].se[:, 0]
            accrued.append(Accrued(count, se, cut.is_exhausted & (position == timer), awaits_horizon))
        earlier = [trials.timing() or Timing.before_any(len(cut.day)) for trials in by_plan]
        timings = next_timings(schedules, earlier, accrued, number + 1)
        return [
            self._timed(
                run, trials.plan, number, timing, is_exact=position == timer and not schedules[position].final_se
            )
            for position, (trials, run, timing) in enumerate(zip(by_plan, runs, timings, strict=True))
        ]

    def finished(self, by_plan: list[Trials]) -> list[Trials]:
        """Nothing that a later look learns changes an earlier one."""
        return by_plan

    def _timed(self, run: StageRun, plan: Plan, number: int, timing: Timing, is_exact: bool) -> StageRun:
        """The run with its timing and its day. A plan that is not due need not be computable."""
        if not is_exact:
            timing = replace(
                timing, information=_rounded(timing.information), spending_time=_rounded(timing.spending_time)
            )

        def timed(statistics: StageStatistics) -> StageStatistics:
            return replace(statistics, timing=timing, usable=statistics.usable | ~timing.is_due)

        return replace(
            run,
            statistics={variance: timed(statistics) for variance, statistics in run.statistics.items()},
            seen={variance: timed(statistics) for variance, statistics in run.seen.items()},
            day=self.cuts[number].day,
            is_exhausted=self.cuts[number].is_exhausted,
            in_follow_up=self.in_follow_up(plan, number),
        )


def _rounded(by_look: Floats) -> Floats:
    return np.column_stack([by_look[:, :-1], (by_look[:, -1] * _STEPS).round() / _STEPS])
