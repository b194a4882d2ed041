"""The covariance over visits, Sigma, as a function of its parameters theta (R, A)."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints, diagonals, ratio_or_zero
from carcli.spec.sections.analysis import Structure


@dataclass(frozen=True)
class Linear:
    """Sigma is the sum of theta_a times a fixed matrix."""

    basis: Floats  # (A, V, V)

    def start(self, variances: Floats) -> Floats:
        """The parameters (R, A) that give these variances (R, V), or their mean if it is common, and no correlation."""
        on_diagonal = diagonals(self.basis)
        return ratio_or_zero(variances @ on_diagonal.T, on_diagonal.sum(axis=1))

    def matrix(self, theta: Floats) -> Floats:
        """The covariance Sigma (R, V, V) at these parameters."""
        return np.tensordot(theta, self.basis, 1)

    def derivatives(self, theta: Floats) -> Floats:
        """The derivatives Sigma_a (1, A, V, V), which are the fixed matrices themselves."""
        return self.basis[None]

    def without_data(self, together: Floats) -> Bools:
        """The parameters (R, A) that concern only pairs of visits that no patient has. `together` is (R, V, V)."""
        return np.tensordot(together, self.basis, ((1, 2), (1, 2))) == 0

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        """Sigma's second derivatives, weighted by `slope` (R, V, V) and summed to (R, A, A). Here they are all 0."""
        return np.zeros((*theta.shape, theta.shape[1]))


@dataclass(frozen=True)
class Autoregressive:
    """Sigma is a variance times rho to the power of the lag."""

    lag: Ints  # (V, V)

    def start(self, variances: Floats) -> Floats:
        """The parameters (R, 2) with the mean of these variances (R, V), and with rho = 0."""
        return np.column_stack([variances.mean(axis=1), np.zeros(len(variances))])

    def matrix(self, theta: Floats) -> Floats:
        """The covariance Sigma (R, V, V) at these parameters."""
        return theta[:, 0, None, None] * self._powers(theta, 0)

    def derivatives(self, theta: Floats) -> Floats:
        """The derivatives (R, 2, V, V) of Sigma by the variance and by rho."""
        return np.stack([self._powers(theta, 0), theta[:, 0, None, None] * self._powers(theta, 1)], axis=1)

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        """Sigma's second derivatives, weighted by `slope` (R, V, V) and summed to (R, 2, 2)."""
        second = np.zeros((len(theta), 2, 2))
        second[:, 0, 1] = second[:, 1, 0] = (slope * self._powers(theta, 1)).sum(axis=(1, 2))
        second[:, 1, 1] = theta[:, 0] * (slope * self._powers(theta, 2)).sum(axis=(1, 2))
        return second

    def without_data(self, together: Floats) -> Bools:
        """False for both parameters (R, 2), since neither belongs to a particular pair of visits."""
        return np.zeros((len(together), 2), bool)

    def _powers(self, theta: Floats, order: int) -> Floats:
        """This derivative of rho^lag by rho."""
        factor = (1, self.lag, self.lag * (self.lag - 1))[order]
        return factor * theta[:, 1, None, None] ** np.maximum(self.lag - order, 0)


CovarianceModel = Linear | Autoregressive


def covariance_model(name: Structure, visits: int) -> CovarianceModel:
    """The named structure. All but the unstructured one have one variance for all visits, and count lags in visits."""
    row, column = np.indices((visits, visits))
    lag = np.abs(row - column)
    if name == "ar1":
        return Autoregressive(lag)
    parameter = {
        "unstructured": np.maximum(row, column) * visits + np.minimum(row, column),
        "toeplitz": lag,
        "compound_symmetry": np.minimum(lag, 1),
    }[name]
    return Linear((parameter == np.unique(parameter)[:, None, None]).astype(float))
