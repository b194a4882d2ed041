"""The model for repeated measures as fitted to a sample, and each patient's influence on what is made from it."""

from collections.abc import Sequence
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

_ROUNDING = 1e-8  # a leverage this close to 1 is 1


@dataclass(frozen=True)
class VisitOptions:
    """The choices that an analysis of repeated measures is made with."""

    visits: Sequence[str]
    primary: int  # the index of the visit at which the arms are compared
    structures: Sequence[Structure]  # of the covariance, in the order in which they are tried
    by_arm: bool  # each arm has its own slopes and covariance
    assume: str  # what follows an intercurrent event: "mar", or one of the reference-based assumptions
    imputes: bool

    @classmethod
    def of(cls, plan: Plan) -> "VisitOptions":
        """Reads the choices from a plan."""
        model = plan.model
        return cls(plan.visits, plan.at, model.covariance, model.by_arm, plan.missing.assume, plan.estimator.imputes)


@dataclass(frozen=True)
class Leverages:
    """Each patient's block H of the hat matrix, in the directions in which it is diagonal."""

    directions: Floats  # (R, n, V, V): U, with U U' = W
    values: Floats  # (R, n, V)

    def weighted(self, residuals: Floats, power: float, at_least: Floats | float = 0.0) -> Floats:
        """The weighted residuals W r (R, n, V), after the whitened residuals are multiplied by (I - H)^-power.

        The power 1/2 is Bell and McCaffrey's CR2, and the power 1 gives the residuals of a fit without the patient.
        """
        scale = leverage_scale(np.maximum(self.values, at_least), power)
        return matrix_times(self.directions, matrix_times(transposed(self.directions), residuals) * scale)


@dataclass(frozen=True)
class VisitModel:
    """One fitted model, which holds all the arms or under `by_arm` one of them. Patients are along axis 1."""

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
        """The second derivatives of the restricted likelihood at the fit."""
        return curvature_at(self.fit, self.patterns, self.structure)

    @cached_property
    def W(self) -> Floats:
        """Each patient's inverse of Sigma on their observed visits (R, n, V, V), with zeros for the other visits."""
        return of_each_patient(self.fit.gls.W, self.pattern)

    @cached_property
    def residuals(self) -> Floats:
        """The residuals y - B z (R, n, V). Those of missed visits are arbitrary, and W takes them out."""
        return self.y - self.z @ transposed(self.fit.gls.B)

    @cached_property
    def leverages(self) -> Leverages:
        """The eigenvalues and eigenvectors of each patient's block W^(1/2) D Phi D' W^(1/2) of the hat matrix."""
        replicates, visits, terms = self.fit.gls.B.shape
        Phi = self.fit.gls.Phi.reshape(replicates, visits, terms, -1)
        D_Phi_D = np.stack(
            [matrix_times((self.z @ Phi[:, v]).reshape(replicates, -1, visits, terms), self.z) for v in range(visits)],
            axis=2,
        )
        unseen = np.eye(self.y.shape[2]) * ~self.patterns.visits[:, None]
        root = of_each_patient(np.linalg.cholesky(self.fit.gls.W + unseen) - unseen, self.pattern)
        values, directions = np.linalg.eigh(np.nan_to_num(transposed(root) @ D_Phi_D @ root))
        return Leverages(root @ directions, values)

    def weighted_residuals(self, power: float = 0) -> Floats:
        """The weighted residuals W r (R, n, V), corrected for leverage by (I - H)^-power."""
        return self.leverages.weighted(self.residuals, power) if power else matrix_times(self.W, self.residuals)

    def through_coefficients(self, by_B: Floats, power: float = 0) -> Floats:
        """The influence values c' Phi D' W r (R, K, n) of K quantities whose gradients by B are c (R, K, V, m)."""
        return np.einsum("rknv,rnv->rkn", self._on_outcomes(by_B), self.weighted_residuals(power))

    def through_covariance(self, by_B: Floats, by_Sigma: Floats | None, power: float) -> Floats:
        """Their influence values (R, K, n) through the estimate of Sigma. `by_Sigma` (R, K, V, V) is at a fixed B.

        B and theta solve one set of equations, whose information has the off-diagonal block t. By the inverse of a
        partitioned matrix, a patient moves theta by w (s - t Phi D' W r), where w is theta's covariance and
        s_a = (r' W Sigma_a W r - tr(W Sigma_a)) / 2 is their score. That in turn moves B by -Phi t' times as much.
        """
        Sigma_a = self.curvature.derivatives
        t = self.curvature.t
        by_theta = -by_B.reshape(*by_B.shape[:2], -1) @ self.fit.gls.Phi @ transposed(t)
        if by_Sigma is not None:
            by_theta += np.einsum("...kuv,...auv->...ka", by_Sigma, Sigma_a)
        by_score = by_theta @ self.curvature.covariance
        weights = np.einsum("...ka,...auv->...kuv", by_score, Sigma_a)
        Wr = self.weighted_residuals(1 / 2)[:, None]  # so that the score, which is a square, has the mean 0
        scores = (((Wr @ weights) * Wr).sum(axis=3) - np.einsum("rkuv,rnuv->rkn", weights, self.W)) / 2
        return scores - self.through_coefficients((by_score @ t).reshape(by_B.shape), power)

    def _on_outcomes(self, gradient: Floats) -> Floats:
        """The products D Phi c (R, K, n, V), for the gradients c (R, K, V, m)."""
        Phi_c = (gradient.reshape(*gradient.shape[:2], -1) @ self.fit.gls.Phi).reshape(gradient.shape)
        return self.z[:, None] @ transposed(Phi_c)


