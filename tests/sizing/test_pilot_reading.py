"""A pilot is read as the trial's data are, so it gives what the same patients give in a plain file."""

import numpy as np
import pandas as pd
import pytest
from helpers import BINARY, HIGHER, codes, metric, row, spec, trial, within_error

import carcli

DATA = trial(120, arms=["placebo", "low"])
TWO_PARAMETERS = pd.concat([DATA.assign(param="B", y=9 * DATA.y), DATA.assign(param="A")])
pytestmark = pytest.mark.usefixtures("cli")


def sized(pilot, separator=",", **keys):
    pilot.to_csv("pilot.csv", index=False, sep=separator)
    assume = {"means": [0, 0.4], "pilot": "pilot.csv"}
    keys = {"outcome": HIGHER, "working_model": {"covariates": ["x"]}, "assume": assume} | keys
    return carcli.size(spec(arms=["placebo", "low"], design="cr", strata=[], **keys), confirm=False)


def assert_as_plain(results, data=DATA):
    columns = ["outcomes", "explained", "sd_lower", "n_upper"]
    np.testing.assert_allclose(results.pilot[columns].astype(float), sized(data).pilot[columns].astype(float))
    pooled = np.sqrt(((data.y - data.groupby("arm").y.transform("mean")) ** 2).sum() / (len(data) - 2))
    assert results.spec["analyses"]["primary"]["assume"]["sd"] == pytest.approx(pooled, rel=1e-3)


@pytest.mark.parametrize("data", [{}, {"id": "id"}, {"id": "id", "visit": "week"}])
def test_the_filter_applies(data):
    assert_as_plain(sized(TWO_PARAMETERS.assign(week=1), data=data | {"where": {"param": "A"}}))


def test_the_reading_options_apply():
    with_commas = DATA.assign(y=DATA.y.astype(str).str.replace(".", ","), x=DATA.x.astype(str).str.replace(".", ","))
    assert_as_plain(sized(with_commas, "^", data={"separator": "^", "decimal": ","}))


def test_the_join_supplies_what_the_pilot_lacks():
    DATA[["id", "arm", "x"]].assign(itt=np.where(DATA.index < 100, "Y", "N")).to_csv("subjects.csv", index=False)
    data = {"id": "id", "join": {"path": "subjects.csv", "by": "id"}, "where": {"itt": "Y"}}
    assert_as_plain(sized(DATA[["id", "y"]], data=data), DATA[:100])


def test_an_extract_needs_neither_the_ids_nor_the_join_nor_the_filters_column():
    data = {"id": "patient", "join": {"path": "to_come.csv", "by": "patient"}, "where": {"itt": "Y"}}
    results = sized(DATA, data=data)
    assert_as_plain(results)
    assert "unused_setting" in codes(results)


def test_a_repeated_patient_is_refused():
    with pytest.raises(carcli.InputError, match="appears more than once"):
        sized(TWO_PARAMETERS, data={"id": "id"})


def test_discarded_outcomes_are_left_out():
    rescued = DATA.assign(rescue=np.where(DATA.index < 20, 2, np.nan))
    missing = {"from": "rescue", "discard": True, "outcome": "drop"}
    assert row(sized(rescued, outcome=HIGHER | {"earlier": ["cost"]}, missing=missing).pilot).outcomes == 100


def test_its_imputed_outcomes_are_warned_of():
    assert "carried_forward" in codes(sized(DATA.assign(DTYPE=np.where(DATA.index < 5, "LOCF", ""))))


def test_a_filter_by_the_outcome_is_warned_of():
    assert "subset_after_randomization" in codes(sized(DATA.assign(y=DATA.y.round()), data={"where": {"y": [0, 1]}}))


def test_only_the_rows_of_the_trial_are_resampled():
    pd.concat([DATA.assign(param="A"), DATA.assign(param="B", sex="F")]).to_csv("pilot.csv", index=False)
    model = {"n": 60, "replicates": 10, "baseline_from": "pilot.csv", "response": {"z": 'y + arm * (sex == "F")'}}
    keys = {"data": {"where": {"param": "A", "not_in_the_pilot": "Y"}}, "outcome": HIGHER | {"column": "z"}}
    results = carcli.simulate(spec(arms=["placebo", "low"], design="cr", strata=[], simulation=model, **keys))
    assert within_error(metric(results, "true_value", "low"), (DATA.sex == "F").mean())


@pytest.mark.parametrize(("better", "failure"), [("higher", 0), ("lower", 1)])
def test_missing_outcomes_count_as_failures_once(better, failure):
    """Half of the recorded outcomes are responses, and two in five are missing."""
    responses = np.tile(np.repeat([0, 1, 0, 1, 0, 1, np.nan, np.nan, np.nan, np.nan], 2), 6)
    pilot = DATA.assign(arm=["placebo", "low"] * 60, response=responses)
    keys = {"outcome": BINARY | {"better": better}, "missing": {"outcome": "failure"}}
    assume = {"proportions": ["pilot", abs(0.8 - failure)], "pilot": "pilot.csv"}

    def control(results):
        return results.spec["analyses"]["primary"]["assume"]["proportions"][0]

    results = sized(pilot, assume=assume, **keys)
    filled = sized(pilot.fillna({"response": failure}), assume=assume, outcome=keys["outcome"])
    assert control(results) == pytest.approx(0.3 + 0.4 * failure)
    pd.testing.assert_frame_equal(results.pilot, filled.pilot)
    assert row(results["size"]).n == row(filled["size"]).n
    assert "count missing outcomes as failures" in results.conclusions[0]

    with_dropout = sized(pilot, assume=assume | {"dropout": 0.4}, **keys)
    as_analysed = {"proportions": [0.3 + 0.4 * failure, abs(0.48 - failure)]}
    as_analysed["explained"] = row(with_dropout.pilot).explained
    assert control(with_dropout) == 0.5
    assert row(with_dropout["size"]).n == row(sized(pilot, assume=as_analysed, outcome=keys["outcome"])["size"]).n
