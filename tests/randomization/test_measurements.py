"""Balancing measurements without cutting them: the rule, the ledger, and the variance that credits it."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from helpers import HIGHER, ROOT, codes, metric, row

import carcli
from carcli.analysis.analyze import analyze_trial
from carcli.analysis.design_checks import checked_designs
from carcli.analysis.trial import load_trial
from carcli.spec.loading import load_spec

AGE = {"column": "age", "mean": 60, "sd": 10}
DESIGN = {"method": "ps", "continuous": [AGE, {"column": "score", "mean": 2, "sd": 1, "weight": 0.5}]}
SPEC = {"arms": ["a", "b"], "strata": [{"column": "sex", "levels": ["F", "M"]}], "design": DESIGN, "outcome": HIGHER}


def patients(n, seed=1):
    random = np.random.default_rng(seed)
    columns = {"sex": random.choice(["F", "M"], n), "age": random.normal(60, 10, n).round(1)}
    return pd.DataFrame({"id": range(n), **columns, "score": random.gamma(4, 0.5, n).round(2)})


def features(data):
    """The indicators, and then z and (z^2 - 1) / 2 of each measurement."""
    z = np.clip(np.column_stack([(data.age - 60) / 10, data.score - 2]), -4, 4)
    return np.column_stack(
        [data.sex == "F", data.sex == "M", z[:, 0], (z[:, 0] ** 2 - 1) / 2, z[:, 1], (z[:, 1] ** 2 - 1) / 2]
    )


def allocated(spec=SPEC, n=300):
    data = carcli.randomize(spec, patients(n), seed=1).allocations.rename(columns={"assigned_arm": "arm"})
    return data.assign(y=data.age / 10 + data.score + (data.sex == "F") + np.random.default_rng(2).normal(size=n))


def test_the_preferred_arm_leaves_the_least_squared_imbalance():
    data = allocated()
    phi, sign = features(data), np.where(data.arm == "a", 1, -1)
    before = np.cumsum(phi * sign[:, None], axis=0) - phi * sign[:, None]
    left = [((before + side * phi) ** 2) @ [1, 1, 1, 1, 0.5, 0.5] for side in (1, -1)]
    is_clear = np.abs(left[0] - left[1]) > 0.2  # beyond the rounding of the features
    assert is_clear.mean() > 0.9
    np.testing.assert_allclose(data.p_a[is_clear], np.where(left[0] < left[1], 0.85, 0.15)[is_clear])


def test_every_patient_keeps_the_target_probability_at_an_unequal_ratio():
    spec = SPEC | {"strata": [], "design": DESIGN | {"ratio": [1, 2]}}
    chances = [carcli.randomize(spec, patients(6), seed=seed).allocations.p_b for seed in range(250)]
    assert np.abs(np.mean(chances, axis=0) - 2 / 3).max() < 0.06


def test_a_history_and_a_ledger_allocate_as_one_batch(cli, write):
    spec = SPEC | {"arms": list("abc"), "design": DESIGN | {"method": "hh", "ratio": [2, 1, 1]}}
    data = patients(14)
    whole = carcli.randomize(spec, data, seed=3).allocations
    later = carcli.randomize(spec, data[6:], seed=3, history=whole[:6]).allocations
    assert list(later.assigned_arm) == list(whole.assigned_arm[6:])
    write(spec)
    for one, arm in zip(data.itertuples(), whole.assigned_arm, strict=True):
        values = (f"sex={one.sex}", f"age={one.age}", f"score={one.score}")
        assert cli("enroll", "--ledger", "t.db", "--seed", 3, "--id", one.id, *values).out == f"{one.id}: {arm}\n"
    cli("ledger", "correct", "t.db", "--id", 1, "age=70", "--reason", "misread")
    assert "replayed 14 allocations" in cli("ledger", "verify", "t.db").out
    with closing(sqlite3.connect("t.db")) as ledger:
        assert ledger.execute("PRAGMA user_version").fetchone() == (3,)


def test_a_bad_value_is_refused_and_a_far_one_is_warned_of(cli, write, tmp_path):
    write(SPEC)
    enroll = ("enroll", "--ledger", "t.db", "--id", 1, "sex=F", "score=2")
    assert "has no value for age" in cli(*enroll, expect=2).err
    assert "old" in cli(*enroll, "age=old", expect=2).err and "missing" in cli(*enroll, "age=NA", expect=2).err
    assert not (tmp_path / "t.db").exists()
    assert "far_from_mean" in cli(*enroll, "age=720").err
    in_months = carcli.randomize(SPEC, patients(50).eval("age = 12 * age"))
    assert "These data suggest {column: age, mean: 7" in in_months.warnings[0].message


def test_check_suggests_a_mean_and_an_sd(cli, write):
    data = patients(200)
    data.to_csv("trial.csv", index=False)
    write({"arms": ["a", "b"], "data": "trial.csv", "design": {"method": "ps", "continuous": ["age"]}})
    assert f"mean: {data.age.mean():.4g}, sd: {data.age.std():.3g}" in cli("check", expect=2).err


@pytest.mark.parametrize("design", [DESIGN, DESIGN | {"method": "hh", "ratio": [1, 2]}])
def test_the_robust_variance_is_the_formula(design):
    """V - a'(C_CR - C)a, with a the influence values' coefficients on the features within each arm."""
    spec = SPEC | {"design": design}
    data = allocated(spec)
    trial = load_trial(*load_spec(spec), data)
    (randomization,) = checked_designs(trial, trial.stages[0]).values()
    phi, shares = features(data), data.arm.value_counts(normalize=True)[["a", "b"]].to_numpy()
    slopes = [
        sign * np.linalg.lstsq(phi[rows], (data.y[rows] - data.y[rows].mean()) / rows.sum(), rcond=None)[0]
        for sign, rows in ((-1, data.arm == "a"), (1, data.arm == "b"))
    ]
    a = np.column_stack(slopes).ravel()
    removed = (
        a
        @ (
            np.kron(phi.T @ phi, np.diag(shares) - np.outer(shares, shares))
            - randomization.bootstraps[0].summary.matrix
        )
        @ a
    )
    results = analyze_trial(*load_spec(spec), data)
    conventional, robust = (row(results.effects, variance).se ** 2 for variance in ("conventional", "robust"))
    assert robust == pytest.approx(conventional - removed, rel=0.002) and robust < 0.5 * conventional
    assert "implausible_balance" not in codes(results)


def test_data_that_were_not_balanced_so_are_warned_of():
    assert "implausible_balance" in codes(carcli.analyze(SPEC, allocated(SPEC | {"design": "ps"})))


def test_differences_and_the_rerandomization_test():
    data = allocated()
    results = carcli.analyze(
        SPEC | {"inference": {"rerandomizations": 400}}, data.assign(y=data.y + 0.2 * (data.arm == "b"))
    )
    means = data.groupby("arm").age.mean()
    assert row(results.differences, variable="age").standardized_difference == pytest.approx(
        (means.b - means.a) / data.age.std()
    )
    assert row(results.tests).p == pytest.approx(row(results.effects).p_wald, abs=0.06)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
def test_it_beats_cutting_at_the_median_and_holds_its_level():
    designs = [
        {"name": "whole", "method": "ps", "continuous": [AGE], "weights": {"margins": [0]}},
        {"name": "cut", "method": "ps"},
    ]
    simulation = {
        "n": 200,
        "designs": designs,
        "baseline": {"age": "normal(60, 10)"},
        "response": {"y": "normal(age / 5, 1)"},
    }
    spec = SPEC | {"strata": [{"column": "age", "cuts": [60]}], "design": "ps", "simulation": simulation}
    results = carcli.simulate(spec, replicates=3000, workers=1)
    whole, cut = (
        row(results.designs, design=name, metric="standardized_difference").value for name in ("whole", "cut")
    )
    assert whole < 0.3 * cut
    assert metric(results, "sd", "b", design="whole").value < 0.75 * metric(results, "sd", "b", design="cut").value
    assert metric(results, "reject", variance="corrected", design="whole").value == pytest.approx(0.05, abs=0.013)
    again = carcli.simulate(results.spec, replicates=3000, workers=1)
    pd.testing.assert_frame_equal(again.designs, results.designs)


@pytest.mark.parametrize(
    ("design", "message"),
    [({"method": "strpb", "continuous": [AGE]}, "is for ps and hh"), (DESIGN | {"continuous": [AGE, AGE]}, "twice")],
)
def test_designs_that_cannot_be_are_refused(design, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.randomize(SPEC | {"design": design}, patients(5))


def test_a_stored_ledger_replays_and_goes_on(cli):
    stored = ROOT / "tests" / "stored"
    with closing(sqlite3.connect("t.db")) as ledger:
        ledger.executescript((stored / "ledger-3.sql").read_text())
    cli("enroll", stored / "spec-measurements.yaml", "--ledger", "t.db", "--id", "new", "sex=F", "age=58")
    assert "replayed 13 allocations" in cli("ledger", "verify", "t.db").out


def test_the_baseline_table_has_the_measurements():
    data = allocated()
    baseline = carcli.analyze(SPEC, data).baseline
    ages = baseline[baseline.variable == "age"].set_index("arm")["mean"]
    assert ages[["a", "b"]].tolist() == pytest.approx(data.groupby("arm").age.mean().tolist())
