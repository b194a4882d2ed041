"""Combining the p-values of independent stages."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from carcli.arrays import Floats
from carcli.inference.sequential.spending import boundaries
from carcli.spec.sections.stages import Stages


def stage_weights(stages: Stages) -> Floats:
    """Their squares sum to 1."""
    weights = np.array(stages.weights or np.sqrt(stages.sizes or np.ones(stages.count)))
    return weights / np.linalg.norm(weights)


def combine(p_by_stage: Sequence[Floats], stages: Stages) -> Floats:
    """The p-value of the stages so far."""
    if len(p_by_stage) == 1:
        return p_by_stage[0]
    if stages.combination == "inverse_normal":
        return ndtr(-inverse_normal(p_by_stage, stages))
    product = np.maximum(np.prod(p_by_stage, axis=0), 1e-320)
    minus_log = -np.log(product)  # half of a chi-squared with two degrees of freedom for each stage
    return product * sum(minus_log**power / math.factorial(power) for power in range(len(p_by_stage)))


def inverse_normal(p_by_stage: Sequence[Floats], stages: Stages) -> Floats:
    """Z of the stages so far: larger is better, and it is minus infinity if any p-value is 1."""
    weights = stage_weights(stages)[: len(p_by_stage)]
    weighted = [-weight * ndtri(np.maximum(p, 1e-320)) for weight, p in zip(weights, p_by_stage, strict=True)]
    return np.sum(weighted, axis=0) / np.linalg.norm(weights)


def information_of(stages: Stages) -> tuple[float, ...]:
    """The share of the whole that is in after each stage."""
    shares = np.cumsum(stage_weights(stages) ** 2)
    return tuple(shares / shares[-1])


def next_p_needed(combined: Floats, done: int, alpha: float, stages: Stages) -> Floats:
    """The next stage's largest p-value that rejects, after the stages `done` combine to this. NaN if none does."""
    if done + 1 < stages.count and not stages.efficacy:
        return np.full(combined.shape, np.nan)
    combined = np.maximum(combined, 1e-300)
    if stages.combination == "fisher":
        return np.minimum(np.exp((chdtri(2 * done, combined) - chdtri(2 * stages.count, alpha)) / 2), 1)
    planned = boundaries(stages.efficacy, alpha, information_of(stages))
    now, then = planned.information[done - 1 : done + 1]
    return ndtr(-(planned.z[done] * np.sqrt(then) + ndtri(combined) * np.sqrt(now)) / np.sqrt(then - now))
