"""One simulated trial as a data file, on which `analyze` gives that replicate's numbers."""

import numpy as np
import pandas as pd

from carcli.data.sample import build_sample
from carcli.errors import InputError, Notices, SpecError, listed, quoted, suggestion
from carcli.simulation.setting import Setting
from carcli.simulation.simulated_visits import in_long_form
from carcli.simulation.study import Study
from carcli.simulation.trials.calendar import Calendar, censored_at
from carcli.simulation.trials.enrollment import Enrolled
from carcli.simulation.trials.stage_run import Trials
from carcli.simulation.trials.through_stages import batch_size, run_batch
from carcli.spec.loading import Source
from carcli.spec.sections.whole import Spec
from carcli.spec.text.dates import format_date
from carcli.spec.text.labels import Text, label_of


def simulated_trial(spec: Spec, source: Source, scenario: str | None = None, replicate: int = 1) -> pd.DataFrame:
    """Under `design` if it is given, at the first size, and selecting by the first analysis."""
    with source.locating():
        if spec.simulation and spec.design.method:
            spec = spec.model_copy(update={"simulation": spec.simulation.model_copy(update={"designs": ()})})
        study = Study(spec, source, Notices())
        scenarios = {listed_one.name: listed_one for listed_one in study.scenarios}
        if scenario is not None and scenario not in scenarios:
            raise InputError(
                f"--scenario: {quoted(scenario)} is not one of {listed(scenarios)}.{suggestion(scenario, scenarios)}"
            )
        if replicate < 1:
            raise InputError(f"--replicate: counts from 1, so {replicate} is not one.")
        chosen = study.scenarios[-1] if scenario is None else scenarios[scenario]
        setting = study.with_bootstraps(
            study.bare_setting(chosen, study.setups[0], study.totals[0], study.plans[:1]), chosen
        )
        batch, row = divmod(replicate - 1, batch_size(setting))
        trials = next(run_batch(setting, batch))
    table = _next_look(setting, trials, row) if spec.looks else _every_stage(setting, trials, row)
    numbered = {
        name: np.arange(1, len(table) + 1)
        for name in (spec.data.id or "id", spec.data.order)
        if name and name not in table
    }
    filters = spec.data.where | study.plans[0].outcome.where
    constant = {name: values[0] for name, values in filters.items() if name not in table}
    table = pd.concat([pd.DataFrame(numbered | constant, index=table.index), table], axis=1)
    return in_long_form(table, spec, study.plans) if spec.data.visit else table


def _every_stage(setting: Setting, trials: Trials, row: int) -> pd.DataFrame:
    stages = [
        _stage(setting, cohort.enrolled, int(np.searchsorted(cohort.rows, row)), number)[: int(stage.patients[row])]
        for number, stage in enumerate(trials.stages, 1)
        for cohort in stage.cohorts
        if stage.reached[trials.plan.variance][row] and row in cohort.rows and cohort.enrolled
    ]
    return pd.concat(stages, ignore_index=True)


def _next_look(setting: Setting, trials: Trials, row: int) -> pd.DataFrame:
    """The data as they stand at the look after those in `looks.held`."""
    plan = trials.plan
    cohort = trials.first
    assert plan.looks and cohort
    complete = build_sample(cohort.frame, plan, cohort.assignment)
    calendar = Calendar(cohort.entry, complete)
    cut, _ = calendar.cut(plan.looks.planned[len(plan.looks.held)])
    table = _stage(setting, cohort, row, 1)
    if complete.event is not None:
        time, status = (cohort.frame.find(name) for name in plan.outcome_columns)
        if not {time, status} <= set(setting.model.settings.response):
            raise SpecError(("simulation", "response"), "must draw the time and its status, to write a look. Add them.")
        table = table.drop(columns=set(setting.model.settings.response) - {time, status})  # they tell the future
        known = censored_at(complete, cohort.entry, cut)
        is_cut = (known.outcome < complete.outcome)[row]
        others = [label for label in table[status][(complete.observed & ~complete.ended)[row]] if label]
        no_event = next(iter(others), "1" if plan.outcome.censor_column or plan.outcome.event == "0" else "0")
        table[time] = table[time].mask(is_cut, list(map(label_of, known.outcome[row])))
        table[status] = table[status].mask(is_cut, no_event)
    if setting.model.settings.entry and "entry" not in table:
        table.insert(0, "entry", list(map(label_of, cohort.entry[row])))
    return table[: calendar.entered(cut)[row]]


def _stage(setting: Setting, enrolled: Enrolled, row: int, number: int) -> pd.DataFrame:
    spec = setting.spec
    model = setting.model
    assignment = enrolled.assignment
    dates = [stratum.column for stratum in spec.strata if stratum.cuts_are_dates]

    def cells(names: list[str]) -> dict[str, object]:
        columns: dict[str, object] = {}
        for name in names:
            value = enrolled.frame.columns[name]
            if isinstance(value, Text):
                columns[name] = value.lookup(value.labels, "")[row]
            else:
                columns[name] = list(map(format_date if name in dates else label_of, value[row]))
        return columns

    columns = ({spec.stages.column: number} if spec.stages else {}) | cells([*model.pilot, *model.settings.baseline])
    if assignment.probabilities and assignment.substudy is not None:
        columns[spec.data.substudy] = np.array(assignment.probabilities.substudies)[assignment.substudy[row]]
    columns[spec.data.arm] = np.array(spec.arms)[enrolled.arm[row]]
    return pd.DataFrame(columns | cells(list(model.settings.response)))
