"""`carcli analyze` and `carcli check` as library calls."""

from collections import defaultdict

import numpy as np
import pandas as pd

from carcli.analysis import effect_tables, patient_tables
from carcli.analysis.completeness import shortfall
from carcli.analysis.conclusions import single_stage_conclusion, two_stage_conclusion
from carcli.analysis.curves import curve_rows
from carcli.analysis.design_checks import check_who_is_analysed, checked_designs
from carcli.analysis.rerandomization import rerandomization_rows
from carcli.analysis.stage_result import Row, StageResult, Uncomputable, analyse_stage
from carcli.analysis.trial import Stage, Trial, load_trial
from carcli.analysis.two_stages import combined_rows, tied_arms
from carcli.data.reading import DataLike
from carcli.data.sample import build_sample
from carcli.errors import AnalysisError
from carcli.estimation.populations import population, post_strata
from carcli.inference.variance import Randomization
from carcli.randomization.balance import balance_table
from carcli.results import Results, provenance
from carcli.spec.loading import Source
from carcli.spec.models import Spec
from carcli.spec.plan import resolved_spec

_CELLS_WRITTEN_IN_FULL = 200


def analyze_trial(spec: Spec, source: Source, data: DataLike | None = None, stage_complete: bool = False) -> Results:
    """An analysis that cannot be computed is listed in the table `errors`, unless none can."""
    with source.locating():
        trial = load_trial(spec, source, data, stage_complete)
        samples = [
            [build_sample(stage.table, plan, stage.assignment) for stage in trial.stages] for plan in trial.plans
        ]
        designs = [checked_designs(trial, stage) for stage in trial.stages]
        rows: dict[str, list[Row]] = defaultdict(list)
        conclusions = []
        for plan, own_samples in zip(trial.plans, samples, strict=True):
            stages = zip(trial.stages, own_samples, designs, strict=True)
            try:
                results = [
                    analyse_stage(trial, plan, stage, sample, by_setting[plan.inference.bootstrap])
                    for stage, sample, by_setting in stages
                ]
            except Uncomputable as error:
                message = str(error)
                rows["errors"].append(
                    {"analysis": plan.name, "stage": error.stage, "cause": error.cause, "message": message}
                )
                trial.notices.add("analysis_failed", message)
                conclusions.append("This analysis could not be computed.")
            else:
                conclusions.append(_tabulate(trial, results, rows))
        if len(rows["errors"]) == len(trial.plans):
            raise AnalysisError("\n".join(row["message"] for row in rows["errors"]))
        for stage, sample in zip(trial.stages, samples[0], strict=True):
            rows["baseline"] += patient_tables.baseline_rows(trial, stage, sample)
            rows["openings"] += patient_tables.opening_rows(trial, stage)
    tables = _frames(trial, rows)
    if not trial.setup.probabilities:
        parts = []
        for stage, by_setting in zip(trial.stages, designs, strict=True):
            for setting, design in by_setting.items():
                name = next(plan.name for plan in trial.plans if plan.inference.bootstrap == setting)
                parts.append(_imbalance_covariance(name, stage, design))
        tables["imbalance_covariance"] = pd.concat(parts, ignore_index=True)
    return _results("analyze", trial, tables, conclusions)


def raise_if_incomplete(results: Results) -> None:
    if "errors" in results.tables:
        error = AnalysisError("\n".join([*results.errors.message, "The other analyses were computed."]))
        error.results = results
        raise error


def check_trial(spec: Spec, source: Source, data: DataLike | None = None) -> Results:
    """Everything short of estimation. Nothing in the result depends on outcomes by arm."""
    with source.locating():
        trial = load_trial(spec, source, data)
        rows: dict[str, list[Row]] = defaultdict(list)
        for stage in trial.stages:
            for plan in trial.plans:
                sample = build_sample(stage.table, plan, stage.assignment)
                shortfall(trial, plan, stage, sample)
                counts = patient_tables.flow_counts(sample, np.ones(stage.table.shape, bool))
                rows["flow"].append({"analysis": plan.name, "stage": stage.number, **counts})
                for people in (population(sample, plan, pair) for pair in plan.pairs):
                    post_strata(sample, plan, people)
                rows["populations"] += patient_tables.population_rows(plan, stage, sample)
            checked_designs(trial, stage)
    return _results("check", trial, _frames(trial, rows), [])


