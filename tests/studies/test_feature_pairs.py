"""Each pair of features is either refused, or right in a large trial."""

import pytest
from helpers import metric
from studies.sweep import DEFAULTS, covering_cases, name_of, spec_of, true_effect

import carcli
from carcli.simulation import study
from carcli.simulation.patients import truth

SUPPORTED, REFUSED = covering_cases()
TRIALS = 400


@pytest.fixture(autouse=True)
def shorter_preparation(monkeypatch):
    monkeypatch.setattr(truth, "_PARTS", 6)
    monkeypatch.setattr(truth, "_SURVIVAL_PARTS", 4)
    monkeypatch.setattr(study, "_SHARED_REPLICATES", 0)


@pytest.mark.long
@pytest.mark.parametrize("case", SUPPORTED, ids=name_of)
def test_a_supported_pair_is_unbiased_and_holds_its_level(case):
    results, expected = carcli.simulate(spec_of(case), replicates=TRIALS, workers=1), true_effect(case)
    assert "failures" not in results.tables
    results.tables["operating"] = results.operating.query("analysis == 'primary'")
    found = metric(results, "true_value", "a")
    assert found.value == pytest.approx(expected, abs=0.02 * abs(expected))
    rejects = metric(results, "reject").value
    assert 0.002 < rejects < 0.055 if case["margin"] else rejects > 0.5
    if case["estimator"] == "cox_score":
        return
    for suffix in ("", "_stage2") if case["stages"] else ("",):
        bias, sd, se, coverage = (metric(results, name + suffix, "a") for name in ("bias", "sd", "mean_se", "coverage"))
        assert abs(bias.value + found.value - expected) < 4 * bias.mc_se
        assert se.value == pytest.approx(sd.value, abs=4 * sd.mc_se)
        assert coverage.value == pytest.approx(0.95, abs=0.06 if suffix else 0.045)
    if case["stages"]:
        assert metric(results, "bound_coverage").value > 0.945


def test_every_other_pair_is_refused_at_a_key():
    assert len(REFUSED) > 50
    for case in REFUSED:
        with pytest.raises(carcli.InputError, match=r"^spec, [\w.]+: "):
            carcli.simulate(spec_of(case), replicates=10, workers=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": {"where": {"substudy": "A"}}}, "with subset instead"),
        ({"derive": {"first": 'substudy == "A"'}, "subset": {"first": 1}}, "depends on the randomization"),
        ({"subset": {"arm": ["control", "a"]}}, "depends on the randomization"),
        ({"working_model": {"covariates": ["substudy"]}}, "reveals the arm"),
        ({"subset": {"substudy": "A"}, "inference": {"rerandomizations": 10}}, "in and out of the sub-studies"),
        ({"subset": {"substudy": "C"}}, "not one of the sub-studies"),
    ],
)
def test_other_ways_of_conditioning_on_the_sub_study_are_refused(keys, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.simulate(spec_of(DEFAULTS | {"design": "platform"}) | keys, replicates=10, workers=1)
