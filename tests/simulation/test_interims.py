"""Simulated stages and looks: they are what `analyze` would find, and their sizes add up."""

import pytest
from helpers import SURVIVAL, codes, metric, row

import carcli
from carcli.errors import Notices
from carcli.simulation.study import Study
from carcli.simulation.trials.batch import run_batch
from carcli.simulation.trials.one_trial import simulated_trial
from carcli.spec.loading import load_spec

EXACT = {"imbalance_covariance": "each_replicate"}


def plan(simulation=None, **keys):
    drawn = {
        "baseline": {"s": "bernoulli(0.5)", "x": "normal(0, 1)"},
        "response": {"y": "normal(effect + s + x, 1)", "time": "exponential(0.1 * exp(-effect - s))", "died": "true"},
        "scenarios": {"works": {"effect": [0, 0.4]}},
    }
    return {
        "arms": ["a", "b"],
        "strata": ["s"],
        "design": "ps",
        "outcome": {"column": "y", "type": "continuous"},
        "working_model": {"covariates": ["x"]},
        "inference": {"bootstrap": {"replicates": 20}},
        "simulation": drawn | (simulation or {}),
    } | keys


def first_batch(own):
    study = Study(*load_spec(own), Notices())
    return next(run_batch(study.all_settings()[0], 0))


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["uniform(0, 20)", "10 * s + uniform(0, 10)"])
@pytest.mark.parametrize(("keys", "unit"), [({}, "patients"), ({"outcome": SURVIVAL}, "events")])
@pytest.mark.usefixtures("rough_truth", "small_batches")
def test_a_simulated_look_is_that_of_analyze(keys, unit, entry):
    own = plan({"n": 900, "entry": entry, **EXACT}, looks={unit: [100, 200, 500], "held": [100]}, **keys)
    data, look = simulated_trial(*load_spec(own), replicate=3), first_batch(own).stages[1]
    results = carcli.analyze(own, data)
    assert len(data) == look.patients[2] < 900 and row(results.sequential)["count"] == 200
    for variance, simulated in look.statistics.items():
        assert row(results.sequential, variance).z == pytest.approx(simulated.z[2, 0])


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
def test_a_resized_stage_is_that_of_analyze():
    stages = {"sizes": [120, 100], "keep": 2, "combination": "inverse_normal", "efficacy": "pocock"}
    stages["resize"] = {"conditional_power": 0.9, "at_most": 700}
    own = plan({"scenarios": {"works": {"effect": [0, 0.3, 0.5]}}, **EXACT}, arms=["a", "b", "c"], stages=stages)
    second = first_batch(own).stages[1]
    assert len(second.cohorts) == 2  # where one arm has stopped for efficacy, and where neither has
    for cohort in second.cohorts:
        replicate = next(r for r in cohort.rows if second.reached["robust"][r] and 100 < second.patients[r] < 700)
        data = simulated_trial(*load_spec(own), replicate=replicate + 1)
        assert (
            carcli.analyze(own, data.query("stage == '1' or stage == 1")).verdicts["primary"].n_next
            == second.patients[replicate]
        )
        effects = carcli.analyze(own, data).effects.query("stage == 2 and variance == 'corrected'")
        simulated = second.statistics["corrected"]
        assert effects.z.tolist() == pytest.approx(simulated.z[replicate, simulated.present[replicate]].tolist())


@pytest.mark.slow
def test_the_means_follow_from_the_chances_of_stopping():
    own = plan({"n": 400}, outcome=SURVIVAL, looks={"events": [100, 200, 300], "efficacy": "pocock", "futility": 0.5})
    results = carcli.simulate(own, replicates=500, workers=1)
    for variance in ("conventional", "corrected"):
        stops = [metric(results, f"stop_look{k}", variance=variance).value for k in (1, 2, 3)]
        assert sum(stops) == pytest.approx(1) and metric(results, "mean_n", variance=variance).value == 400
        assert metric(results, "mean_events", variance=variance).value == pytest.approx(
            100 * (stops[0] + 2 * stops[1] + 3 * stops[2])
        )


def test_a_trial_that_never_reaches_its_events_is_analysed_and_counted():
    own = plan({"n": 200}, outcome=SURVIVAL, looks={"events": [100, 300, 400], "efficacy": "obrien_fleming"})
    results = carcli.simulate(own, replicates=500, workers=1)
    assert "count_not_reached" in codes(results) and metric(results, "failed").value == 0
    assert metric(results, "count_not_reached").value == metric(results, "stop_look2").value > 0.9
    assert metric(results, "reject").value > 0.6


@pytest.mark.long
def test_the_search_gives_events_and_the_type_one_error():
    own = plan({"n": 300}, outcome=SURVIVAL, design={"method": "cr", "ratio": [1, 2]}, looks={"events": [100, 200]})
    own["inference"]["variance"] = "corrected"
    found = carcli.simulate(own, replicates=3000, workers=1, target_power=0.8).sample_size.iloc[0]
    assert (
        found.n % 3 == found.events % 3 == 0
        and 0 <= found.events - 2 * found.n / 3 < 3
        and 0.01 < found.type_one_error < 0.04
    )
    assert found.events == pytest.approx(2.8**2 * 4.5 / 0.35**2, rel=0.2)  # Schoenfeld's, at the marginal hazard ratio


@pytest.mark.slow
def test_the_search_gives_each_stage_a_size_that_its_ratio_divides():
    own = plan(
        {"scenarios": {"works": {"effect": [0, 0.3, 0.5]}}}, arms=list("abc"), design="cr", stages={"sizes": [100, 130]}
    )
    found = carcli.simulate(own, replicates=500, workers=1, target_power=0.8).sample_size.iloc[0]
    assert found.n_stage1 % 3 == found.n_stage2 % 2 == 0 and found.n == found.n_stage1 + found.n_stage2