def _tabulate(trial: Trial, results: list[StageResult], rows: dict[str, list[Row]]) -> str:
    """Adds one analysis's rows, and returns its conclusion."""
    plan, stages = results[0].plan, trial.spec.stages
    for result in results:
        effects, scores = list(effect_tables.effect_rows(result)), list(effect_tables.score_rows(result))
        check_who_is_analysed(trial, plan, result.stage, result.sample)
        rows["effects"] += effects
        rows["means"] += effect_tables.mean_rows(result, trial)
        rows["tests"] += [*scores, *rerandomization_rows(result, trial)]
        rows["gains"] += effect_tables.gain_rows(result)
        rows["flow"] += patient_tables.flow_rows(result)
        rows["curves"] += curve_rows(result)
        rows["populations"] += patient_tables.population_rows(plan, result.stage, result.sample)
    if stages is None:
        return single_stage_conclusion(plan, effects, scores)
    unfinished = [found for own in results if (found := shortfall(trial, plan, own.stage, own.sample))]
    combined = list(combined_rows(trial, results, stages, is_complete=not unfinished))
    rows["combined"] += combined
    if unfinished:
        return f"There is no verdict, because {' and '.join(unfinished)}."
    tied = tied_arms(trial, results[0], stages)
    return two_stage_conclusion(plan, combined, trial.spec.arms[0], stages, len(results) == 2, tied)


def _frames(trial: Trial, rows: dict[str, list[Row]]) -> dict[str, pd.DataFrame]:
    tables = {name: pd.DataFrame(own) for name, own in rows.items() if own}
    if "events" in tables["flow"]:
        tables["flow"] = tables["flow"].astype({"events": "Int64"})
    parts = [
        balance_table(s.rule, s.assignment.arms, s.assignment.stratum, s.assignment.arm, s.number) for s in trial.stages
    ]
    return tables | {"balance": pd.concat(parts, ignore_index=True)}


def _results(command: str, trial: Trial, tables: dict[str, pd.DataFrame], conclusions: list[str]) -> Results:
    seeds = {plan.name: str(plan.inference.bootstrap.seed) for plan in trial.plans}
    resolved = resolved_spec(trial.spec, trial.setup.scheme.settings(), trial.plans)
    return Results(
        command,
        tables,
        list(trial.notices),
        resolved,
        provenance(trial.inputs, {"bootstrap": seeds})
        | {"assumed": trial.setup.scheme.assumed, "stage_complete": trial.stage_complete},
        conclusions,
    )


def _imbalance_covariance(analysis: str, stage: Stage, design: Randomization) -> pd.DataFrame:
    """C / n: from the bootstrap, or exact for cr. With many cells, its diagonal only."""
    assignment, arms = stage.assignment, len(stage.assignment.arms)
    cells = len(assignment.strata) * arms
    in_full = cells <= _CELLS_WRITTEN_IN_FULL
    first, second = np.divmod(np.arange(cells**2), cells) if in_full else (np.arange(cells),) * 2
    if design.bootstraps:
        summary = design.bootstraps[0].summary
        values = summary.matrix.ravel() if in_full and summary.matrix is not None else summary.variances
    else:
        target, size = stage.rule.targets.ravel(), np.bincount(assignment.stratum[0])[first // arms]
        values = size * (first // arms == second // arms) * target[first] * ((first == second) - target[second]) + 0.0
    strata = np.array([assignment.strata.describe(s) for s in range(len(assignment.strata))], object)
    labels = np.array(assignment.arms, object)
    columns = {"stratum": strata[first // arms], "arm": labels[first % arms]}
    columns |= {"other_stratum": strata[second // arms], "other_arm": labels[second % arms]}
    return pd.DataFrame(
        {"analysis": analysis, "stage": stage.number, **columns, "covariance": values / assignment.arm.size}
    )
