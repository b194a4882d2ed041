"""Missing outcomes and covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ARMS, codes, row, spec, trial
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

import carcli

FULL = trial()
SEEN = np.random.default_rng(1).random(len(FULL)) < expit(1.5 + 0.6 * FULL.x - 0.4 * (FULL.arm == "high"))
DATA = FULL.assign(y=FULL.y.where(SEEN), response=FULL.response.where(SEEN))


@pytest.mark.parametrize(("column", "kind"), [("y", "continuous"), ("response", "binary")])
@pytest.mark.parametrize("by_arm", [False, True])
def test_dr_wls_against_a_numerical_sandwich(column, kind, by_arm):
    arm, seen, y = np.eye(3)[DATA.arm.map(ARMS.index)], SEEN.to_numpy(float), DATA[column].fillna(0).to_numpy()
    family, mean = (sm.families.Binomial(), expit) if kind == "binary" else (sm.families.Gaussian(), np.asarray)

    def design(arms):
        return np.column_stack([arms, (arms if by_arm else 1) * DATA[["x"]].to_numpy()])

    x, z, every = (
        design(arm),
        np.column_stack([arm, DATA.x, DATA.age / 50]),
        [design(np.tile(own, (len(y), 1))) for own in np.eye(3)],
    )
    alpha = sm.GLM(seen, z, sm.families.Binomial()).fit(tol=1e-13).params
    beta = sm.GLM(y[SEEN], x[SEEN], family, var_weights=1 / expit(z @ alpha)[SEEN]).fit(tol=1e-13).params
    theta = np.concatenate([[mean(own @ beta).mean() for own in every], beta, alpha])

    def equations(theta):
        means, beta, chance = theta[:3], theta[3:-5], expit(z @ theta[-5:])
        predictions = np.column_stack([mean(own @ beta) for own in every])
        return np.hstack(
            [predictions - means, x * (seen / chance * (y - mean(x @ beta)))[:, None], z * (seen - chance)[:, None]]
        )

    influence = (
        equations(theta) @ np.linalg.inv(approx_fprime(theta, lambda own: equations(own).sum(axis=0), centered=True)).T
    )
    keys = {"working_model": {"covariates": ["x"], "by_arm": by_arm}, "missing": {"model_covariates": ["x", "age"]}}
    results = carcli.analyze(spec(estimator="dr_wls", outcome={"column": column, "type": kind}, **keys), DATA)
    found = row(results.effects, "conventional", arm="high")
    assert (found.estimate, found.se) == pytest.approx(
        (theta[2] - theta[0], np.linalg.norm(influence[:, 2] - influence[:, 0]))
    )


def test_with_nothing_missing_dr_wls_is_the_standardized_glm():
    plain, robust = (
        carcli.analyze(spec(estimator=own, working_model={"covariates": ["x"]}), FULL)
        for own in ("standardized", "dr_wls")
    )
    assert plain.effects.se.equals(robust.effects.se)


def test_an_arm_with_nothing_missing():
    data = DATA.assign(y=DATA.y.mask(DATA.arm == "low", FULL.y))
    results = carcli.analyze(spec(estimator="dr_wls"), data)
    low = FULL.y[FULL.arm == "low"]
    assert row(results.means, "conventional", arm="low").se == pytest.approx(
        low.std(ddof=0) / len(low) ** 0.5, rel=1e-6
    )
    assert not results.warnings


def test_extreme_weights_warn():
    rare = FULL.assign(y=FULL.y.where(np.random.default_rng(1).random(len(FULL)) < expit(2.5 * FULL.x)))
    assert "extreme_weights" in codes(
        carcli.analyze(spec(estimator="dr_wls", working_model={"covariates": ["x"]}), rare)
    )


def test_dropped_patients_are_counted_and_stay_in_the_design():
    dropped = carcli.analyze(spec(missing={"outcome": "drop"}), DATA)
    pd.testing.assert_frame_equal(
        dropped.effects, carcli.analyze(spec(subset={"seen": True}), FULL.assign(seen=SEEN)).effects
    )
    flow, own = row(dropped.flow, arm="high"), SEEN[FULL.arm == "high"]
    assert flow[["randomized", "analysed", "missing", "imputed"]].tolist() == [len(own), own.sum(), (~own).sum(), 0]


def test_imputation_uses_the_median_and_mode_over_all_arms():
    data = FULL.assign(
        age=FULL.age.where(SEEN), colour=pd.Series(np.where(FULL.x > 0.5, "red", "blue")).mask(FULL.index < 9)
    )
    keys = {"working_model": {"covariates": ["age", "colour"]}}
    results = carcli.analyze(spec(missing={"covariates": "impute"}, **keys), data)
    by_hand = carcli.analyze(spec(**keys), data.fillna({"age": data.age.median(), "colour": "blue"}))
    pd.testing.assert_frame_equal(results.effects, by_hand.effects)
    assert results.flow.imputed.sum() == data[["age", "colour"]].isna().any(axis=1).sum()


@pytest.mark.parametrize("keys", [{"estimator": "dr_wls"}, {"missing": {"outcome": "drop"}}])
def test_an_arm_with_no_observed_outcome(keys):
    with pytest.raises(carcli.AnalysisError, match='Arm "low" has no observed outcome'):
        carcli.analyze(spec(working_model={"covariates": ["x"]}, **keys), DATA.assign(y=DATA.y.mask(DATA.arm == "low")))
