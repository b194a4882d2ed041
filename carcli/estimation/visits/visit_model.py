"""The model for repeated measures as fitted to a sample, and each patient's influence on what is made from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.estimation.visits.patterns import Patterns, pattern_numbers, patterns_of
from carcli.estimation.visits.reml import Curvature, RemlFit, coefficient_layout, curvature_at, fit_reml
from carcli.estimation.visits.structures import CovarianceModel, covariance_model
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Structure

# Of I - H, under `corrected`. With 0.5 the error is up to 6% in small trials with dropout, and with 1 it is near 4%.
LEVERAGE_POWER = 0.75
_FITTED_EXACTLY = 1e-4  # a residual with less of its variance left than this is not scaled up


@dataclass(frozen=True)
class VisitModel:
    """Of all arms, or under `by_arm` of one. Patients are along axis 1."""

    arms: list[int]
    z: Floats  # (R, n, m): an indicator of each of those arms, then the covariates
    y: Floats  # (R, n, V): 0 where it is not fitted
    pattern: Ints  # (R, n)
    patterns: Patterns
    layout: Floats
    structure: CovarianceModel
    fit: RemlFit

    @cached_property
    def curvature(self) -> Curvature:
        return curvature_at(self.fit, self.patterns, self.structure)

    @cached_property
    def W(self) -> Floats:
        """(R, n, V, V)"""
        return of_each_patient(self.fit.gls.W, self.pattern)

    @cached_property
    def residuals(self) -> Floats:
        return self.y - self.z @ transposed(self.fit.gls.B)

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats]:
        """Directions U with U U' = W, in which a patient's block of the hat matrix H is diagonal; and 1 - H there."""
        replicates, visits, terms = self.fit.gls.B.shape
        unseen = np.eye(visits) * ~self.patterns.visits[:, None]
        root = of_each_patient(np.linalg.cholesky(self.fit.gls.W + unseen) - unseen, self.pattern)
        Phi = self.fit.gls.Phi.reshape(replicates, visits, terms, -1)
        D_Phi_D = np.stack(
            [matrix_times((self.z @ Phi[:, v]).reshape(replicates, -1, visits, terms), self.z) for v in range(visits)],
            axis=2,
        )
        leverage, directions = np.linalg.eigh(np.nan_to_num(transposed(root) @ D_Phi_D @ root))
        return root @ directions, np.where(1 - leverage > _FITTED_EXACTLY, 1 - leverage, 1.0)

    def weighted_residuals(self, power: float = 0) -> Floats:
        """(R, n, V): W r, after the whitened residuals are scaled by (I - H)^-power."""
        if not power:
            return matrix_times(self.W, self.residuals)
        U, left = self._whitened
        return matrix_times(U, matrix_times(transposed(U), self.residuals) / left**power)

    def through_coefficients(self, gradient: Floats, power: float = 0) -> Floats:
        """(R, K, n): c' Phi D' W r, for K quantities whose gradients by B are c (R, K, V, m)."""
        return np.einsum("rknv,rnv->rkn", self._on_outcomes(gradient), self.weighted_residuals(power))

    def through_covariance(self, gradient: Floats, by_Sigma: Floats | float, power: float) -> Floats:
        """(R, K, n): their influence through the estimate of Sigma, which also moves B. `by_Sigma` is (R, K, V, V)."""
        through_B = (
            np.einsum("rnuv,rknv->rkun", self.W, self._on_outcomes(gradient)) @ self.weighted_residuals()[:, None]
        )
        Sigma_a = self.curvature.derivatives
        by_theta = np.einsum("...kuv,...auv->...ka", by_Sigma - through_B, Sigma_a)
        weights = np.einsum("...ka,...auv->...kuv", by_theta @ self.curvature.covariance, Sigma_a)
        # A patient's score for Sigma is (W r r' W - W) / 2.
        Wr = self.weighted_residuals(power)[:, None]
        return (((Wr @ weights) * Wr).sum(axis=3) - np.einsum("rkuv,rnuv->rkn", weights, self.W)) / 2

    def _on_outcomes(self, gradient: Floats) -> Floats:
        """(R, K, n, V): D Phi c"""
        Phi_c = (gradient.reshape(*gradient.shape[:2], -1) @ self.fit.gls.Phi).reshape(gradient.shape)
        return self.z[:, None] @ transposed(Phi_c)


def of_each_patient(by_pattern: Floats, pattern: Ints) -> Floats:
    """(R, n, ...), from (R, G, ...)."""
    return by_pattern[np.arange(len(by_pattern))[:, None], pattern]


def matrix_times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...uv,...v->...u", matrices, vectors)


def centred_outcomes(sample: Sample) -> tuple[Floats, Floats]:
    """The outcomes (R, n, V) less one number (R, 1), so that their squares keep their digits; and that number."""
    assert sample.visits
    seen = sample.visits.seen & sample.analysed[..., None]
    origin = ratio_or_zero((sample.visits.outcomes * seen).sum(axis=(1, 2)), seen.sum(axis=(1, 2)))[:, None]
    return (sample.visits.outcomes - origin[..., None]) * seen, origin


def fit_models(sample: Sample, plan: Plan, structure: Structure, y: Floats, used: Bools) -> list[VisitModel]:
    """To the outcomes `y` (R, n, V) that are `used`."""
    assert sample.visits
    every_arm = list(range(len(sample.assignment.arms)))
    x = transposed(sample.covariates.values)
    of_visits = covariance_model(structure, y.shape[2])
    models = []
    for arms in [[k] for k in every_arm] if plan.model.by_arm else [every_arm]:
        in_arm = sample.assignment.arm[..., None] == np.array(arms)
        seen = used & in_arm.any(axis=2, keepdims=True)
        z = np.concatenate([in_arm, x], axis=2)
        visits, pattern = pattern_numbers(seen)
        patterns = patterns_of(visits, pattern, z, y * seen)
        layout = coefficient_layout(y.shape[2], z.shape[2], min(sample.visits.shared_columns, x.shape[2]))
        fit = fit_reml(patterns, layout, of_visits)
        models.append(VisitModel(arms, z, y * seen, pattern, patterns, layout, of_visits, fit))
    return models
