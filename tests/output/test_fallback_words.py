"""The words name the test and the variance whose figures are shown, for a model's coefficients."""

import numpy as np
import pandas as pd
import pytest
from helpers import BINARY, SURVIVAL, row, trial
from reading import report, table, terminal, text, two_arms
from scipy import stats

import carcli

TWO_ARMS = trial().query("arm != 'low'")


def counts(high, placebo, n=30):
    """With these numbers of responders."""
    response = np.concatenate([np.arange(n) < placebo, np.arange(n) < high]).astype(int)
    return pd.DataFrame({"arm": np.repeat(["placebo", "high"], n), "response": response})


def logistic(variance):
    outcome = BINARY | {"better": "lower"}
    return two_arms(outcome=outcome, estimator="regression", inference={"variance": variance})


@pytest.mark.parametrize(
    ("variance", "name"), [("corrected", "Exact conditional"), ("conventional", "Weaker of score and exact")]
)
@pytest.mark.parametrize(("high", "placebo", "cause"), [(4, 0, "placebo has no"), (30, 26, "high has only")])
def test_the_exact_test_is_named_where_it_speaks(variance, name, high, placebo, cause):
    data = counts(high, placebo)
    cells, note = table(terminal(logistic(variance), data), "Test")
    fishers = stats.fisher_exact([[high, 30 - high], [placebo, 30 - placebo]]).pvalue
    assert list(cells.Test) == [name] and float(cells.p[0]) == pytest.approx(fishers, abs=5e-4)
    assert f"infinite, since {cause} events" in note and "exact conditional test decides" in note
    (conclusion,) = carcli.analyze(logistic(variance), data).conclusions
    assert note in conclusion and "harm" not in conclusion


def test_grades_that_do_not_overlap_have_a_score_test():
    data = pd.DataFrame({"arm": np.repeat(["placebo", "high"], 20), "grade": np.repeat([1, 2, 3, 4], 10)})
    plan = two_arms(outcome={"column": "grade", "type": "ordinal"}, estimator="regression")
    cells, note = table(terminal(plan, data), "Test")
    assert list(cells.Test) == ["Score"] and "score test decides" in note and "exact" not in note


def test_an_interval_without_an_estimate_names_its_measure():
    data = TWO_ARMS.assign(died=TWO_ARMS.died * (TWO_ARMS.arm == "placebo"))
    plan = two_arms(outcome=SURVIVAL | {"better": "longer"}, estimator="cox", inference={"variance": "corrected"})
    (conclusion,) = carcli.analyze(plan, data).conclusions
    assert "(marginal hazard ratio not estimable, 95% CI 0" in conclusion and "0, since high has no" in conclusion


def test_a_test_called_the_likelihood_ratios_is_near_it_and_far_from_walds():
    data = counts(1, 14)
    assert "signed root of the likelihood ratio" in text(report(logistic("corrected"), data))
    effects = carcli.analyze(logistic("corrected"), data).effects
    deviance = stats.chi2_contingency([[1, 29], [14, 16]], correction=False, lambda_="log-likelihood").statistic
    gaps = [abs(row(effects, variance).z + deviance**0.5) for variance in ("corrected", "conventional")]
    assert gaps[0] < gaps[1] / 2


def test_a_risk_ratio_by_regression_is_zous():
    plan = logistic("conventional") | {"estimand": "log_risk_ratio"}
    words = text(report(plan, counts(6, 15)))
    assert "modified Poisson regression" in words and "Zou" in words and "the model's own" not in words
    se = row(carcli.analyze(plan, counts(6, 15)).effects, "conventional").se
    assert se == pytest.approx((1 / 6 - 1 / 30 + 1 / 15 - 1 / 30) ** 0.5)
    of_counts = plan | {"outcome": {"column": "visits", "type": "count"}}
    assert "the model's own" in (words := text(report(of_counts, TWO_ARMS))) and "Zou" not in words
