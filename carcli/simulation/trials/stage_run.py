"""One stage or look of a batch of simulated trials, taken through the estimation and inference of a real one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Bools, Floats, Ints, array_by_array
from carcli.data.sample import Sample
from carcli.data.subgroup_levels import read_subgroups
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import Diagnostic, Estimate, marked
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.inference.contrasts import contrasts
from carcli.inference.interaction import interactions
from carcli.inference.sequential.sequential_test import Claims, InterimDecision, SequentialTest
from carcli.inference.sequential.stage_statistics import StageStatistics, statistics_of
from carcli.inference.sequential.surrogate import may_be_cut_short
from carcli.inference.sequential.timing import Timing
from carcli.inference.small_samples import small_sample
from carcli.inference.variance.covariances import Randomization
from carcli.simulation.patients.truth import Truth
from carcli.simulation.trials.enrollment import Enrolled
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, Variance

ReachedUnder = dict[Variance, Bools]  # (R,): under each variance, the trials that had not stopped before


@dataclass(frozen=True)
class StageResults:
    """What one plan's analysis of one stage or look finds. Arrays have a row for each trial."""

    patients: Floats
    events: Floats
    statistics: dict[Variance, StageStatistics]
    at_truth: dict[Variance, StageStatistics]  # of the effects against their true values; empty if there are no effects
    is_small: Bools  # too small for even `corrected` to be sure of its level
    in_doubt: Bools  # (R, K): the arm's follow-up would not be trusted, were it dropped on another outcome
    interaction_p: dict[int, Floats]  # (R, K), by the factor's number. Of the first stage or look only


@dataclass(frozen=True)
class Cohort:
    """The trials of a batch that have the same number of arms in this stage."""

    rows: Ints
    enrolled: Enrolled | None  # let go once the batch is done
    results: StageResults | None
    failures: dict[Variance, tuple[Diagnostic, ...]]


@dataclass(frozen=True)
class StageRun(StageResults):
    """One stage or look of a whole batch. A trial that has not `reached` it has no statistics."""

    cohorts: Sequence[Cohort]
    reached: ReachedUnder
    seen: dict[Variance, StageStatistics]  # of every trial that was run
    day: Floats | None = None  # of a look
    is_exhausted: Bools | None = None  # follow-up ended before the look's count was reached
    in_follow_up: Floats | None = None  # the patients whose outcome is still to come


@dataclass(frozen=True)
class Trials:
    """A batch of trials, as one plan analyses them."""

    plan: Plan
    first: Enrolled | None  # stage 1, or the whole cohort
    stages: list[StageRun]
    interims: list[dict[Variance, InterimDecision]]

    def statistics(self, variance: Variance) -> list[StageStatistics]:
        """The statistics of each analysis so far, in the trials that reached it under this variance."""
        return [stage.statistics[variance] for stage in self.stages]

    def timing(self) -> Timing | None:
        """The timing of the looks so far, if there have been any."""
        return self.stages[-1].seen[self.plan.variance].timing if self.stages else None

    def seen(self, variance: Variance) -> list[StageStatistics]:
        """The same as `statistics`, but also of the trials that went on for another variance's sake."""
        return [stage.seen[variance] for stage in self.stages]

    def usable(self, variance: Variance) -> Bools:
        """(R,): whether each stage that a trial reached has this variance, and each choice of arms the deciding one."""
        usable = np.all([stage.statistics[variance].usable | ~stage.reached[variance] for stage in self.stages], axis=0)
        for stage in self.stages[:-1] if self.plan.schedule.chooses_arms else ():
            usable &= stage.statistics[self.plan.variance].usable | ~stage.reached[variance]
        return usable


def claims_in(test: SequentialTest, by_plan: Sequence[Trials], variance: Variance) -> Claims:
    """What the test has rejected so far in each trial, under this variance."""
    statistics = {trials.plan.name: trials.statistics(variance) for trials in by_plan}
    usable = {trials.plan.name: trials.usable(variance) for trials in by_plan}
    return test.claims(statistics, usable, len(usable[by_plan[0].plan.name]))


