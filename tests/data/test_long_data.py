"""A row for each patient and visit gives what one row for each patient does."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes, row, spec, trial

import carcli

WIDE = trial(90).assign(y1=lambda data: data.y + data.cost, y2=lambda data: data.y.mask(data.age > 70))
LONG = (
    WIDE.melt(["id", "arm", "sex", "site", "x"], ["y1", "y2"], "visit", "value")
    .dropna()
    .assign(visit=lambda data: data.visit.map({"y1": "Week 4", "y2": "Week 12"}), param="A")
    .sort_values("id", kind="stable", ignore_index=True)
)
DATA = {"id": "id", "visit": "visit", "visits": ["Week 4", "Week 12"]}
OUTCOME = {"column": "value", "type": "continuous"}
MODEL = {"covariates": ["x"]}


def long(rows=LONG, data=None, outcome=None, **keys):
    keys = {"estimator": "mmrm", "design": "cr", "working_model": MODEL} | keys
    return carcli.analyze(spec(data=DATA | (data or {}), outcome=OUTCOME | (outcome or {}), **keys), rows)


def wide(data=WIDE, column="y2", **keys):
    outcome = {"column": column, "type": "continuous", "earlier": ["y1"] * (column == "y2")}
    return carcli.analyze(spec(outcome=outcome, design="cr", working_model=MODEL, **keys), data)


def assert_same(first, second):
    np.testing.assert_allclose(first.effects[["n", "estimate", "se"]], second.effects[["n", "estimate", "se"]], 1e-6)


def test_any_estimator_at_any_visit_in_any_row_order():
    shuffled = LONG.sample(frac=1, random_state=1)
    assert_same(long(shuffled), wide(estimator="mmrm"))
    assert_same(long(shuffled, estimator="dr_wls"), wide(estimator="dr_wls"))
    assert_same(long(shuffled, outcome={"at": "Week 4"}, estimator="standardized"), wide(column="y1"))
    numbered = shuffled.assign(visit=shuffled.visit.str[5:])
    assert_same(long(numbered, {"visits": []}), wide(estimator="mmrm"))


def test_each_parameter_has_its_own_baseline_and_keeps_every_patient():
    other = LONG.assign(param="B", x=LONG.x**2, value=0.0)
    rows = pd.concat([other, LONG[LONG.id != "P1-3"]])
    rest = WIDE.assign(**{name: WIDE[name].mask(WIDE.id == "P1-3") for name in ("y1", "y2", "x")})
    keys = {"missing": {"covariates": "impute"}, "estimator": "mmrm"}
    assert_same(long(rows, outcome={"where": {"param": "A"}}, **keys), wide(rest, **keys))
    assert_same(long(rows, {"where": {"param": "A"}}, **keys), wide(rest, **keys))


def test_a_joined_file_supplies_patients_without_a_row(cli):
    subjects = WIDE[["id", "arm", "sex", "site", "x", "response"]].assign(itt=np.where(WIDE.index < 88, "Y", "N"))
    subjects.to_csv("subjects.csv", index=False)
    rows = LONG[~LONG.id.isin(WIDE.id[:4])][["id", "arm", "visit", "value"]]
    data = {"join": {"path": "subjects.csv", "by": "id"}, "where": {"itt": "Y"}}
    rest = WIDE.assign(y1=WIDE.y1.mask(WIDE.index < 4), y2=WIDE.y2.mask(WIDE.index < 4))[:88]
    assert_same(long(rows, data), wide(rest, estimator="mmrm"))
    of_subjects = long(rows, data, {"column": "response", "type": "binary"}, estimator="standardized")
    assert row(of_subjects.effects, arm="low").n == 88


@pytest.mark.parametrize("where", ["data", "outcome"])
def test_a_record_flag_never_removes_a_patient(where):
    dropouts = WIDE.id[WIDE.y2.isna()]
    rows = LONG.assign(ANL01FL=np.where(LONG.id.isin(dropouts), "", "Y"))
    results = long(rows, **{where: {"where": {"ANL01FL": "Y"}}})
    assert results.flow.randomized.sum() == 90 and results.flow.missing.sum() == len(dropouts) > 0
    assert_same(results, wide(WIDE.assign(y1=WIDE.y1.mask(WIDE.y2.isna())), estimator="mmrm"))


def test_a_record_flag_that_removes_a_patients_only_row_is_warned_of():
    rows = WIDE.assign(ANL01FL=np.where(WIDE.index < 3, "", "Y"))
    assert "patients_filtered" in codes(carcli.analyze(spec(data={"id": "id", "where": {"ANL01FL": "Y"}}), rows))


def test_a_filter_that_removes_whole_patients_names_them():
    results = long(LONG.assign(done=np.where(LONG.id.isin(["P1-3", "P1-4"]), "", "Y")), {"where": {"done": "Y"}})
    (message,) = [notice.message for notice in results.warnings if notice.code == "patients_left_out"]
    assert 'on "done" leaves out every row of 2 patients (P1-3, P1-4)' in message
    assert "patients_left_out" not in codes(long(data={"where": {"param": "A"}}))


def test_a_subgroup_that_changes_between_visits_is_told_to_use_a_baseline():
    with pytest.raises(carcli.InputError, match="holds its baseline value"):
        long(LONG.assign(score=LONG.value), subgroups=[{"column": "score", "cuts": [0]}])


@pytest.mark.parametrize("blank", ["", None, ["LOCF", ""]])
def test_a_filter_for_blank_cells_is_told_how(blank):
    with pytest.raises(carcli.InputError, match=r"where\.DTYPE: .*derive: \{blank: missing\(DTYPE\)\}"):
        long(outcome={"where": {"DTYPE": blank}})


def test_a_stray_visit_that_may_have_stopped_the_fit_is_named_first():
    rows = LONG.assign(visit=LONG.visit.str[5:])
    with pytest.raises(carcli.AnalysisError, match=r'^The visit "99" may be unscheduled'):
        long(pd.concat([rows, rows.drop_duplicates("arm").assign(visit="99")]), {"visits": []})


def changed(index, **cells):
    rows = LONG.copy()
    rows.loc[index, list(cells)] = list(cells.values())
    return rows


@pytest.mark.parametrize(
    ("rows", "data", "message"),
    [
        (pd.concat([LONG, LONG[1:2]]), {}, r'rows 2, \d+: patient "P1-0" has 2 rows for the visit "Week 12".*ANL01FL'),
        (changed(1, arm="other"), {}, r'rows 1, 2, column "arm": patient "P1-0" has both "\w+" and "other"'),
        (changed(1, x=7), {}, r'rows 1, 2, column "x": patient "P1-0" has both'),
        (
            LONG[(LONG.arm != "low") | (LONG.visit != "Week 12")],
            {},
            'no patient in arm "low" has an outcome at "Week 12"',
        ),
        (LONG, {"visits": []}, "data.visits: are needed"),
        (changed(1, visit="Week12"), {}, 'row 2, column "visit": "Week12" would not be used'),
        (LONG, {"visits": ["Week 4", "Week 8"]}, 'holds "value" at "Week 8"'),
        (LONG, {"id": None}, "data.visit: needs the column"),
    ],
)
def test_bad_rows_are_named(rows, data, message):
    with pytest.raises(carcli.InputError, match=message):
        long(rows, data)


def test_imputed_rows_are_warned_of_and_can_be_left_out():
    carried = LONG[LONG.id.isin(WIDE.id[WIDE.y2.isna()])].assign(visit="Week 12", DTYPE="LOCF")
    rows = pd.concat([LONG, carried])
    assert "carried_forward" in codes(long(rows))
    observed = long(rows, outcome={"where": {"observed": True}}, derive={"observed": "missing(DTYPE)"})
    assert "carried_forward" not in codes(observed)
    assert_same(observed, wide(estimator="mmrm"))


def test_a_file_without_the_visit_column_is_refused():
    with pytest.raises(carcli.InputError, match='no column "visit"'):
        long(LONG.drop(columns="visit"))


@pytest.mark.parametrize("typed", ["Wek 4", None])
def test_an_outcome_lost_to_a_mistyped_visit_is_warned_of(typed):
    assert "stray_visit" in codes(long(LONG.assign(visit=LONG.visit.mask(LONG.index == 0, typed))))


def test_a_routine_visit_that_is_not_listed_is_no_stray():
    screening = LONG.drop_duplicates("id").assign(visit="Screening")
    extra = LONG[LONG.visit == "Week 12"].head(2).assign(visit="Unscheduled")
    results = long(pd.concat([screening, LONG, extra]))
    assert "stray_visit" not in codes(results)
    assert_same(results, long())
