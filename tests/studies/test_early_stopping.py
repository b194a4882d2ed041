"""Error rates, coverage and bias with early stops, under minimization and with covariates. Trials are simulated."""

import pytest
from helpers import SURVIVAL, long, metric, within_error

import carcli

EARLY = {"combination": "inverse_normal", "efficacy": "pocock"}
RESIZE = {"resize": {"conditional_power": 0.9, "at_most": 400}}
TIME = {
    "f": "exponential(0.06 * exp(-effect - s - 0.5 * x))",
    "c": "exponential(0.01)",
    "time": "min(f, c)",
    "died": "f <= c",
}


def simulated(effects, replicates=6000, simulation=None, **keys):
    drawn = {
        "baseline": {"s": "bernoulli(0.5)", "t": "bernoulli(0.4)", "x": "normal(0, 1)"},
        "response": {"y": "normal(effect + 2 * s + x, 1)"},
        "scenarios": {"only": {"effect": effects}},
    }
    own = {
        "arms": list("abcd")[: len(effects)],
        "strata": ["s", "t"],
        "design": "ps",
        "outcome": {"column": "y", "type": "continuous"},
        "working_model": {"covariates": ["x"]},
        "inference": {"variance": "corrected"},
        "simulation": drawn | (simulation or {}),
    }
    results = carcli.simulate(own | keys, replicates=replicates, workers=1)
    return lambda name, arm="any": metric(results, name, arm, "corrected")


@pytest.mark.parametrize("effects", [long([0, 0, 0, 0]), [0, 0, 0, 0.8], long([0, 0, 0.8, 0.8])])
@pytest.mark.parametrize(
    "stages", [{"sizes": [160, 120, 80], "keep": [3, 2]}, {"sizes": [160, 120], "keep": 3, **RESIZE}]
)
def test_the_familywise_error_and_the_bounds_hold(effects, stages):
    found = simulated(effects, stages=EARLY | stages)
    assert 0.012 < found("familywise_error").value < 0.025 + 3 * 0.002
    assert found("bound_coverage").value > 0.975 - 3 * 0.002


@pytest.mark.long
def test_the_unbiased_estimate_is_unbiased():
    found = simulated([0, 0.1, 0.1, 0.1], 40_000, stages={"sizes": [120, 60], "futility": 0.4})
    assert all(within_error(found("bias_unbiased", arm), 0) and found("bias_pooled", arm).value > 0.1 for arm in "bcd")


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"estimator": "cox_score"},
        {"estimand": {"measure": "rmst_difference", "horizon": 8}},
        {"outcome": {"column": "died", "type": "binary"}, "looks": {"patients": [100, 200, 300], "efficacy": "pocock"}},
    ],
)
@pytest.mark.long
def test_looks_hold_their_level(keys):
    keys = {"outcome": SURVIVAL, "looks": {"events": [60, 120, 180], "efficacy": "pocock"}} | keys
    found = simulated([0, 0], simulation={"n": 300, "entry": "uniform(0, 24)", "response": TIME}, **keys)
    assert 0.015 < found("reject").value < 0.025 + 3 * 0.002 and found("failed").value == 0


@pytest.mark.long
def test_the_interval_after_stopping_covers_and_its_estimate_is_median_unbiased():
    found = simulated([0, 0.4], 30_000, looks={"patients": [60, 120, 180], "efficacy": "pocock"})
    assert within_error(found("coverage_adjusted", "b"), 0.95) and within_error(found("overestimates", "b"), 0.5)
    assert not within_error(found("bias", "b"), 0)
