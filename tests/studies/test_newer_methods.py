"""Rates, ranks, censoring weights and calibration, each with the other features; and the interaction test's size."""

import numpy as np
import pandas as pd
import pytest
from helpers import SURVIVAL, long, metric, row, spec, within_error

import carcli
from carcli.simulation.trials.one_trial import simulated_trial
from carcli.spec.loading import load_spec

METHODS = {
    "rate": {"outcome": {"column": "count", "type": "count", "exposure": "time"}},
    "ranks": {"outcome": {"column": "grade", "type": "ordinal"}, "estimand": "log_win_odds"},
    "aipcw": {"outcome": SURVIVAL, "estimator": "aipcw", "estimand": {"measure": "survival_difference", "horizon": 1}},
    "calibrated": {
        "outcome": {"column": "died", "type": "binary"},
        "working_model": {"covariates": "x", "calibrate": "joint"},
    },
}
EARLY = {"sizes": [300, 200, 100], "keep": [2, 1], "combination": "inverse_normal", "efficacy": "pocock"}
FEATURES = {
    "stages": {"arms": list("abc"), "stages": EARLY},
    "looks": {"looks": {"patients": [200, 400], "efficacy": "pocock"}},
    "subset and ratio": {"subset": {"t": 1}, "design": {"method": "hh", "ratio": [1, 2]}},
}


def plan(method, feature):
    lost = "where(seen, {}, missing)".format
    response = {
        "seen": "bernoulli(0.9)",
        "f": "exponential(0.5 * exp(0.3 * (arm > 0) + s + 0.4 * x))",
        "c": "uniform(0.5, 6)",
        "time": lost("min(f, c)"),
        "died": lost("f <= c"),
        "count": lost("poisson(min(f, c) * exp(0.2 * (arm > 0) + s))"),
        "grade": lost("floor(normal(0.3 * (arm > 0) + s + x, 1))"),
    }
    baseline = {"s": "bernoulli(0.5)", "t": "bernoulli(0.7)", "x": "normal(0, 1)"}
    own = spec(
        arms=list("ab"), strata=["s", "t"], design="ps", working_model={"covariates": "x"}, missing={"outcome": "drop"}
    )
    own |= (
        METHODS[method]
        | FEATURES[feature]
        | {"simulation": {"n": 600, "entry": "uniform(0, 5)", "baseline": baseline, "response": response}}
    )
    own |= {"looks": {"events": [200, 400], "efficacy": "pocock"}} if (method, feature) == ("aipcw", "looks") else {}
    return own | {"inference": {"variance": "corrected"}}


@pytest.mark.parametrize("feature", [long("looks"), long("stages"), "subset and ratio"])
@pytest.mark.parametrize("method", METHODS)
def test_bounds_cover_and_the_report_is_written(cli, write, method, feature):
    own = plan(method, feature)
    results = carcli.simulate(own, replicates=800, workers=1)
    found = metric(results, "coverage", "b", "corrected")
    assert metric(results, "failed", variance="corrected").value == 0 and found.value > 0.95 - 3.5 * found.mc_se
    assert feature == "looks" or within_error(metric(results, "bias", "b", "corrected"), 0)
    write(own | {"subgroups": ["s"]}, simulated_trial(*load_spec(own)))
    assert "interaction p" in cli("analyze", "--report", "--details").out


@pytest.mark.long
def test_the_interaction_test_holds_its_level_where_the_design_links_the_levels():
    own, random, p = (
        spec(arms=["a", "b"], strata=["s"], subgroups=["g"], inference={"bootstrap": {"replicates": 100}}),
        np.random.default_rng(1),
        [],
    )
    for seed in range(250):
        data = pd.DataFrame({"s": random.integers(2, size=120), "g": random.integers(3, size=120)})
        data["arm"] = carcli.randomize(own, data, seed=seed).allocations.assigned_arm
        p.append(row(carcli.analyze(own, data.assign(y=random.normal(4 * data.s))).interactions, "corrected").p)
    assert np.mean(np.less(p, 0.2)) == pytest.approx(0.2, abs=0.075) and np.mean(p) == pytest.approx(0.5, abs=0.055)
