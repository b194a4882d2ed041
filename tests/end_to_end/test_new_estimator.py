"""An estimator added as docs/architecture.md says, in one module, gets everything that the others have."""

import numpy as np
import pytest
from helpers import codes, metric, row, seamless, shipped, spec, within_error

import carcli
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import arm_means
from carcli.estimation.models.choice import working_model
from carcli.estimation.models.predictions import Patients
from carcli.spec.catalog.estimators import ESTIMATORS, Estimator, declare


def zero_filled(sample, plan, solver):
    """A lost outcome counts as 0, and the means are standardized over the working model."""
    assignment = sample.assignment
    model = working_model(plan, solver)(Patients.of(sample, sample.analysed))
    shares = sample.analysed / sample.analysed.sum(axis=1, keepdims=True)
    in_arm = (assignment.arm[:, None] == np.arange(len(assignment.arms))[:, None]) & sample.analysed[:, None]
    patients = in_arm.sum(axis=2)
    value = (model.under_arm * shares[:, None]).sum(axis=2)
    influence_values = in_arm * (sample.outcome[:, None] - model.under_arm) / patients[..., None]
    influence = influence_values + shares[:, None] * (model.under_arm - value[..., None])
    estimate = arm_means(value, influence @ influence.swapaxes(1, 2), influence_values, patients, model.failures)
    return with_outcome_checks(estimate, sample, plan)


@pytest.fixture(autouse=True)
def declared():
    assumption = "A lost {column} is taken to be 0."
    declare(
        Estimator("zero_filled", zero_filled, "filling in zeros", accepts_missing_outcomes=True, assumption=assumption)
    )
    yield
    del ESTIMATORS["zero_filled"]


def test_it_is_analysed_in_stages_and_described(cli, write, tmp_path):
    data = seamless().assign(y=lambda table: table.y.mask(table.index % 7 == 0))
    own = spec(working_model={"covariates": ["x"]}, stages={}, design="ps")
    found, by_hand = carcli.analyze(own | {"estimator": "zero_filled"}, data), carcli.analyze(own, data.fillna(0))
    assert found.effects.estimate.tolist() == pytest.approx(by_hand.effects.estimate.tolist())
    assert found.effects.se.tolist() == pytest.approx(by_hand.effects.se.tolist(), rel=0.03)
    assert row(found.combined, arm="high").rejected and found.flow.missing.sum() == data.y.isna().sum()
    write(own | {"estimator": "zero_filled"}, data)
    assert "estimated by filling in zeros" in " ".join(cli("analyze", "--report", "--out", "out").out.split())
    assert "A lost y is taken to be 0." in (tmp_path / "out" / "report.html").read_text()
    assert '"zero_filled"' in cli("schema").out
    with pytest.raises(carcli.InputError, match="or use estimator: dr_wls or zero_filled"):
        carcli.analyze(own, data)
    with pytest.raises(carcli.InputError, match="zero_filled does not suit"):
        carcli.analyze(shipped("zhao-table-4") | {"analyses": {}, "estimator": "zero_filled"}, data)


def test_it_is_simulated():
    response = {"y": "where(bernoulli(0.8), normal(x + 2 * sex + (arm == 2), 1), missing)"}
    simulation = {"baseline": {"sex": "bernoulli(0.5)", "x": "normal(0, 1)"}, "response": response}
    own = spec(
        strata=["sex"], estimator="zero_filled", working_model={"covariates": ["x"]}, stages={"sizes": [300, 200]}
    )
    results = carcli.simulate(own | {"simulation": simulation}, replicates=1000, workers=1)
    assert metric(results, "true_value", "high").value == pytest.approx(1) and not codes(results)
    assert within_error(metric(results, "bias", "high"), -0.2) and within_error(
        metric(results, "coverage", "low"), 0.95
    )
