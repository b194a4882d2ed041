"""The tables that describe the randomization: its balance, and the covariance of its imbalances."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from carcli.analysis.trial import Stage, Trial
from carcli.arrays import Ints
from carcli.data.measurements import feature_names
from carcli.inference.variance.covariances import Randomization
from carcli.randomization.balance import balance_table, difference_rows
from carcli.randomization.rule import Rule
from carcli.randomization.worst_case import can_understate, worst_case
from carcli.spec.sections.analysis import BootstrapSettings

_CELLS_WRITTEN_IN_FULL = 200


def balance(trial: Trial) -> pd.DataFrame:
    """The table of how evenly each stage's patients are divided between the arms, overall and within strata."""
    parts = [
        balance_table(stage.rule, stage.assignment.arms, stage.assignment.stratum, stage.assignment.arm, stage.number)
        for stage in trial.stages
    ]
    return pd.concat(parts, ignore_index=True)


def differences(trial: Trial) -> list[dict[str, Any]]:
    """The rows that compare the arms on each measurement that the design balances, in each stage."""
    return [
        row
        for stage in trial.stages
        for row in difference_rows([stage.table], trial.spec, stage.assignment.arms, stage.assignment.arm, stage.number)
    ]


def worst_case_rows(stage: int, rule: Rule, pool: Ints, patients: int) -> list[dict[str, float]]:
    """A row on how far the conventional variance could understate the true one, or none if the design rules it out."""
    worst = worst_case(rule, pool, patients) if can_understate(rule) else None
    return [{"stage": stage, **asdict(worst)}] if worst else []


def imbalance_covariance(trial: Trial, designs: list[dict[BootstrapSettings, Randomization]]) -> pd.DataFrame:
    """The covariance of the imbalances in each stage. Analyses with the same bootstrap share the first one's rows."""
    first_with = {plan.inference.bootstrap: plan.name for plan in reversed(trial.plans)}
    parts = [
        _of_stage(first_with[settings], stage, design)
        for stage, by_settings in zip(trial.stages, designs, strict=True)
        for settings, design in by_settings.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _of_stage(analysis: str, stage: Stage, design: Randomization) -> pd.DataFrame:
    """The covariance per patient, which is exact under complete randomization and otherwise bootstrapped.

    With many cells, only its diagonal is given.
    """
    assignment = stage.assignment
    arms = len(stage.assignment.arms)
    names = [
        *map(assignment.strata.describe, range(len(assignment.strata))),
        *feature_names(design.scheme.measurements),
    ]
    cells = len(names) * arms
    in_full = cells <= _CELLS_WRITTEN_IN_FULL
    cell, other_cell = np.divmod(np.arange(cells**2), cells) if in_full else (np.arange(cells),) * 2
    stratum, arm = np.divmod(cell, arms)
    other_stratum, other_arm = np.divmod(other_cell, arms)
    if design.bootstraps:
        summary = design.bootstraps[0].summary
        covariance = summary.matrix.ravel() if in_full and summary.matrix is not None else summary.variances
    else:
        proportion = stage.rule.targets.ravel()
        size = np.bincount(assignment.stratum.ravel())
        multinomial = size[stratum] * proportion[cell] * ((cell == other_cell) - proportion[other_cell])
        covariance = np.where(stratum == other_stratum, multinomial, 0.0)
    strata = np.array(names, object)
    labels = np.array(assignment.arms, object)
    columns = {"analysis": analysis, "stage": stage.number, "stratum": strata[stratum], "arm": labels[arm]}
    columns |= {"other_stratum": strata[other_stratum], "other_arm": labels[other_arm]}
    return pd.DataFrame(columns | {"covariance": covariance / assignment.arm.size})
