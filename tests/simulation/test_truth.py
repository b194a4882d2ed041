"""True values against closed forms, however the loss or the censoring is written."""

import math

import pandas as pd
import pytest
from helpers import BINARY, SURVIVAL, codes, metric, spec

import carcli
from carcli.simulation.patients import truth

FAILURE = {"f": "exponential((0.03 + 0.15 * frail) * hr)", "c": "exponential(0.01 + 0.15 * frail * arm)"}
CENSORED = {
    "min": {"time": "min(f, c)", "died": "f <= c"},
    "three": {"time": "min(24, c, f)", "died": "time == f"},
    "nested": {"first": "min(f, c)", "time": "min(first, 24)", "died": "f <= c and f <= 24"},
    "where": {"died": "f < c", "time": "where(died, f, c)", "later": "poisson(time)"},
    "inline": {"time": "min(f, exponential(0.01 + 0.15 * frail * arm))", "died": "time == f"},
    "lost": {"time": "where(bernoulli(0.8), min(f, c), missing)", "died": "f <= c"},
}


@pytest.fixture(autouse=True)
def fewer_patients(monkeypatch):
    monkeypatch.setattr(truth, "_PARTS", 8)
    monkeypatch.setattr(truth, "_SURVIVAL_PARTS", 6)


def simulated(response, simulation=None, hr=1, **keys):
    own = {"n": 200, "baseline": {"frail": "bernoulli(0.5)"}, "response": response, "scenarios": {"s": {"hr": [1, hr]}}}
    base = spec(arms=["a", "b"], strata=[], design="cr", missing={"outcome": "drop"}, **keys)
    return carcli.simulate(base | {"simulation": own | (simulation or {})}, replicates=20, workers=1)


def restricted_mean(hr):
    return sum((1 - math.exp(-12 * rate * hr)) / (rate * hr) for rate in (0.03, 0.18)) / 2


@pytest.mark.parametrize("form", CENSORED)
def test_the_restricted_mean_ignores_censoring(form):
    results = simulated(
        FAILURE | CENSORED[form], hr=0.5, outcome=SURVIVAL, estimand={"measure": "rmst_difference", "horizon": 12}
    )
    assert metric(results, "true_value", "b").value == pytest.approx(
        restricted_mean(0.5) - restricted_mean(1), abs=0.03
    )


def test_censoring_that_depends_on_prognosis_makes_no_true_hazard_ratio():
    results = simulated(FAILURE | {"time": "floor(min(f, c, 30))", "died": "f <= min(c, 30)"}, outcome=SURVIVAL)
    assert metric(results, "null_holds", "b").value == 1 and "power" not in " ".join(results.conclusions)


def test_censoring_that_is_not_recognized_must_be_stated():
    response = FAILURE | {"died": "f <= c", "time": "died * f + (1 - died) * c"}
    keys = {"outcome": SURVIVAL, "estimand": {"measure": "survival_difference", "horizon": 5}, "hr": 2}
    unknown = simulated(response, **keys)
    assert "true_value_unknown" in codes(unknown) and "power" not in " ".join(unknown.conclusions)
    expected = sum(math.exp(-10 * rate) - math.exp(-5 * rate) for rate in (0.03, 0.18)) / 2
    for stated in ({"time": "f", "died": "true"}, {"c": "1e9"}):
        assert metric(simulated(response, {"truth": stated}, **keys), "true_value", "b").value == pytest.approx(
            expected, abs=0.004
        )
    with pytest.raises(carcli.InputError, match='simulation.truth.tme: there is no column "tme"'):
        simulated(response, {"truth": {"tme": "f"}}, **keys)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("not missing(day)", -0.15),
        ("where(bernoulli(0.9 - 0.5 * missing(day) * arm), not missing(day), missing)", -0.15),
        ("where(missing(day), 0, day < 0.5)", -0.075),
        ("day < 0.5 + 0.2 * arm", 0.2),
    ],
)
def test_only_a_lost_outcome_is_filled_in(formula, expected):
    response = {"day": "where(bernoulli(0.4 - 0.15 * arm), uniform(0, 1), missing)", "response": formula}
    assert metric(simulated(response, outcome=BINARY), "true_value", "b").value == pytest.approx(expected, abs=0.004)


def test_a_written_trial_follows_design(cli, write):
    designs = [{"name": "even", "method": "strpb", "ratio": [1, 1]}, {"name": "uneven", "method": "strpb"}]
    simulation = {"n": 120, "designs": designs, "response": {"y": "normal(0, 1)"}}
    write(spec(arms=["a", "b"], strata=[], design={"method": "strpb", "ratio": [1, 2]}, simulation=simulation))
    cli("simulate", "--write-trial", "one.csv")
    assert pd.read_csv("one.csv").arm.value_counts().to_dict() == {"a": 40, "b": 80}
