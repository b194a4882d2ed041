"""What a design takes from the variance, against dense matrices over the patients, for a made-up design."""

from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from samples import assert_close

from carcli.data.measurements import UNIT
from carcli.data.sample import Assignment
from carcli.data.strata import Factor, all_strata
from carcli.estimation.estimate import FiniteSample, arm_means
from carcli.inference.sequential.arm_spreads import variance_ratios
from carcli.inference.variance.covariances import (
    Covariance,
    Randomization,
    cells_of,
    covariances,
    noise_in_coefficients,
    removed_by_design,
)
from carcli.inference.variance.measurements import Features

RANDOM = np.random.default_rng(2)
COUNTS = np.array([[5, 3], [4, 6], [3, 7]])
INFLUENCE = RANDOM.normal(size=(2, COUNTS.sum())) + np.linspace(-2, 3, COUNTS.sum())
FEATURES = RANDOM.integers(-2 * UNIT, 2 * UNIT, (2, COUNTS.sum()))


def assignment_of(counts, features=None):
    stratum, arm = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 2)
    strata = all_strata([Factor("site", tuple("abc"))])
    return Assignment(("0", "1"), arm[None], stratum[None], strata, features=features)


def design_of(size, bounds_imbalance=False):
    """The covariance C of the imbalances, and a design that has it."""
    root = np.random.default_rng(size).normal(size=(size, size)) / 5
    C = root @ root.T
    bootstrap = SimpleNamespace(
        project=lambda means: means @ C @ means.swapaxes(1, 2), summary=SimpleNamespace(variances=np.diag(C))
    )
    return C, Randomization(
        SimpleNamespace(adaptive=True, measurements=(), bounds_imbalance=bounds_imbalance), [bootstrap]
    )


def under_complete_randomization(columns, arm):
    """The covariance of each column's total in each arm."""
    pi = np.bincount(arm) / len(arm)
    return np.kron(columns.T @ columns, np.diag(pi) - np.outer(pi, pi))


def by_hand(influence, assignment, C):
    """The variance that is removed, and the part of that which is only the noise in the cells' means."""
    (arm,), (stratum,), (cell,) = assignment.arm, assignment.stratum, assignment.cell
    reduction = under_complete_randomization(np.eye(3)[stratum], arm) - C
    means, noise = np.zeros((2, 6)), np.zeros((2, 2))
    for c in np.unique(cell):
        in_arm = arm == c % 2
        means[:, c] = influence[:, cell == c].mean(axis=1) - influence[:, in_arm].mean(axis=1)
        pool = cell == c if (cell == c).sum() > 1 else in_arm
        deviations = np.hstack(
            [influence[:, cell == d] - influence[:, cell == d].mean(axis=1)[:, None] for d in set(cell[pool])]
        )
        df = pool.sum() - len(set(cell[pool]))
        within = deviations @ deviations.T / df if df else np.outer(means[:, c], means[:, c])
        noise += reduction[c, c] * within / (cell == c).sum()
    return means @ reduction @ means.T, noise


@pytest.mark.parametrize(
    "counts", [COUNTS, [[5, 1], [0, 6], [3, 2]], [[5, 1], [2, 1], [3, 1]]], ids=["full", "sparse", "cells of one"]
)
def test_the_variance_that_is_removed_and_the_noise_in_it(counts):
    assignment = assignment_of(np.array(counts))
    influence = INFLUENCE[:, : np.sum(counts)]
    C, design = design_of(6)
    cells = cells_of(influence[None], assignment)
    removed, noise = by_hand(influence, assignment, C)
    assert_close(removed_by_design(cells, design)[0], removed)
    assert_close(noise_in_coefficients(cells, design)[0], noise)


def test_each_replicate_has_its_own_bootstrap():
    assignment = assignment_of(COUNTS)
    C, design = design_of(6)
    perfect = SimpleNamespace(
        project=lambda means: np.zeros((len(means), 2, 2)), summary=SimpleNamespace(variances=0 * C[0])
    )
    both = Randomization(design.scheme, [perfect, *design.bootstraps], np.array([1, 0]))
    cells = cells_of(np.array([INFLUENCE] * 2), assignment.repeated(2))
    expected = np.array([by_hand(INFLUENCE, assignment, own) for own in (C, 0 * C)])
    assert_close([removed_by_design(cells, both), noise_in_coefficients(cells, both)], expected.swapaxes(0, 1))