def analysed(
    rows: Ints,
    enrolled: Enrolled,
    sample: Sample,
    design: Randomization,
    plan: Plan,
    truth: Truth,
    kept: Ints | None = None,
    *,
    is_first: bool = False,
) -> Cohort:
    """Analyses these trials of the batch by one plan. `kept` (R, m) are the comparisons that a later cohort has."""
    tested = contrasts(estimate(sample, plan, fit_by_scoring), enrolled.assignment, design, plan)
    in_doubt = np.zeros((len(rows), len(plan.pairs)), bool)
    if plan.is_chosen_by_another:
        np.put_along_axis(
            in_doubt,
            np.arange(len(plan.pairs))[None] if kept is None else kept,
            may_be_cut_short(sample)[:, 1:],
            axis=1,
        )
    results = StageResults(
        enrolled.assignment.everyone.sum(axis=1, dtype=float),
        np.zeros(len(rows)) if sample.event is None else sample.event.sum(axis=1, dtype=float),
        {variance: statistics_of(tests, plan, kept) for variance, tests in tested.under.items()},
        {
            variance: statistics_of(tests, plan, kept, truth.value)
            for variance, tests in tested.under.items()
            if tests.effects
        },
        marked(small_sample(tested, sample, plan), len(rows)),
        in_doubt,
        _interaction_p(enrolled, sample, plan, tested.estimate) if is_first else {},
    )
    return Cohort(rows, enrolled, results, {variance: tests.failures for variance, tests in tested.under.items()})


def _interaction_p(enrolled: Enrolled, sample: Sample, plan: Plan, whole: Estimate) -> dict[int, Floats]:
    """A factor that the simulation does not draw is passed over."""
    p_values = {}
    for number, factor in enumerate(plan.subgroups if plan.estimator.gives_effect else (), 1):
        if factor.column in enrolled.frame:
            (text,) = read_subgroups(enrolled.frame, replace(plan, subgroups=(factor,))).values()
            tests = interactions(sample, plan, whole, text, fit_by_scoring)
            p_values[number] = np.stack([test.p for test in tests], axis=1)
    return p_values


def everyone(replicates: int) -> ReachedUnder:
    """Every trial reaches the first analysis, under every variance."""
    return dict.fromkeys(VARIANCES, np.ones(replicates, bool))


def stage_run(cohorts: Sequence[Cohort], reached: ReachedUnder) -> StageRun:
    """Puts the cohorts' results back in their rows of the batch."""
    replicates = len(reached["robust"])

    def scattered(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        whole = np.full((replicates, *parts[0].shape[1:]), np.nan if parts[0].dtype == float else False)
        for cohort, part in zip(cohorts, parts, strict=True):
            whole[cohort.rows] = part
        return whole

    by_cohort = [cohort.results for cohort in cohorts if cohort.results]
    results = by_cohort[0]
    if len(cohorts[0].rows) < replicates:
        results = array_by_array(by_cohort, scattered)
    statistics, at_truth = (
        {variance: seen.only(reached[variance]) for variance, seen in by_variance.items()}
        for by_variance in (results.statistics, results.at_truth)
    )
    cohorts = [replace(cohort, results=None) for cohort in cohorts]
    return StageRun(
        results.patients,
        results.events,
        statistics,
        at_truth,
        results.is_small,
        results.in_doubt,
        results.interaction_p,
        cohorts,
        reached,
        results.statistics,
    )


def without_patients(trials: Trials, start: int) -> Trials:
    """All that the tallies need of a batch whose first trial is number `start`."""
    stages = [
        replace(stage, cohorts=[replace(cohort, rows=cohort.rows + start, enrolled=None) for cohort in stage.cohorts])
        for stage in trials.stages
    ]
    return replace(trials, first=None, stages=stages)


def one_after_another(batches: list[Trials]) -> Trials:
    """Joins batches, to be tallied together, because each NumPy call has a cost of its own."""
    stages = [
        replace(
            array_by_array(list(stage), np.concatenate), cohorts=[cohort for part in stage for cohort in part.cohorts]
        )
        for stage in zip(*(batch.stages for batch in batches), strict=True)
    ]
    by_interim = zip(*(batch.interims for batch in batches), strict=True)
    return replace(
        batches[0],
        stages=stages,
        interims=[array_by_array(list(decisions), np.concatenate) for decisions in by_interim],
    )
