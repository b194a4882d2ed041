"""Columns that are not known at randomization, wherever a spec chooses or groups patients by them."""

import pytest
from helpers import BINARY, HIGHER, SURVIVAL, spec

from carcli.errors import Notices
from carcli.spec.loading import load_spec
from carcli.spec.resolution import resolve_plans

CHAIN = {"high": "y > 0", "chosen": "high and age > 50"}
CHANGE = {"derive": {"change": "y - base", "high": "y > 0", "ill": "base > 0"}, "working_model": {"covariates": "base"}}
COMPOSITE = {"derive": {"either": "death or hosp"}, "outcome": BINARY | {"column": "either"}}
ADAM = {"outcome": HIGHER | {"column": "CHG"}, "data": {"id": "id", "visit": "week"}}


def derived(outcome, chosen="y > 0", **keys):
    return {"derive": {"change": outcome, "chosen": chosen}, "outcome": HIGHER | {"column": "change"}} | keys


def second(**keys):
    return {"analyses": {"first": {"outcome": BINARY}, "second": keys}}


def warnings_of(keys):
    notices = Notices()
    resolve_plans(load_spec(spec(**keys))[0], False, notices)
    return [notice.message for notice in notices if notice.code == "subset_after_randomization"]


@pytest.mark.parametrize(
    ("keys", "column"),
    [
        ({"derive": CHAIN, "subset": {"chosen": True}}, "chosen"),
        ({"derive": CHAIN, "strata": ["chosen"]}, "chosen"),
        ({"derive": {"treated": 'arm != "low"'}, "subset": {"treated": True}}, "treated"),
        ({"outcome": SURVIVAL, "subset": {"died": 1}}, "died"),
        ({"outcome": SURVIVAL, "data": {"where": {"died": 1}}}, "died"),
        ({"outcome": {"column": "y", "type": "count", "exposure": "years"}, "subset": {"years": 1}}, "years"),
        ({"derive": CHAIN, "data": {"id": "id"}, "outcome": HIGHER | {"where": {"high": True}}}, "high"),
        (second(subset={"response": 1}), "response"),
        (second(subgroups=["response"]), "response"),
        (second(working_model={"covariates": ["age:response"]}), "response"),
        (CHANGE | {"outcome": HIGHER | {"column": "change"}, "subset": {"high": True}}, "high"),
        (ADAM | {"derive": {"well": "AVAL < 7"}, "subset": {"well": True}}, "well"),
        (COMPOSITE | {"subset": {"death": 0}}, "death"),
        (COMPOSITE | {"subgroups": ["death"]}, "death"),
        (COMPOSITE | {"working_model": {"covariates": ["death"]}}, "death"),
        (derived("death + hosp > 0", working_model={"covariates": ["hosp"]}), "hosp"),
        (derived("y - base", subset={"chosen": True}), "chosen"),
        (derived("y - entry", subset={"chosen": True}), "chosen"),
        (derived("base - y", subset={"chosen": True}), "chosen"),
        (derived("y - base", working_model={"covariates": ["y", "base"]}), "y"),
    ],
)
def test_a_later_column_is_named(keys, column):
    (message,) = warnings_of(keys)
    assert f'uses "{column}"' in message


@pytest.mark.parametrize(
    "keys",
    [
        {"derive": {"old": "age > 65"}, "subset": {"old": True}, "subgroups": ["sex"]},
        {"data": {"where": {"arm": ["placebo", "low", "high"]}}},
        CHANGE | {"outcome": HIGHER | {"column": "change"}, "subset": {"ill": True}},
        ADAM | {"derive": {"first": "where(week == 0, AVAL, missing)"}, "working_model": {"covariates": ["first"]}},
        derived("y - entry", "entry > 0", subset={"chosen": True}),
        derived("(week0 - y) / week0", "week0 > 0", subset={"chosen": True}),
        derived("log(y / entry)", working_model={"covariates": ["entry"]}),
        derived("where(missing(y), entry, y)", subgroups=["entry"], report={"baseline": ["entry"]}),
        derived('where(sex == "F", y - 12, y - 13)', subgroups=["sex"]),
    ],
)
def test_baseline_columns_pass(keys):
    assert not warnings_of(keys)
