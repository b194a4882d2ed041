"""Scores for the arm's coefficient in a regression or a Cox model.

A level's coefficient is conditional on that level's own slopes, so the level keeps them where it can support them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, indicators_of, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.coefficients.cox import cox_fitter
from carcli.estimation.coefficients.m_estimator import Fitter
from carcli.estimation.coefficients.regression import regression_fitter
from carcli.estimation.linear_algebra import combined, solve
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.survival.logrank import INFINITE
from carcli.inference.level_scores.hazards import of_hazards, strata_within
from carcli.inference.level_scores.levels import Levels, Scores
from carcli.inference.level_scores.own_fits import can_support
from carcli.spec.plan import Plan

_TOLERANCE = 1e-4  # of the common effect, in standard errors

_FitterOf = Callable[[Sample], Fitter]


def of_coefficients(sample: Sample, plan: Plan, in_arm: Bools, levels: Levels, start: Floats, solver: Solver) -> Scores:
    """Fits the plan's own model to the two arms `in_arm` (R, 2, n), with one effect for all levels.

    Newton's method finds that effect from `start` (R,). A small level takes its scores from one model for everyone,
    with common slopes and a baseline for each level.
    """
    pair = sample.within(in_arm[:, 0] | in_arm[:, 1])
    slopes = len(sample.covariates.names)
    stands_alone = can_support(pair, plan, levels, slopes + 1)

    def fitter(part: Sample) -> Fitter:
        return regression_fitter(part, plan, solver) if part.event is None else cox_fitter(part, ties=plan.model.ties)

    models = [
        _of_one_level(pair, fitter, in_arm[:, 0], levels, stands_alone & (np.arange(levels.count) == code))
        for code in np.flatnonzero(stands_alone.any(axis=0))
    ]
    if (is_small := ~stands_alone & (levels.sums(pair.observed) > 0)).any():
        models.append(_of_everyone(pair, fitter, in_arm[:, 0], levels, is_small))
    theta = start
    for _ in range(2 * INFINITE):
        u = np.zeros(levels.code.shape)
        w = np.zeros(stands_alone.shape)
        for model in models:
            of_model = model.scores(theta)
            u += of_model[0]
            w += of_model[1]
        step = ratio_or_zero(u.sum(axis=1), w.sum(axis=1))
        if plan.measure.is_ratio:
            step = np.clip(step, -1, 1) * (np.abs(theta) < INFINITE)
        if (np.abs(step) * w.sum(axis=1) <= _TOLERANCE * np.sqrt((u**2).sum(axis=1))).all():
            break
        theta = theta + step
    for_slopes = np.where(
        stands_alone, slopes, slopes * levels.sums(pair.observed) / pair.observed.sum(axis=1)[:, None]
    )
    if sample.event is None:
        inflation = levels.inflation(pair.observed, 1 + for_slopes)
    else:
        inflation = of_hazards(sample, in_arm, levels).inflation * levels.inflation(pair.observed, for_slopes)
    return Scores(u, w, inflation)


@dataclass(frozen=True)
class _Model:
    fit: Fitter
    treated: Floats  # (R, n)
    others: Floats  # (R, p, n): the columns that are fitted
    levels: Levels
    used: Bools  # (R, levels): those that take their scores from it

    def scores(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each patient's efficient score (R, n) at this effect, and each level's information (R, levels) on it."""
        codes = np.flatnonzero(self.used.any(axis=0))
        L = len(codes)
        by_level = self.treated[:, None] * (self.levels.code[:, None] == codes[:, None])
        scored = np.concatenate([by_level, self.treated[:, None], self.others], axis=1)
        fitted = self.fit(self.others, theta[:, None] * self.treated, scored)
        information = np.nan_to_num(fitted.information)
        # The arm, less its regression on the other columns in the metric of the information.
        gamma, _ = solve(information[:, L + 1 :, L + 1 :], information[:, L, L + 1 :])
        efficient = np.column_stack([np.ones(len(gamma)), -gamma])
        w = np.zeros(self.used.shape)
        w[:, codes] = combined(efficient, information[:, L:, :L])
        counts = self.used & fitted.converged[:, None] & (w > 1e-6)
        u = np.nan_to_num(combined(efficient, fitted.scores[:, L:]))
        return np.where(self.levels.spread(counts) > 0, u, 0.0), np.where(counts, w, 0.0)


def _of_one_level(sample: Sample, fitter: _FitterOf, treated: Bools, levels: Levels, used: Bools) -> _Model:
    """The model of the one level that is `used`, with its own slopes."""
    level = sample.within(levels.code == used.any(axis=0).argmax())
    fit = fitter(level)
    return _Model(fit, 1.0 * treated * level.observed, sample.covariates.values * level.observed[:, None], levels, used)


def _of_everyone(sample: Sample, fitter: _FitterOf, treated: Bools, levels: Levels, used: Bools) -> _Model:
    """The model of all patients, with common slopes and an intercept or baseline hazard for each level."""
    others = sample.covariates.values
    if sample.event is None:
        others = np.concatenate([indicators_of(levels.code, levels.count)[:, 1:], others], axis=1)
    else:
        sample = replace(sample, group=strata_within(sample, levels))
    return _Model(fitter(sample), treated.astype(float), others * sample.observed[:, None], levels, used)
