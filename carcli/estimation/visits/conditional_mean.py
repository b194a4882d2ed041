"""Conditional mean imputation (Wolbers et al.): fit the model, complete the visit, and analyse it by a linear model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from carcli import progress
from carcli.arrays import Bools, Floats, Ints, array_by_array, transposed
from carcli.data.sample import Sample
from carcli.estimation.estimate import Estimate, FiniteSample, arm_means
from carcli.estimation.linear_algebra import column_sums
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.visits.ancova import Ancova, ancova
from carcli.estimation.visits.diagnostics import at_primary_visit, in_order_of_fallback
from carcli.estimation.visits.imputation import Imputation, imputation_from
from carcli.estimation.visits.kenward_roger import inflation
from carcli.estimation.visits.reml import RemlFit, fit_reml
from carcli.estimation.visits.visit_model import VisitFit, VisitModel, VisitOptions, leverage_scale
from carcli.spec.plan import Plan

MOST_FOR_JACKKNIFE = 250_000_000  # of `jackknife_work`. Beyond it, and in a simulation, the jackknife is linearized
_VALUES_AT_ONCE = 3_000_000


def conditional_mean(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Each arm's mean of the completed outcome at the primary visit, with the jackknife's covariance."""
    return in_order_of_fallback(sample, VisitOptions.of(plan), _estimate_from)


def _estimate_from(fit: VisitFit) -> Estimate:
    analysis = _Analysis(fit.sample, fit.options.by_arm, fit.models, [imputation_from(fit, m) for m in fit.models])
    converged = fit.converged
    if converged.all() and analysis.is_jackknifed:
        converged &= all(refit.converged.all() for _, refits in analysis.deletions for refit in refits)
    means = cache(analysis.means)
    unit_shifts = cache(analysis.of_unit_shifts)

    def at_visit(visit: int, shifts: Floats | None = None) -> Estimate:
        """The estimate and its influence values are linear in the `shifts` (G, arms), so those need no further fit."""
        result = means(visit)
        if shifts is not None:
            parts = [result, unit_shifts(visit)]
            result = array_by_array(parts, lambda both: both[0] + np.tensordot(shifts, both[1], 1))
        return analysis.estimate(replace(result, value=result.value + fit.origin), visit)

    return replace(at_primary_visit(fit, at_visit, converged), shifted=partial(at_visit, fit.options.primary))


@dataclass(frozen=True)
class _Means:
    value: Floats  # (R, arms)
    influence: Floats  # (R, arms, n): whose squares add up to the jackknife's variance
    # What `corrected` starts from, always by linearization:
    leveraged: Floats  # (R, arms, n): the part of the influence that depends on the arm
    arm_free: Floats  # (R, arms, n): the rest


