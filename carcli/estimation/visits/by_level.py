"""Pseudo-outcomes for the interaction test, from a model in which each level of a factor has its own means in each arm.

A cell is a level and an arm. Outcomes imputed without the factor would be drawn towards the arm's mean, so that unequal
dropout became an interaction. Outcomes imputed with it would still vary too little. So a pseudo-outcome is the
completed outcome plus the patient's influence, through the cell's means, on the cell's other completed outcomes.
Both are taken about a common effect, as a score test's residuals must be if it is to hold its level in small cells.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, any_along, diagonals, group_sums, per_patient, ratio_or_zero, transposed
from carcli.estimation.visits.imputation import imputation_from
from carcli.estimation.visits.patterns import patterns_of
from carcli.estimation.visits.reml import fit_reml
from carcli.estimation.visits.visit_model import VisitFit, VisitModel, matrix_times, of_each_patient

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


@dataclass(frozen=True)
class _CellFit:
    model: VisitModel  # of the outcomes less their cells' departures
    cells: _Groups  # whose members are the patients of the model's arms
    departures: Floats  # (R, cells, V)
    converged: Bools  # (R,)

    @cached_property
    def outcomes(self) -> Floats:
        """The number of outcomes (R, cells, V) that were fitted."""
        return self.cells.sums(self.model.patterns.visits[self.model.pattern].astype(float))

    @cached_property
    def means(self) -> Floats:
        """The cells' means (R, cells, V) at the level's mean covariates. They are 0 in the cells of other arms."""
        intercepts = slice(len(self.model.arms))
        fitted = self.model.z[..., intercepts] @ transposed(self.model.fit.gls.B[..., intercepts])
        sizes = self.cells.sums(np.ones((*self.cells.code.shape, 1)))
        return ratio_or_zero(self.cells.sums(fitted), sizes) + self.departures


def pseudo_outcomes(whole: VisitFit, codes: Ints, levels: int) -> Floats:
    """The pseudo-outcomes (comparisons, R, n) at the primary visit, given each patient's level in `codes` (R, n).

    They are NaN in a cell whose mean cannot be estimated.
    """
    sample = whole.sample
    arm = sample.assignment.arm
    arms = len(sample.assignment.arms)
    level = _Groups(codes + 1, levels + 1, sample.analysed)  # those without a level are one more
    cells = _Groups(level.code * arms + arm, level.count * arms, sample.analysed)
    fits = [
        _with_cell_means(model, level, replace(cells, members=sample.analysed & np.isin(arm, model.arms)))
        for model in whole.models
    ]
    shape = (len(arm), level.count, arms, -1)
    means = np.sum([fit.means for fit in fits], axis=0).reshape(shape)
    outcomes = np.sum([fit.outcomes for fit in fits], axis=0).reshape(shape)
    sizes = cells.sums(np.ones(arm.shape)).reshape(shape)
    by_comparison = []
    for k in range(1, arms):
        excess = _beyond_common_effect(means, sizes * (outcomes > 0), k).reshape(len(arm), cells.count, -1)
        pseudo = np.sum([_of_fit(whole, fit, excess, k) for fit in fits], axis=0)
        centre = cells.means(pseudo[..., None])[..., 0]
        widening = per_patient(
            _widening(sizes[:, :, [0, k], 0], outcomes[:, :, [0, k], whole.options.primary]), level.code
        )
        by_comparison.append(np.where(sample.analysed, centre + widening * (pseudo - centre) + whole.origin, 0.0))
    return np.stack(by_comparison)


def _widening(sizes: Floats, outcomes: Floats) -> Floats:
    """The factor (R, levels) that makes up for a baseline taking more from few residuals than it would from all.

    The arguments (R, levels, 2) count the two arms' patients and outcomes. If v is the variance of an arm's mean and pi
    its proportion of the patients, its squared residuals have the mean 1 - v + (1 - pi)^2 (v0 + v1).
    """
    of_other_arm = 1 - ratio_or_zero(sizes, sizes.sum(axis=2, keepdims=True))

    def left_by_baseline(counts: Floats) -> Floats:
        v = 1 / np.maximum(counts, 1)
        both = v.sum(axis=2, keepdims=True)
        return (v / both * (1 - v + of_other_arm**2 * both)).sum(axis=2)

    return np.sqrt(left_by_baseline(sizes) / left_by_baseline(outcomes))


def _beyond_common_effect(means: Floats, sizes: Floats, k: int) -> Floats:
    """What the means of arm k and the control have beyond a baseline for each level and one effect at each visit.

    All are (R, levels, arms, V). The weights are those of the test.
    """
    pi = ratio_or_zero(sizes[:, :, k], sizes[:, :, k] + sizes[:, :, 0])
    weights = pi * sizes[:, :, 0]
    weights[:, 0] = 0  # these patients have no level
    effects = means[:, :, k] - means[:, :, 0]
    common = ratio_or_zero((weights * effects).sum(axis=1), weights.sum(axis=1))
    interaction = (effects - common[:, None]) * (weights > 0)
    excess = np.zeros(means.shape)
    excess[:, :, k] = (1 - pi) * interaction
    excess[:, :, 0] = -pi * interaction
    return excess


def _of_fit(whole: VisitFit, fit: _CellFit, excess: Floats, k: int) -> Floats:
    """One model's pseudo-outcomes (R, n) for the comparison of arm k. Patients outside the model's arms have 0."""
    model, cells, gls = fit.model, fit.cells, fit.model.fit.gls
    visit = whole.options.primary
    arm = whole.sample.assignment.arm
    reference = cells.code - arm
    imputation = imputation_from(whole, model)
    departure, of_reference = (of_each_patient(fit.departures - excess, code) for code in (cells.code, reference))
    own = model.z @ transposed(gls.B) + departure
    gap = imputation.z_gap @ transposed(gls.B) + of_reference - departure
    completed = imputation.completed_about(imputation.assumed_means(own, gap), gls, visit)

    # In each cell, the patients' influences on its means add up to the excess.
    Wr = matrix_times(model.W, model.residuals + of_each_patient(excess, cells.code))
    on_means = matrix_times(of_each_patient(_covariance_of_means(model, cells), cells.code), Wr)
    by_mean, by_gap = imputation.loadings(gls, visit)
    loading = of_each_patient(cells.sums(by_mean - by_gap * (arm > 0)[..., None]), cells.code)
    # Under a reference-based assumption the control's means also move arm k's, which takes from the effect.
    on_arm = ratio_or_zero(cells.sums(by_gap), cells.sums(np.ones((*arm.shape, 1))))
    loading -= ((arm == 0) * cells.sizes)[..., None] * of_each_patient(on_arm, reference + k)
    pseudo = completed + (loading * on_means).sum(axis=2)

    is_known = (per_patient(fit.outcomes[..., visit], cells.code) > 0) & fit.converged[:, None]
    if whole.options.assume != "mar":
        is_known &= per_patient(fit.outcomes.min(axis=2), reference) > 0
    return np.where(cells.members, np.where(is_known, pseudo, np.nan), 0.0)


def _with_cell_means(whole: VisitModel, level: _Groups, cells: _Groups) -> _CellFit:
    """The cells' departures and the model are fitted in turn, so that many levels cost no more than few.

    Covariates are centred in each level, which makes the two nearly orthogonal and the rounds few.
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
    return _CellFit(model, cells, departures, model.fit.converged & ~moves)


def _covariance_of_means(model: VisitModel, cells: _Groups) -> Floats:
    """The inverse (R, cells, V, V) of the sum of W in each cell. It is 0 at a visit that the cell lacks."""
    information = cells.sums(model.W)
    lacking = np.eye(information.shape[2]) * (diagonals(information) == 0)[:, :, None]
    return np.linalg.inv(information + lacking) - lacking
