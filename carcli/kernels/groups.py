"""Stand-ins for the sums over patients in `arrays.py` and `inference/variance`."""

from typing import Any

import numpy as np

from carcli.arrays import Floats, Ints, Numbers
from carcli.kernels.compiling import kernel
from carcli.kernels.vectors import dot

_FEW_GROUPS = 4  # up to here, a masked sum for each beats scattering


def group_sums(group: Ints, groups: int, values: Numbers) -> Floats:
    """Stands in for `arrays.group_sums`: the sums (R, groups) of the values in each group."""
    spread: Any = values if values.shape == group.shape else np.broadcast_to(values, group.shape)
    return cell_sums(group, groups, spread[:, None])[:, 0]


@kernel
def cell_sums(cell: Ints, cells: int, values: Numbers) -> Floats:
    """Stands in for `covariances._cell_sums`: the sums (R, P, cells) of the values (R, P, n) in each cell."""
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
    """Stands in for `covariances._weighted_squares`: the sum (R, P, P) of a a', weighted by cell."""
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
    """Stands in for `covariances._squares`: the sum (R, P, P) over patients of (a + b)(a + b)'."""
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
def power_sums(gradient: Floats, influence_values: Floats) -> Floats:
    """Stands in for `shape._power_sums`: the sums (3, R, K) of the contrasts' influence values to powers 2 to 4."""
    replicates, contrasts, parameters = gradient.shape
    n = influence_values.shape[2]
    sums = np.empty((3, replicates, contrasts))
    u = np.empty(n)
    for r in range(replicates):
        for k in range(contrasts):
            u[:] = 0.0
            for j in range(parameters):
                weight = gradient[r, k, j]
                if weight != 0:
                    for i in range(n):
                        u[i] += weight * influence_values[r, j, i]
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


@kernel
def products_by_arm(arm: Ints, arms: int, x: Floats, y: Floats) -> Floats:
    """Stands in for `measurements._products_by_arm`: the sum (R, arms, F, P) of x y' in each arm."""
    replicates, features, n = x.shape
    sums = np.empty((replicates, arms, features, y.shape[1]))
    in_arm = np.empty(n)
    for r in range(replicates):
        for k in range(arms):
            for f in range(features):
                for i in range(n):
                    in_arm[i] = x[r, f, i] * (arm[r, i] == k)
                for j in range(y.shape[1]):
                    sums[r, k, f, j] = dot(in_arm, y[r, j])
    return sums


@kernel
def times_own_arm(arm: Ints, matrices: Floats, x: Floats) -> Floats:
    """Stands in for `measurements._times_own_arm`: each patient's x times their arm's matrix, as (R, P, n)."""
    replicates, arms, parameters, features = matrices.shape
    products = np.zeros((replicates, parameters, x.shape[2]))
    for r in range(replicates):
        for k in range(arms):
            for j in range(parameters):
                for f in range(features):
                    entry = matrices[r, k, j, f]
                    for i in range(x.shape[2]):
                        products[r, j, i] += entry * x[r, f, i] * (arm[r, i] == k)
    return products


@kernel
def quadratic_forms(arm: Ints, matrices: Floats, x: Floats) -> Floats:
    """Stands in for `measurements._quadratic_forms`: each patient's x' M x (R, n), with their arm's M."""
    replicates, arms, features, _ = matrices.shape
    forms = np.zeros((replicates, x.shape[2]))
    for r in range(replicates):
        for k in range(arms):
            for f in range(features):
                for g in range(f + 1):
                    entry = matrices[r, k, f, g] + matrices[r, k, g, f] * (g < f)
                    for i in range(x.shape[2]):
                        forms[r, i] += entry * x[r, f, i] * x[r, g, i] * (arm[r, i] == k)
    return forms
