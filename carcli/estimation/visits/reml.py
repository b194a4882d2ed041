"""Restricted maximum likelihood for y ~ N(B z, Sigma), by Fisher scoring on Sigma's parameters.

W is the inverse of Sigma on a patient's visits, and 0 elsewhere. Phi is the covariance of B's elements, row by row.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import (
    Bools,
    Floats,
    Ints,
    all_along,
    any_along,
    correlation,
    diagonals,
    ratio_or_zero,
    transposed,
)
from carcli.estimation.linear_algebra import solve
from carcli.estimation.newton import Derivatives, maximize
from carcli.estimation.visits.patterns import Patterns, kronecker_sum, summed_products
from carcli.estimation.visits.structures import CovarianceModel


@dataclass(frozen=True)
class Gls:
    """Generalized least squares at one Sigma."""

    Sigma: Floats  # (R, V, V)
    W: Floats  # (R, G, V, V)
    B: Floats  # (R, V, m)
    Phi: Floats  # (R, V m, V m)


@dataclass(frozen=True)
class RemlFit:
    """The REML estimates of Sigma's parameters theta, and the generalized least squares fit of B at them."""

    theta: Floats  # (R, A)
    gls: Gls
    aliased: Bools  # (R, V, m)
    converged: Bools  # (R,)


def coefficient_layout(visits: int, terms: int, shared: int) -> Floats:
    """The indicator matrix (V m, p) that says which of the p free coefficients each element of B is.

    The last `shared` terms have one coefficient for all visits, and the others have one for each visit.
    """
    number = np.arange(visits * terms).reshape(visits, terms)
    number[:, terms - shared :] = number[-1, terms - shared :]
    return (number.reshape(-1, 1) == np.unique(number)).astype(float)


def fit_reml(patterns: Patterns, layout: Floats, structure: CovarianceModel, start: Floats | None = None) -> RemlFit:
    """The REML fit of each replicate. A step that leaves Sigma indefinite, or that goes too far, is halved.

    The likelihood is free of a parameter without data. Such a fit adds the information, but no score, of one patient
    who has every visit. That leaves the maximum where it is, and moves the parameter so that Sigma stays definite.
    """
    replicates, _, visits, terms = patterns.yz.shape
    identity = np.broadcast_to(np.eye(visits), (replicates, visits, visits))
    gram = layout.T @ kronecker_sum(inverses(identity, patterns.visits), patterns.zz) @ layout
    _, aliased = solve(gram, np.zeros(gram.shape[:2]))
    together = patterns.together
    lacks_data = any_along(structure.without_data(together), 1)
    if start is None:
        squares = diagonals(_residual_squares(patterns, _gls(patterns, layout, aliased, identity).B))
        variances = ratio_or_zero((squares * patterns.visits).sum(axis=1), diagonals(together))
        start = structure.start(np.where(diagonals(together) > 0, variances, variances.max(axis=1, keepdims=True)))

    def derivatives(theta: Floats, rows: Ints) -> Derivatives:
        part = patterns.of(rows)
        Sigma = structure.matrix(theta[rows])
        is_valid = is_positive_definite(Sigma)
        gls = _gls(part, layout, aliased[rows], np.where(is_valid[:, None, None], Sigma, identity[rows]))
        Sigma_a = structure.derivatives(theta[rows])
        score = (Sigma_a * _slope(part, gls)[:, None]).sum(axis=(2, 3))
        information = _traces(Sigma_a, gls.W, part.count[..., None, None] * gls.W) / 2
        if lacks_data[rows].any():
            W_complete = np.linalg.inv(gls.Sigma).astype(float)[:, None]
            information += lacks_data[rows, None, None] * _traces(Sigma_a, W_complete, W_complete) / 2
        return Derivatives(np.where(is_valid[:, None], score, np.nan), information)

    start = np.broadcast_to(start, (replicates, start.shape[1]))
    best = maximize(derivatives, start, tolerance=1e-13, iterations=300, full_rank=True)
    Sigma = np.where(best.converged[:, None, None], structure.matrix(best.coefficients), identity)
    of_elements = (aliased @ layout.T > 0).reshape(replicates, visits, terms)
    return RemlFit(best.coefficients, _gls(patterns, layout, aliased, Sigma), of_elements, best.converged)


def inverses(Sigma: Floats, visits: Bools) -> Floats:
    """Each pattern's W (R, G, V, V), from Sigma (R, V, V) and the `visits` (G, V) that the patterns have."""
    both_seen = visits[:, :, None] & visits[:, None]
    return np.linalg.inv(np.where(both_seen, Sigma[:, None], np.eye(visits.shape[1]))) * both_seen


def is_positive_definite(matrices: Floats) -> Bools:
    """Whether each matrix (R, V, V) is finite and positive definite, judged on its correlations."""
    has_variances = all_along(diagonals(matrices) > 0, 1) & all_along(np.isfinite(matrices), (1, 2))
    return has_variances & (np.linalg.eigvalsh(np.nan_to_num(correlation(matrices)))[:, 0] > 1e-8)


