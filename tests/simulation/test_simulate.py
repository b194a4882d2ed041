"""The simulation engine: what is simulated is what is analysed, and results depend on the seed alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, codes, metric, row, shipped, spec, trial, within_error
from scipy import stats

import carcli
from carcli.errors import Notices
from carcli.simulation import running
from carcli.simulation.study import Study
from carcli.simulation.trials.batch import run_batch
from carcli.spec.loading import load_spec, read_spec
from carcli.templates import TEMPLATES


def normal_trial(arms=("a", "b"), keys=None, **simulation):
    model = {"n": 100, "replicates": 500, "baseline": {"s": "bernoulli(0.5)"}, "response": {"y": "normal(d, 1)"}}
    model |= {"scenarios": {"one": {"d": [0] * (len(arms) - 1) + [0.5]}}}
    return spec(arms=list(arms), strata=["s"], simulation=model | simulation, **keys or {})


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TEMPLATES, "simplify", "unequal stages"])
@pytest.mark.usefixtures("rough_truth", "small_batches")
def test_analyze_gives_a_written_replicates_numbers(cli, write, name):
    folder = ROOT / "carcli" / "templates" if name in TEMPLATES else ROOT / "specs"
    own = read_spec(folder / f"{name.replace('unequal stages', 'alopecia')}.yaml")[0] | {"data": {"path": "one.csv"}}
    own["simulation"] |= {"imbalance_covariance": "each_replicate"}
    own["inference"] = own.get("inference", {}) | {"bootstrap": {"replicates": 100}}
    if name == "unequal stages":
        own |= {"design": {"method": "hh", "ratio": [2, 1, 2]}, "stages": {"sizes": [200, 200]}}
    write(own)
    study = Study(*load_spec("trial.yaml"), Notices())
    setup = next(setup for setup in study.setups if setup.scheme.method == own["design"]["method"])
    batch = list(run_batch(study.setting(study.scenarios[-1], setup, study.totals[0]), 0))
    for replicate in (1, 4, 7) if name == "unequal stages" else (3,):
        Path("one.csv").unlink(missing_ok=True)
        cli("simulate", "--write-trial", "one.csv", "--replicate", replicate)
        effects = carcli.analyze("trial.yaml").effects
        for trials in batch:
            for stage, found in effects[effects.analysis == trials.plan.name].groupby("stage"):
                held = len(own.get("looks", {}).get("held", ()))
                for variance, simulated in trials.stages[stage - 1 + held].statistics.items():
                    present, real = simulated.present[replicate - 1], found[found.variance == variance]
                    np.testing.assert_allclose(real.estimate, simulated.estimate[replicate - 1, present], rtol=1e-7)
                    is_jackknife = trials.plan.estimator.imputes and variance != "corrected"  # linearized in a batch
                    np.testing.assert_allclose(
                        real.se, simulated.se[replicate - 1, present], rtol=0.01 if is_jackknife else 1e-7
                    )


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
def test_a_seamless_replicate_decides_as_analyze_does(cli, write):
    own = shipped("alopecia", scenarios={"one": {"dose": [0, 0.3, 0.5]}}) | {"design": "strpb", "data": {}}
    write(own)
    decisions = []
    for replicate in range(1, 9):
        cli("simulate", "--write-trial", f"{replicate}.csv", "--replicate", replicate)
        decisions.append(row(carcli.analyze(own, f"{replicate}.csv").combined, arm="4 mg"))
    results, decisions = carcli.simulate(own, replicates=8), pd.DataFrame(decisions)
    assert 0 < metric(results, "reject", "4 mg").value == decisions.rejected.eq(True).mean() < 1
    assert metric(results, "stopped_for_futility").value == decisions.futile.mean()
    assert metric(results, "selected", "4 mg").value == (decisions.selected & ~decisions.futile).mean()
    assert metric(results, "mean_n").value == 920 - 500 * decisions.futile.mean()


@pytest.mark.parametrize(("name", "options"), [("alopecia", ["--replicate", "5"]), ("simplify", [])])
def test_the_sample_data_is_a_written_replicate(cli, name, options):
    cli("simulate", ROOT / "specs" / f"{name}.yaml", "--write-trial", "again.csv", *options)
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv(ROOT / "sample_data" / f"{name}.csv"))
    assert (
        "could be real data"
        in cli("simulate", ROOT / "specs" / f"{name}.yaml", "--write-trial", "again.csv", expect=2).err
    )


def test_every_metric_against_normal_theory():
    results = carcli.simulate(normal_trial("abc", n=300, replicates=8000), workers=1)
    se = np.sqrt(2 / 100)
    expected = {"true_value": 0.5, "bias": 0, "sd": se, "coverage": 2 * stats.t.cdf(1.96, 198) - 1}
    expected |= {"reject_unadjusted": stats.nct.sf(1.96, 198, 0.5 / se), "reject": stats.nct.sf(2.212, 198, 0.5 / se)}
    for name, value in expected.items():
        found = metric(results, name, "c", "conventional")
        assert found.value == pytest.approx(value, abs=3.5 * found.mc_se + 1e-9), name
    assert metric(results, "mean_se", "c").value == pytest.approx(se, rel=0.01)
    assert metric(results, "familywise_error").value == metric(results, "reject", "b").value
    rate = metric(results, "reject")
    assert rate.mc_se == pytest.approx(np.sqrt(rate.value * (1 - rate.value) / 8000))
    assert [metric(results, name).value for name in ("mean_n", "failed")] == [300, 0]


@pytest.mark.long
@pytest.mark.parametrize(
    "stages", [{"keep": 2, "intersection": "simes"}, {"combination": "inverse_normal", "select": "max_estimate"}]
)
def test_seamless_trials_hold_their_error_and_stage_two_is_unbiased(stages):
    scenarios = {"none": {"d": [0, 0, 0, 0]}, "some": {"d": [0, 0, 0, 0.3]}}
    results = carcli.simulate(
        normal_trial("abcd", {"stages": stages | {"sizes": [600, 600]}}, n=[], replicates=6000, scenarios=scenarios),
        workers=1,
    )
    for name in ("reject_stage1", "reject_stage2"):
        assert within_error(metric(results, name, variance="corrected", scenario="none"), 0.025)
    for scenario in scenarios:
        found = metric(results, "familywise_error", variance="corrected", scenario=scenario)
        assert found.value < 0.025 + 3 * found.mc_se
    assert within_error(metric(results, "selected", "b", scenario="none"), stages.get("keep", 1) / 3)
    assert within_error(metric(results, "bias_stage2", "b", scenario="none"), 0)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
def test_designs_are_compared_on_balance_and_guessing():
    designs = carcli.simulate(
        normal_trial(n=400, designs=["cr", "strpb", {"method": "strpb", "name": "two", "block_sizes": 2}])
    ).designs
    guesses = designs.query("metric == 'correct_guesses'").value.tolist()
    assert guesses == pytest.approx([1 / 2, 17 / 24, 3 / 4], abs=0.003)  # Blackwell and Hodges
    assert within_error(row(designs, design="cr", metric="overall_imbalance"), 10 * np.sqrt(2 / np.pi))


@pytest.mark.long
def test_once_and_each_replicate_agree():
    own = shipped("small-strata", replicates=500, designs=["ps"], scenarios={"4 strata": {"sites": 1}})
    own["inference"] = {"bootstrap": {"replicates": 500}}
    once = carcli.simulate(own, workers=1)
    each = carcli.simulate(
        own | {"simulation": own["simulation"] | {"imbalance_covariance": "each_replicate"}}, workers=1
    )
    assert (once.spec["simulation"]["imbalance_covariance"], each.spec["simulation"]["imbalance_covariance"]) == (
        "once",
        "each_replicate",
    )
    for variance in ("robust", "corrected"):
        first, second = (metric(results, "mean_se", "treated", variance).value for results in (once, each))
        rates = [metric(results, "reject", variance=variance).value for results in (once, each)]
        assert abs(rates[0] - rates[1]) <= 1 / 500 + 1e-9
        assert first != second and first == pytest.approx(second, rel=0.003)


@pytest.mark.slow
def test_results_depend_on_the_seed_alone(cli, write):
    write(normal_trial(replicates=5200))
    for workers in (1, 2):
        cli("simulate", "--workers", workers, "--out", workers)
    assert all(path.read_bytes() == (Path("2") / path.name).read_bytes() for path in Path("1").iterdir())
    assert (
        json.loads(cli("simulate", "--seed", 2, "--workers", 1, "--json").out)["tables"]
        != json.loads(Path("1/results.json").read_text())["tables"]
    )


def test_each_scenario_has_its_own_stream():
    both = carcli.simulate(normal_trial(scenarios={"twin": {"d": [0, 0.5]}, "one": {"d": [0, 0.5]}}), workers=1)
    alone = metric(carcli.simulate(normal_trial()), "bias", "b").value
    assert metric(both, "bias", "b", scenario="one").value == alone != metric(both, "bias", "b", scenario="twin").value


@pytest.mark.slow
def test_an_interrupted_run_resumes(cli, write, monkeypatch):
    write(normal_trial(replicates=10_000))
    cli("simulate", "--workers", 1, "--out", "whole")
    run_chunk, started = running.run_chunk, []

    def interrupted(chunk, version):
        started.append(chunk.start)
        if len(started) == 3:
            raise KeyboardInterrupt
        return run_chunk(chunk, version)

    monkeypatch.setattr(running, "run_chunk", interrupted)
    assert cli("simulate", "--workers", 1, "--out", "out", expect=None).code != 0
    with Path("out/checkpoint.jsonl").open("a") as file:
        file.write('\nhalf [[{"a line')
    assert "Resuming: 5,000 of 10,000" in cli("simulate", "--workers", 1, "--out", "out").err
    assert started == [0, 2500, 5000, 5000, 7500] and not Path("out/checkpoint.jsonl").exists()
    assert Path("out/results.json").read_bytes() == Path("whole/results.json").read_bytes()


def test_a_checkpoint_of_another_model_is_not_used(tmp_path):
    carcli.simulate(normal_trial(), checkpoint=tmp_path / "c")
    changed = normal_trial(response={"y": "normal(d, 2)"})
    assert carcli.simulate(changed, checkpoint=tmp_path / "c").operating.equals(carcli.simulate(changed).operating)


@pytest.mark.slow
def test_target_power_against_the_formula():
    scenarios = {"none": {"d": [0, 0]}, "one": {"d": [0, 0.3]}}
    results = carcli.simulate(normal_trial(replicates=5000, scenarios=scenarios), target_power=0.9, workers=1)
    found = row(results.sample_size, scenario="one")
    assert found.n == pytest.approx(4 * (1.96 + 1.2816) ** 2 / 0.3**2, rel=0.06)
    assert 0.9 <= found.power == metric(results, "reject", scenario="one").value < 0.9 + 4 * found.mc_se
    assert found.type_one_error == pytest.approx(0.05, abs=3 * found.type_one_error_mc_se)
    with pytest.raises(carcli.InputError, match="no scenario is known to have a true effect"):
        carcli.simulate(normal_trial(scenarios={"none": {"d": 0}}), target_power=0.9)


def test_resampling_a_pilot(tmp_path):
    pilot = trial(200)
    pilot.to_csv(tmp_path / "pilot.csv")
    model = {
        "n": 200,
        "replicates": 250,
        "baseline_from": tmp_path / "pilot.csv",
        "response": {"later": 'y + arm * (sex == "F")'},
    }
    results = carcli.simulate(
        spec(
            outcome={"column": "later", "type": "continuous"},
            working_model={"covariates": ["x", "site"]},
            simulation=model,
        )
    )
    assert within_error(metric(results, "true_value", "high"), 2 * (pilot.sex == "F").mean())


def test_failed_replicates_are_counted_by_cause(cli, write):
    keys = {
        "outcome": {"column": "y", "type": "binary"},
        "estimand": "log_risk_ratio",
        "inference": {"variance": "conventional"},
    }
    own = normal_trial(keys=keys, n=40, replicates=2000, baseline={"s": "0"}, response={"y": "bernoulli(0.1)"})
    results = carcli.simulate(own)
    failed = metric(results, "failed", variance="conventional")
    assert within_error(failed, 1 - (1 - 0.9**20) ** 2) and codes(results) == ["failed_replicates"]
    assert row(results.failures, "conventional", cause="no_events")["count"] == round(2000 * failed.value)
    write(own)
    assert "no_events" in cli("simulate", "--fail-on-warning", expect=4).out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulation", "message"),
    [
        ({"response": {"y": "normal(dd, 1)"}}, 'simulation.response.y: there is no column "dd".*Did you mean "d"'),
        ({"response": {"z": "normal(d, 1)"}}, 'outcome.column: there is no column "y"'),
        (
            {"response": {"y": "bernoulli(d + 0.6)"}},
            r"simulation.response.y: bernoulli needs a probability in \[0, 1\], but got 1.1",
        ),
        ({"response": {"y": "where(bernoulli(0.9), normal(0, 1), missing)"}}, "missing values"),
        ({"scenarios": {"one": {"d": [0, 1, 2]}}}, "simulation.scenarios.one.d: has 3 values for 2 arms"),
        ({"scenarios": {"one": {"d": 0}, "two": {"e": 0}}}, "simulation.scenarios.two: lacks d"),
        ({"baseline": {"s": "bernoulli(d)"}}, "simulation.baseline.s: d depends on the arm"),
        ({"baseline": {"s": "normal(0, 1)"}}, r"strata\[0\].*cuts"),
        ({"designs": ["ps", {"method": "ps", "p": 0.7}]}, "two designs are named"),
        ({"n": []}, "simulation.n: is needed"),
    ],
)
@pytest.mark.usefixtures("rough_truth")
def test_faults_are_found_before_the_long_run(monkeypatch, simulation, message):
    monkeypatch.setattr(running, "run_chunk", None)
    with pytest.raises(carcli.InputError, match=message):
        carcli.simulate(normal_trial(**simulation))


@pytest.mark.usefixtures("rough_truth")
def test_a_response_that_compares_the_arm_with_its_name_is_warned_of():
    """In a response the arm is a number, so this effect would silently be none."""
    simulation = {"n": 40, "replicates": 5, "response": {"y": "normal(arm == 'drug', 1)"}}
    spec = {"arms": ["placebo", "drug"], "design": "cr", "outcome": {"column": "y", "type": "continuous"}}
    (warning,) = carcli.simulate(spec | {"simulation": simulation}, workers=1).warnings
    assert warning.code == "value_not_found" and "It holds 0, 1" in warning.message
