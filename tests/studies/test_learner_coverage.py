"""Intervals cover when the working model is a cross-fitted learner. Trials are simulated."""

import pytest
from helpers import metric, spec, within_error

import carcli

WINDOWS = [{"s": 0, "a": 0.5, "b": 0.5}, {"s": 1, "a": 0.7, "b": 0.3}]
FEW_TREES = {"learner": "gradient_boosting", "tuning": {"trees": 12, "learning_rate": 0.3}}


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "design", "mean"),
    [
        (FEW_TREES, "strpb", "x * x + s"),
        (FEW_TREES, "ps", "x + s"),
        (
            {"learner": "lasso", "tuning": {"penalties": 3}, "calibrate": "joint"},
            {"method": "platform", "probabilities": WINDOWS},
            "x + s",
        ),
    ],
)
def test_coverage(model, design, mean):
    simulation = {
        "n": 200,
        "baseline": {"s": "bernoulli(0.5)", "x": "normal(0, 1)"},
        "response": {"y": f"normal(arm + {mean}, 1)"},
    }
    own = spec(arms=["a", "b"], strata=["s"], design=design, working_model=model | {"covariates": ["x"], "folds": 2})
    results = carcli.simulate(own | {"simulation": simulation}, replicates=300, workers=1)
    assert within_error(metric(results, "coverage", "b", "corrected"), 0.95) and within_error(
        metric(results, "bias", "b"), 0
    )
