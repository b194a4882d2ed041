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
from carcli.inference.decision import Decision
from carcli.inference.evidence import Evidence, evidence_of
from carcli.inference.interaction import interactions
from carcli.inference.sequential.surrogate import may_be_cut_short
from carcli.inference.small_samples import small_sample
from carcli.inference.variance.covariances import Randomization
from carcli.simulation.patients.truth import Truth
from carcli.simulation.trials.enrollment import Enrolled
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES, Variance

ReachedUnder = dict[Variance, Bools]  # (R,): under each variance, the trials that had not stopped before


@dataclass(frozen=True)
class Findings:
    """Arrays have a row for each trial."""

    patients: Floats
    events: Floats
    evidence: dict[Variance, Evidence]
    at_truth: dict[Variance, Evidence]  # of the effects against their true values; empty if there are no effects
    is_small: Bools  # too small for even `corrected` to be sure of its level
    in_doubt: Bools  # (R, K): the arm's follow-up would not be trusted, were it dropped on another outcome
    interaction_p: dict[int, Floats]  # (R, K), by the factor's number. Of the first stage or look only


@dataclass(frozen=True)
class Cohort:
    """The trials of a batch that have the same number of arms in this stage."""

    rows: Ints
    enrolled: Enrolled | None  # let go once the batch is done
    findings: Findings | None
    failures: dict[Variance, tuple[Diagnostic, ...]]


@dataclass(frozen=True)
class StageRun(Findings):
    """A trial that has not `reached` it has no evidence."""

    cohorts: Sequence[Cohort]
    reached: ReachedUnder
    seen: dict[Variance, Evidence]  # of every trial that was run
    day: Floats | None = None  # of a look
    is_exhausted: Bools | None = None  # follow-up ended before the look's count was reached
    in_follow_up: Floats | None = None  # the patients whose outcome is still to come


@dataclass(frozen=True)
class Trials:
    """One analysis of a batch."""

    plan: Plan
    first: Enrolled | None  # stage 1, or the whole cohort
    stages: list[StageRun]
    interims: list[dict[Variance, Decision]]

    def evidence(self, variance: Variance) -> list[Evidence]:
        return [stage.evidence[variance] for stage in self.stages]

    def stages_seen(self, variance: Variance) -> list[Evidence]:
        """As `evidence`, but also of the trials that went on for another variance's sake."""
        return [stage.seen[variance] for stage in self.stages]

    def usable(self, variance: Variance) -> Bools:
        """(R,): each stage that it reached has this variance, and each choice of arms the deciding one."""
        usable = np.all([stage.evidence[variance].usable | ~stage.reached[variance] for stage in self.stages], axis=0)
        for stage in self.stages[:-1] if self.plan.stages else ():
            usable &= stage.evidence[self.plan.variance].usable | ~stage.reached[variance]
        return usable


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
    tested = contrasts(estimate(sample, plan, fit_by_scoring), enrolled.assignment, design, plan)
    in_doubt = np.zeros((len(rows), len(plan.pairs)), bool)
    if plan.is_chosen_by_another:
        np.put_along_axis(
            in_doubt,
            np.arange(len(plan.pairs))[None] if kept is None else kept,
            may_be_cut_short(sample)[:, 1:],
            axis=1,
        )
    findings = Findings(
        enrolled.assignment.everyone.sum(axis=1, dtype=float),
        np.zeros(len(rows)) if sample.event is None else sample.event.sum(axis=1, dtype=float),
        {variance: evidence_of(tests, plan, kept) for variance, tests in tested.under.items()},
        {
            variance: evidence_of(tests, plan, kept, truth.value)
            for variance, tests in tested.under.items()
            if tests.effects
        },
        marked(small_sample(tested, sample, plan), len(rows)),
        in_doubt,
        _interaction_p(enrolled, sample, plan, tested.estimate) if is_first else {},
    )
    return Cohort(rows, enrolled, findings, {variance: tests.failures for variance, tests in tested.under.items()})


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
    return dict.fromkeys(VARIANCES, np.ones(replicates, bool))


def stage_run(cohorts: Sequence[Cohort], reached: ReachedUnder) -> StageRun:
    replicates = len(reached["robust"])

    def scattered(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        whole = np.full((replicates, *parts[0].shape[1:]), np.nan if parts[0].dtype == float else False)
        for cohort, part in zip(cohorts, parts, strict=True):
            whole[cohort.rows] = part
        return whole

    by_cohort = [cohort.findings for cohort in cohorts if cohort.findings]
    findings = by_cohort[0]
    if len(cohorts[0].rows) < replicates:
        findings = array_by_array(by_cohort, scattered)
    evidence, at_truth = (
        {variance: seen.only(reached[variance]) for variance, seen in by_variance.items()}
        for by_variance in (findings.evidence, findings.at_truth)
    )
    cohorts = [replace(cohort, findings=None) for cohort in cohorts]
    return StageRun(
        findings.patients,
        findings.events,
        evidence,
        at_truth,
        findings.is_small,
        findings.in_doubt,
        findings.interaction_p,
        cohorts,
        reached,
        findings.evidence,
    )


def without_patients(trials: Trials, start: int) -> Trials:
    """All that the tallies need of a batch whose first trial is number `start`."""
    stages = [
        replace(stage, cohorts=[replace(cohort, rows=cohort.rows + start, enrolled=None) for cohort in stage.cohorts])
        for stage in trials.stages
    ]
    return replace(trials, first=None, stages=stages)


def one_after_another(batches: list[Trials]) -> Trials:
    """Many trials are tallied together, because each NumPy call has a cost of its own."""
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
