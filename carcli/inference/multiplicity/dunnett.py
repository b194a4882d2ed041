"""The distribution of the largest of K correlated standard normal statistics, computed deterministically.

Up to five or six statistics it is a quadrature of Plackett's identity; beyond, a fixed quasi-random integral. If one
factor gives all the correlations, as it does when a trial is planned, a single integral over that factor is enough.
All work with the tail itself, never 1 - cdf, so that tiny p-values keep their digits.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.arrays import Floats, outer

_MOST_FOR_QUADRATURE = {1: 6, 2: 5}  # by the number of sides
_NODES = 8
_QUADRATURE_VALUES = 2_000_000  # held at once
_SCRAMBLES = 8
_FEWEST_POINTS = 256
_MOST_POINTS = 2**18
_SAMPLING_ERROR = 2e-6
_RELATIVE_ERROR = 2e-3


def max_tail(bound: Floats, correlation: Floats, sides: int) -> Floats:
    """P(max Z >= bound), or of |Z| if two-sided. `bound` (...) goes with `correlation` (..., K, K). NaN passes."""
    size = correlation.shape[-1]
    bound = np.broadcast_to(bound, np.broadcast_shapes(np.shape(bound), correlation.shape[:-2]))
    single = np.minimum(sides * ndtr(-bound), 1)
    tail = np.array(single)
    todo = (single > 0) & (single < 1)
    if size == 1 or not todo.any():
        return tail
    # Shrinking by 1e-12 makes a singular matrix, as from comparisons A-B, A-C and B-C, one that can be conditioned on.
    matrices = np.broadcast_to(correlation, (*bound.shape, size, size))[todo] * (1 - 1e-12) + 1e-12 * np.eye(size)
    tail[todo] = _tails(bound[todo], matrices, sides)
    return np.clip(tail, single, np.minimum(size * single, 1))


def rough_tail(bounds: Floats, matrices: Floats, sides: int) -> tuple[Floats, Floats]:
    """Limits on `max_tail`, for (M,) and (M, K, K), from only the first points of its integral where it samples."""
    if matrices.shape[-1] <= _MOST_FOR_QUADRATURE[sides]:
        return (max_tail(bounds, matrices, sides),) * 2
    tail, error = np.transpose(
        [_sampled_tail(*one, sides, _FEWEST_POINTS) for one in zip(bounds, matrices, strict=True)]
    )
    reach = 8 * error + 4 * _SAMPLING_ERROR
    return tail - reach, tail + reach


def one_factor_tail(bounds: Floats, loadings: Floats, sides: int = 1) -> float:
    """The chance that some Z, or some |Z| if two-sided, reaches its own bound. Both arrays are (K,).

    Each correlation is the product of two `loadings`, as for comparisons with one control. The statistics are then
    independent given a common factor, over which the trapezoidal rule converges geometrically.
    """
    residual_sd = np.sqrt(1 - loadings**2)
    step = residual_sd.min() / 3
    reach = 8 + min(max(bounds.min(), 0), 40)
    factor = np.arange(-reach, reach, step)
    means = factor[:, None] * loadings
    outside = ndtr((means - bounds) / residual_sd) + (ndtr((-means - bounds) / residual_sd) if sides == 2 else 0)
    given_factor = -np.expm1(np.log1p(-np.minimum(outside, 1 - 1e-16)).sum(axis=1))
    return min(float(given_factor @ np.exp(-(factor**2) / 2) * step / np.sqrt(2 * np.pi)), 1.0)


def critical_value(alpha: float, correlation: Floats, sides: int) -> float:
    """The bound whose `max_tail` is alpha, for one matrix (K, K)."""
    from scipy.optimize import brentq

    size = len(correlation)
    low, high = (-float(ndtri(alpha / sides / tests)) for tests in (1, size))
    if size == 1:
        return low
    loadings = _exact_loadings(correlation) if size > 2 else None

    def tail(bound: float) -> float:
        if loadings is None:
            return float(max_tail(np.array(bound), correlation, sides))
        return one_factor_tail(np.full(size, bound), loadings, sides)

    return float(brentq(lambda bound: np.log(tail(bound) / alpha), low - 1e-6, high + 1e-6, xtol=1e-8))


def _exact_loadings(correlation: Floats) -> Floats | None:
    """The loadings of one factor that gives every correlation of three or more statistics, if there is one."""
    if not correlation.min() > 0:
        return None
    first = np.sqrt(correlation[0, 1] * correlation[0, 2] / correlation[1, 2])
    loadings = np.append(first, correlation[0, 1:] / first)
    implied = outer(loadings) + np.diag(1 - loadings**2)
    return loadings if loadings.max() < 0.9999 and np.abs(implied - correlation).max() < 1e-12 else None


def _tails(bounds: Floats, matrices: Floats, sides: int) -> Floats:
    size = matrices.shape[-1]
    smallest = 1 - np.abs(matrices[:, 0, 1]) if size == 2 else np.linalg.eigvalsh(matrices)[:, 0]
    tails = np.full(len(bounds), np.nan)
    for nodes, rows in ((_NODES, smallest >= 0.2), (6 * _NODES, smallest < 0.2)):
        if size <= (_MOST_FOR_QUADRATURE[sides] if nodes == _NODES else 5):
            step = max(1, _QUADRATURE_VALUES // ((nodes * sides) ** (size // 2) * size**2))
            for start in range(0, rows.sum(), step):
                part = np.flatnonzero(rows)[start : start + step]
                upper = np.repeat(bounds[part, None], size, axis=1)
                tails[part] = _outside(-upper if sides == 2 else None, upper, matrices[part], nodes)
    for row in np.flatnonzero(np.isnan(tails)):
        tails[row] = _sampled_tail(bounds[row], matrices[row], sides, _MOST_POINTS)[0]
    return tails


def _outside(lower: Floats | None, upper: Floats, correlation: Floats, nodes: int) -> Floats:
    """P(Z leaves the box), for bounds (..., K).

    Start with the first variable independent of the rest, and integrate the change as its correlations grow to their
    values. The derivative by one correlation is a bivariate density times a probability in K - 2 dimensions (Plackett).
    """
    size = upper.shape[-1]
    first = ndtr(-upper[..., 0]) + (0 if lower is None else ndtr(lower[..., 0]))
    if size == 1:
        return first
    rest = _outside(None if lower is None else lower[..., 1:], upper[..., 1:], correlation[..., 1:, 1:], nodes)
    total = first + rest - first * rest
    points, weights = _quadrature(nodes)
    sides = [(1, upper)] if lower is None else [(1, upper), (-1, lower)]
    for j in range(1, size):
        rho = np.clip(correlation[..., 0, j, None], -1, 1)
        angle = np.arcsin(rho)  # r = sin(angle) removes the density's singularity at r = 1
        r = np.sin(angle * points)
        cosine = np.cos(angle * points)
        others = [k for k in range(1, size) if k != j]
        if others:
            grown = np.divide(r, rho, out=np.zeros_like(r), where=rho != 0)[..., None]
            with_j = correlation[..., None, j, others]
            with_first = (grown * correlation[..., None, 0, others] - r[..., None] * with_j) / cosine[..., None]
            left = correlation[..., others, :][..., None, :, others] - outer(with_j) - outer(with_first)
            scale = np.sqrt(np.maximum(np.diagonal(left, axis1=-2, axis2=-1), 1e-24))
            left = left / outer(scale)
        for first_sign, first_bounds in sides:
            for sign, bounds in sides:
                at_j = bounds[..., j, None]
                at_first = (first_bounds[..., 0, None] - r * at_j) / cosine
                change = np.exp(-(at_j**2 + at_first**2) / 2)
                if others:
                    mean = with_j * at_j[..., None] + with_first * at_first[..., None]
                    low = None if lower is None else (lower[..., None, others] - mean) / scale
                    change = change * (1 - _outside(low, (upper[..., None, others] - mean) / scale, left, nodes))
                total = total - first_sign * sign * angle[..., 0] * (change @ weights) / (2 * np.pi)
    return total


@cache
def _quadrature(nodes: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre on [0, 1]. The finer rule crowds towards 1, where a nearly singular matrix makes a sharp turn."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    remaining = (1 - points) / 2
    power = 1 if nodes == _NODES else 2
    return 1 - remaining**power, weights / 2 * power * remaining ** (power - 1)


def _sampled_tail(bound: float, correlation: Floats, sides: int, most_points: int) -> tuple[float, float]:
    """Genz's separation of variables on scrambled Sobol points, given the factor that the statistics share.

    Comparisons with one control are almost independent given that factor, so few points are needed.
    Returns the tail and its standard error.
    """
    size = len(correlation)
    loadings = _loadings(correlation)
    root = np.linalg.cholesky(correlation - outer(loadings) + 2e-9 * np.eye(size))
    reach = abs(bound) + 6
    totals = np.zeros(_SCRAMBLES)
    count = 0
    while count < most_points:
        more = max(count, _FEWEST_POINTS)
        points = (_kept_points if count < 2**13 else _points)(size, count, more)
        factor = reach * (2 * points[0] - 1)
        noise = np.zeros_like(points)
        log_inside = np.zeros_like(factor)
        for k in range(size):
            mean = loadings[k] * factor + np.einsum("j,jsp->sp", root[k, :k], noise[:k])
            above = ndtr((mean - bound) / root[k, k])
            below = ndtr((-bound - mean) / root[k, k]) if sides == 2 else 0.0
            log_inside += np.log1p(-np.minimum(above + below, 1 - 1e-16))
            if k + 1 < size:
                noise[k] = ndtri(np.clip(below + points[k + 1] * (1 - above - below), 1e-16, 1 - 1e-16))
        totals += (-np.expm1(log_inside) * np.exp(-(factor**2) / 2)).sum(axis=1) * 2 * reach / np.sqrt(2 * np.pi)
        count += more
        error = totals.std(ddof=1) / np.sqrt(_SCRAMBLES)
        if error < min(_SAMPLING_ERROR * count, _RELATIVE_ERROR * totals.mean()):
            break
    return float(totals.mean() / count), float(error / count)


def _points(size: int, start: int, count: int) -> Floats:
    """(size, scrambles, count)"""
    from scipy.stats import qmc

    scrambles = [qmc.Sobol(size, seed=seed) for seed in range(_SCRAMBLES)]
    return np.stack([(sobol.fast_forward(start) if start else sobol).random(count).T for sobol in scrambles], axis=1)


_kept_points = cache(_points)


def _loadings(correlation: Floats) -> Floats:
    """One factor that explains the correlations as far as one can, and leaves a valid covariance."""
    reduced = correlation.copy()
    for _ in range(20):
        values, vectors = np.linalg.eigh(reduced)
        loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0)) * np.sign(vectors[:, -1].sum() or 1)
        np.fill_diagonal(reduced, np.minimum(loadings**2, 1))
    explained = loadings @ np.linalg.solve(correlation + 1e-9 * np.eye(len(loadings)), loadings)
    return loadings * min(1, np.sqrt(0.98 / max(explained, 1e-12)))
