"""Two files give what one file with all their columns does, or are refused where they differ."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes, spec, trial

import carcli

DATA = trial(90).assign(itt="Y")
ADJUSTED = {"design": "cr", "working_model": {"covariates": ["x"]}}
pytestmark = pytest.mark.usefixtures("cli")


def joined(rows, subjects, data=None, **keys):
    subjects.to_csv("subjects.csv", index=False)
    data = {"id": "id", "join": {"path": "subjects.csv", "by": "id"}} | (data or {})
    return carcli.analyze(spec(data=data, **ADJUSTED | keys), rows)


def changed(column, value, data=DATA):
    return data.assign(**{column: data[column].astype(object).mask(data.index == 4, value)})


def assert_as_one_file(results, data=DATA):
    alone = carcli.analyze(spec(**ADJUSTED), data)
    np.testing.assert_allclose(results.effects[["n", "estimate", "se"]], alone.effects[["n", "estimate", "se"]], 1e-6)


@pytest.mark.parametrize(
    ("column", "value", "keys"),
    [
        ("arm", "other", {}),
        ("x", 7, {}),
        ("y", 7, {}),
        ("site", "c", {}),
        ("age", 7, {"derive": {"old": "age > 60"}, "subset": {"old": True}}),
        ("itt", "N", {"data": {"where": {"itt": "Y"}}}),
    ],
)
@pytest.mark.parametrize("is_long", [False, True])
def test_files_that_differ_in_a_used_column_are_refused(column, value, keys, is_long):
    keys = keys | {"data": keys.get("data", {}) | ({"visit": "week"} if is_long else {})}
    with pytest.raises(carcli.InputError, match=rf'row 5, column "{column}": .* "{value}" in subjects.csv, line 6'):
        joined(DATA.assign(week=1), changed(column, value), **keys)


def test_a_date_with_its_day_and_month_swapped_is_a_conflict():
    with pytest.raises(carcli.InputError, match='"01/02/2022" differs from "02/01/2022"'):
        joined(DATA.assign(day="01/02/2022"), DATA.assign(day="02/01/2022"), {"order": "day"})


def test_a_patient_whom_only_the_main_file_leaves_out_is_a_conflict():
    with pytest.raises(carcli.InputError, match='"N" differs from "Y" in subjects.csv'):
        joined(changed("itt", "N"), DATA, {"where": {"itt": "Y"}})


def test_spellings_blanks_and_unused_columns_are_no_conflict():
    days = pd.Timestamp("2022-01-14") + pd.to_timedelta(DATA.index, "D")
    subjects = changed("site", "NA").assign(
        arm=DATA.arm.str.upper(),
        x=DATA.x.astype("float32").map("{:.12E}".format),
        age=0,
        day=days.strftime("%d%b%Y"),
    )
    assert_as_one_file(joined(DATA.assign(day=days.strftime("%Y-%m-%d")), subjects, {"order": "day"}))


@pytest.mark.parametrize("column", ["arm", "x"])
def test_the_joined_file_fills_a_blank(column):
    assert_as_one_file(joined(changed(column, None), DATA))


def test_rows_outside_the_trial_are_not_compared():
    other = DATA.assign(param="B", x=0.0)
    rows = pd.concat([other, DATA.assign(param="A"), other[:1].assign(id=None)])
    assert_as_one_file(joined(rows, DATA.assign(param="A"), {"where": {"param": "A"}}))
    by_outcome = {"column": "y", "type": "continuous", "where": {"param": "A"}}
    assert_as_one_file(joined(rows[:-1], DATA[["id", "x"]], outcome=by_outcome))


def test_an_outcome_at_visits_is_neither_compared_with_its_namesake_nor_filled_from_it():
    last = changed("y", None).assign(week=2)
    rows = pd.concat([DATA.assign(week=1, y=DATA.y + 1), last])
    results = joined(rows, DATA.assign(y=2 * DATA.y + 1), {"visit": "week"}, missing={"outcome": "drop"})
    alone = carcli.analyze(spec(**ADJUSTED, missing={"outcome": "drop"}), last)
    np.testing.assert_allclose(results.effects[["n", "estimate"]], alone.effects[["n", "estimate"]])


def test_a_slip_in_a_row_that_is_not_analysed_hides_no_conflict():
    rows = pd.concat([DATA.assign(param="A"), DATA.assign(param="B", x=DATA.x.mask(DATA.index == 9, 3))])
    with pytest.raises(carcli.InputError, match='differs from "7"'):
        joined(rows, changed("x", 7), outcome={"column": "y", "type": "continuous", "where": {"param": "A"}})


def test_value_labels_agree_with_their_codes():
    DATA.assign(arm=DATA.arm.astype("category")).to_stata("subjects.dta", write_index=False)
    rows = DATA.assign(arm=DATA.arm.astype("category").cat.codes)
    own = spec(arms=[2, 1, 0], data={"id": "id", "join": {"path": "subjects.dta", "by": "id"}}, **ADJUSTED)
    assert_as_one_file(carcli.analyze(own, rows))


def test_a_missing_partner_names_its_near_match():
    rows = DATA.assign(id=DATA.index + 1)
    with pytest.raises(carcli.InputError, match=r'"1" has no row in subjects.csv. Its line 2 has "001"'):
        joined(rows, rows.assign(id=rows.id.map("{:03}".format)))


def test_imputed_outcomes_are_those_of_the_outcomes_own_file():
    imputed = DATA.assign(DTYPE=np.where(DATA.index < 3, "WOCF", ""))
    without = DATA.drop(columns="y").assign(DTYPE="")
    assert "carried_forward" in codes(joined(without, imputed))
    assert "carried_forward" in codes(joined(DATA, imputed[["id", "DTYPE"]]))
    assert "carried_forward" not in codes(joined(imputed.drop(columns="y"), DATA))
    derived = {"derive": {"twice": "2 * y"}, "outcome": {"column": "twice", "type": "continuous"}}
    assert "carried_forward" in codes(joined(without, imputed, **derived))
