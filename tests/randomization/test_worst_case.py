"""How far minimization can inflate a variance."""

import numpy as np
import pytest
from helpers import rule

from carcli.randomization.rule import allocate
from carcli.randomization.worst_case import can_understate, worst_case


@pytest.mark.parametrize("p", [0.6, 0.95])
def test_for_two_factors_it_is_the_variance_of_their_interaction(p):
    """Zhao et al., equation 7. The sum of these signs has variance n under complete randomization."""
    own, random = rule({"method": "ps", "p": p}), np.random.default_rng(1)
    stratum = random.integers(4, size=(40_000, 200))
    signs = np.array([1, -1, -1, 1])[stratum] * (2 * allocate(own, stratum, random.random(stratum.shape)).arm - 1)
    found = worst_case(own, np.arange(4), 200)
    assert found.variance_ratio == pytest.approx(signs.sum(axis=1).var() / 200, abs=4 * found.mc_se)


def test_check_says_so_without_data(cli, write):
    strata = [{"column": name, "levels": [0, 1]} for name in "ab"]
    write({"arms": ["x", "y"], "strata": strata, "design": {"method": "ps", "p": 0.6}})
    assert "% too small" in " ".join(cli("check").out.split())
    assert not can_understate(rule("hh")) and not can_understate(rule("ps", levels=(3,)))
