"""A batch of simulated trials, each cut on the day of its planned count, or at a calendar time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.data.sample import Sample, build_sample
from carcli.inference.decision import Decision
from carcli.inference.evidence import Evidence
from carcli.inference.sequential.look_timing import Look, Reached, next_looks
from carcli.inference.trial_rule import TrialRule
from carcli.simulation.setting import Setting
from carcli.simulation.trials.calendar import Calendar, Cut, cuts_of, delays_of, events_by_each_cut, known_on, timer_of
from carcli.simulation.trials.enrollment import TIMING, Enrolled, randomization_of
from carcli.simulation.trials.stage_run import ReachedUnder, Trials, analysed, everyone, stage_run
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, Variance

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
        """The `others` are cut on the same days, and have no say in them."""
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
            if plan.measure.needs_exposure
            and plan.looks
            and plan.looks.final_se
            and (plan.looks.times or settings.delay)
        }
        return cls(setting, cohort, calendars, cuts, events)

    def known(self, plan: Plan, number: int, rows: Ints, enrolled: Enrolled) -> Sample:
        """At the look `number`, from 0, of these trials' patients who have entered."""
        events = self.events[plan.name][number][rows, : enrolled.arm.shape[1]] if plan.name in self.events else None
        sample = build_sample(enrolled.frame, plan, enrolled.assignment)
        delays = delays_of(plan, self.setting.model.settings)
        return known_on(self.cuts[number].day[rows], sample, enrolled.entry, delays, plan.at, events)

    def in_follow_up(self, plan: Plan, number: int) -> Floats:
        """(R,): those who have entered, and whose outcome is still to come."""
        calendar = self.calendars[plan.name]
        cut = self.cuts[number]
        exits = calendar.entry + np.asarray(calendar.complete.exposure) if plan.name in self.events else calendar.exits
        return np.maximum(cut.entered - (exits <= cut.day[:, None]).sum(axis=1), 0).astype(float)


def through_looks(setting: Setting, rule: TrialRule, cohort: Enrolled, batch: int) -> list[Trials]:
    """Each variance has its own stops. A trial is analysed for as long as any of them goes on."""
    members = rule.members
    replicates = len(cohort.arm)
    follow_up = FollowUp.of(setting, members, cohort, batch)
    by_plan = [Trials(plan, cohort, [], []) for plan in members]
    looks = [Look.before_any(replicates)] * len(members)
    reached = everyone(replicates)
    for number, cut in enumerate(follow_up.cuts):
        rows = np.flatnonzero(np.any(list(reached.values()), axis=0))
        rows = rows if len(rows) else np.arange(1)  # one is run for the shape of its results
        enrolled = cohort.of(rows).first(cut.entered[rows])
        timer = timer_of([plan.looks for plan in members if plan.looks], number)
        runs, data = [], []
        for position, plan in enumerate(members):
            sample = follow_up.known(plan, number, rows, enrolled)
            design = randomization_of(setting, enrolled, plan.inference.bootstrap)
            run = stage_run(
                [analysed(rows, enrolled, sample, design, plan, setting.truth_of(plan), is_first=not number)], reached
            )
            count = np.zeros(replicates)
            count[rows] = sample.informative.sum(axis=1)
            runs.append(run)
            data.append(Reached(count, run.seen[plan.variance].se[:, 0], cut.is_exhausted & (position == timer)))
        looks = next_looks(members, looks, data, number + 1)
        for position, (trials, run) in enumerate(zip(by_plan, runs, strict=True)):
            assert trials.plan.looks
            if position != timer or trials.plan.looks.final_se:
                looks[position] = _rounded(looks[position])
            trials.stages.append(
                replace(
                    run,
                    evidence={variance: _at(seen, looks[position]) for variance, seen in run.evidence.items()},
                    day=cut.day,
                    is_exhausted=cut.is_exhausted,
                    in_follow_up=follow_up.in_follow_up(trials.plan, number),
                )
            )
        if number + 1 < len(follow_up.cuts):
            reached = _going_on(rule, by_plan, reached)
    return by_plan


def _rounded(look: Look) -> Look:
    information = look.information.copy()
    information[:, -1] = (information[:, -1] * _STEPS).round() / _STEPS
    return replace(look, information=information)


def _at(evidence: Evidence, look: Look) -> Evidence:
    """An analysis that is not due need not be computable."""
    return replace(evidence, look=look, usable=evidence.usable | ~look.is_due)


def _going_on(rule: TrialRule, by_plan: list[Trials], reached: ReachedUnder) -> ReachedUnder:
    """It also records the interim's decisions."""
    going_on = {}
    interims: list[dict[Variance, Decision]] = [{} for _ in by_plan]
    for variance in VARIANCES:
        evidence = {trials.plan.name: trials.evidence(variance) for trials in by_plan}
        usable = {trials.plan.name: trials.usable(variance) for trials in by_plan}
        course = rule.course(evidence, rule.claims(evidence, usable))
        going_on[variance] = reached[variance] & course.may_go_on & ~course.futile & usable[by_plan[0].plan.name]
        for decisions, decision in zip(interims, course.decisions.values(), strict=True):
            decisions[variance] = replace(decision, futile=course.futile, harm=course.harm[:, None])
    for trials, decisions in zip(by_plan, interims, strict=True):
        trials.interims.append(decisions)
    return going_on
