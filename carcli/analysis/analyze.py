"""`carcli analyze` as a library call."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from carcli.analysis.deciding.completeness import shortfall
from carcli.analysis.deciding.interims import check_interims, interim_test, sizes_asked
from carcli.analysis.deciding.present_look import plans_with_outcomes, present_timings, warn_of_timing
from carcli.analysis.deciding.second_opinion import with_second_opinion
from carcli.analysis.deciding.verdict import verdicts_under
from carcli.analysis.deciding.whole_trial import Analysed, statistics_under
from carcli.analysis.design_checks import check_who_is_analysed, checked_designs
from carcli.analysis.early_outcome import stages_of
from carcli.analysis.look_history import Previous
from carcli.analysis.masking import in_order_of_codes, masked, without_names
from carcli.analysis.stage_result import StageResult, Uncomputable, checked, stage_result
from carcli.analysis.tables import decision_tables, design_tables, effect_tables, patient_tables
from carcli.analysis.tables.assembly import Rows, frames, results_of, subgroups_of, worst_case_of
from carcli.analysis.tables.boundary_tables import boundary_rows, planned_boundary_rows
from carcli.analysis.tables.curves import curve_table
from carcli.analysis.tables.model_checks import hazard_rows, strata_rows
from carcli.analysis.tables.outcome_tables import distribution_rows, median_rows
from carcli.analysis.tables.rerandomization import rerandomization_rows
from carcli.analysis.tables.subgroups import subgroup_tables
from carcli.analysis.tables.tipping import tipping_point_rows, tipping_rows
from carcli.analysis.tables.visit_tables import visit_tables
from carcli.analysis.trial import Stage, Trial, load_trial
from carcli.analysis.visit_checks import checked_sample
from carcli.data.reading import DataLike
from carcli.data.sample import Sample
from carcli.errors import AnalysisError
from carcli.inference.sequential.timing import BEYOND_FOLLOW_UP, Timing
from carcli.inference.variance.covariances import Randomization
from carcli.results import Results
from carcli.spec.loading import Source
from carcli.spec.plan import Plan
from carcli.spec.schedule import stops_with_primary
from carcli.spec.sections.analysis import VARIANCES, BootstrapSettings
from carcli.spec.sections.whole import Spec
from carcli.verdicts import AnalysisResults, Verdict


def analyze_trial(
    spec: Spec,
    source: Source,
    data: DataLike | None = None,
    stage_complete: bool = False,
    *,
    is_final: bool = False,
    previous: Previous | None = None,
    with_worst_case: bool = False,
    codes: Mapping[str, str] | None = None,
) -> AnalysisResults:
    """Analyses a real trial. `codes` mask the arms.

    An analysis that cannot be computed is listed in the table `errors`, unless none can.
    """
    with source.locating():
        trial = load_trial(
            in_order_of_codes(spec, codes) if codes else spec, source, data, stage_complete, is_final, previous
        )
        trial, mask = masked(trial, codes) if codes else (trial, None)
        stages = {plan.name: of_plan for plan in plans_with_outcomes(trial) if (of_plan := stages_of(trial, plan))}
        samples = {
            plan.name: [checked_sample(trial, plan, stage) for stage in stages[plan.name]]
            for plan in trial.plans
            if plan.name in stages
        }
        designs = [checked_designs(trial, stage) for stage in trial.stages]
        rows: Rows = defaultdict(list)
        counts = {name: int(of_plan[0].informative.sum()) for name, of_plan in samples.items()}
        analysed, timings = _analysed(trial, stages, samples, counts, designs, rows)
        every_stage = [result for results in analysed.values() for result in results]
        for result in every_stage:
            _add_stage(trial, result, rows)
        verdicts = _verdicts(trial, analysed, timings, counts, rows)
        described = samples[trial.tests[0].leader.name]
        for stage, sample in zip(
            trial.stages, [*described, *samples.get(trial.plans[0].name, [])[len(described) :]], strict=True
        ):
            rows["baseline"] += patient_tables.baseline_rows(trial, stage, sample)
            rows["openings"] += patient_tables.opening_rows(trial, stage)
        rows["worst_case"] += worst_case_of(trial) if with_worst_case else []
    tables = frames(trial, rows)
    if (curves := curve_table(every_stage)) is not None:
        tables["curves"] = curves
    if not trial.setup.probabilities:
        tables["imbalance_covariance"] = design_tables.imbalance_covariance(trial, designs)
    results = results_of("analyze", trial, tables, verdicts, timings)
    results.provenance["masked"] = bool(codes)
    return replace(without_names(results, mask), secrets=mask.secrets) if mask else results


def _analysed(
    trial: Trial,
    stages: dict[str, list[Stage]],
    samples: dict[str, list[Sample]],
    counts: Mapping[str, int],
    designs: list[dict[BootstrapSettings, Randomization]],
    rows: Rows,
) -> tuple[dict[str, list[StageResult]], dict[str, Timing]]:
    """The analyses that can be computed, and with looks where each stands. It is no error to fail before being due."""
    analysed: dict[str, list[StageResult]] = {}
    failed: dict[str, Uncomputable] = {}
    for plan in [plan for plan in trial.plans if plan.name in samples]:
        parts = zip(stages[plan.name], samples[plan.name], designs, strict=False)
        try:
            analysed[plan.name] = [
                checked(trial, stage_result(plan, stage, sample, by_settings[plan.inference.bootstrap]))
                for stage, sample, by_settings in parts
            ]
        except Uncomputable as error:
            failed[plan.name] = error
    errors = {name: analyses[0].se[0, 0] for name, analyses in statistics_under(analysed).items()}
    awaiting_horizon = [name for name, failure in failed.items() if failure.cause == BEYOND_FOLLOW_UP]
    timings = present_timings(trial, counts, errors, awaiting_horizon)
    for plan in [plan for plan in trial.plans if plan.name in timings]:
        warn_of_timing(trial, plan, timings[plan.name], counts.get(plan.name, 0))
    for name in timings.keys() & analysed.keys():
        analysed[name] = [replace(analysed[name][0], timing=timings[name])]
    if not analysed:
        raise AnalysisError("\n".join(map(str, failed.values())))
    for name, failure in failed.items():
        if name not in timings or timings[name].is_due.item() or name == trial.plans[0].name:
            rows["errors"].append(
                {"analysis": name, "stage": failure.stage, "cause": failure.cause, "message": str(failure)}
            )
            trial.notices.add("analysis_failed", str(failure))
    return analysed, timings


def raise_if_incomplete(results: Results) -> None:
    """Raises the error of any analysis that could not be computed, with the results of the others attached."""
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
    rows["proportional_hazards"] += hazard_rows(trial, result)
    rows["strata"] += strata_rows(result)
    rows["distribution"] += distribution_rows(result)
    rows["populations"] += patient_tables.population_rows(result.plan, result.stage, result.sample)
    for table, row in visit_tables(trial, result):
        rows[table].append(row)
    if factors := subgroups_of(trial, result.plan, result.stage):
        subgroups, interactions = subgroup_tables(trial, result, factors)
        rows["subgroups"] += subgroups
        rows["interactions"] += interactions


def _verdicts(
    trial: Trial, analysed: Analysed, timings: Mapping[str, Timing], counts: Mapping[str, int], rows: Rows
) -> dict[str, Verdict]:
    """Each analysis's verdict under its deciding variance. The rows of every variance's are added to the tables."""
    statistics = statistics_under(analysed)
    asked = sizes_asked(trial, statistics)
    shortfalls = {name: _shortfalls(trial, results, asked) for name, results in analysed.items()}
    unfinished = {name: " and ".join(problems) for name, problems in shortfalls.items() if problems}
    by_variance = {
        variance: verdicts_under(trial, analysed, timings, counts, unfinished, variance) for variance in VARIANCES
    }
    rows["hierarchy"] += decision_tables.hierarchy_rows(trial, by_variance)
    check_interims(trial, statistics)
    deciding = {}
    for plan in trial.plans:
        if plan.name not in by_variance[plan.variance]:
            rows["boundaries"] += planned_boundary_rows(plan, trial.graph)
            continue
        verdicts = {variance: by_variance[variance][plan.name] for variance in VARIANCES}
        verdict = deciding[plan.name] = verdicts[plan.variance]
        rows["boundaries"] += boundary_rows(plan.name, verdict.boundaries)
        rows["sequential"] += decision_tables.sequential_rows(plan, verdicts)
        rows["combined"] += decision_tables.combined_rows(plan, verdicts)
        _warn_of_earlier_crossing(trial, plan, verdict)
        if not (results := analysed.get(plan.name)):
            continue
        if plan.name not in unfinished and not plan.only_describes:
            rows["tipping"] += tipping_rows(trial, results, verdict)
            rows["tipping_points"] += tipping_point_rows(trial, results, verdict)
        rows["overall"] += decision_tables.overall_rows(trial, results, verdict, interim_test(trial, statistics, plan))
        deciding[plan.name] = replace(with_second_opinion(trial, results, verdicts), sizes_asked=asked)
    return deciding


def _shortfalls(trial: Trial, results: list[StageResult], asked: tuple[int, ...]) -> list[str]:
    samples = [result.sample for result in results]
    return [
        problem
        for number in range(1, len(results) + 1)
        if (problem := shortfall(trial, results[0].plan, samples[:number], asked[number - 1] if asked else None))
    ]


def _warn_of_earlier_crossing(trial: Trial, plan: Plan, verdict: Verdict) -> None:
    ends_the_trial = plan is trial.plans[0] and stops_with_primary(trial.tests[0].schedules)
    if ends_the_trial and verdict.is_update:
        crossed_at = max(arm.stage_rejected for arm in verdict.arms)
        message = (
            f"The trial went on after look {crossed_at} had crossed the efficacy boundary. "
            "That look's verdict, adjusted p-value and estimate stand, and these data are an update."
        )
        trial.notices.add("after_boundary", message)
