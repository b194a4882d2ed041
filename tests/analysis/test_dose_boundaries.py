"""The boundaries in the verdict of an analysis whose doses hold different parts of alpha."""

import pytest
from helpers import HIGHER, with_z
from scipy.stats import norm

import carcli


def test_they_are_those_of_the_dose_with_the_most_alpha():
    stages = {"sizes": [150, 150], "keep": 2, "combination": "inverse_normal", "efficacy": {"spent": [0.01, 0.025]}}
    graph = {"shares": {"a/low": 0.2, "a/high": 0.8}}
    spec = {"arms": ["placebo", "low", "high"], "design": "cr", "analyses": {"a": {"outcome": HIGHER}}}
    data = with_z(100, ("low", "high"), y=[1, 1]).assign(stage=1)
    first, _ = carcli.analyze(spec | {"stages": stages, "graph": graph}, data).verdicts["a"].boundaries
    assert first.z_efficacy == pytest.approx(norm.isf(0.8 * 0.01))
