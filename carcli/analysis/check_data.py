"""`carcli check` on a trial's data: everything short of estimation. Nothing in it depends on outcomes by arm."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from carcli.analysis.deciding.completeness import shortfall
from carcli.analysis.deciding.present_look import plans_with_outcomes, present_timings, warn_of_timing
from carcli.analysis.design_checks import checked_designs
from carcli.analysis.early_outcome import stages_of
from carcli.analysis.stage_result import Row
from carcli.analysis.tables import patient_tables
from carcli.analysis.tables.assembly import Rows, frames, results_of, subgroups_of, worst_case_of
from carcli.analysis.tables.boundary_tables import planned_boundary_rows
from carcli.analysis.trial import Stage, Trial, load_trial
from carcli.analysis.visit_checks import checked_sample
from carcli.data.reading import DataLike
from carcli.data.sample import Sample
from carcli.errors import quoted, suggestion
from carcli.estimation.checks import model_size
from carcli.estimation.platform.populations import check_populations
from carcli.results import Results
from carcli.spec.loading import Source
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key


def check_trial(spec: Spec, source: Source, data: DataLike | None = None) -> Results:
    """Reads the data as `analyze` would, and gives the counts, the balance and the boundaries."""
    with source.locating():
        trial = load_trial(spec, source, data)
        _check_labels(trial)
        rows: Rows = defaultdict(list)
        samples: dict[str, list[Sample]] = defaultdict(list)
        by_plan = [(plan, stages_of(trial, plan)) for plan in plans_with_outcomes(trial)]
        for stage in trial.stages:
            for plan, own in (
                (plan, own) for plan, of_plan in by_plan for own in of_plan if own.number == stage.number
            ):
                sample = checked_sample(trial, plan, own)
                samples[plan.name].append(sample)
                sizes = plan.schedule.cohort_sizes
                shortfall(trial, plan, samples[plan.name], sizes[stage.number - 1] if sizes else None)
                check_populations(sample, plan)
                subgroups_of(trial, plan, stage)
                _check_model_size(trial, plan, stage, sample)
                counts = patient_tables.flow_counts(sample, np.ones(stage.table.shape, bool))
                rows["flow"].append({"analysis": plan.name, "stage": stage.number, **counts})
                rows["populations"] += patient_tables.population_rows(plan, stage, sample)
            checked_designs(trial, stage)
            if spec.report.baseline:
                patient_tables.baseline_variables(trial, stage)
        rows["boundaries"] += _boundary_rows(
            trial, {name: int(by_stage[0].informative.sum()) for name, by_stage in samples.items()}
        )
        rows["worst_case"] += worst_case_of(trial)
    return results_of("check", trial, frames(trial, rows), {}, {})


def _boundary_rows(trial: Trial, counts: dict[str, int]) -> Iterator[Row]:
    """Information from a standard error is not known here, so such a look is shown as planned."""
    timings = present_timings(trial, counts, {})
    for plan in trial.plans:
        timing = None if plan.schedule.final_se else timings.get(plan.name)
        if timing:
            warn_of_timing(trial, plan, timing, counts.get(plan.name, 0))
        yield from planned_boundary_rows(plan, trial.graph, timing, counts.get(plan.name))


def _check_model_size(trial: Trial, plan: Plan, stage: Stage, sample: Sample) -> None:
    """While the model or the variance can still be changed in good faith."""
    has_own_slopes = plan.model.by_arm or plan.in_platform or plan.outcome_type.family is None
    patients = sample.observed.sum(axis=1) / (len(stage.assignment.arms) if has_own_slopes else 1)
    _, crowded = model_size(np.array([len(sample.covariates.names)]), 1, patients, "the working model")
    if crowded.where.item() and not plan.has_learner and plan.variance != "corrected":
        trial.notices.add(crowded.code, trial.sentence(stage, plan, crowded.message))


def _check_labels(trial: Trial) -> None:
    """A label may be for a level that no patient has yet, so only a near miss of a name is reported."""
    tables = [stage.table for stage in trial.stages]
    names = [*tables[0].columns, *tables[0].varying, *trial.spec.arms, *(plan.name for plan in trial.plans)]
    known = set(map(label_key, names))
    for key in trial.spec.labels:
        name = key.split("=")[0]
        if {label_key(key), label_key(name)} & known or not (hint := suggestion(name, names)):
            continue
        cells = (cell for table in tables for column in table.columns for cell in set(table.cells(column)))
        if label_key(key) not in map(label_key, cells):
            trial.notices.add("unused_setting", f"labels: {quoted(name)} is not a column, arm or analysis.{hint}")
