"""The interaction test over visits, where unequal dropout must not pass for a difference between levels."""

import numpy as np
import pandas as pd
import pytest
from helpers import metric, row, within_error

import carcli

SPEC = {
    "arms": [0, 1, 2],
    "design": "cr",
    "outcome": {"column": "y2", "type": "continuous", "earlier": ["y1"]},
    "estimator": "mmrm",
    "subgroups": ["g"],
}
METHODS = {
    "mmrm": {},
    "by arm": {"working_model": {"by_arm": True}},
    "imputed": {"estimator": "conditional_mean"},
    **{
        assume: {"estimator": "conditional_mean", "missing": {"assume": assume}}
        for assume in ("jump_to_reference", "copy_reference")
    },
}


def patients(n, loss=(0.1, 0.3, 0.6)):
    """The factor changes the effect a little. Those who began high leave more often."""
    random = np.random.default_rng(4)
    arm, g, (u, e1, e2) = np.arange(n) % 3, random.integers(2, size=n), random.normal(size=(3, n))
    data = pd.DataFrame({"arm": arm, "g": g, "y1": u + e1, "y2": (arm > 0) * (0.2 + 0.4 * g) + u + e2})
    leaves = random.random(n) < np.array(loss)[arm] * np.where(data.y1 > 0, 1.3, 0.7)
    return data.assign(y2=data.y2.mask(leaves))


def statistics(data, keys):
    return carcli.analyze(SPEC | keys, data).interactions.query("variance == 'robust'").statistic.to_numpy()


@pytest.mark.parametrize("method", METHODS)
def test_a_prognostic_factor_changes_no_interaction(method):
    data = patients(150)
    shifted = data.assign(y1=data.y1 - data.g, y2=data.y2 + 5 * data.g)
    np.testing.assert_allclose(statistics(shifted, METHODS[method]), statistics(data, METHODS[method]), rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_with_complete_outcomes_it_is_the_test_of_the_last_visit_alone(method):
    data = patients(90, loss=(0, 0, 0))
    alone = {"estimator": "standardized", "outcome": {"column": "y2", "type": "continuous"}}
    np.testing.assert_allclose(statistics(data, METHODS[method]), statistics(data, alone), rtol=1e-4)


@pytest.mark.parametrize("method", ["mmrm", "jump_to_reference", "copy_reference"])
def test_in_a_large_trial_it_is_walds_test_of_the_effects_beside_it(method):
    """The two arms lose different shares, so the control's outcomes weigh differently in each comparison."""
    results = carcli.analyze(SPEC | METHODS[method], patients(6000))
    for arm in "12":
        first, second = (row(results.subgroups, arm=arm, level=level) for level in "01")
        wald = (first.estimate - second.estimate) ** 2 / (first.se**2 + second.se**2)
        assert row(results.interactions, arm=arm).statistic == pytest.approx(wald, rel=0.05)


def test_a_level_in_which_an_arm_lost_everyone_is_left_out_of_its_test():
    data = patients(180).assign(g=np.arange(180) // 60)
    data["y2"] = data.y2.mask((data.g == 2) & (data.arm == 1))
    tests = carcli.analyze(SPEC, data).interactions
    assert (row(tests, arm="1").df, row(tests, arm="1").left_out, row(tests, arm="2").df) == (1, "2", 2)


@pytest.mark.long
@pytest.mark.parametrize("levels", [3, 20])
@pytest.mark.parametrize("method", ["mmrm", "by arm", "jump_to_reference"])
def test_its_level_holds_with_a_prognostic_factor_and_unequal_dropout(method, levels):
    response = {"y1": "g + u + normal(0, 1)"}
    response["y2"] = "where(bernoulli(0.1 + 0.3 * arm), missing, 2 * g + 0.4 * arm + u + normal(0, 1))"
    baseline = {"g": f"floor(uniform(0, {levels}))", "u": "normal(0, 1)"}
    simulation = {"n": 300, "baseline": baseline, "response": response}
    spec = SPEC | METHODS[method] | {"arms": [0, 1], "simulation": simulation}
    assert within_error(metric(carcli.simulate(spec, replicates=2000, workers=1), "reject_interaction1", "1"), 0.05)
