import numpy as np
import pytest
from scipy.special import expit, ndtr

from carcli.simulation.search.power_curve import Power, find_size

CURVES = {
    "normal": lambda n: ndtr(0.2 * np.sqrt(n) - 1.96),
    "steep": lambda n: expit((n - 140) / 8),
    "a cliff": lambda n: 0.0 if n < 333 else 1.0,
    "shallow": lambda n: 1 - 0.975 * (1 + n / 10) ** -0.5,
}


def search(curve, start, replicates=10_000):
    def power_at(n, replicates):
        return Power(n, curve(n), np.sqrt(curve(n) * (1 - curve(n)) / replicates))

    return find_size(power_at, start, smallest=12, step=3, target=0.9, tail=0.025, replicates=replicates)


@pytest.mark.parametrize("start", [60, 150, 400, 3000])
@pytest.mark.parametrize("name", CURVES)
def test_the_size_is_the_smallest_with_the_power_or_within_monte_carlo_error_of_it(name, start):
    curve = CURVES[name]
    power = search(curve, start)
    assert power.n % 3 == 0
    assert power.value >= 0.9
    assert curve(power.n - 3) < 0.9 or power.value <= 0.9 + 2 * 0.003


def test_a_power_that_levels_off_gives_the_largest_size_tried():
    power = search(lambda n: 0.5, start=99)
    assert (power.n, power.value) == (1980, 0.5)
