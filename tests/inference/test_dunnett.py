"""The largest of correlated normals, against Dunnett's table, one-dimensional integrals and SciPy."""

import numpy as np
import pytest
from helpers import long
from scipy import integrate, special, stats

from carcli.inference.multiplicity.dunnett import critical_value, max_tail, one_factor_tail


def one_factor(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def exact_tail(bound, loadings, sides):
    scale = np.sqrt(1 - loadings**2)

    def given(factor):
        above, below = (
            special.ndtr((loadings * factor - bound) / scale),
            special.ndtr((-bound - loadings * factor) / scale),
        )
        outside = above + (sides - 1) * below
        return (
            -np.expm1(np.log1p(-np.minimum(outside, 1 - 1e-16)).sum()) * np.exp(-(factor**2) / 2) / np.sqrt(2 * np.pi)
        )

    return integrate.quad(given, -18, 18, points=[-bound, 0, bound], epsabs=0, epsrel=1e-9, limit=500)[0]


@pytest.mark.parametrize(
    ("size", "one_sided", "two_sided"),
    [(1, 1.64, 1.96), (2, 1.92, 2.21), (3, 2.06, 2.35), (5, 2.23, 2.51), (9, 2.42, 2.69)],
)
def test_dunnetts_critical_values(size, one_sided, two_sided):
    """Dunnett's tables for 5% and infinite degrees of freedom."""
    correlation = one_factor(np.full(size, 0.5**0.5))
    assert [round(critical_value(0.05, correlation, sides), 2) for sides in (1, 2)] == [one_sided, two_sided]


@pytest.mark.slow
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("size", [2, 3, 4, 5, 6, long(7), long(12)])
@pytest.mark.parametrize("strongest", [0.85, 0.995])
def test_against_the_integral_over_one_factor(size, sides, strongest):
    loadings = np.linspace(strongest, strongest - 0.15, size) * np.where(np.arange(size) == 2, -1, 1)
    bounds = np.array([0.3, 2.2, 9])
    found, expected = (
        max_tail(bounds, one_factor(loadings), sides),
        [exact_tail(bound, loadings, sides) for bound in bounds],
    )
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)
    np.testing.assert_allclose(found[-1], expected[-1], rtol=0.01)
    assert (found == max_tail(bounds, one_factor(loadings), sides)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("size", "sides"), [(3, 1), (3, 2), (4, 1), (4, 2), (5, 2), long(7, 1)])
def test_any_correlation_against_scipy(size, sides):
    correlation = np.corrcoef(np.random.default_rng(size).normal(size=(size, size + 6)))
    normal = stats.multivariate_normal(cov=correlation, seed=1)
    normal.abseps, normal.releps, normal.maxpts = 2e-6, 0, 3_000_000
    inside = normal.cdf(np.full(size, 2.0), lower_limit=np.full(size, -2.0 if sides == 2 else -np.inf))
    assert max_tail(np.array(2.0), correlation, sides) == pytest.approx(1 - inside, abs=1e-5)


def test_all_pairs_of_three_arms_are_tukeys_range():
    contrasts = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]]) / np.sqrt(2)
    expected = stats.studentized_range.sf(2.3 * np.sqrt(2), 3, np.inf)
    assert max_tail(np.array(2.3), contrasts @ contrasts.T, 2) == pytest.approx(expected, abs=1e-6)


def test_edges():
    found = max_tail(np.array([np.nan, -40, -1, 2, 50]), np.ones((2, 2)), 1)
    np.testing.assert_allclose(found, [np.nan, 1, stats.norm.sf(-1), stats.norm.sf(2), 0], atol=1e-6)


@pytest.mark.parametrize("sides", [1, 2])
def test_one_factor_with_unequal_bounds_against_scipy(sides):
    loadings, bounds = np.array([0.3, 0.7, 0.97]), np.array([0.4, 2.5, 1.2])
    normal = stats.multivariate_normal(cov=one_factor(loadings), abseps=1e-7, releps=1e-7, seed=1)
    inside = normal.cdf(bounds, lower_limit=-bounds if sides == 2 else None)
    assert one_factor_tail(bounds, loadings, sides) == pytest.approx(1 - inside, abs=1e-6)


@pytest.mark.parametrize("alpha", [0.05, 1e-10])
@pytest.mark.parametrize("sides", [1, 2])
def test_the_critical_value_of_one_factor_is_that_of_the_general_integral(alpha, sides):
    correlation = one_factor(np.array([0.5, 0.6, 0.7, 0.8]))
    tail = max_tail(np.array(critical_value(alpha, correlation, sides)), correlation, sides)
    assert tail == pytest.approx(alpha, rel=1e-5)
