"""One simulated trial as a data file, on which `analyze` gives that replicate's numbers."""

from typing import Any

import numpy as np
import pandas as pd

from carcli.data.sample import Sample
from carcli.errors import InputError, Notices, SpecError, listed, quoted, suggestion
from carcli.simulation.setting import Setting
from carcli.simulation.simulated_visits import in_long_form
from carcli.simulation.study import Study
from carcli.simulation.trials.batch import batch_size, run_batch
from carcli.simulation.trials.calendar import delays_of
from carcli.simulation.trials.enrollment import Enrolled
from carcli.simulation.trials.follow_up import FollowUp
from carcli.simulation.trials.stage_run import Trials
from carcli.spec.loading import Source
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.dates import format_date
from carcli.spec.text.labels import Text, label_of


def simulated_trial(
    spec: Spec, source: Source, scenario: str | None = None, replicate: int = 1, look: int | None = None
) -> pd.DataFrame:
    """Writes one replicate: under `design` if it is given, at the first size, as the primary analysis steers it."""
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
        most = max(plan.schedule.count for plan in study.plans) if study.schedule.is_monitored else 0
        if look is not None and not 1 <= look <= most:
            raise InputError(f"--look: {look} is not one of this spec's looks, of which there are {most}.")
        chosen = study.scenarios[-1] if scenario is None else scenarios[scenario]
        members = study.needed_for(study.graph.analyses)
        setting = study.with_bootstraps(study.bare_setting(chosen, study.setups[0], study.totals[0], members), chosen)
        batch, row = divmod(replicate - 1, batch_size(setting))
        trials = next(run_batch(setting, batch))
        others = [plan for plan in (*study.plans, *study.describing) if plan not in members]
        table = _at_look(setting, trials, others, batch, row, look) if most else _every_stage(setting, trials, row)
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


def _at_look(
    setting: Setting, trials: Trials, others: list[Plan], batch: int, row: int, look: int | None
) -> pd.DataFrame:
    """The data as they stand then; by default at the look after those in `looks.held`."""
    cohort = trials.first
    assert cohort
    others = [plan for plan in others if plan.column in cohort.frame]
    follow_up = FollowUp.of(setting, setting.plans, cohort, batch, others)
    plans = (*others, *setting.plans)
    taken = max(len(plan.schedule.held) for plan in setting.plans)
    number = min(look or taken + 1, len(follow_up.cuts)) - 1
    whole = _stage(setting, cohort, row, 1)
    drawn = setting.model.settings.response
    shown: dict[str, Any] = {}
    for plan in plans:
        known = follow_up.known(plan, number, np.arange(len(cohort.arm)), cohort)
        columns = _as_known(whole, setting, follow_up, plan, known, follow_up.cuts[number].day[row], row)
        if not set(columns) <= set(drawn):
            raise SpecError(("simulation", "response"), f"must draw {listed(columns)}, to write a look. Add them.")
        shown |= columns
    table = whole
    if shown:  # the other responses could tell the future
        outcomes = {cohort.frame.find(name) for plan in plans for name in (*plan.outcome_columns, *plan.visit_columns)}
        table = whole.drop(columns=set(drawn) - outcomes).assign(**shown)
    if setting.model.settings.entry and "entry" not in table:
        table.insert(0, "entry", list(map(label_of, cohort.entry[row])))
    return table[: follow_up.cuts[number].entered[row]]


def _as_known(
    whole: pd.DataFrame, setting: Setting, follow_up: FollowUp, plan: Plan, known: Sample, day: float, row: int
) -> dict[str, Any]:
    """The columns of this analysis that the cut changes."""
    frame = follow_up.cohort.frame
    complete = follow_up.calendars[plan.name].complete
    names = [frame.find(name) or name for name in plan.outcome_columns]
    if not set(names) <= set(whole):
        return dict.fromkeys(names) if complete.event is not None or setting.model.settings.delay else {}
    if complete.event is not None:
        time, status = names
        is_cut = (known.outcome < complete.outcome)[row]
        others = [label for label in whole[status][(complete.observed & ~complete.ended)[row]] if label]
        no_event = next(iter(others), "1" if plan.outcome.censor_column or plan.outcome.event == "0" else "0")
        return {
            time: whole[time].mask(is_cut, list(map(label_of, known.outcome[row]))),
            status: whole[status].mask(is_cut, no_event),
        }
    if plan.name in follow_up.events:
        figures = (known.outcome, np.asarray(known.exposure))
        return {
            name: np.where(known.observed[row], list(map(label_of, values[row])), "")
            for name, values in zip(names, figures, strict=True)
        }
    delays = delays_of(plan, setting.model.settings)
    columns = {
        name: whole[name].mask(follow_up.cohort.entry[row] + delay > day, "")
        for name, delay in zip(plan.visit_columns or names[:1], delays, strict=True)
        if delay
    }
    event_column = frame.find(plan.missing.first_visit_after or "")
    if columns and known.visits and event_column in setting.model.settings.response:
        columns[event_column] = whole[event_column].mask(known.visits.first_after[row] == len(delays), "")
    return columns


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