def leverage_scale(leverage: Floats, power: float) -> Floats:
    """The factor (1 - leverage)^-power. A leverage of 1 leaves no residual, and gets 0, as in a pseudoinverse."""
    has_residual = leverage < 1 - _ROUNDING
    return has_residual / np.where(has_residual, 1 - leverage, 1.0) ** power


def of_each_patient(by_pattern: Floats, pattern: Ints) -> Floats:
    """Gives each patient the array of their `pattern` (R, n), which turns (R, G, ...) into (R, n, ...)."""
    return by_pattern[np.arange(len(by_pattern))[:, None], pattern]


def matrix_times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiplies each matrix (..., U, V) by its own vector (..., V)."""
    return np.einsum("...uv,...v->...u", matrices, vectors)


@dataclass(frozen=True)
class VisitFit:
    """A sample's models under one covariance structure: one for all arms, or one for each."""

    sample: Sample
    options: VisitOptions
    structure: Structure
    y: Floats  # (R, n, V): the outcomes less `origin`, so that their squares keep their digits. A missed one is 0
    origin: Floats  # (R, 1): the mean of all outcomes
    used: Bools  # (R, n, V): the outcomes that were fitted
    models: list[VisitModel]

    @property
    def converged(self) -> Bools:
        """Whether every model of the replicate (R,) reached a maximum of its restricted likelihood."""
        return np.all([model.curvature.is_maximum for model in self.models], axis=0)


def fit_visits(sample: Sample, options: VisitOptions, structure: Structure) -> VisitFit:
    """Fits the model for repeated measures by REML, with an intercept for each arm at each visit."""
    assert sample.visits
    used = sample.visits.seen & sample.analysed[..., None]
    origin = ratio_or_zero((sample.visits.outcomes * used).sum(axis=(1, 2)), used.sum(axis=(1, 2)))[:, None]
    y = (sample.visits.outcomes - origin[..., None]) * used
    if options.assume != "mar":  # what follows an intercurrent event says nothing of the model without one
        used = used & (np.arange(y.shape[2]) < sample.visits.first_after[..., None])
    every_arm = list(range(len(sample.assignment.arms)))
    x = transposed(sample.covariates.values)
    of_visits = covariance_model(structure, y.shape[2])
    models = []
    for arms in [[k] for k in every_arm] if options.by_arm else [every_arm]:
        in_arm = sample.assignment.arm[..., None] == np.array(arms)
        seen = used & in_arm.any(axis=2, keepdims=True)
        z = np.concatenate([in_arm, x], axis=2)
        visits, pattern = pattern_numbers(seen)
        patterns = patterns_of(visits, pattern, z, y * seen)
        layout = coefficient_layout(y.shape[2], z.shape[2], min(sample.visits.shared_columns, x.shape[2]))
        fit = fit_reml(patterns, layout, of_visits)
        models.append(VisitModel(arms, z, y * seen, pattern, patterns, layout, of_visits, fit))
    return VisitFit(sample, options, structure, y, origin, used, models)
