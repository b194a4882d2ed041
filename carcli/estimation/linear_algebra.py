"""Batched normal equations, in which some columns may be aliased. The columns are assumed to have unit scale."""

import numpy as np

from carcli.arrays import Bools, Floats, Numbers, diagonals


def solve(gram: Floats, right: Floats, left_out: Bools | None = None) -> tuple[Floats, Bools]:
    """Solves gram (R, p, p) x = right (R, p). It returns x, with 0 for an aliased column, and marks those columns."""
    solution, aliased = _eliminate(gram, right[..., None], left_out)
    return solution[..., 0], aliased


def inverse(gram: Floats, left_out: Bools) -> Floats:
    """Inverts gram (R, p, p), with zeros for the columns that are aliased or `left_out` (R, p)."""
    return _eliminate(gram, np.broadcast_to(np.eye(gram.shape[1]), gram.shape), left_out)[0]


def _eliminate(gram: Floats, right: Floats, left_out: Bools | None) -> tuple[Floats, Bools]:
    """Runs Gauss-Jordan elimination. As in R, a column that the earlier ones explain is aliased, and gets 0."""
    p = gram.shape[1]
    rows = np.concatenate([gram, right], axis=2, dtype=float)
    aliased = np.zeros(gram.shape[:2], bool) if left_out is None else left_out.copy()
    with np.errstate(all="ignore"):
        for j in range(p):
            pivot = rows[:, j, j]
            aliased[:, j] |= ~(pivot > 1e-11 * diagonals(gram)[:, j] + 1e-14)
            pivot_row = np.where(aliased[:, j, None], 0.0, rows[:, j] / pivot[:, None])
            rows -= np.nan_to_num(rows[:, :, j, None]) * pivot_row[:, None]
            rows[:, j] = pivot_row
    return rows[..., p:], aliased


def combined(coefficients: Floats, columns: Floats) -> Floats:
    """Computes the linear combination (R, n) of the columns (R, p, n) with these coefficients (R, p)."""
    return (coefficients[:, None] @ columns)[:, 0]


def column_sums(columns: Floats, weights: Numbers) -> Floats:
    """Sums each of the columns (R, p, n) over the patients, with these weights (R, n), giving (R, p)."""
    return (columns @ np.asarray(weights, float)[..., None])[..., 0]


def weighted_products(left: Floats, weights: Numbers, right: Floats) -> Floats:
    """Computes the weighted cross-products (R, p, q) of left (R, p, n) and right (R, q, n) over the patients."""
    return (left * weights[:, None]) @ right.swapaxes(1, 2)
