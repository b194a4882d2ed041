"""Files that a spec could misread in silence."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import codes, row, spec, trial

import carcli

DATA = trial(120, arms=["placebo", "low"])
AT_VISITS = {"id": "id", "visit": "week"}
LONG = pd.concat(
    [DATA.assign(week=week, y=DATA.y + np.random.default_rng(week).normal(size=120)) for week in (1, 2, 3)],
    ignore_index=True,
)


def plain(**keys):
    return spec(**{"arms": ["placebo", "low"], "design": "cr", "strata": []} | keys)


def said(results, code):
    return " ".join(warning.message for warning in results.warnings if warning.code == code)


@pytest.mark.parametrize(
    ("outcome", "derive", "warns"),
    [
        ({"event_column": "CNSR"}, {}, True),
        ({"event_column": "CNSR", "event": 1}, {}, True),
        ({"event_column": "os_censored"}, {}, True),
        ({"event_column": "e"}, {"e": "CNSR == 1"}, True),
        ({"censor_column": "c"}, {"c": "1 - CNSR"}, True),
        ({"censor_column": "died"}, {}, True),
        ({"censor_column": "CNSR"}, {}, False),
        ({"event_column": "CNSR", "event": 0}, {}, False),
        ({"event_column": "e"}, {"e": "1 - CNSR"}, False),
        ({"censor_column": "c"}, {"c": "1 - died"}, False),
        ({"event_column": "cens"}, {}, False),
        ({"event_column": "censor", "event": 1}, {}, False),
        ({"event_column": "uncensored"}, {}, False),
    ],
)
def test_events_and_censoring_that_seem_swapped(outcome, derive, warns):
    data = DATA.assign(CNSR=1 - DATA.died, os_censored=1 - DATA.died)
    data = data.assign(**dict.fromkeys(["cens", "censor", "uncensored"], DATA.died))
    results = carcli.analyze(plain(outcome={"column": "time", "type": "time_to_event"} | outcome, derive=derive), data)
    assert ("censor_as_event" in codes(results)) == warns
    assert (results.flow.events.sum() != DATA.died.sum()) == warns


@pytest.mark.parametrize("kind", ["LOCF", "AVERAGE", "PHANTOM"])
def test_any_dtype_counts_but_only_in_analysed_rows(kind):
    data = DATA.assign(DTYPE=np.where(DATA.index < 30, kind, ""), y=DATA.y.mask(DATA.index < 10))
    results = carcli.analyze(plain(missing={"outcome": "drop"}, subset={"sex": "F"}), data)
    assert f'"{kind}" for {(DATA.sex[10:30] == "F").sum()} analysed outcomes' in said(results, "carried_forward")
    remedy = {"derive": {"observed": "missing(DTYPE)"}, "data": {"id": "id"}, "missing": {"outcome": "drop"}}
    observed = carcli.analyze(plain(outcome=plain()["outcome"] | {"where": {"observed": True}}, **remedy), data)
    assert "carried_forward" not in codes(observed) and row(observed.effects).n == 90


def test_imputed_visits_count_only_if_the_estimator_uses_them():
    rows = LONG.assign(DTYPE=np.where((LONG.week < 3) & LONG.id.isin(DATA.id[:4]), "WORST", ""))
    assert "carried_forward" not in codes(carcli.analyze(plain(data=AT_VISITS), rows))
    repeated = carcli.analyze(plain(data=AT_VISITS, estimator="mmrm"), rows)
    assert "for 8 analysed outcomes" in said(repeated, "carried_forward")


def test_ids_that_lost_their_zeros_at_one_visit():
    number = LONG.index % 120 + 1
    rows = LONG.assign(id=np.where(LONG.week == 1, number.astype(str), number.map("{:03}".format)))
    message = said(carcli.analyze(plain(data=AT_VISITS, missing={"outcome": "drop"}), rows), "similar_ids")
    assert '"001"' in message and '"1"' in message and "99 such IDs" in message


@pytest.mark.parametrize(
    ("ids", "warns"),
    [(["007", "7"], True), (["A-01", "a1"], True), (["1-11", "11-1"], False), (["1.01", "1.1"], False)],
)
def test_similar_ids_with_a_row_for_each_patient(ids, warns):
    data = DATA.assign(id=[*ids, *DATA.id[2:]])
    assert ("similar_ids" in codes(carcli.analyze(plain(data={"id": "id"}), data))) == warns


def test_a_patient_who_may_be_in_the_history_already():
    history = pd.DataFrame({"id": ["001"], "assigned_arm": ["low"]})
    results = carcli.randomize(plain(data={"id": "id"}), pd.DataFrame({"id": [1, 2]}), history=[history], seed=1)
    assert "similar_ids" in codes(results)


@pytest.mark.parametrize(("week", "patients"), [(99, 20), (4, 20), (99, 100)])
def test_a_last_visit_that_may_be_unscheduled_is_named(week, patients):
    rows = pd.concat([LONG, DATA[:patients].assign(week=week)])
    keys = {"missing": {"outcome": "drop"}}
    message = said(carcli.analyze(plain(data=AT_VISITS, **keys), rows), "stray_visit")
    assert f'"{week}" ({patients} patients)' in message and "analysed" in message
    listed = carcli.analyze(plain(data=AT_VISITS | {"visits": [1, 2, 3]}), rows)
    named = carcli.analyze(plain(data=AT_VISITS, outcome=plain()["outcome"] | {"at": week}, **keys), rows)
    assert "stray_visit" not in codes(listed) + codes(named)


def test_a_model_that_fails_names_the_stray_visit():
    repeats_the_last = LONG[LONG.week == 3][:20].assign(week=99)
    with pytest.raises(carcli.AnalysisError, match='visit "99".*data.visits'):
        carcli.analyze(plain(data=AT_VISITS, estimator="mmrm"), pd.concat([LONG, repeats_the_last]))


def test_a_mistyped_number_among_unlisted_visits():
    rows = LONG.assign(week=LONG.week.mask(LONG.index == 359, 0.3))
    assert '"0.3"' in said(carcli.analyze(plain(data=AT_VISITS, missing={"outcome": "drop"}), rows), "stray_visit")


@pytest.mark.parametrize("key", ["data", "outcome"])
def test_a_patient_with_only_a_baseline_row_keeps_their_baseline(key):
    after = LONG[LONG.id != DATA.id[0]].assign(ANL01FL="Y")
    first = pd.concat([DATA.assign(week=0, y=np.nan), after]).assign(PARAMCD="A", BASE=lambda rows: rows.x)
    rows = pd.concat([first.assign(PARAMCD="B", BASE=first.x**2), first])
    keys = {"estimator": "mmrm", "working_model": {"covariates": ["BASE"]}}
    own = plain(data=AT_VISITS | {"where": {"ANL01FL": "Y"}}, **keys)
    own[key]["where"] = own[key].get("where", {}) | {"PARAMCD": "A"}
    alone = carcli.analyze(plain(data=AT_VISITS | {"visits": [1, 2, 3]}, **keys), first)
    results = carcli.analyze(own, rows)
    assert row(results.effects).n == 120
    np.testing.assert_allclose(results.means.estimate, alone.means.estimate)


@pytest.mark.parametrize("strata", [[], ["centre"]])
def test_many_site_numbers_are_strata_once_they_are_declared(strata):
    data = trial(600, arms=["placebo", "low"]).assign(centre=1001 + 7 * (np.arange(600) % 150))

    def stratified(data, **model):
        outcome = {"column": "time", "type": "time_to_event", "event_column": "died"}
        return carcli.analyze(plain(outcome=outcome, strata=strata, working_model={"stratify": "centre"} | model), data)

    with pytest.raises(carcli.InputError, match="150 different values.*categorical"):
        stratified(data)
    as_words = stratified(data.assign(centre="site " + data.centre.astype(str)))
    np.testing.assert_allclose(stratified(data, categorical="centre").effects.estimate, as_words.effects.estimate)


def test_check_and_a_masked_analysis_warn_without_naming_an_arm(cli, write):
    data = DATA.assign(CNSR=1 - DATA.died, DTYPE=np.where(DATA.index < 3, "placebo mean", ""))
    outcome = {"column": "time", "type": "time_to_event", "event_column": "CNSR"}
    write(plain(outcome=outcome, data={"id": "id"}), data.assign(id=["01", "1", *DATA.id[2:]]))
    expected = {"censor_as_event", "carried_forward", "similar_ids"}
    checked = json.loads(cli("check", "trial.yaml", "--json").out)
    cli("analyze", "trial.yaml", "--masked", "--out", "masked")
    masked = json.loads(Path("masked/results.json").read_text())
    for results in (checked, masked):
        assert expected <= {warning["code"] for warning in results["warnings"]}
    assert "placebo" not in json.dumps(masked["warnings"])


@pytest.mark.parametrize(
    "keys",
    [{"inference": {"rerandomizations": 99}}, {"stages": {"sizes": [60, 60], "column": "part"}}],
)
def test_rerandomization_and_a_later_stage_are_warned_of_alike(keys):
    data = DATA.assign(CNSR=1 - DATA.died, DTYPE=np.where(DATA.index > 116, "LOCF", ""), part=1 + DATA.index // 60)
    outcome = {"column": "time", "type": "time_to_event", "event_column": "CNSR", "better": "higher"}
    results = carcli.analyze(plain(outcome=outcome, **keys), data.assign(id=["01", *DATA.id[1:-1], "1"]))
    assert {"censor_as_event", "similar_ids"} <= set(codes(results))
    assert said(results, "carried_forward").count("for 3 analysed outcomes") == 1


def test_a_subset_that_is_derived_from_the_outcome(cli, write):
    write(plain(derive={"responder": "y > 0"}, subset={"responder": True}), DATA)
    assert 'subset uses "responder"' in said(carcli.analyze("trial.yaml"), "subset_after_randomization")
    assert "subset_after_randomization" in cli("check", "trial.yaml", "--json").out


@pytest.mark.parametrize(("variance", "relies"), [("conventional", False), ("robust", True)])
def test_a_doubtful_design_questions_only_the_variances_that_rest_on_it(variance, relies):
    lopsided = DATA[(DATA.arm == "low") | (DATA.index % 3 > 0)]
    results = carcli.analyze(plain(design="strpb", inference={"variance": variance}), lopsided)
    assert "implausible_balance" in codes(results)
    assert ("rely" in said(results, "implausible_balance")) == relies
