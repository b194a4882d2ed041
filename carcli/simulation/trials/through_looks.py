"""A batch of simulated trials, each cut on the day of its planned event or outcome."""

from dataclasses import replace

import numpy as np

from carcli.data.sample import build_sample
from carcli.inference.rules import group_sequential_of
from carcli.simulation.patients.truth import Truth
from carcli.simulation.setting import Setting
from carcli.simulation.trials.calendar import Calendar, censored_at
from carcli.simulation.trials.enrollment import Enrolled, randomization_of
from carcli.simulation.trials.stage_run import Trials, analysed, everyone, stage_run
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES


def through_looks(setting: Setting, plan: Plan, truth: Truth, cohort: Enrolled) -> Trials:
    """Each variance has its own stops. A trial is analysed for as long as any of them goes on."""
    rule = group_sequential_of(plan)
    calendar = Calendar(cohort.entry, build_sample(cohort.frame, plan, cohort.assignment))
    trials = Trials(plan, cohort, [], [])
    reached = everyone(len(cohort.arm))
    counts = np.zeros((len(cohort.arm), 0))
    for planned in rule.settings.planned:
        cut, is_exhausted = calendar.cut(planned)
        count = (calendar.counted <= cut[:, None]).sum(axis=1)
        # A look that has no new event, as after many ties, is taken to have a fraction of one.
        counts = np.column_stack([counts, np.maximum(count, counts.max(axis=1, initial=0) + 0.25)])
        rows = np.flatnonzero(np.any(list(reached.values()), axis=0))
        rows = rows if len(rows) else np.arange(1)  # one is run for the shape of its results
        enrolled = cohort.of(rows).first(calendar.entered(cut)[rows])
        sample = censored_at(build_sample(enrolled.frame, plan, enrolled.assignment), enrolled.entry, cut[rows])
        design = randomization_of(setting, enrolled, plan.inference.bootstrap)
        run = stage_run([analysed(rows, enrolled, sample, design, plan, truth, is_first=not trials.stages)], reached)
        look = rule.look(counts, is_exhausted)
        evidence = {variance: replace(seen, look=look) for variance, seen in run.evidence.items()}
        trials.stages.append(replace(run, evidence=evidence, day=calendar.day(cut), is_exhausted=is_exhausted))
        decisions = {variance: rule.decide([evidence[variance]], np.zeros(())) for variance in VARIANCES}
        reached = {
            v: decision.continuing[:, 0] & ~decision.futile & evidence[v].usable for v, decision in decisions.items()
        }
        trials.interims.append(decisions)
    return replace(trials, interims=trials.interims[:-1])
