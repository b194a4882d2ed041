"""The balance table: overall, on each margin and within each stratum."""

import numpy as np
import pandas as pd

from carcli.arrays import Ints
from carcli.randomization.imbalance import cell_counts
from carcli.randomization.rule import Rule


def balance_table(rule: Rule, arms: tuple[str, ...], stratum: Ints, arm: Ints, stage: int) -> pd.DataFrame:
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
