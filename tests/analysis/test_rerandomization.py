"""The re-randomization test, against full enumeration and the normal approximation."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from helpers import BINARY, SURVIVAL, row, spec, trial
from scipy import stats

import carcli


def test_against_every_allocation_of_three_blocks():
    y = np.random.default_rng(4).normal(size=12)
    data = pd.DataFrame({"arm": list("abbaababbaab")})
    data["y"] = y + 0.9 * (data.arm == "b")
    blocks = [np.isin(range(4), own) for own in combinations(range(4), 2)]
    every = [
        stats.ttest_ind(data.y[b], data.y[~b], equal_var=False).statistic
        for b in map(np.concatenate, product(blocks, repeat=3))
    ]
    results = carcli.analyze(spec(arms=["a", "b"], strata=[], inference={"rerandomizations": 20_000, "sides": 1}), data)
    found = row(results.tests, "conventional")
    assert found.p == pytest.approx(np.mean(np.array(every) >= found.z - 1e-9), abs=3.5 * found.p_mc_se)
    assert found.p_mc_se == pytest.approx(np.sqrt(found.p * (1 - found.p) / 20_000)) and found.p_dunnett == found.p


@pytest.mark.parametrize(
    "keys",
    [
        {"outcome": BINARY, "design": "ps"},
        {"outcome": SURVIVAL, "design": "hh"},
        {"outcome": SURVIVAL, "design": "urn", "estimand": {"measure": "rmst_difference", "horizon": 20}},
    ],
)
@pytest.mark.slow
def test_in_a_large_trial_it_is_close_to_the_robust_test(keys):
    data = trial(600)  # allocated afresh, so that no arm has an effect
    data["arm"] = carcli.randomize(spec(design=keys["design"]), data, seed=8).allocations.assigned_arm
    results = carcli.analyze(
        spec(working_model={"covariates": ["x"]}, inference={"rerandomizations": 2000}, **keys), data
    )
    for arm in ("low", "high"):
        found = row(results.tests, test="rerandomization", arm=arm)
        normal = (
            row(results.tests, test="logrank", arm=arm) if keys["design"] == "hh" else row(results.effects, arm=arm)
        )
        assert found.z == normal.z
        assert [found.p, found.p_dunnett] == pytest.approx(
            [2 * stats.norm.sf(abs(normal.z)), normal.p_dunnett], abs=0.04
        )


def test_the_smallest_p_value_and_the_order_column():
    data = trial(design="ps").assign(day=pd.date_range("2024-01-01", periods=360).strftime("%d %b %Y"))
    data["y"] += data.arm == "high"
    own = spec(design="ps", inference={"rerandomizations": 499})
    in_order = carcli.analyze(own, data).tests
    assert row(in_order, arm="high").p == 1 / 500
    assert carcli.analyze(own | {"data": {"order": "day"}}, data.sample(frac=1, random_state=1)).tests.equals(in_order)
