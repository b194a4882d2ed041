"""A comparison's population comes from the design, and an estimator runs on it by declaring what it takes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import row, spec
from statsmodels.duration.hazard_regression import PHReg

import carcli
from carcli.spec.catalog.estimators import ESTIMATORS

ARMS = ["c", "a", "b"]
ROWS = [
    {"window": 1, "c": 0.5, "a": 0.5, "b": 0},
    {"window": 2, "c": 0.5, "a": 0.25, "b": 0.25},
    {"window": 3, "c": 0.25, "a": 0, "b": 0.75},
]
PLATFORM = spec(arms=ARMS, strata=["window"], design={"method": "platform", "probabilities": ROWS})
TIME = {"column": "time", "type": "time_to_event", "event_column": "died"}
VISITS = {"column": "later", "type": "continuous", "earlier": ["y"]}


def patients(n=600):
    random = np.random.default_rng(3)
    window = random.integers(1, 4, n)
    arm = np.array([random.choice(ARMS, p=[ROWS[w - 1][name] for name in ARMS]) for w in window])
    x = random.normal(size=n)
    y = 2 * window + x + x**2 + 0.3 * (arm != "c") + random.normal(size=n)
    data = pd.DataFrame({"window": window, "arm": arm, "x": x, "y": y, "sex": random.choice(["f", "m"], n)})
    later = np.where(random.random(n) < 0.8, y + window + random.normal(size=n), np.nan)
    return data.assign(later=later, time=random.exponential(1 / window), died=(random.random(n) < 0.8).astype(int))


DATA = patients()


def concurrent(arm):
    windows = [own["window"] for own in ROWS if own[arm]]
    return DATA[DATA.window.isin(windows) & DATA.arm.isin(["c", arm])]


@pytest.mark.parametrize(("estimator", "outcome"), [("cox", TIME), ("logrank", TIME), ("mmrm", VISITS)])
def test_an_estimator_that_takes_nothing_from_a_population_is_refused_in_a_platform(estimator, outcome):
    with pytest.raises(carcli.InputError, match="platform"):
        carcli.analyze(PLATFORM | {"outcome": outcome, "estimator": estimator}, DATA)


@pytest.mark.parametrize("stratify", [[], ["sex"]])
def test_a_cox_model_that_takes_strata_is_stratified_by_the_post_strata(monkeypatch, stratify):
    monkeypatch.setitem(ESTIMATORS, "cox", replace(ESTIMATORS["cox"], takes="strata"))
    keys = {"outcome": TIME, "estimator": "cox", "working_model": {"stratify": stratify}}
    effects = carcli.analyze(PLATFORM | keys, DATA).effects
    for arm in "ab":
        data = concurrent(arm)
        strata = data.groupby(["window", *stratify]).ngroup()
        fit = PHReg(data.time, (data[["arm"]] == arm).astype(float), data.died, strata=strata).fit()
        found = row(effects, "conventional", arm=arm)
        assert (found.estimate, found.se) == pytest.approx((fit.params[0], fit.bse[0]), rel=1e-5)


def test_a_model_over_visits_that_takes_covariates_adjusts_for_the_post_strata(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "mmrm", replace(ESTIMATORS["mmrm"], takes="covariates"))
    keys = {"outcome": VISITS, "estimator": "mmrm"}
    effects = carcli.analyze(PLATFORM | keys | {"working_model": {"shared": ["x"]}}, DATA).effects
    for arm in "ab":
        two_arms = {"arms": ["c", arm], "design": "cr", "working_model": {"covariates": ["window"], "shared": ["x"]}}
        alone = carcli.analyze(PLATFORM | keys | two_arms, concurrent(arm))
        found, expected = (row(table, "conventional", arm=arm) for table in (effects, alone.effects))
        assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-5)


@pytest.mark.parametrize("estimator", ["aipw", "saipw"])
def test_calibration_ignores_patients_who_share_a_post_stratum_but_not_the_population(estimator):
    keys = {"estimator": estimator, "working_model": {"covariates": ["x"]}, "platform": {"calibrate": True}}
    subset = carcli.analyze(PLATFORM | keys | {"subset": {"sex": "f"}}, DATA).effects
    alone = carcli.analyze(PLATFORM | keys, DATA[DATA.sex == "f"]).effects
    assert subset[["estimate", "se"]].to_numpy() == pytest.approx(alone[["estimate", "se"]].to_numpy())
