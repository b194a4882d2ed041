"""One simulated trial as a data file, on which `analyze` gives that replicate's numbers."""

import numpy as np
import pandas as pd

from carcli.errors import InputError, Notices, listed, quoted, suggestion
from carcli.simulation.enrollment import Enrolled
from carcli.simulation.setting import Setting
from carcli.simulation.study import Study
from carcli.simulation.trials import batch_size, run_batch
from carcli.spec.dates import format_date
from carcli.spec.labels import Text, label_of
from carcli.spec.loading import Source
from carcli.spec.models import Spec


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
    stages = [
        _stage(setting, stage.enrolled, row, number)
        for number, stage in enumerate(trials.stages, 1)
        if stage.reached[row]
    ]
    table = pd.concat(stages, ignore_index=True)
    numbered = {
        name: np.arange(1, len(table) + 1)
        for name in (spec.data.id or "id", spec.data.order)
        if name and name not in table
    }
    constant = {name: values[0] for name, values in spec.data.where.items() if name not in table}
    return pd.concat([pd.DataFrame(numbered | constant, index=table.index), table], axis=1)


def _stage(setting: Setting, enrolled: Enrolled, row: int, number: int) -> pd.DataFrame:
    spec, model, assignment = setting.spec, setting.model, enrolled.assignment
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
