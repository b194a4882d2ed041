"""`carcli analyze` as a library call."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from carcli.analysis.deciding.completeness import shortfall
from carcli.analysis.deciding.decide import check_interims, planned_size, verdict_of, withheld
from carcli.analysis.deciding.hierarchy import gated, hierarchy_rows
from carcli.analysis.deciding.look_verdict import sequential_rows
from carcli.analysis.deciding.second_opinion import with_second_opinion
from carcli.analysis.design_checks import check_who_is_analysed, checked_designs
from carcli.analysis.masking import in_order_of_codes, masked, without_names
from carcli.analysis.stage_result import StageResult, Uncomputable, checked, stage_result
from carcli.analysis.tables import design_tables, effect_tables, patient_tables
from carcli.analysis.tables.assembly import Rows, boundaries_of, frames, results_of, subgroups_of, worst_case_of
from carcli.analysis.tables.curves import curve_table
from carcli.analysis.tables.model_checks import hazard_rows, strata_rows
from carcli.analysis.tables.outcome_tables import distribution_rows, median_rows
from carcli.analysis.tables.rerandomization import rerandomization_rows
from carcli.analysis.tables.stage_tables import combined_rows, overall_rows
from carcli.analysis.tables.subgroups import subgroup_tables
from carcli.analysis.tables.tipping import tipping_point_rows, tipping_rows
from carcli.analysis.tables.visit_tables import visit_tables
from carcli.analysis.trial import Trial, load_trial
from carcli.analysis.visit_checks import checked_sample
from carcli.data.reading import DataLike
from carcli.errors import AnalysisError
from carcli.results import Results
from carcli.spec.loading import Source
from carcli.spec.sections.analysis import VARIANCES, Variance
from carcli.spec.sections.whole import Spec
from carcli.verdicts import AnalysisResults, Verdict


def analyze_trial(
    spec: Spec,
    source: Source,
    data: DataLike | None = None,
    stage_complete: bool = False,
    *,
    with_worst_case: bool = False,
    codes: Mapping[str, str] | None = None,
) -> AnalysisResults:
    """An analysis that cannot be computed is listed in the table `errors`, unless none can. `codes` mask the arms."""
    with source.locating():
        trial = load_trial(in_order_of_codes(spec, codes) if codes else spec, source, data, stage_complete)
        trial, mask = masked(trial, codes) if codes else (trial, None)
        samples = [[checked_sample(trial, plan, stage) for stage in trial.stages] for plan in trial.plans]
        designs = [checked_designs(trial, stage) for stage in trial.stages]
        rows: Rows = defaultdict(list)
        analysed: list[list[StageResult]] = []
        for plan, by_stage in zip(trial.plans, samples, strict=True):
            rows["boundaries"] += boundaries_of(trial, plan, by_stage[0])
            try:
                parts = zip(trial.stages, by_stage, designs, strict=True)
                analysed.append(
                    [
                        checked(trial, stage_result(plan, stage, sample, by_settings[plan.inference.bootstrap]))
                        for stage, sample, by_settings in parts
                    ]
                )
            except Uncomputable as error:
                rows["errors"].append(
                    {"analysis": plan.name, "stage": error.stage, "cause": error.cause, "message": str(error)}
                )
                trial.notices.add("analysis_failed", str(error))
        if not analysed:
            raise AnalysisError("\n".join(row["message"] for row in rows["errors"]))
        every_stage = [result for results in analysed for result in results]
        for result in every_stage:
            _add_stage(trial, result, rows)
        verdicts = _verdicts(trial, analysed, rows)
        for stage, sample in zip(trial.stages, samples[0], strict=True):
            rows["baseline"] += patient_tables.baseline_rows(trial, stage, sample)
            rows["openings"] += patient_tables.opening_rows(trial, stage)
        rows["worst_case"] += worst_case_of(trial) if with_worst_case else []
    tables = frames(trial, rows)
    if (curves := curve_table(every_stage)) is not None:
        tables["curves"] = curves
    if not trial.setup.probabilities:
        tables["imbalance_covariance"] = design_tables.imbalance_covariance(trial, designs)
    results = results_of("analyze", trial, tables, verdicts)
    results.provenance["masked"] = bool(codes)
    return replace(without_names(results, mask), secrets=mask.secrets) if mask else results


def raise_if_incomplete(results: Results) -> None:
    if "errors" in results.tables:
        error = AnalysisError("\n".join([*results.errors.message, "The other analyses were computed."]))
        error.results = results
        raise error


def _add_stage(trial: Trial, result: StageResult, rows: Rows) -> None:
    check_who_is_analysed(trial, result.plan, result.stage, result.sample)
    rows["effects"] += effect_tables.effect_rows(result)
    rows["means"] += effect_tables.mean_rows(result, trial)
    rows["tests"] += [*effect_tables.score_rows(result), *rerandomization_rows(result, trial)]
    rows["gains"] += effect_tables.gain_rows(result)
    rows["flow"] += patient_tables.flow_rows(result)
    rows["medians"] += median_rows(result)
    rows["proportional_hazards"] += hazard_rows(result)
    rows["strata"] += strata_rows(result)
    rows["distribution"] += distribution_rows(result)
    rows["populations"] += patient_tables.population_rows(result.plan, result.stage, result.sample)
    for table, row in visit_tables(trial, result):
        rows[table].append(row)
    if factors := subgroups_of(trial, result.plan, result.stage):
        subgroups, interactions = subgroup_tables(trial, result, factors)
        rows["subgroups"] += subgroups
        rows["interactions"] += interactions


def _verdicts(trial: Trial, analysed: list[list[StageResult]], rows: Rows) -> dict[str, Verdict]:
    """Each analysis's under its deciding variance, after any hierarchy."""
    by_name = {results[0].plan.name: _decide(trial, results, rows) for results in analysed}
    in_order = [plan for name in trial.spec.hierarchy for plan in trial.plans if plan.name == name]
    after = {
        variance: gated(in_order, {name: under[variance] for name, under in by_name.items()}) for variance in VARIANCES
    }
    rows["hierarchy"] += hierarchy_rows(after, trial.spec.hierarchy)
    return {
        name: with_second_opinion(
            trial, results, {variance: after[variance].get(name, under[variance]) for variance in under}
        )
        for (name, under), results in zip(by_name.items(), analysed, strict=True)
    }


def _decide(trial: Trial, results: list[StageResult], rows: Rows) -> dict[Variance, Verdict]:
    plan = results[0].plan
    samples = [result.sample for result in results]
    unfinished = [
        problem
        for number in range(1, len(results) + 1)
        if (problem := shortfall(trial, plan, samples[:number], planned_size(trial, results, number)))
    ]
    verdicts = {variance: withheld(verdict_of(trial, results, variance), unfinished) for variance in VARIANCES}
    if not unfinished:
        rows["tipping"] += tipping_rows(trial, results)
        rows["tipping_points"] += tipping_point_rows(trial, results)
    if plan.stages:
        check_interims(trial, results)
        rows["combined"] += combined_rows(plan, verdicts)
        rows["overall"] += overall_rows(results, verdicts[plan.variance], trial.setup.scheme.ratio)
    if plan.looks:
        rows["sequential"] += sequential_rows(plan, verdicts)
    return verdicts