@dataclass(frozen=True)
class _Analysis:
    """The linear model of the completed outcomes, and how the imputation models' noise passes through it."""

    sample: Sample
    by_arm: bool
    models: list[VisitModel]
    imputations: list[Imputation]

    @property
    def is_jackknifed(self) -> bool:
        """Whether each patient is really deleted in turn, which is done for a single trial that is not too large."""
        is_one_fit = len(self.sample.analysed) == 1 and all(model.fit.converged.all() for model in self.models)
        return is_one_fit and self.jackknife_work <= MOST_FOR_JACKKNIFE

    @property
    def jackknife_work(self) -> int:
        """Roughly the operations that deleting each patient takes: to fit the models, and to analyse every visit."""
        _, n, visits = self.models[0].y.shape
        work = n * visits * (len(self.models) * visits**2 + self.regression.design.shape[1] ** 2)
        for model in self.models:
            work += len(model.patterns.visits) * visits**4 + len(model.layout) ** 3 + model.fit.theta.size**3
        return int(self.sample.analysed.sum()) * work

    @cached_property
    def regression(self) -> Ancova:
        return self._ancova(self.sample.analysed)

    @cached_property
    def Lambdas(self) -> list[Floats]:
        return [inflation(model) for model in self.models]

    def completed(self, fits: Sequence[RemlFit], visit: int) -> Floats:
        """Each patient's outcome (R, n) at the visit, or else its conditional mean under these fits."""
        by_model = [
            imputation.completed(fit.gls, visit) for imputation, fit in zip(self.imputations, fits, strict=True)
        ]
        return np.sum(by_model, axis=0)

    def means(self, visit: int) -> _Means:
        """The arms' means at the visit, with influence values that allow for the estimation of B and Sigma."""
        means = self._of(lambda fits: self.completed(fits, visit))
        influence = means.influence
        leveraged = means.leveraged
        weights = self.regression.weights
        leverage = self.regression.leverage
        for model, imputation in zip(self.models, self.imputations, strict=True):
            by_B, by_Sigma = imputation.gradients(model.fit.gls, visit, weights)
            # The model's residuals are part of the linear model's, and take the greater of their two leverages.
            once = model.weighted_residuals() * leverage_scale(leverage, 1 / 2)[..., None]
            greater = model.leverages.weighted(model.residuals, 1 / 2, leverage[..., None])
            rest = (greater - once) @ model.fit.gls.Sigma[:, visit, :, None]
            leveraged = leveraged + weights * transposed(rest) + model.through_coefficients(by_B, 1 / 2)
            leveraged += model.through_covariance(by_B, by_Sigma, 1 / 2)
            if not self.is_jackknifed:
                influence = (
                    influence + model.through_coefficients(by_B, 1) + model.through_covariance(by_B, by_Sigma, 1)
                )
        return replace(means, influence=influence, leveraged=leveraged)

    def fit_noise(self, visit: int) -> Floats:
        """What the fits add to the influence values' squares (R, arms, arms), less what they take, as in `mmrm`."""
        noise = self.regression.noise_in_slopes(self.completed([model.fit for model in self.models], visit))
        for Lambda, imputation in zip(self.Lambdas, self.imputations, strict=True):
            gradient = imputation.of_assumed_means(visit, self.regression.weights)
            c = gradient.reshape(*gradient.shape[:2], -1)
            noise -= c @ Lambda @ transposed(c)
        return noise

    def of_unit_shifts(self, visit: int) -> _Means:
        """What adding 1 to an arm's imputed outcomes adds to one trial's means, with a replicate for each arm."""
        assert self.sample.visits
        is_imputed = ~self.sample.visits.seen[..., visit] & self.sample.analysed

        def of_arm(k: int) -> _Means:
            return self._of(lambda _: (is_imputed & (self.sample.assignment.arm == k)).astype(float))

        return array_by_array([of_arm(k) for k in range(len(self.sample.assignment.arms))], np.concatenate)

    def estimate(self, means: _Means, visit: int) -> Estimate:
        assert self.sample.visits
        replicates, arms = means.value.shape
        observed = (self.sample.visits.seen[..., visit] & self.sample.analysed).sum(axis=1, keepdims=True)
        coefficients = self.regression.leverage.sum(axis=1, keepdims=True).round()
        each = np.ones((replicates, arms))
        noise = self.fit_noise(visit) * each[..., None]
        finite_sample = FiniteSample(means.leveraged, means.arm_free, noise, observed * each, coefficients * each)
        covariance = means.influence @ transposed(means.influence)
        patients = self.sample.assignment.count(self.sample.analysed) * each
        return arm_means(means.value, covariance, means.influence, patients, finite_sample=finite_sample)

    def _of(self, outcome_under: Callable[[Sequence[RemlFit]], Floats]) -> _Means:
        """The linear model's means of an outcome. Only the jackknife allows for its coming from the fits."""
        outcome = outcome_under([model.fit for model in self.models])
        value = column_sums(self.regression.weights, outcome)
        leveraged = self.regression.through_residuals(outcome, 1 / 2)
        arm_free = self.regression.through_covariates(outcome)
        if not self.is_jackknifed:
            n = self.sample.analysed.sum(axis=1)[:, None, None]
            influence = self.regression.through_residuals(outcome, 1) + arm_free
            return _Means(value, influence * np.sqrt((n - 1) / n), leveraged, arm_free)
        (analysed,) = self.sample.analysed
        deleted = []
        for patients, fits in self.deletions:
            others = analysed & (np.arange(len(analysed)) != patients[:, None])
            deleted.append(column_sums(self._ancova(others).weights, outcome_under(fits)))
        estimates = np.concatenate(deleted)
        influence = np.zeros(leveraged.shape)
        influence[0][:, analysed] = (estimates.mean(axis=0) - estimates).T * np.sqrt(1 - 1 / len(estimates))
        return _Means(value, influence, leveraged, arm_free)

    @cached_property
    def deletions(self) -> list[tuple[Ints, list[RemlFit]]]:
        """Patients, a batch at a time, with the models as fitted without each of them."""
        everyone = np.flatnonzero(self.sample.analysed)
        first = self.models[0]
        size = max(first.patterns.yy.size + first.patterns.zz.size, first.fit.gls.Phi.size, first.y.size, first.z.size)
        batches = []
        for patients in np.array_split(everyone, min(1 + len(everyone) * size // _VALUES_AT_ONCE, len(everyone))):
            batches.append((patients, [_without(model, patients) for model in self.models]))
            progress.report("Jackknifing", int(np.searchsorted(everyone, patients[-1])) + 1, len(everyone))
        return batches

    def _ancova(self, analysed: Bools) -> Ancova:
        assignment = self.sample.assignment
        return ancova(assignment.arm, len(assignment.arms), self.sample.covariates.values, analysed, self.by_arm)


def _without(model: VisitModel, patients: Ints) -> RemlFit:
    """The model of one trial, refitted without each of these patients. Only B and Sigma are kept, to save memory."""
    patterns = model.patterns.without(model.pattern[0, patients], model.z[0, patients], model.y[0, patients])
    fit = fit_reml(patterns, model.layout, model.structure, model.fit.theta)
    return replace(fit, gls=replace(fit.gls, W=np.empty(0), Phi=np.empty(0)))
