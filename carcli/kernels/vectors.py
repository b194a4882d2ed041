"""Pieces that the kernels share, for one replicate."""

import math

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.kernels.compiling import helper

_TAYLOR = tuple(1 / math.factorial(power) for power in range(11, -1, -1))


@helper
def fast_exp(x: float) -> float:
    """The exponential, as exp(x / 128) ** 128 with x clipped to +-36, where it is good to 1e-13.

    Unlike the C library's exp, it compiles to SIMD.
    """
    x = min(max(x, -36.0), 36.0) / 128
    power = 0.0
    for coefficient in _TAYLOR:
        power = power * x + coefficient
    for _ in range(7):
        power *= power
    return power


@helper
def dot(a: Floats, b: Floats) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def weighted_gram(x: Floats, weight: Floats, scratch: Floats, gram: Floats) -> None:
    """Fills `gram` (p, p) with the weighted sum over patients of x x', for x (p, n)."""
    for j in range(len(x)):
        for i in range(len(weight)):
            scratch[i] = weight[i] * x[j, i]
        for k in range(j + 1):
            gram[j, k] = gram[k, j] = dot(scratch, x[k])


@helper
def add_multiple(total: Floats, factor: float, values: Floats) -> None:
    """Adds `factor` times `values` to `total`, in place."""
    for i in range(len(total)):
        total[i] += factor * values[i]


@helper
def invert_one(gram: Floats, aliased: Bools) -> None:
    """Overwrites `gram` with its inverse, as `linear_algebra.inverse` gives it. An aliased column gets zeros."""
    diagonal = np.empty(len(gram))
    for j in range(len(gram)):
        diagonal[j] = gram[j, j]
    for j in range(len(gram)):
        pivot = gram[j, j]
        if aliased[j] or not pivot > 1e-11 * diagonal[j] + 1e-14:
            for k in range(len(gram)):
                gram[j, k] = gram[k, j] = 0.0
            continue
        gram[j, j] = 1.0
        for k in range(len(gram)):
            gram[j, k] /= pivot
        for i in range(len(gram)):
            if i != j:
                factor = gram[i, j]
                gram[i, j] = 0.0
                for k in range(len(gram)):
                    gram[i, k] -= factor * gram[j, k]


@helper
def solve_one(gram: Floats, solution: Floats, aliased: Bools) -> None:
    """Overwrites `solution` with gram^-1 solution, by an LDL' factorization in the lower triangle of `gram`.

    As in `linear_algebra.solve`, a column that earlier ones explain, or that is already marked, is marked in `aliased`
    and gets 0.
    """
    size = len(solution)
    for j in range(size):
        diagonal = gram[j, j]
        for k in range(j):
            gram[j, j] -= gram[j, k] * gram[j, k] * gram[k, k]
            solution[j] -= gram[j, k] * solution[k]
        aliased[j] |= not gram[j, j] > 1e-11 * diagonal + 1e-14
        for i in range(j + 1, size):
            for k in range(j):
                gram[i, j] -= gram[i, k] * gram[j, k] * gram[k, k]
            gram[i, j] = 0.0 if aliased[j] else gram[i, j] / gram[j, j]
    for j in range(size - 1, -1, -1):
        solution[j] = 0.0 if aliased[j] else solution[j] / gram[j, j]
        for i in range(j + 1, size):
            solution[j] -= gram[i, j] * solution[i]
