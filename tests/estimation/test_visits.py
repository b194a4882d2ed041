"""The mixed model and conditional mean imputation, against closed forms, brute force and each other."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import codes, row, spec, trial

import carcli

OUTCOME = {"column": "y3", "type": "continuous", "earlier": ["y1", "y2"], "better": "higher"}
ASSUMPTIONS = ("mar", "jump_to_reference", "copy_reference", "copy_increments")


def visits(n=120, dropout=True, arms=("placebo", "high")):
    data, random = trial(n, arms=list(arms)), np.random.default_rng(5)
    for v in (1, 2, 3):
        data[f"y{v}"] = data.y * v / 3 + 0.5 * (data.arm == "high") * v / 3 + random.normal(size=n) * 0.7
    leaves = (
        np.where(random.random(n) < 0.15 + 0.2 * (data.y1 < 0), random.integers(2, 4, n), 9)
        if dropout
        else np.full(n, 9)
    )
    return data.assign(y2=data.y2.mask(leaves <= 2), y3=data.y3.mask(leaves <= 3), leaves=leaves)


def analysed(data, estimator="mmrm", model=None, **keys):
    base = {"arms": list(dict.fromkeys(["placebo", *sorted(data.arm)])), "design": "cr", "outcome": OUTCOME}
    model = {"covariates": ["x"]} | (model or {})
    return carcli.analyze(spec(**base | keys, estimator=estimator, working_model=model), data)


def test_without_missing_outcomes_kenward_and_roger_give_ancova():
    data = visits(60, dropout=False)
    results, fit = analysed(data), smf.ols("y3 ~ C(arm, Treatment('placebo')) + x", data).fit()
    effect = row(results.effects, "conventional")
    expected = [fit.params.iloc[1], fit.bse.iloc[1], fit.df_resid, fit.pvalues.iloc[1]]
    assert [effect.estimate, effect.se, effect.df, effect.p_wald] == pytest.approx(expected)
    assert row(results.effects).se == pytest.approx(fit.HC0_se.iloc[1])


def test_by_arm_without_covariates_or_dropout_is_welchs_test():
    data = visits(60, dropout=False)
    effect = row(analysed(data, model={"by_arm": True, "covariates": []}).effects, "conventional")
    squares, n = data.groupby("arm").y3.var() / data.groupby("arm").size(), data.groupby("arm").size()
    assert [effect.se**2, effect.df] == pytest.approx(
        [squares.sum(), squares.sum() ** 2 / (squares**2 / (n - 1)).sum()]
    )


@pytest.mark.parametrize("by_arm", [False, True])
def test_imputing_under_mar_gives_the_models_estimate_at_every_visit(by_arm):
    data = visits(arms=("placebo", "low", "high"))
    model, imputed = (analysed(data, name, {"by_arm": by_arm}).visit_effects for name in ("mmrm", "conditional_mean"))
    np.testing.assert_allclose(imputed.estimate, model.estimate, atol=1e-6)
    is_corrected = model.variance == "corrected"
    np.testing.assert_allclose(imputed.se[is_corrected], model.se[is_corrected], rtol=0.04)


def test_the_jackknife_is_that_of_deleting_each_patient(monkeypatch):
    data, missing = visits(36), {"assume": "copy_increments"}
    se = row(analysed(data, "conditional_mean", missing=missing).effects).se
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    deleted = [row(analysed(data.drop(i), "conditional_mean", missing=missing).effects).estimate for i in data.index]
    assert se == pytest.approx(np.std(deleted) * np.sqrt(len(data) - 1), rel=1e-5)


@pytest.mark.parametrize("assume", ASSUMPTIONS)
def test_the_linearization_is_close_to_the_jackknife(monkeypatch, assume):
    data, missing = visits(400), {"assume": assume, "shifts": {"high": [0, -2]}}
    exact = analysed(data, "conditional_mean", missing=missing).tipping
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    np.testing.assert_allclose(analysed(data, "conditional_mean", missing=missing).tipping.se, exact.se, rtol=0.005)


def test_reference_based_means_have_their_closed_forms():
    """Without covariates, and with dropout after the first of two visits."""
    data = visits().assign(y2=lambda data: data.y3).drop(columns="y3")
    keys = {"outcome": OUTCOME | {"column": "y2", "earlier": ["y1"]}, "model": {"covariates": []}}
    effects = {
        name: row(analysed(data, "conditional_mean", missing={"assume": name}, **keys).effects).estimate
        for name in ASSUMPTIONS
    }
    lost = data.y2[data.arm == "high"].isna().mean()
    first = data.groupby("arm").y1.mean().diff().iloc[1] * -1
    assert effects["jump_to_reference"] == pytest.approx((1 - lost) * effects["mar"])
    assert effects["copy_increments"] == pytest.approx(effects["jump_to_reference"] + lost * first)
    assert effects["jump_to_reference"] < effects["copy_reference"] < effects["mar"]


def test_discarding_is_the_same_as_never_observing():
    complete, partial = visits(dropout=False), visits()
    complete["stopped"] = partial.leaves.map({2: "y2", 3: "y3"})
    for estimator, missing in (("mmrm", {}), ("conditional_mean", {"assume": "jump_to_reference"})):
        discarded = analysed(complete, estimator, missing=missing | {"from": "stopped", "discard": True})
        pd.testing.assert_frame_equal(discarded.effects, analysed(partial, estimator, missing=missing).effects)
    kept = analysed(complete, "conditional_mean", missing={"from": "stopped", "assume": "jump_to_reference"})
    assert row(kept.effects).estimate == pytest.approx(row(analysed(complete).effects).estimate)


@pytest.mark.parametrize("stages", [False, True])
def test_the_tipping_point_is_where_the_test_just_fails(stages):
    data = visits(300).assign(stage=lambda data: 1 + data.index // 150)
    keys = {"stages": {"sizes": [150, 150]}} if stages else {}
    results = analysed(data, "conditional_mean", missing={"shifts": {"high": [0]}}, **keys)
    point = row(results.tipping_points)["shift"]
    there = analysed(data, "conditional_mean", missing={"shifts": {"high": [point]}}, **keys)
    assert point < 0 and row(there.tipping, stage=1).p == pytest.approx(0.025 if stages else 0.05, rel=1e-5)
    assert f"are {-point:.3g} lower than imputed" in results.conclusions[0]


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_a_binary_tipping_table_is_the_analysis_with_those_successes(better):
    data = visits().assign(response=lambda data: data.response.mask(data.y3.isna()))
    keys = spec(
        arms=["placebo", "high"], design="cr", outcome={"column": "response", "type": "binary", "better": better}
    )
    results = carcli.analyze(keys | {"missing": {"outcome": "failure"}}, data)
    filled = data.assign(response=data.response.fillna(float(better == "lower")))
    assert row(results.effects).estimate == pytest.approx(row(carcli.analyze(keys, filled).effects).estimate)
    for arm, count in (("high", 3), ("placebo", 5)):
        filled.loc[data.index[data.response.isna() & (data.arm == arm)][:count], "response"] = float(better == "higher")
    cell, expected = row(results.tipping, shift_arm=3, shift_reference=5), row(carcli.analyze(keys, filled).effects)
    assert [cell.estimate, cell.se, cell.p] == pytest.approx([expected.estimate, expected.se, expected.p_wald])


def test_a_fit_that_fails_is_refused_or_its_fallback_is_named():
    data = visits(dropout=False).assign(y1=lambda data: 2 * data.y2)
    with pytest.raises(carcli.AnalysisError, match="did not converge with the unstructured"):
        analysed(data)
    results = analysed(data, model={"covariance": ["unstructured", "ar1"]})
    assert codes(results).count("covariance_fallback") == 1 and "next, ar1" in results.warnings[0].message
    pd.testing.assert_frame_equal(results.effects, analysed(data, model={"covariance": "ar1"}).effects)


def test_the_outcomes_unit_and_origin_do_not_matter():
    data = visits()
    moved = data.assign(**{name: 1e6 + 1e-2 * data[name] for name in ("y1", "y2", "y3")})
    np.testing.assert_allclose(analysed(moved).effects.z, analysed(data).effects.z, rtol=1e-5)


def test_values_that_were_carried_forward_are_warned_of():
    data = visits(300)
    data[["y1", "y2", "y3"]] = (
        data[["y1", "y2", "y3"]].ffill(axis=1).mask(lambda y: (y.y1 == y.y2).to_numpy()[:, None] & [False, True, True])
    )
    assert "carried_forward" in codes(analysed(data))
