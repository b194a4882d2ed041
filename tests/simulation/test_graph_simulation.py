"""Simulated trials with a graph, against closed forms and against `analyze`."""

import numpy as np
import pytest
from helpers import ROOT, metric, row, within_error
from scipy.stats import norm

import carcli
from carcli.errors import Notices
from carcli.simulation.study import Study
from carcli.simulation.trials.batch import run_batch
from carcli.simulation.trials.one_trial import simulated_trial
from carcli.simulation.trials.stage_run import claims_in
from carcli.spec.loading import load_spec, read_spec

TWO = {
    "arms": ["placebo", "drug"],
    "design": "cr",
    "outcome": {"type": "continuous", "better": "higher"},
    "inference": {"sides": 1},
    "analyses": {name: {"outcome": {"column": name}} for name in "ab"},
    "graph": {"holm": ["a", "b"]},
    "simulation": {
        "n": 400,
        "replicates": 3000,
        "response": {"a": "normal(effect, 1)", "b": "normal(effect, 1)"},
        "scenarios": {"works": {"effect": [0, 0.25]}},
    },
}


def test_holms_power_for_independent_endpoints():
    results = carcli.simulate(TWO, workers=1)
    half, whole = norm.cdf(2.5 - norm.isf([0.0125, 0.025]))
    assert within_error(metric(results, "reject_any_in_graph"), 1 - (1 - half) ** 2)
    assert within_error(metric(results, "reject_all_in_graph"), 2 * half * whole - half**2)
    assert within_error(metric(results, "reject_in_hierarchy", analysis="b"), half + half * (whole - half))


def test_a_cut_sees_only_the_outcomes_that_have_come_in():
    looks = {"times": [12, 30], "final_se": 0.1, "efficacy": "pocock", "harm": 0.4}
    simulation = TWO["simulation"] | {
        "entry": "uniform(0, 24)",
        "delay": 6,
        "scenarios": {"harm": {"effect": [0, -0.1]}},
    }
    spec = TWO | {"analyses": {"a": TWO["analyses"]["a"]}, "graph": None, "looks": looks, "simulation": simulation}
    results = carcli.simulate(spec, workers=1)
    stops = metric(results, "stopped_for_harm")
    assert within_error(stops, norm.cdf(norm.ppf(0.4) + 0.1 / np.sqrt(4 / 100)))  # a quarter have an outcome
    early = metric(results, "stop_look1").value
    assert metric(results, "mean_in_follow_up").value == pytest.approx(100 * early, abs=1)
    assert metric(results, "mean_n").value == pytest.approx(400 - 200 * early, abs=1)


@pytest.mark.parametrize("replicate", [1, 2, 3])
def test_the_oncology_template_is_analysed_as_it_is_simulated(replicate):
    content = read_spec(ROOT / "carcli" / "templates" / "oncology.yaml")[0] | {"design": "cr"}
    (setting,) = [one for one in Study(*load_spec(content), Notices()).all_settings() if one.scenario == "both"]
    by_plan = list(run_batch(setting, 0))
    simulated = claims_in(setting.tests[0], by_plan, "corrected").rejected
    results = None
    for look, stage in enumerate(by_plan[1].stages, 1):
        if stage.reached["corrected"][replicate - 1]:
            assert results is None or results.conclusions[0].startswith("Continue")
            data = simulated_trial(*load_spec(content), "both", replicate, look)
            results = carcli.analyze(content, data, previous=results)
            z = stage.statistics["corrected"].z[replicate - 1, 0]
            assert row(results.sequential, "corrected", analysis="OS").z == pytest.approx(z, rel=1e-6)
    assert not results.conclusions[0].startswith("Continue")
    for name, rejected in simulated.items():
        assert row(results.hierarchy, "corrected", analysis=name).rejected == rejected[replicate - 1, 0]
