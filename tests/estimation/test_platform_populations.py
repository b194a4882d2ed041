"""The common population, the post-stratum as a covariate, and the sub-study in simulations."""

import pytest
from helpers import metric, row, shipped, within_error

import carcli
from carcli.simulation.trials.one_trial import simulated_trial
from carcli.spec.loading import load_spec

STUDY = shipped("qian-table-s7", n=1500) | {"analyses": {}}
DATA = simulated_trial(*load_spec(STUDY))


def test_the_common_population_is_the_subset_to_which_every_arm_was_open():
    keys = {"working_model": {"covariates": ["xc"]}}
    common = carcli.analyze(STUDY | keys | {"platform": {"population": "common"}}, DATA)
    subset = carcli.analyze(STUDY | keys | {"subset": {"window": 2, "subtype": 1}}, DATA)
    assert common.effects[["n", "estimate", "se"]].to_numpy() == pytest.approx(
        subset.effects[["n", "estimate", "se"]].to_numpy()
    )
    assert common.means.query("arm == 't1'").estimate.round(10).nunique() == 1
    with pytest.raises(carcli.InputError, match="never all open"):
        carcli.analyze(STUDY | {"platform": {"population": "common"}}, DATA.query("window != '2'"))


@pytest.mark.slow
def test_true_values_follow_the_population():
    analyses = {"common": {"platform": {"population": "common"}}, "pairwise": {}}
    results = carcli.simulate(STUDY | {"analyses": analyses}, replicates=300, workers=1)
    assert all(within_error(metric(results, "bias", "t2", analysis=name), 0) for name in analyses)
    assert not within_error(metric(results, "true_value", "t2", analysis="common"), 3)


def test_saipw_on_the_post_stratum_is_post_stratification():
    """Qian et al., Corollary 5."""
    analyses = {"saipw": {"working_model": {"covariates": "post_stratum"}}, "ps": {"estimator": "post_stratified"}}
    effects = carcli.analyze(STUDY | {"analyses": analyses}, DATA).effects
    for arm in ("t2", "t3", "t4"):
        saipw, stratified = (row(effects, "corrected", arm=arm, analysis=name) for name in analyses)
        assert saipw.estimate == pytest.approx(stratified.estimate) and saipw.se == pytest.approx(
            stratified.se, rel=0.02
        )


@pytest.mark.slow
def test_a_response_can_depend_on_the_sub_study():
    simulation = STUDY["simulation"] | {"response": {"y": 'normal(arm + 2 * (substudy == "s2"), 1)'}}
    own = STUDY | {"simulation": simulation, "analyses": {"within": {"subset": {"substudy": "s2"}}, "whole": {}}}
    data = simulated_trial(*load_spec(own)).query("arm == 't1'")
    assert data.y.astype(float).groupby(data.substudy).mean().tolist() == pytest.approx([0, 2, 0], abs=0.3)
    results = carcli.simulate(own, replicates=300, workers=1)
    assert metric(results, "true_value", "t3", analysis="within").value == pytest.approx(2)
    assert all(within_error(metric(results, "bias", "t3", analysis=name), 0) for name in own["analyses"])
