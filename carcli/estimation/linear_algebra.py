"""Normal equations in which some columns may be aliased. The columns have unit scale."""

import numpy as np

from carcli.arrays import Bools, Floats, Numbers, diagonals


def solve(gram: Floats, right: Floats, left_out: Bools | None = None) -> tuple[Floats, Bools]:
    """Solutions (R, p) of gram (R, p, p) x = right, and which columns were aliased."""
    solution, aliased = _eliminate(gram, right[..., None], left_out)
    return solution[..., 0], aliased


def inverse(gram: Floats, left_out: Bools) -> Floats:
    """(R, p, p), with zeros for an aliased column."""
    return _eliminate(gram, np.broadcast_to(np.eye(gram.shape[1]), gram.shape), left_out)[0]


def _eliminate(gram: Floats, right: Floats, left_out: Bools | None) -> tuple[Floats, Bools]:
    """Gauss-Jordan elimination. As in R, a column that the earlier ones explain is aliased, and gets 0."""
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
    """(R, n): the columns (R, p, n) times their coefficients (R, p), summed."""
    return (coefficients[:, None] @ columns)[:, 0]


def column_sums(columns: Floats, weights: Numbers) -> Floats:
    """(R, p): the sum over patients of the columns (R, p, n) times the weights (R, n)."""
    return (columns @ np.asarray(weights, float)[..., None])[..., 0]


def weighted_products(left: Floats, weights: Numbers, right: Floats) -> Floats:
    """(R, p, q): the weighted sum over patients of left (R, p, n) times right (R, q, n)."""
    return (left * weights[:, None]) @ right.swapaxes(1, 2)
