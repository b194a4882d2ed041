"""Visits that some patients cannot have: pairs never seen together, an arm without one, and those not yet due."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import codes, row

import carcli
from carcli.errors import Notices
from carcli.simulation.study import Study
from carcli.simulation.trials.batch import run_batch
from carcli.simulation.trials.one_trial import simulated_trial
from carcli.spec.loading import load_spec

SPEC = {
    "arms": [0, 1, 2],
    "design": "cr",
    "outcome": {"column": "y3", "type": "continuous", "earlier": ["y1", "y2"], "better": "higher"},
    "estimator": "mmrm",
}
JUMP = {"estimator": "conditional_mean", "missing": {"assume": "jump_to_reference"}}


def complete(n=120):
    """The visits are so alike that no covariance matrix has a 0 between any two."""
    random = np.random.default_rng(2)
    arm, u = np.arange(n) % 3, random.normal(size=n)
    return pd.DataFrame({"arm": arm} | {f"y{v}": 0.2 * v * arm + u + random.normal(0, 0.3, n) for v in (1, 2, 3)})


def never_together():
    data = complete()
    return data.assign(y1=data.y1.mask(data.index % 2 == 0), y3=data.y3.mask(data.index % 2 == 1))


def test_two_visits_that_no_patient_has_both_of_are_fitted():
    """Everyone has the middle visit, so the likelihood factors into its mean and two regressions on it."""
    data = never_together()
    fit = smf.ols("y3 ~ C(arm) + y2", data).fit()
    means = fit.predict(data).groupby(data.arm).mean()
    results = carcli.analyze(SPEC, data)
    without_first = carcli.analyze(SPEC | {"outcome": SPEC["outcome"] | {"earlier": ["y2"]}}, data)
    assert row(results.effects, arm="2").estimate == pytest.approx(means[2] - means[0], rel=1e-6)
    np.testing.assert_allclose(results.effects[["se", "df"]], without_first.effects[["se", "df"]], rtol=1e-5)


def test_imputation_names_the_visits_that_no_patient_has_both_of():
    with pytest.raises(carcli.AnalysisError, match=r'no patient has an outcome at both "y1" and "y3".*ar1'):
        carcli.analyze(SPEC | JUMP, never_together())


def test_a_listed_fallback_is_taken_when_a_covariance_has_no_data():
    listed, alone = (
        carcli.analyze(SPEC | {"working_model": {"covariance": structures}}, never_together())
        for structures in (["unstructured", "toeplitz", "ar1"], "ar1")
    )
    assert codes(listed).count("covariance_fallback") == 2 and "no patient has both" in listed.warnings[1].message
    pd.testing.assert_frame_equal(listed.effects, alone.effects)


@pytest.mark.parametrize(("estimator", "by_arm"), [("mmrm", False), ("mmrm", True), ("conditional_mean", False)])
@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_without_a_middle_visit_has_its_last_one_estimated(estimator, by_arm, arm):
    """The last visit is complete, so its estimates are its plain means."""
    data = complete()
    data["y2"] = data.y2.mask(data.arm == arm)
    results = carcli.analyze(SPEC | {"estimator": estimator, "working_model": {"by_arm": by_arm}}, data)
    means = results.means.query("variance == 'robust'")
    np.testing.assert_allclose(means.estimate, data.groupby("arm").y3.mean(), rtol=1e-6)
    assert codes(results) == ["arm_without_visit"]
    figures = ["estimate", "se", "ci_lower", "ci_upper"]
    there = results.visit_means.query("visit == 'y2'")
    assert set(there.arm) == {"0", "1", "2"} - {str(arm)} and there[figures].notna().all(axis=None)
    there = results.visit_effects.query("visit == 'y2'")
    assert (there[figures].isna().to_numpy() == ((there.arm == "1") | (arm == 0)).to_numpy()[:, None]).all()


def test_a_reference_based_assumption_names_the_visit_that_an_arm_lacks():
    data = complete()
    with pytest.raises(carcli.CarcliError, match=r'Arm "0" has no observed outcome at "y2"'):
        carcli.analyze(SPEC | JUMP, data.assign(y2=data.y2.mask(data.arm == 0)))


@pytest.mark.parametrize("interims", [{"looks": {"patients": [60, 120]}}, {"stages": {"sizes": [120, 120]}}])
def test_a_reference_based_assumption_at_an_interim_needs_the_events(interims):
    data = complete().query("arm < 2").assign(stage=1)
    with pytest.raises(carcli.InputError, match=r"still in follow-up.*missing\.from"):
        carcli.analyze(SPEC | JUMP | {"arms": [0, 1]} | interims, data)


def test_at_a_look_patients_without_an_event_are_missing_at_random():
    data = complete(180).query("arm < 2").assign(stopped=np.nan)
    data["y3"] = data.y3.mask(data.index >= 90)
    spec = SPEC | {"arms": [0, 1], "looks": {"patients": [60, 120]}}
    jump = carcli.analyze(spec | JUMP | {"missing": JUMP["missing"] | {"from": "stopped"}}, data)
    assert row(jump.effects).estimate == pytest.approx(row(carcli.analyze(spec, data).effects).estimate)


def test_a_simulated_look_knows_only_the_events_that_have_happened():
    """The written trial holds no later event, and its analysis is the simulation's own."""
    response = {"u": "normal(0, 1)", "stopped": "where(bernoulli(0.4), 3, missing)"}
    response |= {f"y{v}": "arm + u + normal(0, 1)" for v in (1, 2)}
    response["y3"] = "where(missing(stopped), arm + u + normal(0, 1), missing)"
    simulation = {"n": 200, "entry": "uniform(0, 10)", "delay": [1, 2, 6], "response": response}
    spec = SPEC | JUMP | {"arms": [0, 1], "looks": {"patients": [30, 100], "efficacy": "pocock"}}
    spec |= {"missing": JUMP["missing"] | {"from": "stopped"}, "simulation": simulation}
    data = simulated_trial(*load_spec(spec), look=1).replace("", np.nan).astype(float)
    is_due = data.entry <= data.entry[data.y3.notna()].max()
    assert (~is_due).sum() > 50 and data.stopped[~is_due].isna().all()
    assert (data.stopped.notna() == data.y3.isna())[is_due].all()
    simulated = next(run_batch(Study(*load_spec(spec), Notices()).all_settings()[0], 0)).stages[0]
    assert row(carcli.analyze(spec, data).effects).estimate == pytest.approx(
        simulated.statistics["robust"].estimate[0, 0]
    )