def _gls(patterns: Patterns, layout: Floats, aliased: Bools, Sigma: Floats) -> Gls:
    W = inverses(Sigma, patterns.visits)
    information = layout.T @ kronecker_sum(W, patterns.zz) @ layout
    is_kept = ~aliased[:, :, None] & ~aliased[:, None]
    Phi = layout @ (np.linalg.inv(np.where(is_kept, information, np.eye(layout.shape[1]))) * is_kept) @ layout.T
    weighted = (W @ patterns.yz).sum(axis=1)
    return Gls(Sigma, W, (Phi @ weighted.reshape(len(W), -1, 1)).reshape(weighted.shape), Phi)


def _residual_squares(patterns: Patterns, B: Floats) -> Floats:
    """Each pattern's sum (R, G, V, V) of r r'. The entries of missed visits are arbitrary, and W takes them out."""
    cross = patterns.yz @ transposed(B)[:, None]
    return patterns.yy - cross - transposed(cross) + B[:, None] @ patterns.zz @ transposed(B)[:, None]


def _weighted_squares(patterns: Patterns, gls: Gls) -> Floats:
    """Each pattern's sum (R, G, V, V) of W (r r' + D Phi D') W. The second term is what fitting B takes from r r'."""
    replicates, groups, visits, terms = patterns.yz.shape
    Phi = gls.Phi.reshape(replicates, visits, terms, visits, terms).transpose(0, 2, 4, 1, 3)
    fitted = patterns.zz.reshape(replicates, groups, -1) @ Phi.reshape(replicates, terms**2, -1)
    return gls.W @ (_residual_squares(patterns, gls.B) + fitted.reshape(gls.W.shape)) @ gls.W


def _slope(patterns: Patterns, gls: Gls) -> Floats:
    """The derivative (R, V, V) of the restricted log likelihood by Sigma."""
    return (_weighted_squares(patterns, gls) - patterns.count[..., None, None] * gls.W).sum(axis=1) / 2


def _traces(derivatives: Floats, W: Floats, M: Floats) -> Floats:
    """The sum (R, A, A) over patterns of tr(Sigma_a W Sigma_b M)."""
    flat = derivatives.reshape(*derivatives.shape[:2], -1)
    products = summed_products(W, M).transpose(0, 4, 1, 2, 3).reshape(len(W), flat.shape[2], flat.shape[2])
    return flat @ products @ transposed(flat)


@dataclass(frozen=True)
class Curvature:
    """The restricted likelihood at its maximum, in Kenward and Roger's terms."""

    derivatives: Floats  # (R or 1, A, V, V): Sigma_a
    P: Floats  # (R, A, V m, V m): P_a = -sum of D' W Sigma_a W D
    t: Floats  # (R, A, V m): the sum of D' W Sigma_a W r, which is minus the derivative of B's score by theta_a
    covariance: Floats  # (R, A, A): of theta, from the observed information
    is_maximum: Bools  # (R,)


def curvature_at(fit: RemlFit, patterns: Patterns, structure: CovarianceModel) -> Curvature:
    """Kenward and Roger's P_a, and the covariance of theta from the observed information, at the REML fit."""
    gls = fit.gls
    theta = np.where(fit.converged[:, None], fit.theta, 0.0)
    derivatives = structure.derivatives(theta)
    residual_products = patterns.yz - gls.B[:, None] @ patterns.zz
    P = np.empty((*theta.shape, *gls.Phi.shape[1:]))
    Phi_P_Phi = np.empty(P.shape)
    t = np.empty(P.shape[:3])
    for a in range(theta.shape[1]):
        used = np.flatnonzero(derivatives[:, a].any(axis=(0, 1)))  # an element of Sigma concerns two visits at most
        W = gls.W[:, :, used]
        sandwiched = transposed(W) @ (derivatives[:, None, a, used[:, None], used] @ W)
        P[:, a] = -kronecker_sum(sandwiched, patterns.zz)
        Phi_P_Phi[:, a] = gls.Phi @ P[:, a] @ gls.Phi
        t[:, a] = (sandwiched @ residual_products).sum(axis=1).reshape(len(theta), -1)
    information = (
        _traces(derivatives, gls.W, _weighted_squares(patterns, gls) - patterns.count[..., None, None] * gls.W / 2)
        - Phi_P_Phi.reshape(*theta.shape, -1) @ transposed(P.reshape(*theta.shape, -1)) / 2
        - t @ gls.Phi @ transposed(t)
        - structure.curvature(theta, _slope(patterns, gls))
    )
    information += np.eye(theta.shape[1]) * structure.without_data(patterns.together)[:, None]  # these affect nothing
    is_maximum = fit.converged & is_positive_definite(information)
    covariance = np.linalg.inv(np.where(is_maximum[:, None, None], information, np.eye(theta.shape[1])))
    return Curvature(derivatives, P, t, covariance, is_maximum)
