"""What must hold of every declared estimator, for each outcome and estimand that it accepts."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import carcli
from carcli.spec.catalog.estimators import ESTIMATORS, Estimator
from carcli.spec.catalog.outcome_types import OUTCOME_TYPES, Measure

N = 96
WINDOWS = [{"window": 0, "control": 0.5, "drug": 0.5}, {"window": 1, "control": 0.6, "drug": 0.4}]


@dataclass(frozen=True)
class Method:
    estimator: Estimator
    outcome: str
    measure: Measure

    def __str__(self):
        return f"{self.estimator.name}-{self.outcome}-{self.measure.name}"

    @property
    def is_time(self):
        return self.outcome == "time_to_event"

    def spec(self, better, unit, adjusted):
        """`better` is said of the number of events, or of the outcome's size."""
        estimator, measure = self.estimator, self.measure
        outcome = {"column": "y", "type": self.outcome, "better": better}
        if self.is_time:
            outcome |= {"event_column": "event", "better": {"lower": "longer", "higher": "shorter"}[better]}
        outcome |= {"competing": [2]} if measure.name == "incidence_difference" else {}
        outcome |= {"exposure": "years"} if measure.needs_exposure else {}
        outcome |= {"earlier": ["y1"]} if estimator.uses_visits else {}
        return {
            "arms": ["control", "drug"],
            "strata": ["window"],
            "design": {"method": "platform", "probabilities": WINDOWS} if estimator.only_in_platform else "strpb",
            "outcome": outcome,
            "estimator": estimator.name,
            "estimand": {"measure": measure.name} | ({"horizon": 3 * unit} if measure.needs_horizon else {}),
            "working_model": {"covariates": ["x"] * (adjusted and estimator.adjusts)},
            "inference": {"variance": "corrected", "sides": 1, "bootstrap": {"replicates": 100}},
        }

    def analyze(self, data, better="lower", unit=1.0, adjusted=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", carcli.CarcliWarning)
            return carcli.analyze(self.spec(better, unit, adjusted), data)

    def data(self, seed, benefit=0.5):
        """The same patients for a seed. More `benefit` lowers each outcome on the drug, or delays its event."""
        random = np.random.default_rng(seed)
        is_treated, x, years = np.arange(N) % 2, random.normal(size=N), random.uniform(0.5, 2, N)
        noise, uniform, is_lost = random.normal(size=N), random.random(N), random.random(N) < 0.1
        eta = 0.5 * x - benefit * is_treated
        failure, end = -3 * np.log(uniform) * np.exp(-eta), np.where(is_lost, 2.0, 5.0)
        y = {
            "continuous": np.exp((eta + noise) / 4) if self.measure.is_ratio else eta + noise,
            "binary": 1.0 * (eta + noise > 0),
            "count": np.floor(-np.log(uniform) * years * np.exp(eta + 0.5)),
            "ordinal": np.clip(np.round(eta + noise), -2, 2),
            "time_to_event": np.minimum(failure, end),
        }[self.outcome]
        event = np.where(failure <= end, 1, 2 * (is_lost & (self.measure.name == "incidence_difference")))
        data = {"arm": np.where(is_treated, "drug", "control"), "window": np.arange(N) // (N // 2), "x": x}
        data |= {"years": years, "event": event, "y1": y / 2 + random.normal(size=N)}
        return pd.DataFrame(data | {"y": np.where(is_lost & self.estimator.accepts_missing_outcomes, np.nan, y)})


METHODS = [
    Method(estimator, outcome, measure)
    for estimator in ESTIMATORS.values()
    for outcome in estimator.outcomes
    for measure in OUTCOME_TYPES[outcome].measures
    if measure.name in estimator.measures
]


def for_each(methods):
    def marked(test):
        seeded = settings(max_examples=1, phases=[Phase.generate])(given(seed=st.integers(0, 2**32))(test))
        return pytest.mark.parametrize("method", methods, ids=str)(seeded)

    return marked


def p_values(results):
    """Under all three variances."""
    columns = [results[table][p] for table, p in (("effects", "p_wald"), ("tests", "p")) if table in results.tables]
    p = pd.concat(columns).to_numpy()
    assert np.isfinite(p).sum() >= 3
    return p


@for_each(METHODS)
def test_a_change_of_unit_changes_no_p_value(method, seed):
    data = method.data(seed)
    unit = 365.25 if method.outcome in ("continuous", "time_to_event") else 1.0
    converted = data.assign(y=data.y * unit, y1=data.y1 * unit, years=data.years * 12, x=32 + data.x * 1800)
    np.testing.assert_allclose(p_values(method.analyze(converted, unit=unit)), p_values(method.analyze(data)), 1e-5)


def is_reversible(method):
    """A ratio of means has no mirror image. Weights that are not normalized make 1 - y another estimator than -y."""
    if method.outcome == "binary" and method.estimator.name == "ipw":
        return False
    return method.outcome in ("continuous", "binary", "ordinal") and method.measure.scale != "log"


@for_each(list(filter(is_reversible, METHODS)))
def test_reversing_the_outcome_and_better_changes_no_verdict(method, seed):
    data = method.data(seed)
    results = method.analyze(data)
    mirror = method.analyze(data.assign(y=(method.outcome == "binary") - data.y, y1=-data.y1), better="higher")
    np.testing.assert_allclose(p_values(mirror), p_values(results), 1e-5)
    assert mirror.verdicts["primary"].actions == results.verdicts["primary"].actions


@for_each([method for method in METHODS if not is_reversible(method) and not method.estimator.only_in_platform])
def test_exchanging_the_arms_and_reversing_better_changes_no_verdict(method, seed):
    data = method.data(seed)
    results = method.analyze(data)
    mirror = method.analyze(data.assign(arm=data.arm.map({"drug": "control", "control": "drug"})), better="higher")
    np.testing.assert_allclose(p_values(mirror), p_values(results), 1e-5)
    assert mirror.verdicts["primary"].actions == results.verdicts["primary"].actions


@for_each(METHODS)
def test_more_extreme_data_never_give_weaker_evidence(method, seed):
    """Up to an arm with no events, or two arms that do not overlap."""
    trials = [method.data(seed, benefit) for benefit in (0.5, 1.5, 2.5, 12)]
    p = np.array([method.analyze(data, adjusted=False).verdicts["primary"].arms[0].p for data in trials])
    assert (np.diff(p) <= 0).all() and p[-1] < 1e-3, p
