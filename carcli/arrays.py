"""Array aliases and helpers. Shapes in docstrings use R for replicates and n for patients."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from carcli.seam import with_kernel

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = Floats | Ints | Bools  # whatever can be summed, or can weight a sum
Item = TypeVar("Item", bound=np.generic)
Record = TypeVar("Record")


@with_kernel("groups")
def group_sums(group: Ints, groups: int, values: Numbers) -> Floats:
    """The sums (R, groups) of `values` (R, n) in each `group` (R, n)."""
    weights = np.broadcast_to(values, group.shape).ravel()
    return np.asarray(np.bincount(_flat(group, groups), weights, len(group) * groups), float).reshape(-1, groups)


def group_counts(group: Ints, groups: int) -> Ints:
    """The number of patients (R, groups) in each `group` (R, n)."""
    return np.bincount(_flat(group, groups), minlength=len(group) * groups).reshape(-1, groups)


def _flat(group: Ints, groups: int) -> Ints:
    return (group + groups * np.arange(len(group))[:, None]).ravel()


def per_patient(by_group: NDArray[Item], group: Ints) -> NDArray[Item]:
    """Gives each patient the value (R, groups) of their `group` (R, n)."""
    return by_group.ravel().take(group + by_group.shape[1] * np.arange(len(group))[:, None])


def ratio_or_zero(numerator: Numbers | float, denominator: Numbers) -> Floats:
    """Divides element by element, and gives 0 wherever the denominator is not positive."""
    out = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


def any_along(marks: Bools, axis: int | tuple[int, ...]) -> Bools:
    """The same as `marks.any(axis)`, but typed as an array. NumPy's stubs say that it may be a scalar."""
    return np.asarray(marks.any(axis=axis))


def all_along(marks: Bools, axis: int | tuple[int, ...]) -> Bools:
    """The same as `marks.all(axis)`, but typed as an array."""
    return np.asarray(marks.all(axis=axis))


def first_marked(marks: Bools) -> tuple[int, ...]:
    """The position of the first true element. There must be one."""
    return tuple(map(int, np.unravel_index(marks.argmax(), marks.shape)))


def outer(vectors: Floats) -> Floats:
    """The outer product (..., K, K) of each vector (..., K) with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def transposed(matrices: NDArray[Item]) -> NDArray[Item]:
    """Swaps the last two axes, which transposes each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: Floats) -> Floats:
    """The diagonal (..., K) of each matrix (..., K, K)."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def correlation(covariance: Floats) -> Floats:
    """The correlations of each covariance (..., K, K). A variable without positive variance gets correlations of 0."""
    scale = np.sqrt(np.maximum(diagonals(covariance), 0))
    scaled = ratio_or_zero(covariance, outer(scale))
    return np.where(np.eye(covariance.shape[-1], dtype=bool), 1.0, scaled)


def indicators_of(group: Ints, groups: int) -> Bools:
    """An indicator (R, groups, n) for each value of `group` (R, n)."""
    return group[:, None] == np.arange(groups)[:, None]


def under_own_arm(by_arm: Floats, arm: Ints) -> Floats:
    """Picks from `by_arm` (R, arms, n) each patient's value (R, n) under the arm that they were assigned."""
    return np.take_along_axis(by_arm, arm[:, None], axis=1)[:, 0]


def array_by_array(records: Sequence[Record], join: Callable[[Sequence[NDArray[Any]]], NDArray[Any]]) -> Record:
    """A copy of the first record, in which each array is the `join` of the same array of all the records.

    Dataclasses and dicts are searched to any depth, and any other value is taken from the first record.
    """
    first: Any = records[0]
    if isinstance(first, np.ndarray):
        first = join(cast(Sequence[NDArray[Any]], records))
    elif isinstance(first, dict):
        mappings = cast(Sequence[dict[Any, Any]], records)
        first = {key: array_by_array([mapping[key] for mapping in mappings], join) for key in first}
    elif is_dataclass(first) and not isinstance(first, type):
        parts = {
            field.name: [getattr(record, field.name) for record in records] for field in fields(first) if field.init
        }
        first = replace(first, **{name: array_by_array(of_name, join) for name, of_name in parts.items()})
    return first
