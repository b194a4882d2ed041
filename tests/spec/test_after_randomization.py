"""Columns that are not known at randomization, wherever a spec chooses or groups patients by them."""

import pytest
from helpers import BINARY, HIGHER, SURVIVAL, spec

from carcli.errors import Notices
from carcli.spec.loading import load_spec
from carcli.spec.resolution import resolve_plans

CHAIN = {"high": "y > 0", "chosen": "high and age > 50"}
CHANGE = {"derive": {"change": "y - base", "high": "y > 0", "ill": "base > 0"}, "working_model": {"covariates": "base"}}
ADAM = {"outcome": HIGHER | {"column": "CHG"}, "data": {"id": "id", "visit": "week"}}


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
    ],
)
def test_baseline_columns_pass(keys):
    assert not warnings_of(keys)
