"""`carcli analyze` and `carcli check` as library calls."""

from collections import defaultdict

import numpy as np
import pandas as pd

from carcli.analysis import design_tables, effect_tables, patient_tables
from carcli.analysis.completeness import shortfall
from carcli.analysis.curves import curve_rows
from carcli.analysis.design_checks import check_who_is_analysed, checked_designs
from carcli.analysis.looks import counts_so_far, sequential_rows
from carcli.analysis.rerandomization import rerandomization_rows
from carcli.analysis.second_opinion import with_second_opinion
from carcli.analysis.stage_result import Row, StageResult, Uncomputable, analyse_stage
from carcli.analysis.stage_tables import boundary_rows, combined_rows, overall_rows
from carcli.analysis.trial import Trial, load_trial
from carcli.analysis.verdicts import check_interims, planned_size, verdict_of, withheld
from carcli.data.reading import DataLike
from carcli.data.sample import Sample, build_sample
from carcli.errors import AnalysisError
from carcli.estimation.populations import check_populations
from carcli.results import Results, provenance
from carcli.spec.loading import Source
from carcli.spec.models import Spec
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolved_spec
from carcli.spec.sections.analysis import VARIANCES
from carcli.verdicts import AnalysisResults, Verdict

Rows = dict[str, list[Row]]  # by table
_COUNTS_OR_BLANK = {"flow": ("events",), "combined": ("stage_rejected", "n_next")}


def analyze_trial(
    spec: Spec,
    source: Source,
    data: DataLike | None = None,
    stage_complete: bool = False,
    with_worst_case: bool = False,
) -> AnalysisResults:
    """An analysis that cannot be computed is listed in the table `errors`, unless none can."""
    with source.locating():
        trial = load_trial(spec, source, data, stage_complete)
        samples = [
            [build_sample(stage.table, plan, stage.assignment) for stage in trial.stages] for plan in trial.plans
        ]
        designs = [checked_designs(trial, stage) for stage in trial.stages]
        rows: Rows = defaultdict(list)
        verdicts = {}
        for plan, by_stage in zip(trial.plans, samples, strict=True):
            rows["boundaries"] += _boundaries(trial, plan, by_stage[0])
            try:
                results = [
                    analyse_stage(trial, plan, stage, sample, by_settings[plan.inference.bootstrap])
                    for stage, sample, by_settings in zip(trial.stages, by_stage, designs, strict=True)
                ]
            except Uncomputable as error:
                rows["errors"].append(
                    {"analysis": plan.name, "stage": error.stage, "cause": error.cause, "message": str(error)}
                )
                trial.notices.add("analysis_failed", str(error))
                continue
            for result in results:
                _add_stage(trial, result, rows)
            verdicts[plan.name] = _decide(trial, results, rows)
        if not verdicts:
            raise AnalysisError("\n".join(row["message"] for row in rows["errors"]))
        for stage, sample in zip(trial.stages, samples[0], strict=True):
            rows["baseline"] += patient_tables.baseline_rows(trial, stage, sample)
            rows["openings"] += patient_tables.opening_rows(trial, stage)
        rows["worst_case"] += _worst_case(trial) if with_worst_case else []
    tables = _frames(trial, rows)
    if not trial.setup.probabilities:
        tables["imbalance_covariance"] = design_tables.imbalance_covariance(trial, designs)
    return _results("analyze", trial, tables, verdicts)


def raise_if_incomplete(results: Results) -> None:
    if "errors" in results.tables:
        error = AnalysisError("\n".join([*results.errors.message, "The other analyses were computed."]))
        error.results = results
        raise error


def check_trial(spec: Spec, source: Source, data: DataLike | None = None) -> Results:
    """Everything short of estimation. Nothing in the result depends on outcomes by arm."""
    with source.locating():
        trial = load_trial(spec, source, data)
        rows: Rows = defaultdict(list)
        for stage in trial.stages:
            for plan in trial.plans:
                sample = build_sample(stage.table, plan, stage.assignment)
                sizes = plan.stages.sizes if plan.stages else None
                shortfall(trial, plan, stage, sample, sizes[stage.number - 1] if sizes else None)
                rows["boundaries"] += _boundaries(trial, plan, sample) if stage.number == 1 else []
                check_populations(sample, plan)
                counts = patient_tables.flow_counts(sample, np.ones(stage.table.shape, bool))
                rows["flow"].append({"analysis": plan.name, "stage": stage.number, **counts})
                rows["populations"] += patient_tables.population_rows(plan, stage, sample)
            checked_designs(trial, stage)
        rows["worst_case"] += _worst_case(trial)
    return _results("check", trial, _frames(trial, rows), {})


def _add_stage(trial: Trial, result: StageResult, rows: Rows) -> None:
    check_who_is_analysed(trial, result.plan, result.stage, result.sample)
    rows["effects"] += effect_tables.effect_rows(result)
    rows["means"] += effect_tables.mean_rows(result, trial)
    rows["tests"] += [*effect_tables.score_rows(result), *rerandomization_rows(result, trial)]
    rows["gains"] += effect_tables.gain_rows(result)
    rows["flow"] += patient_tables.flow_rows(result)
    rows["curves"] += curve_rows(result)
    rows["populations"] += patient_tables.population_rows(result.plan, result.stage, result.sample)


def _decide(trial: Trial, results: list[StageResult], rows: Rows) -> Verdict:
    plan = results[0].plan
    unfinished = [
        found
        for number, result in enumerate(results, 1)
        if (found := shortfall(trial, plan, result.stage, result.sample, planned_size(trial, results, number)))
    ]
    verdicts = {variance: withheld(verdict_of(trial, results, variance), unfinished) for variance in VARIANCES}
    if plan.stages:
        check_interims(trial, results)
        rows["combined"] += combined_rows(plan, verdicts)
        rows["overall"] += overall_rows(results, verdicts[plan.variance])
    if plan.looks:
        rows["sequential"] += sequential_rows(plan, verdicts)
    return with_second_opinion(trial, results, verdicts)


def _boundaries(trial: Trial, plan: Plan, sample: Sample) -> list[Row]:
    interims, taken = plan.stages or plan.looks, counts_so_far(trial, plan, sample) if plan.looks else ()
    return list(boundary_rows(plan.name, interims, plan.alpha, taken)) if interims else []


def _worst_case(trial: Trial) -> list[Row]:
    first = trial.stages[0]
    return design_tables.worst_case_rows(1, first.rule, first.assignment.stratum[0], len(first.table))


def _frames(trial: Trial, rows: Rows) -> dict[str, pd.DataFrame]:
    tables = {name: pd.DataFrame(of_table) for name, of_table in rows.items() if of_table}
    for name, table in tables.items():
        tables[name] = table.astype({column: "Int64" for column in _COUNTS_OR_BLANK.get(name, ()) if column in table})
    return tables | {"balance": design_tables.balance(trial)}


def _results(
    command: str, trial: Trial, tables: dict[str, pd.DataFrame], verdicts: dict[str, Verdict]
) -> AnalysisResults:
    seeds = {plan.name: str(plan.inference.bootstrap.seed) for plan in trial.plans}
    origin = provenance(trial.inputs, {"bootstrap": seeds}, any(plan.has_learner for plan in trial.plans))
    origin |= {"assumed": trial.setup.scheme.assumed, "stage_complete": trial.stage_complete}
    resolved = resolved_spec(trial.spec, trial.setup.scheme.settings(), trial.plans)
    return AnalysisResults(command, tables, list(trial.notices), resolved, origin, verdicts=verdicts)
