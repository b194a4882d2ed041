"""Tables of the balance of an allocation: overall, on each margin, in each stratum and on continuous covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from carcli.arrays import Floats, Ints, group_counts, group_sums
from carcli.data.frame import Frame
from carcli.data.measurements import measured_columns
from carcli.randomization.imbalance import cell_counts
from carcli.randomization.rule import Rule
from carcli.spec.sections.whole import Spec


def balance_table(rule: Rule, arms: tuple[str, ...], stratum: Ints, arm: Ints, stage: int) -> pd.DataFrame:
    """Each arm's count beside its expected count: overall, at each level of each factor, and in each stratum."""
    strata = rule.strata
    counts = cell_counts(rule, stratum, arm)[0]
    expected = counts.sum(axis=1, keepdims=True) * rule.targets
    groupings = [("overall", "", np.zeros(len(strata), int), [""])]
    for position, factor in enumerate(strata.factors):
        groupings.append(("margin", factor.name, strata.members[:, position], list(factor.levels)))
    if strata.factors:
        groupings.append(("stratum", "", np.arange(len(strata)), [strata.describe(s) for s in range(len(strata))]))
    parts = []
    for scope, name, group, levels in groupings:
        n, target = (
            np.column_stack([np.bincount(group, by_arm, len(levels)) for by_arm in x.T]) for x in (counts, expected)
        )
        columns = {
            "stage": stage,
            "scope": scope,
            "factor": name,
            "level": np.repeat(np.array(levels, object), len(arms)),
            "arm": list(arms) * len(levels),
            "n": n.ravel().astype(int),
            "total": n.sum(axis=1).repeat(len(arms)).astype(int),
            "expected": target.ravel(),
            "imbalance": (n - target).ravel().round(9) + 0.0,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def standardized_differences(values: Floats, arm: Ints, arms: int) -> tuple[Floats, Floats]:
    """Each arm's mean (R, arms), and its difference from the control's mean divided by the SD of all the patients."""
    with np.errstate(all="ignore"):
        means = group_sums(arm, arms, values) / group_counts(arm, arms)
        spread = np.sqrt(values.var(axis=1, keepdims=True) * values.shape[1] / (values.shape[1] - 1))
        return means, (means - means[:, :1]) / spread


def difference_rows(
    frames: Sequence[Frame], spec: Spec, arms: tuple[str, ...], arm: Ints, stage: int
) -> list[dict[str, Any]]:
    """A row for each experimental arm and each continuous covariate that the design balances, with or without cuts."""
    rows = []
    for column in measured_columns(spec.model_copy(update={"simulation": None})):
        values = np.concatenate([frame.numbers(column) for frame in frames], axis=1)
        (means,), (differences,) = standardized_differences(values, arm, len(arms))
        everyone = {"mean": values.mean(), "sd": values.std(ddof=1) if values.size > 1 else np.nan}
        rows += [
            {"stage": stage, "variable": column, "arm": arms[k], "reference": arms[0], **everyone}
            | {"mean_arm": means[k], "mean_reference": means[0], "standardized_difference": differences[k]}
            for k in range(1, len(arms))
        ]
    return rows
