"""Array aliases and helpers. Shapes in docstrings use R for replicates and n for patients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = Any  # an array too, but NumPy's stubs say that any(axis=...) may give a scalar


def group_sums(group: Ints, groups: int, values: Floats | None = None) -> Floats:
    """Sum `values` (R, n), or count patients, by `group` (R, n). Returns (R, groups)."""
    replicates = len(group)
    index = group + groups * np.arange(replicates)[:, None]
    weights = None if values is None else np.broadcast_to(values, group.shape).ravel()
    return np.bincount(index.ravel(), weights, replicates * groups).reshape(replicates, groups)


def per_patient(by_group: Floats, group: Ints) -> Floats:
    """Give each patient the value (R, groups) of their group (R, n)."""
    return by_group.ravel().take(group + by_group.shape[1] * np.arange(len(group))[:, None])


def ratio_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    out = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def correlation(covariance: Floats) -> Floats:
    """Correlation matrices. A variable without positive variance is uncorrelated with the rest."""
    scale = np.sqrt(np.maximum(diagonals(covariance), 0))
    scaled = ratio_or_zero(covariance, scale[..., :, None] * scale[..., None, :])
    return np.where(np.eye(covariance.shape[-1], dtype=bool), 1.0, scaled)


def expit_in_place(x: Floats) -> Floats:
    """Several times faster than scipy.special.expit, because NumPy's exp uses SIMD."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(x, out=x), out=x)
    x += 1
    return np.reciprocal(x, out=x)
