"""What `analyze` and `check` share in putting their results together."""

import pandas as pd

from carcli.analysis.look_history import handed_on
from carcli.analysis.stage_result import Row
from carcli.analysis.tables import design_tables
from carcli.analysis.trial import Stage, Trial
from carcli.data.subgroup_levels import read_subgroups
from carcli.inference.sequential.timing import Timing
from carcli.results import provenance
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolved_spec
from carcli.spec.text.labels import Text
from carcli.verdicts import AnalysisResults, Verdict

Rows = dict[str, list[Row]]  # by table
_COUNTS_OR_BLANK = {
    "flow": ("events", "events_counted", "competing"),
    "boundaries": ("count",),
    "combined": ("stage_rejected", "n_next"),
    "sequential": ("look_rejected",),
    "subgroups": tuple(
        f"{count}_{side}" for count in ("events", "events_counted", "competing") for side in ("arm", "reference")
    ),
}


def subgroups_of(trial: Trial, plan: Plan, stage: Stage) -> dict[str, Text]:
    """Each subgroup factor's level for every patient, by the factor's name."""
    if plan.subgroups and not plan.estimator.gives_effect:
        trial.notices.add(
            "unused_setting", f"{plan.name}: {plan.estimator.name} gives no effect, so it has no subgroups."
        )
        return {}
    return read_subgroups(stage.tables[plan.name], plan)


def worst_case_of(trial: Trial) -> list[Row]:
    """The rows of the table `worst_case`, for the first stage's patients."""
    first = trial.stages[0]
    return design_tables.worst_case_rows(1, first.rule, first.assignment.stratum[0], len(first.table))


def frames(trial: Trial, rows: Rows) -> dict[str, pd.DataFrame]:
    """The tables that have any rows, and those on the balance between the arms."""
    rows = rows | {"differences": design_tables.differences(trial)}
    tables = {name: pd.DataFrame(of_table) for name, of_table in rows.items() if of_table}
    for name, table in tables.items():
        for column in set(_COUNTS_OR_BLANK.get(name, ())) & set(table):
            table[column] = table[column].astype("Int64")
    return tables | {"balance": design_tables.balance(trial)}


def results_of(
    command: str,
    trial: Trial,
    tables: dict[str, pd.DataFrame],
    verdicts: dict[str, Verdict],
    timings: dict[str, Timing],
) -> AnalysisResults:
    """Adds the resolved spec and the provenance, which holds the record that a look hands on to the next."""
    seeds = {plan.name: str(plan.inference.bootstrap.seed) for plan in trial.plans}
    origin = provenance(trial.inputs, {"bootstrap": seeds}, any(plan.has_learner for plan in trial.plans))
    origin |= {"assumed": trial.setup.scheme.assumed, "stage_complete": trial.stage_complete}
    if timings and verdicts:
        origin["look"] = {
            "number": trial.look_number,
            "is_last": all(timings[plan.name].is_last.item() for plan in trial.tests[0].members),
            "plan": trial.fingerprints,
            "held": handed_on(trial.plans, verdicts, timings),
        }
    resolved = resolved_spec(trial.spec, trial.setup.scheme.settings(), trial.plans)
    labels = trial.stages[0].table.variable_labels()
    return AnalysisResults(
        command, tables, list(trial.notices), resolved, origin, variable_labels=labels, verdicts=verdicts
    )
