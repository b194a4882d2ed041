"""Dunnett's integral where it is sampled, and the bounds that stand in for it, against integrals over one factor."""

import numpy as np
import pytest
from scipy.stats import norm

from carcli.inference.multiplicity.dunnett import critical_value, max_tail, rough_tail
from carcli.inference.multiplicity.p_values import DunnettPValues, decided_by_bounds

FACTOR = np.linspace(-12, 12, 4001)[:, None]


def matrix(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def tail(bound, loadings, sides):
    given = norm(loadings * FACTOR, np.sqrt(1 - np.square(loadings)))
    outside = np.minimum(given.sf(bound) + (sides - 1) * given.cdf(-bound), 1 - 1e-16)
    return np.average(-np.expm1(np.log1p(-outside).sum(axis=1)), weights=norm.pdf(FACTOR[:, 0]))


def p_values(z, matrices, sides):
    """Of all the arms together, in each of some trials."""
    z = np.array(z, float)[:, None]
    return DunnettPValues(z, sides * norm.sf(z), np.array([[2 ** len(matrices[0]) - 1]]), np.array(matrices), sides)


@pytest.mark.parametrize("sides", [1, 2])
def test_seven_arms_in_two_independent_groups(sides):
    """One factor cannot explain both, so the sampling has work to do."""
    first, second = np.array([0.6, 0.5, -0.4, 0.7]), np.array([0.3, 0.4, 0.35])
    correlation = np.eye(7)
    correlation[:4, :4], correlation[4:, 4:] = matrix(first), matrix(second)
    expected = 1 - (1 - tail(2.6, first, sides)) * (1 - tail(2.6, second, sides))
    assert max_tail(np.array(2.6), correlation, sides) == pytest.approx(expected, abs=8e-6)
    (low,), (high,) = rough_tail(np.array([2.6]), correlation[None], sides)
    assert 0.9 * expected < low < expected < high < 1.1 * expected


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("bound", [0.5, 7.0])
def test_a_sampled_tail_keeps_its_digits_at_both_ends(sides, bound):
    """The sampling stops at a relative standard error of 0.002."""
    loadings = np.linspace(0.6, 0.9, 7)
    assert max_tail(np.array(bound), matrix(loadings), sides) / tail(bound, loadings, sides) == pytest.approx(1, 6e-3)


@pytest.mark.parametrize("sides", [1, 2])
def test_a_batch_with_weak_and_strong_correlations(sides):
    loadings = np.array([[0.3, 0.5, 0.0], [0.99, 0.98, -0.97], [0.7, -0.7, 0.7], [0.999, 0.999, 0.2]])
    bounds = np.array([2.0, 1.0, 3.0, 2.5])
    expected = [tail(bound, own, sides) for bound, own in zip(bounds, loadings, strict=True)]
    assert max_tail(bounds, np.array(list(map(matrix, loadings))), sides) == pytest.approx(expected, abs=1e-7)
    pairs = np.array([matrix(own[:2]) for own in loadings])
    expected = [tail(bound, own[:2], sides) for bound, own in zip(bounds, loadings, strict=True)]
    assert max_tail(bounds, pairs, sides) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("correlation", "expected"), [(1.0, norm.isf(0.05)), (-1.0, norm.isf(0.025))])
def test_the_critical_value_at_either_end_of_its_range(correlation, expected):
    assert critical_value(0.05, np.array([[1, correlation], [correlation, 1]]), 1) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("arms", [4, 7])
def test_slepians_bounds_close_on_a_matrix_with_one_factor(arms, sides):
    """Two-sided, they differ by the chance that independent statistics pass both ends."""
    loadings = np.linspace(0.4, 0.8, arms)
    bounded = p_values([1.8], [matrix(loadings)], sides)
    bounded.sharpen(np.ones((1, 1), bool))
    both_ends = (sides - 1) * arms * (arms - 1) * norm.sf(1.8) ** 2
    one_side = tail(1.8, loadings, 1)
    assert bounded.low.item() < tail(1.8, loadings, sides) < bounded.high.item()
    assert [bounded.low.item(), bounded.high.item()] == pytest.approx(
        [sides * one_side - both_ends, sides * one_side], rel=2.5e-3
    )


@pytest.mark.parametrize("sides", [1, 2])
def test_bounds_always_hold_and_three_steps_close_them(sides):
    loadings = np.array([[0.7, -0.7, 0.7, 0.7], [0.99, 0.98, 0.99, 0.5], [0.85, 0.85, 0.85, 0.85], [0.6] * 4])
    z = [2.0, 2.0, 9.0, 2.2]
    expected = np.array([[tail(bound, own, sides)] for bound, own in zip(z, loadings, strict=True)])
    bounded = p_values(z, list(map(matrix, loadings)), sides)
    for _ in range(3):
        bounded.sharpen(np.ones((4, 1), bool))
        assert (bounded.low < 1.001 * expected).all() and (bounded.high > 0.999 * expected).all()
    assert (bounded.low == bounded.high).all()


def test_only_what_a_verdict_hangs_on_is_integrated():
    loadings = np.full(4, 0.7)
    level = tail(2.2, loadings, 1)
    bounded = p_values([1.0, 2.1, 2.1999, 2.2001, 4.0], [matrix(loadings)] * 5, 1)
    assert decided_by_bounds([bounded], lambda p: p[0] <= level).ravel().tolist() == [False, False, False, True, True]
    assert (bounded.low == bounded.high).ravel().tolist() == [False, False, True, True, False]
    assert bounded.high[[0, 4], 0] == pytest.approx(4 * norm.sf([1, 4]))  # Bonferroni's was enough
