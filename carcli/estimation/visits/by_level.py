"""Pseudo-outcomes for the interaction test, from a model in which each level of a factor has its own means in each arm.

A cell is a level and an arm. Outcomes imputed without the factor would be drawn towards the arm's mean, so that unequal
dropout became an interaction. Outcomes imputed with it would still vary too little. So a pseudo-outcome is the
completed outcome plus the patient's influence, through the cell's means, on the cell's other completed outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along, diagonals, group_sums, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.estimation.visits.imputation import imputation_from
from carcli.estimation.visits.patterns import patterns_of
from carcli.estimation.visits.reml import fit_reml
from carcli.estimation.visits.visit_model import VisitModel, matrix_times, of_each_patient

_ROUNDS = 100
_TOLERANCE = 1e-5  # for a change in a cell's mean, in standard deviations of the outcome


@dataclass(frozen=True)
class _Groups:
    code: Ints  # (R, n)
    count: int
    members: Bools  # (R, n): the others are in no group

    @cached_property
    def sizes(self) -> Floats:
        """The number of patients (R, n) in each patient's group."""
        return per_patient(group_sums(self.code, self.count, self.members), self.code)

    def sums(self, values: Floats) -> Floats:
        """The sums (R, groups, ...) of the members' values (R, n, ...)."""
        columns = values.reshape(*self.code.shape, -1) * self.members[..., None]
        sums = [group_sums(self.code, self.count, columns[..., j].copy()) for j in range(columns.shape[2])]
        return np.stack(sums, axis=2).reshape(len(values), self.count, *values.shape[2:])

    def means(self, values: Floats) -> Floats:
        """The mean (R, n, K) of the values (R, n, K) in each patient's group."""
        return ratio_or_zero(of_each_patient(self.sums(values), self.code), self.sizes[..., None])


def pseudo_outcomes(
    sample: Sample, models: Sequence[VisitModel], assume: str, y: Floats, visit: int, codes: Ints, levels: int
) -> Floats:
    """The pseudo-outcomes (comparisons or 1, R, n) at a visit of the outcomes `y` (R, n, V), for these levels (R, n).

    Under a reference-based assumption an arm's mean also moves with the control's outcomes, so the control's
    pseudo-outcomes differ between comparisons. They are NaN in a cell whose mean or variance cannot be estimated.
    """
    level = _Groups(codes + 1, levels + 1, sample.analysed)  # those without a level are one more
    return np.sum([_of_model(sample, model, assume, y, visit, level) for model in models], axis=0)


def _of_model(sample: Sample, whole: VisitModel, assume: str, y: Floats, visit: int, level: _Groups) -> Floats:
    """The patients of other arms than the model's have 0."""
    arm = sample.assignment.arm
    arms = len(sample.assignment.arms)
    reference = level.code * arms
    cells = _Groups(reference + arm, level.count * arms, sample.analysed & np.isin(arm, whole.arms))
    model, departures, converged = _with_cell_means(whole, level, cells)
    gls = model.fit.gls
    imputation = imputation_from(model, sample, assume, y)
    departure = of_each_patient(departures, cells.code)
    own = model.z @ transposed(gls.B) + departure
    gap = imputation.z_gap @ transposed(gls.B) + of_each_patient(departures, reference) - departure
    assumed = imputation.assumed_means(own, gap)
    completed = imputation.completed_about(assumed, gls, visit)

    # These residuals are CR2's, less the factor that the test itself would need with complete outcomes.
    covariance = of_each_patient(_covariance_of_means(model, cells), cells.code)
    Wr = model.leverages_under(covariance).weighted(model.residuals, 1 / 2)
    Wr *= np.sqrt(1 - 1 / np.maximum(cells.sizes, 1))[..., None]
    is_fitted = model.patterns.visits[model.pattern]
    rescaled = replace(imputation, y=np.where(is_fitted, own + Wr @ gls.Sigma, imputation.y))
    on_means = matrix_times(covariance, Wr)

    by_mean, by_gap = imputation.loadings(gls, visit)
    by_own = of_each_patient(cells.sums(by_mean - by_gap * (arm > 0)[..., None]), cells.code)
    spread = rescaled.completed_about(assumed, gls, visit) + (by_own * on_means).sum(axis=2)
    mean_by_gap = ratio_or_zero(cells.sums(by_gap), cells.sums(np.ones((*arm.shape, 1))))

    outcomes = cells.sums(is_fitted.astype(float))
    is_known = per_patient(outcomes[..., visit], cells.code) >= np.minimum(cells.sizes, 2)
    if assume != "mar":
        is_known &= per_patient(outcomes.min(axis=2), reference) > 0
    by_comparison = []
    for k in range(1, 2 if assume == "mar" else arms):
        through_arm = (of_each_patient(mean_by_gap, reference + k) * on_means).sum(axis=2)
        pseudo = spread - (arm == 0) * cells.sizes * through_arm
        pseudo += cells.means((completed - pseudo)[..., None])[..., 0]
        by_comparison.append(np.where(cells.members, np.where(is_known & converged[:, None], pseudo, np.nan), 0.0))
    return np.stack(by_comparison)


def _with_cell_means(whole: VisitModel, level: _Groups, cells: _Groups) -> tuple[VisitModel, Floats, Bools]:
    """The model of the outcomes less their cells' departures (R, cells, V) from it; those; and whether they converged.

    The departures and the model are fitted in turn, so that many levels cost no more than few. Covariates are centred
    in each level, which makes the two nearly orthogonal and the rounds few.
    """
    z = whole.z.copy()
    z[..., len(whole.arms) :] -= level.means(z)[..., len(whole.arms) :]
    is_fitted = whole.patterns.visits[whole.pattern]
    departures = np.zeros((len(z), cells.count, is_fitted.shape[2]))
    model = whole
    moves = np.ones(len(z), bool)
    for _ in range(_ROUNDS):
        y = (whole.y - of_each_patient(departures, cells.code)) * is_fitted
        patterns = patterns_of(whole.patterns.visits, whole.pattern, z, y)
        fit = fit_reml(patterns, whole.layout, whole.structure, model.fit.theta)
        model = replace(whole, z=z, y=y, patterns=patterns, fit=fit)
        step = matrix_times(_covariance_of_means(model, cells), cells.sums(model.weighted_residuals()))
        moves &= fit.converged & any_along(step**2 > _TOLERANCE**2 * diagonals(fit.gls.Sigma)[:, None], (1, 2))
        if not moves.any():
            break
        departures += step * moves[:, None, None]
    return model, departures, model.fit.converged & ~moves


def _covariance_of_means(model: VisitModel, cells: _Groups) -> Floats:
    """The inverse (R, cells, V, V) of the sum of W in each cell. It is 0 at a visit that the cell lacks."""
    information = cells.sums(model.W)
    lacking = np.eye(information.shape[2]) * (diagonals(information) == 0)[:, :, None]
    return np.linalg.inv(information + lacking) - lacking
