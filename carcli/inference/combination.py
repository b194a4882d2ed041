"""Combining the p-values of independent stages."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from carcli.arrays import Floats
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


def last_p_needed(p_by_stage: Sequence[Floats], alpha: float, stages: Stages) -> Floats:
    """The largest p-value of the last stage that rejects, given those of all the stages before it."""
    if stages.combination == "fisher":
        critical_product = np.exp(-chdtri(2 * stages.count, alpha) / 2)
        return np.minimum(critical_product / np.maximum(np.prod(p_by_stage, axis=0), 1e-300), 1)
    weights = stage_weights(stages)
    so_far = inverse_normal(p_by_stage, stages) * np.linalg.norm(weights[:-1])
    return ndtr((ndtri(alpha) + so_far) / weights[-1])
