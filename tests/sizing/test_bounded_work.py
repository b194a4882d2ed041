"""What bounds the work: fewer simulated trials of many patients, and limits on looks and hypotheses."""

import numpy as np
import pytest
from helpers import HIGHER, codes, row, with_z
from scipy.stats import multivariate_normal, norm

import carcli
from carcli.errors import Notices
from carcli.inference.sequential.spending import boundaries
from carcli.simulation.search.power_curve import Power, find_size
from carcli.simulation.study import Study
from carcli.sizing.size import SPEC_FILE
from carcli.spec.loading import load_spec

PLAIN = {"arms": ["placebo", "drug"], "design": "cr", "outcome": HIGHER}
MEANS = {"means": [0, 0.04], "sd": 1}
RESIZED = {"sizes": [4000, 4000], "resize": {"conditional_power": 0.9, "at_most": 11_000}}


@pytest.mark.parametrize(
    ("patients", "keys", "given", "replicates"),
    [
        (4000, {}, None, 5000),
        (23_000, {}, None, 800),
        (23_000, {}, 5000, 5000),
        (8000, {"stages": RESIZED}, None, 1300),
    ],
)
def test_a_run_holds_at_most_twenty_million_patients(patients, keys, given, replicates):
    results = carcli.size(PLAIN | keys | {"assume": MEANS | {"patients": patients}}, confirm=False, replicates=given)
    assert results.specs[SPEC_FILE]["simulation"]["replicates"] == replicates


def test_the_monte_carlo_error_is_that_of_the_trials_that_were_run(monkeypatch):
    monkeypatch.setattr("carcli.sizing.written_spec._PATIENTS_IN_A_RUN", 100_000)
    results = carcli.size(PLAIN | {"assume": {"means": [0, 0.3], "sd": 1, "patients": 300}}, workers=1)
    size = row(results["size"])
    assert size.power_mc_se == pytest.approx(np.sqrt(size.simulated_power * (1 - size.simulated_power) / 300), rel=0.01)
    assert "In 300 simulated trials" in results.conclusions[0]


def test_a_huge_trial_is_not_simulated_unasked():
    keys = PLAIN | {"assume": MEANS | {"patients": 120_000}}
    assert codes(carcli.size(keys, workers=1)) == ["size_not_confirmed"]
    assert row(carcli.size(keys, replicates=2, workers=1)["size"]).simulated_power == 1


@pytest.mark.parametrize(("levels", "replicates"), [(2, 100), (100, 300)])
def test_a_large_trials_bootstrap_is_short_only_if_the_imbalances_are_negligible(levels, replicates):
    """An unfinished block of four leaves each arm a variance of 5/24, and complete randomization a quarter of n."""
    simulation = {"n": 2400, "baseline": {"site": f"floor(uniform(0, {levels}))"}, "response": {"y": "normal(0, 1)"}}
    design = {"design": {"method": "strpb", "block_sizes": [4]}, "strata": ["site"], "simulation": simulation}
    study = Study(*load_spec(PLAIN | design | {"inference": {"bootstrap": {"replicates": 300}}}), Notices())
    (scenario,) = study.scenarios
    setting = study.with_bootstraps(study.bare_setting(scenario, study.setups[0], 2400, study.plans), scenario)
    (bootstrap,) = setting.bootstraps.values()
    assert bootstrap.replicates == replicates
    assert bootstrap.summary.variances.sum() == pytest.approx(2 * levels * 5 / 24, rel=2 / np.sqrt(replicates))


def test_a_search_runs_no_size_twice():
    tried = []

    def power_at(n, replicates):
        tried.append(n)
        return Power(n, norm.cdf(0.1 * np.sqrt(n) - norm.isf(0.025)), 0.017)

    found = find_size(power_at, 1100, 100, 2, 0.9, 0.025, 300)
    assert found.value >= 0.9 and len(tried) == len(set(tried))


@pytest.mark.parametrize(
    "looks",
    [
        {"fractions": [0.5, 0.5000001, 1]},
        {"patients": [20_000, 20_001, 40_000]},
        {"events": [1000, 1999, 2000]},
        {"times": [12, 12.001, 24], "final_se": 1},
    ],
)
def test_looks_that_nearly_coincide_are_refused(looks):
    with pytest.raises(carcli.InputError, match=f"looks.{next(iter(looks))}: .* too close .* at least 0.1% above"):
        carcli.size(PLAIN | {"looks": looks, "assume": MEANS})


@pytest.mark.parametrize(("key", "count", "limit"), [("hierarchy", 500, 100), ("analyses", 1001, 1000)])
def test_too_many_analyses_are_refused(key, count, limit):
    names = [f"step{number}" for number in range(count)]
    keys = {"analyses": dict.fromkeys(names)} | ({"hierarchy": names} if key == "hierarchy" else {})
    with pytest.raises(carcli.InputError, match=f"{key}: must have at most {limit} values"):
        carcli.analyze(PLAIN | keys, with_z(40, y=1))


@pytest.mark.parametrize("rise", [2e-4, 1e-6, 2e-7, 1e-8])
def test_held_looks_that_came_close_spend_alpha_and_no_more(rise):
    """Two looks at nearly the same information are nearly one, so the last boundary is that of two looks in all."""
    first, _, last = boundaries("pocock", 0.025, (0.5, 0.5 * (1 + rise), 1.0)).z
    correlation = [[1, 0.5**0.5], [0.5**0.5, 1]]
    assert 1 - multivariate_normal.cdf([first, last], cov=correlation, abseps=1e-8) == pytest.approx(0.025, abs=5e-6)

    held_se = [0.1 / np.sqrt(information) for information in (0.5, 0.5 * (1 + rise))]
    looks = {"patients": [100, 200, 400], "efficacy": "pocock", "final_se": 0.1, "held_se": held_se}
    rejected = [
        row(carcli.analyze(PLAIN | {"looks": looks}, with_z(400, y=z)).sequential).decision == "efficacy"
        for z in (last - 0.01, last + 0.01)
    ]
    assert rejected == [False, True]
