"""Wald's test that the levels of a subgroup factor have the same effect.

The levels share no patient, but the design links them: what one level has too many of an arm, another has too few.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from carcli.arrays import Floats, Ints
from carcli.data.sample import Assignment
from carcli.estimation.estimate import Estimate, FiniteSample, side_by_side
from carcli.inference.variance import Randomization, covariances
from carcli.spec.sections.analysis import Variance


@dataclass(frozen=True)
class Interaction:
    statistic: float
    df: int
    p: float


def joint_covariances(
    levels: Estimate, gradient: Floats, rows: Ints, assignment: Assignment, design: Randomization
) -> dict[Variance, Floats]:
    """(levels, levels), of one effect. The levels are the replicates `rows`, and `gradient` is (R, 1, P)."""
    gradient, finite = gradient[rows], levels.finite_sample
    variances = (gradient @ levels.covariance[rows] @ gradient.swapaxes(1, 2)).ravel()
    joint_finite = None
    if finite:
        each: list[dict[str, Any]] = [
            {name: own if own is None else own[row, None] for name, own in vars(finite).items()} for row in rows
        ]
        joint_finite = side_by_side(
            [FiniteSample(**own).combined(slope[None]) for own, slope in zip(each, gradient, strict=True)]
        )
    contributions = (gradient @ levels.contributions[rows]).swapaxes(0, 1)
    joint = Estimate(np.zeros((1, len(rows))), np.diag(variances)[None], contributions, (), finite_sample=joint_finite)
    return {
        variance: found.of(np.eye(len(rows))[None])[0]
        for variance, found in covariances(joint, assignment, design).items()
    }


def equal_effects(effects: Floats, covariance: Floats, df: Floats) -> Interaction:
    """If the levels' variances have degrees of freedom, the statistic is referred to Welch's F."""
    q = len(effects) - 1
    if q < 1:
        return Interaction(np.nan, 0, np.nan)
    contrasts = np.eye(q + 1)[1:] - np.eye(q + 1)[0]
    of_differences = contrasts @ covariance @ contrasts.T
    if not np.linalg.eigvalsh(of_differences)[0] > 0:
        return Interaction(np.nan, q, np.nan)
    statistic = float(contrasts @ effects @ np.linalg.solve(of_differences, contrasts @ effects))
    if np.isnan(df).any():
        return Interaction(statistic, q, float(chdtrc(q, statistic)))
    weights = 1 / np.diag(covariance)
    spread = ((1 - weights / weights.sum()) ** 2 / df).sum()
    return Interaction(
        statistic, q, float(fdtrc(q, q * (q + 2) / (3 * spread), statistic / (q + 2 * (q - 1) * spread / (q + 2))))
    )
