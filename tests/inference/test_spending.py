"""Spending functions and the recursive integral, against their formulas and SciPy's multivariate normal."""

import numpy as np
import pytest
from by_hand import inside
from scipy.stats import norm

from carcli.inference.sequential.crossing import conditional_power, crossings
from carcli.inference.sequential.spending import Boundaries, boundaries, design_drift, futility_bounds, repeated_p
from carcli.spec.sections.stopping import BetaSpending, HwangShihDeCani, Spent

T = np.array([0.3, 0.7, 1.0])
SPENDING = {
    "obrien_fleming": ("obrien_fleming", lambda alpha: 2 * norm.sf(norm.isf(alpha / 2) / np.sqrt(T))),
    "pocock": ("pocock", lambda alpha: alpha * np.log(1 + (np.e - 1) * T)),
    "gamma": (HwangShihDeCani(hwang_shih_decani=-3), lambda alpha: alpha * (1 - np.exp(3 * T)) / (1 - np.exp(3))),
    "linear": (HwangShihDeCani(hwang_shih_decani=0), lambda alpha: alpha * T),
    "listed": (Spent(spent=(0.005, 0.005, 0.025)), lambda alpha: alpha * np.array([0.2, 0.2, 1])),
    "none": (None, lambda alpha: alpha * np.array([0, 0, 1])),
}


@pytest.mark.parametrize("name", SPENDING)
def test_each_look_spends_what_its_function_says(name):
    efficacy, spent = SPENDING[name]
    found = boundaries(efficacy, 0.1, tuple(T))
    assert found.alpha_spent == pytest.approx(spent(0.1))
    crossed = [1 - inside(T[:count], found.z[:count]) for count in (1, 2, 3)]
    assert crossed == pytest.approx(spent(0.1), abs=2e-5)


def test_a_look_whose_information_has_not_risen_is_passed_over():
    found = boundaries("pocock", 0.025, (0.5, 0.4, 0.45, 0.5, 1.0))
    assert found.z[1:4].tolist() == [np.inf] * 3
    assert 1 - inside([0.5, 1], found.z[[0, 4]]) == pytest.approx(0.025, abs=1e-6)
    last = boundaries("pocock", 0.025, (0.5, 0.4))
    assert norm.sf(last.z).sum() == pytest.approx(0.025)  # Bonferroni's inequality


def test_a_tiny_alpha_keeps_its_digits():
    """So little is spent at the first look that the second's boundary is the plain quantile."""
    found = boundaries("obrien_fleming", 1e-9, (0.1, 1.0))
    assert found.z[1] == pytest.approx(norm.isf(1e-9))


@pytest.mark.parametrize("information", [(0.2, 0.6, 1.0), (0.9, 0.905, 4.0), (0.01, 3.0, 3.02)])
def test_the_chances_of_reaching_and_crossing_between_two_boundaries(information):
    upper, lower = np.array([2.5, 2.0, 1.5]), np.array([-1.0, 0.3, 0.0])
    crosses, reaches = crossings(information, upper, lower)
    assert reaches == pytest.approx([1, *(inside(information[:k], upper[:k], lower[:k]) for k in (1, 2))], abs=1e-7)
    expected = [inside(information[: k + 1], [*upper[:k], np.inf], [*lower[:k], upper[k]]) for k in range(3)]
    assert crosses == pytest.approx(expected, abs=1e-5)


def test_conditional_power_is_that_of_the_increments():
    later, bounds = np.array([0.7, 1.2]), np.array([2.6, 2.0])
    to_gain = (bounds * np.sqrt(later) - 1.1 * np.sqrt(0.3)) / np.sqrt(later - 0.3)
    assert conditional_power(1.1, 0.3, 1.7 * np.sqrt([0.4, 0.5]), later, bounds) == pytest.approx(
        1 - inside(later - 0.3, to_gain, drift=1.7)
    )


@pytest.mark.parametrize("name", ["obrien_fleming", "gamma"])
def test_futility_bounds_spend_beta_and_meet_the_last_boundary(name):
    spending, spent = SPENDING[name]
    futility = BetaSpending(spending=spending, beta=0.15)
    upper = boundaries("pocock", 0.025, tuple(T)).z
    drift = design_drift(futility, "pocock", 0.025, tuple(T))
    lower = futility_bounds(futility, drift, tuple(T), tuple(upper), tuple(T))
    stops = [inside(T[: k + 1], [*upper[:k], lower[k]], [*lower[:k], -np.inf], drift) for k in range(3)]
    assert np.cumsum(stops) == pytest.approx(spent(0.15), abs=2e-5)
    assert lower[-1] == pytest.approx(upper[-1], abs=1e-5)


def test_a_futility_bound_stops_at_the_efficacy_boundary_and_passes_over_a_look_that_adds_nothing():
    futility = BetaSpending(spending="pocock", beta=0.2)
    assert futility_bounds(futility, 9.0, (0.5, 0.4), (2.0, np.inf), (0.5, 0.4)) == pytest.approx([2, -np.inf])


def test_a_repeated_p_value_is_the_worst_path_at_its_best_look():
    def bonferroni(alpha):
        return Boundaries(None, norm.isf([alpha / 4, 3 * alpha / 4]))

    z = np.array([[3.0, 1.0, 2.6], [0.0, 2.1, np.nan]])
    assert repeated_p(z, bonferroni) == pytest.approx((norm.sf(2.1) * 4 / 3, 1))
    assert repeated_p(np.array([[3.0, -np.inf], [3.0, -5.0]]), bonferroni) == (1.0, 1)
    assert 0 < repeated_p(np.array([[35.0], [0.0]]), bonferroni)[0] < 1e-150
