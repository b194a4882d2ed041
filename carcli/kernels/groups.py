"""Stand-ins for the sums over patients in `arrays.py` and `inference/variance`."""

from typing import Any

import numpy as np

from carcli.arrays import Floats, Ints, Numbers
from carcli.kernels.compiling import kernel
from carcli.kernels.vectors import dot

_FEW_GROUPS = 4  # up to here, a masked sum for each beats scattering


def group_sums(group: Ints, groups: int, values: Numbers) -> Floats:
    spread: Any = values if values.shape == group.shape else np.broadcast_to(values, group.shape)
    return cell_sums(group, groups, spread[:, None])[:, 0]


@kernel
def cell_sums(cell: Ints, cells: int, values: Numbers) -> Floats:
    replicates, parameters, n = values.shape
    sums = np.zeros((replicates, parameters, cells))
    for r in range(replicates):
        if cells > _FEW_GROUPS:
            for i in range(n):
                for j in range(parameters):
                    sums[r, j, np.uint64(cell[r, i])] += values[r, j, i]
            continue
        for j in range(parameters):
            for c in range(cells):
                total = 0.0
                for i in range(n):
                    total += values[r, j, i] * (cell[r, i] == c)
                sums[r, j, c] = total
    return sums


@kernel
def weighted_squares(cell: Ints, a: Floats, weights: Floats) -> Floats:
    replicates, parameters, n = a.shape
    sums = np.empty((replicates, parameters, parameters))
    weight = np.empty(n)
    for r in range(replicates):
        for i in range(n):
            weight[i] = weights[r, np.uint64(cell[r, i])]
        for j in range(parameters):
            for k in range(j + 1):
                total = 0.0
                for i in range(n):
                    total += weight[i] * a[r, j, i] * a[r, k, i]
                sums[r, j, k] = sums[r, k, j] = total
    return sums


@kernel
def squares(a: Floats, b: Floats | None) -> Floats:
    replicates, parameters, n = a.shape
    sums = np.empty((replicates, parameters, parameters))
    both = np.empty((parameters, n))
    for r in range(replicates):
        for j in range(parameters):
            for i in range(n):
                both[j, i] = a[r, j, i] if b is None else a[r, j, i] + b[r, j, i]
            for k in range(j + 1):
                sums[r, j, k] = sums[r, k, j] = dot(both[j], both[k])
    return sums


@kernel
def power_sums(gradient: Floats, contributions: Floats) -> Floats:
    replicates, contrasts, parameters = gradient.shape
    n = contributions.shape[2]
    sums = np.empty((3, replicates, contrasts))
    u = np.empty(n)
    for r in range(replicates):
        for k in range(contrasts):
            u[:] = 0.0
            for j in range(parameters):
                weight = gradient[r, k, j]
                if weight != 0:
                    for i in range(n):
                        u[i] += weight * contributions[r, j, i]
            squares = cubes = fourths = 0.0
            for i in range(n):
                square = u[i] * u[i]
                squares += square
                cubes += square * u[i]
                fourths += square * square
            sums[0, r, k] = squares
            sums[1, r, k] = cubes
            sums[2, r, k] = fourths
    return sums
