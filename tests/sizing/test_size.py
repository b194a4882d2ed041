"""`carcli size`: the formulas against closed forms and simulation, the spec that it writes, and bad input."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import BINARY, HIGHER, SURVIVAL, codes, long, row, trial
from scipy.stats import multivariate_normal, norm

import carcli

RATE = {"column": "visits", "type": "count", "exposure": "years", "better": "lower"}
MEANS = {"means": [0, 0.4], "sd": 1}
RATES = {"rates": [1.5, 1], "dispersion": 0.8, "follow_up": 2}
TIMES = {"hazard_ratios": [1, 0.65], "median": 12, "accrual": 12, "follow_up": 12}
ADJUSTED = {"strata": [{"column": "sex", "levels": ["F", "M"]}], "working_model": {"covariates": ["x"]}}
LOOKS = {"fractions": [0.5, 1], "efficacy": "pocock"}
Z = norm.isf(0.025) + norm.ppf(0.9)


def planned(outcome, assume, **keys):
    base = {"arms": ["placebo", "high"], "design": "strpb", "inference": {"variance": "corrected"}}
    return base | {"outcome": outcome, "assume": assume} | keys


def by_formula(outcome, assume, **keys):
    return carcli.size(planned(outcome, assume, **keys), confirm=False)


def test_rates_follow_the_negative_binomial_variance():
    exact = Z**2 * 2 * (1 / 3 + 1 / 2 + 2 * 0.8) / math.log(1.5) ** 2 * (1 - 0.2) / (1 - 0.1)
    size = row(by_formula(RATE, RATES | {"explained": 0.2, "dropout": 0.1}, **ADJUSTED)["size"])
    assert size.n == 2 * math.ceil(exact / 2) and size.n_unadjusted == 2 * math.ceil(exact / 0.8 / 2)


def test_several_arms_have_dunnetts_power():
    results = by_formula(BINARY, {"proportions": [0.5, 0.52, 0.53]}, arms=list("abc"), inference={"sides": 1})
    (critical,), (n,) = results.boundaries.z_efficacy, results["size"].n
    stays = multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf
    assert stays([critical] * 2) == pytest.approx(0.975, abs=1e-5)
    assert 1 - stays(critical - np.array([0.02, 0.03]) * math.sqrt(n / 3 / 0.5)) == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize("looks", [None, LOOKS])
@pytest.mark.parametrize(
    ("outcome", "assume"), [(HIGHER, MEANS), (BINARY, {"proportions": [0.3, 0.45]}), (RATE, RATES)]
)
def test_the_size_is_the_smallest_with_the_power(outcome, assume, looks):
    n = row(by_formula(outcome, assume, looks=looks)["size"]).n
    less, enough = (
        row(by_formula(outcome, assume | {"patients": size}, looks=looks)["size"]).power for size in (n - 2, n)
    )
    assert less < 0.9 <= enough


def test_lower_being_better_changes_nothing():
    higher = by_formula(BINARY | {"better": "higher"}, {"proportions": [0.7, 0.7]}, inference={"margin": -0.1})
    lower = by_formula(BINARY | {"better": "lower"}, {"proportions": [0.3, 0.3]}, inference={"margin": 0.1})
    assert row(higher["size"]).n == row(lower["size"]).n
    assert row(higher.boundaries).effect_efficacy == pytest.approx(-row(lower.boundaries).effect_efficacy)


def test_fixing_the_patients_gives_the_follow_up_back():
    first = row(by_formula(SURVIVAL, TIMES)["size"])
    second = row(by_formula(SURVIVAL, TIMES | {"follow_up": None, "patients": int(first.n)})["size"])
    assert second.events == first.events == math.ceil(4 * Z**2 / math.log(0.65) ** 2)
    assert second.duration == pytest.approx(24, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "assume", "keys"),
    [
        (HIGHER, MEANS | {"explained": 0.3, "dropout": 0.1}, {"working_model": {"covariates": ["x"]}}),
        (BINARY | {"event": "yes"}, {"proportions": [0.3, 0.45], "explained": 0.25}, ADJUSTED | {"design": "ps"}),
        (SURVIVAL, TIMES | {"explained": 0.3, "dropout": {"share": 0.1, "by": 12}}, ADJUSTED),
        long(RATE, RATES | {"explained": 0.2, "dropout": {"share": 0.2, "by": 2}}, ADJUSTED),
        long(RATE, RATES | {"accrual": 6}, {"looks": LOOKS}),
        long(HIGHER, MEANS, {"looks": LOOKS | {"futility": {"spending": "pocock", "beta": 0.2}}}),
        long(
            BINARY, {"proportions": [0.3, 0.5], "dropout": 0.1}, {"estimand": "lor", "missing": {"outcome": "failure"}}
        ),
        long(
            BINARY | {"better": "higher"},
            {"proportions": [0.6, 0.8], "dropout": 0.25, "explained": 0.2},
            {"working_model": {"covariates": ["x"]}, "missing": {"outcome": "failure"}},
        ),
        long(HIGHER, MEANS | {"dropout": 0.1}, {"estimator": "mmrm", "data": {"id": "id", "visit": "week"}}),
    ],
)
def test_simulation_confirms_the_formula(outcome, assume, keys):
    results = carcli.size(planned(outcome, assume, **keys), replicates=2000, workers=1)
    size = row(results["size"])
    assert size.simulated_power == pytest.approx(size.power, abs=0.03) and "size_differs" not in codes(results)
    assert size.simulated_type_one_error == pytest.approx(size.alpha, abs=0.015)


def test_a_formula_that_the_design_cannot_keep_is_warned_of():
    strata = [{"column": "site", "levels": list(range(60))}]
    results = carcli.size(planned(HIGHER, MEANS | {"explained": 0.6}, strata=strata), replicates=500, workers=1)
    assert "size_differs" in codes(results) and row(results["size"]).simulated_power < 0.8


@pytest.mark.slow
def test_a_graph_is_sized_by_search():
    """Two independent tests of which the second waits for the first: each needs a power of the root of 0.8."""
    analyses = {"a": {}, "b": {"outcome": HIGHER | {"column": "other"}, "assume": MEANS}}
    spec = planned(HIGHER, MEANS | {"power": 0.8}, analyses=analyses, hierarchy=["a", "b"])
    sizes = carcli.size(spec, replicates=3000, workers=1)["size"]
    assert set(sizes.method) == {"simulation"}
    assert list(sizes.n) == pytest.approx(
        [row(by_formula(HIGHER, MEANS | {"power": 0.8**0.5})["size"]).n] * 2, rel=0.06
    )
    assert "size_not_confirmed" in codes(carcli.size(spec, confirm=False))


def test_a_pilot_finds_a_real_gain_and_is_not_flattered_by_noise(tmp_path):
    random = np.random.default_rng(1)
    noise = pd.DataFrame(random.normal(size=(120, 30))).add_prefix("noise")
    trial(120).join(noise).to_csv(tmp_path / "small.csv")
    trial(3000).to_csv(tmp_path / "large.csv")
    assume = {"means": [0, 0.4], "pilot": tmp_path / "large.csv"}
    real = by_formula(HIGHER, assume, **ADJUSTED)
    pilot = row(real.pilot)
    assert pilot.explained_lower < 0.74 / 1.74 < pilot.explained_upper and pilot.sd_lower < 1.74**0.5 < pilot.sd_upper
    assert pilot.n_lower < row(real["size"]).n < pilot.n_upper < row(real["size"]).n_unadjusted
    flattered = by_formula(
        HIGHER, assume | {"pilot": tmp_path / "small.csv"}, working_model={"covariates": list(noise)}
    )
    assert row(flattered.pilot).explained == 0


def test_a_pilot_gives_the_controls_value(tmp_path):
    data = trial(600)
    data.to_csv(tmp_path / "pilot.csv")
    control, pilot = data.query("arm == 'placebo'"), {"pilot": tmp_path / "pilot.csv"}
    binary = by_formula(BINARY, pilot | {"proportions": ["pilot", 0.7]}).spec["analyses"]["primary"]["assume"]
    timed = by_formula(SURVIVAL, TIMES | pilot | {"median": None}).spec["analyses"]["primary"]["assume"]
    assert binary["proportions"][0] == pytest.approx(control.response.mean(), rel=1e-3)
    assert timed["median"] == pytest.approx(math.log(2) * control.time.sum() / control.died.sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("outcome", "assume", "keys"),
    [
        (
            HIGHER,
            MEANS | {"dropout": 0.1, "explained": 0.2},
            ADJUSTED | {"subgroups": [{"column": "age", "cuts": [65]}]},
        ),
        (SURVIVAL, TIMES, {"looks": LOOKS}),
        (BINARY, {"proportions": [0.3, 0.5]}, {"stages": {"sizes": [40, 60]}}),
    ],
)
@pytest.mark.usefixtures("rough_truth")
def test_the_written_spec_carries_the_trial(cli, write, outcome, assume, keys):
    write(planned(outcome, assume, **keys))
    cli("size", "--no-confirm", "--report", "--docx", "--out", ".")
    n = pd.read_csv("size.csv").n.item()
    assert yaml.safe_load(Path("sized.yaml").read_text())["simulation"]["n"] == n
    cli("simulate", "sized.yaml", "--replicates", 50, "--workers", 1)
    cli("simulate", "sized.yaml", "--write-trial", "one.csv")
    cli("randomize", "sized.yaml", "--patients", "one.csv")
    cli("analyze", "sized.yaml", "--data", "one.csv")
    page = Path("report.html").read_text()
    assert "For the protocol" in page and "If the assumptions are off" in page and not re.search(r">nan<|NA&gt;", page)


def test_flags_alone_and_flags_over_a_spec(cli, write):
    assert "A trial with 266 patients" in cli("size", "--means", "4,0", "--sd", 10, "--no-confirm").out
    assert "331 events has" in cli("size", "--hazard-ratios", "1,0.7", "--no-confirm").out
    assert "--proportions: must be a proportion" in cli("size", "--proportions", "30,45", expect=2).err
    write(planned(HIGHER, MEANS | {"power": 0.8}))
    assert (
        "266 patients (133 with placebo and 133 with high) has 90.1%"
        in cli("size", "--patients", 266, "--no-confirm").out
    )


@pytest.mark.parametrize(
    ("outcome", "assume", "keys", "message"),
    [
        (HIGHER, {"means": [4, 0], "sd": 1}, {}, "good side of no effect"),
        (HIGHER, MEANS, {"inference": {"margin": 0.5}}, "good side of the margin"),
        (SURVIVAL, TIMES | {"hazard_ratios": [1, 1.3]}, {"looks": LOOKS}, "taken to be better"),
        (SURVIVAL, TIMES | {"follow_up": None, "patients": 200}, {}, "can give only 200 events"),
        (SURVIVAL, TIMES | {"hazard_ratios": [0.7, 1]}, {}, "first must be 1"),
        (SURVIVAL, TIMES | {"accrual": None}, {}, "accrual: is needed"),
        (BINARY, {"proportions": [0.3, "45%"]}, {}, "write 0.45"),
        (HIGHER, MEANS | {"power": 90}, {}, "write 0.9"),
        (HIGHER, MEANS | {"dropout": 10}, {}, "write 0.1"),
        (BINARY, MEANS, {}, "is for a continuous outcome"),
        (HIGHER, MEANS | {"means": [0, 1, 2]}, {}, "3 values for 2 arms"),
        (HIGHER, MEANS | {"power": 0.9, "patients": 100}, {}, "follows from patients"),
        (HIGHER, MEANS | {"explained": 0.3, "pilot": "a.csv"}, {}, "Keep one"),
        (HIGHER, MEANS | {"explained": 0.3}, {}, "needs something to explain it"),
        (HIGHER, MEANS | {"dropout": {"share": 0.1, "by": 3}}, {}, "plain share"),
        (HIGHER, MEANS | {"sd": 1e6}, {}, "over 1,000,000 patients"),
        (RATE, RATES | {"dispersion": 0, "explained": 0.2}, ADJUSTED, "more than covariates can explain"),
        (BINARY, {"proportions": [0.05, 0.05]}, {"inference": {"margin": -0.1}}, "beyond what is possible"),
        ({"column": "y", "type": "ordinal"}, MEANS, {}, "--target-power"),
    ],
)
def test_bad_assumptions_are_refused(outcome, assume, keys, message):
    with pytest.raises(carcli.InputError, match=message):
        by_formula(outcome, assume, **keys)


@pytest.mark.usefixtures("rough_truth")
def test_a_search_needs_no_guess():
    simulation = {"response": {"y": "normal(effect, 1)"}, "scenarios": {"works": {"effect": [0, 0.4]}}}
    results = carcli.simulate(
        planned(HIGHER, None, simulation=simulation), replicates=2000, target_power=0.9, workers=1
    )
    assert row(results.sample_size, "corrected").n == pytest.approx(266, rel=0.07)


def test_a_pilot_with_a_mistyped_arm_names_it(tmp_path):
    data = trial(120)
    data.assign(arm=data.arm.mask(data.index == 0, "plcebo")).to_csv(tmp_path / "pilot.csv")
    with pytest.raises(carcli.InputError, match='under three outcomes in arm "plcebo"'):
        by_formula(HIGHER, {"means": [0, 0.4], "pilot": tmp_path / "pilot.csv"})
