"""Kenward and Roger's covariance and degrees of freedom, without the term in Sigma's second derivatives."""

from collections.abc import Sequence

import numpy as np

from carcli.arrays import Floats, transposed
from carcli.estimation.visits.patterns import kronecker_sum
from carcli.estimation.visits.visit_model import VisitModel


def inflation(model: VisitModel) -> Floats:
    """Lambda (R, V m, V m), which is what estimating Sigma adds to the covariance of B (Kackar and Harville).

    It is Phi {sum of w_ab (Q_ab - P_a Phi P_b)} Phi, where w is the covariance of theta. The estimate of Phi falls
    short of Phi by as much again, so Kenward and Roger's adjusted covariance is Phi + 2 Lambda.
    """
    W = model.fit.gls.W
    Phi = model.fit.gls.Phi
    P = model.curvature.P
    w = model.curvature.covariance
    Sigma_a = model.curvature.derivatives
    # Q_ab is the sum of D' W Sigma_a W Sigma_b W D. The sum over a and b is taken once, and not for each pattern.
    flat = Sigma_a.reshape(*Sigma_a.shape[:2], -1)
    replicates, patterns, visits, _ = W.shape
    of_elements = (transposed(flat) @ w @ flat).reshape(replicates, visits, visits, visits, visits)
    on_W = of_elements.transpose(0, 2, 3, 1, 4).reshape(replicates, visits**2, visits**2)
    between = (W.reshape(replicates, patterns, -1) @ on_W).reshape(W.shape)
    Q = kronecker_sum(W @ between @ W, model.patterns.zz)
    w_P = (w @ P.reshape(*P.shape[:2], -1)).reshape(P.shape)
    return Phi @ (Q - sum(P[:, a] @ Phi @ w_P[:, a] for a in range(w.shape[1]))) @ Phi


def degrees_of_freedom(models: Sequence[VisitModel], contrasts: Sequence[Floats]) -> Floats:
    """The degrees of freedom (R, K) of sums of contrasts (R, K, V m) of independent fits.

    They are twice the squared variance, over the variance of that variance by the delta method.
    """
    variance = np.zeros(contrasts[0].shape[:2])
    its_variance = np.zeros(variance.shape)
    for model, c in zip(models, contrasts, strict=True):
        Phi_c = c @ model.fit.gls.Phi
        variance += (Phi_c * c).sum(axis=2)
        gradient = ((Phi_c[:, None] @ model.curvature.P) * Phi_c[:, None]).sum(axis=3)  # (R, A, K)
        its_variance += (gradient * (model.curvature.covariance @ gradient)).sum(axis=1)
    return 2 * variance**2 / its_variance
