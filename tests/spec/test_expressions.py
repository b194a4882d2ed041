"""The expression language, against Python's own arithmetic and SciPy's distributions."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from carcli.data.frame import Frame
from carcli.spec.expressions.draws import Draws
from carcli.spec.expressions.evaluation import ExpressionError, evaluate
from carcli.spec.expressions.syntax import parse
from carcli.spec.text.dates import parse_date, possible_orders
from carcli.spec.text.labels import Text

NAN = math.nan
COLUMNS = {
    "x": np.array([[-1.0, 0, 2, NAN]]),
    "a.b c": np.ones((1, 4)),
    "sex": Text(np.array([[0, 1, -1, 0]]), ("F", "M")),
}


def value(text):
    return evaluate(parse(text), Frame(COLUMNS, (1, 4)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2 ** 2 + 2 ** 3 ** 2 / 2 ** -1", [1020] * 4),
        ("x > 0", [0, 0, 1, NAN]),
        ("not x == 0", [1, 0, 1, NAN]),
        ("x > 0 or `a.b c` == 1", [1, 1, 1, 1]),
        ("x < 5 and true", [1, 1, 1, NAN]),
        ("x ** 0", [1, 1, 1, NAN]),
        ('sex == "F"', [1, 0, NAN, 1]),
        ('"m" != sex', [1, 0, NAN, 1]),
        ("where(x > 0, log(x), 9)", [9, 9, math.log(2), NAN]),
        ("where(missing(x), 7, missing)", [NAN, NAN, NAN, 7]),
        ("choose(abs(x), 10, 20, 30)", [20, 10, 30, NAN]),
        ("min(x, 1, 5) + max(x, 0)", [-1, 0, 3, NAN]),
        ("logit(expit(x)) + normal_cdf(0) + floor(sqrt(5)) + exp(0)", [2.5, 3.5, 5.5, NAN]),
        ('where(x > 0, "M", "F") == sex', [1, 0, NAN, NAN]),
        ('date("1970-01-11") + expit(-1000)', [10] * 4),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(value(text)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(x)", "no finite result"),
        ("1 / x > 0", "no finite result"),
        ("choose(x, 1, 2)", "whole number from 0 to 1"),
        ("normal(0, 1)", "only the simulation section"),
        ("x == missing", r"missing\(x\)"),
        ('"a" + 1', "text can only be compared"),
        ("x ^ 2", r"\*\*"),
        ("0 < x < 1", "cannot be chained"),
        ("lg(x)", 'Did you mean "log"'),
        ("where(x, 1)", "takes 3 arguments"),
        ("__import__('os')", "is not a function"),
        ("x.real", "backticks"),
        ("(" * 60 + "1" + ")" * 60, "nested over 50"),
        ("1" + " + 1" * 60, "nested over 50"),
    ],
)
def test_refusals(text, message):
    with pytest.raises((ValueError, ExpressionError), match=message):
        value(text)


@given(st.lists(st.tuples(st.sampled_from(["+", "-", "*", "/", "* -"]), st.integers(1, 9)), max_size=10))
def test_precedence_is_pythons(terms):
    text = "3" + "".join(f" {operator} {number}" for operator, number in terms)
    assert value(text)[0, 0] == pytest.approx(eval(text), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("normal(1, 2)", stats.norm(1, 2)),
        ("uniform(2, 5)", stats.uniform(2, 3)),
        ("bernoulli(0.3)", stats.bernoulli(0.3)),
        ("poisson(3)", stats.poisson(3)),
        ("negative_binomial(3, 2)", stats.nbinom(2, 2 / 5)),
        ("exponential(4)", stats.expon(scale=1 / 4)),
        ("gamma(3, 2)", stats.gamma(3, scale=1 / 2)),
        ("weibull(1.5, 3)", stats.weibull_min(1.5, scale=3)),
        ("categorical(1, 0, 3)", stats.rv_discrete(values=([0, 2], [0.25, 0.75]))),
    ],
)
def test_draws_have_their_distributions(text, reference):
    drawn = evaluate(parse(text), Frame({}, (1, 40_000)), Draws(np.random.default_rng(1), (1, 40_000)))
    points = reference.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    np.testing.assert_allclose((points >= drawn.T).mean(axis=0), reference.cdf(points), atol=0.01)


@pytest.mark.parametrize(
    "text",
    ["2022-01-14", "2022/1/14", "20220114", "14JAN2022", "14-Jan-22", "14 January 2022", "Jan 14, 2022", "14.01.2022"],
)
def test_date_spellings(text):
    assert parse_date(text, "dmy") == 19006
    assert parse_date(f"{text} 6:00 PM", "dmy") == 19006.75


def test_day_and_month_order_is_inferred_only_when_the_dates_show_it():
    assert possible_orders(["03/04/2022", "13/04/2022"]) == ["dmy"]
    assert possible_orders(["03/04/2022", "04/13/2022"]) == ["mdy"]
    assert possible_orders(["03/04/2022"]) == ["dmy", "mdy"]
    assert parse_date("2022-02-30") is None