@pytest.mark.parametrize("bounds_imbalance", [False, True])
def test_the_robust_and_corrected_covariances_from_their_parts(bounds_imbalance):
    assignment = assignment_of(COUNTS)
    C, design = design_of(6, bounds_imbalance)
    leveraged, arm_free, fit_noise = 1.1 * INFLUENCE, INFLUENCE[::-1] / 4, np.array([[2.0, 1], [1, 3]])
    finite = FiniteSample(leveraged[None], arm_free[None], fit_noise[None], np.ones((1, 2)), np.ones((1, 2)))
    conventional = 100 * np.eye(2)
    estimate = arm_means(np.ones((1, 2)), conventional[None], INFLUENCE[None], np.ones((1, 2)), finite_sample=finite)
    found = covariances(estimate, assignment, design)
    assert_close(
        found["robust"].matrix[0], conventional - by_hand(INFLUENCE, assignment, C * (not bounds_imbalance))[0]
    )
    independent = (leveraged + arm_free) @ (leveraged + arm_free).T - fit_noise
    removed, noise = by_hand(leveraged, assignment, C)
    assert_close(found["corrected"].matrix[0], independent - removed + noise)
    assert_close(np.array(found["corrected"].caps)[:, 0], [independent, independent - removed])


def test_a_capped_variance_keeps_its_correlations():
    matrix = np.array([[[4.0, 3, 0], [3, 9, 0], [0, 0, 1]]])
    capped = Covariance(matrix, (np.diag([1.0, 16, -1])[None], np.diag([0.25, 1, -2])[None]))
    assert_close(capped.variances(), [[1, 9, 0]])
    assert_close(capped.of(2 * np.eye(3)[None]), [[[4, 6, 0], [6, 36, 0], [0, 0, 0]]])


def test_measurements_enter_through_a_regression_in_each_arm():
    assignment = assignment_of(COUNTS, FEATURES[None])
    (arm,), (stratum,) = assignment.arm, assignment.stratum
    C, design = design_of(10)
    columns = np.column_stack([np.eye(3)[stratum], FEATURES.T / UNIT])
    reduction = under_complete_randomization(columns, arm) - C
    coefficients, noise = np.zeros((5, 2)), 0
    for k in (0, 1):
        fit = sm.OLS(INFLUENCE[0, arm == k], columns[arm == k]).fit()
        left = INFLUENCE[0, arm == k] - columns[arm == k, 3:] @ fit.params[3:]
        means = np.array([columns[(arm == k) & (stratum == s), 3:].mean(axis=0) for s in range(3)])
        at_cell_means = left + means[stratum[arm == k]] @ fit.params[3:]
        coefficients[:, k] = fit.params - at_cell_means.mean() * (np.arange(5) < 3)
        own = reduction[k::2, k::2]
        noise += sum(own[s, s] * left[stratum[arm == k] == s].var(ddof=1) / COUNTS[s, k] for s in range(3))
        by_slope = np.vstack([-means, np.eye(2)])
        noise += np.trace(by_slope.T @ own @ by_slope @ fit.cov_HC2[3:, 3:])

    cells = cells_of(INFLUENCE[None], assignment, Features.of(assignment))
    assert removed_by_design(cells, design)[0, 0, 0] == pytest.approx(
        coefficients.ravel() @ reduction @ coefficients.ravel()
    )
    assert noise_in_coefficients(cells, design)[0, 0, 0] == pytest.approx(noise)


@pytest.mark.parametrize(("shared", "ratio"), [(0.0, 4.0), (0.5, 5.0), (2.0, np.inf)])
def test_an_arms_part_of_the_variance_is_the_larger_of_its_two_readings(shared, ratio):
    """The influence values say 4 to 1, and the means' variances 3 to 1 before what they share is taken off."""
    influence = np.array([[[1.0, -1, 0, 0], [0, 0, 2, -2]]])
    covariance = np.array([[[1, shared], [shared, 3]]])
    estimate = arm_means(np.ones((1, 2)), covariance, influence, np.ones((1, 2)))
    assert variance_ratios(estimate, np.array([[[-2.0, 2]]]), covariance, np.array([[0, 0, 1, 1]])).item() == ratio


def test_a_cell_has_its_own_mean_of_a_feature_or_if_it_is_empty_its_arms():
    assignment = assignment_of(np.array([[5, 1], [0, 6], [3, 2]]), FEATURES[None, :, :17])
    x, (cell,), (arm,) = FEATURES[0, :17] / UNIT, assignment.cell, assignment.arm
    expected = [x[cell == c if c in cell else arm == c % 2].mean() for c in range(6)]
    assert_close(Features.of(assignment).cell_means[0, 0].ravel(), expected)
