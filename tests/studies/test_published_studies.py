"""Size, bias and coverage, in shortened runs of the studies in specs/."""

import pytest
from helpers import metric, shipped, within_error

import carcli


def simulated(name, replicates, **simulation):
    return carcli.simulate(shipped(name, **simulation), replicates=replicates, workers=1)


def is_near(found, published, trials):
    """Within 3.5 errors of the difference between two simulations."""
    return abs(found.value - published) < 3.5 * (found.mc_se**2 + published * (1 - published) / trials) ** 0.5


def test_yi_and_xias_table_1_under_minimization():
    results = simulated("yi-xia-table-1", 2500, designs=["ps"])
    published = {("no_effect", "conventional"): 0.0161, ("no_effect", "robust"): 0.0471}
    published |= {("alternative", "conventional"): 0.3234, ("alternative", "robust"): 0.5072}
    for (scenario, variance), value in published.items():
        assert is_near(metric(results, "reject", variance=variance, scenario=scenario, analysis="A0"), value, 10_000)


@pytest.mark.long
def test_zhaos_table_4():
    results = simulated("zhao-table-4", 4000)
    assert is_near(metric(results, "reject", variance="conventional", analysis="score"), 0.020, 100_000)
    assert is_near(metric(results, "reject", analysis="score"), 0.054, 100_000)


def test_only_the_corrected_variance_holds_its_size_in_small_strata():
    results = simulated("small-strata", 6000, scenarios={"80": {"sites": 20}}, designs=["strpb", "hh"])
    for design in ("strpb", "hh"):
        assert within_error(metric(results, "reject", variance="corrected", design=design), 0.05)
        assert metric(results, "reject", design=design).value > 0.08


def test_dr_wls_needs_one_right_model_and_complete_cases_are_biased():
    results = simulated("double-robustness", 1500)
    for analysis in ("wrong_working_model", "wrong_missingness_model"):
        assert within_error(metric(results, "bias", "treated", analysis=analysis), 0)
        assert within_error(metric(results, "coverage", "treated", analysis=analysis), 0.95)
    for analysis in ("both_wrong", "complete_cases"):
        assert not within_error(metric(results, "bias", "treated", analysis=analysis), 0, errors=10)


def test_at_two_to_one_only_the_conventional_interval_is_too_wide():
    results = simulated("unequal-ratio", 4000)
    assert within_error(metric(results, "coverage", "treated"), 0.95)
    assert metric(results, "coverage", "treated", "conventional").value > 0.968


def test_hazard_ratio_and_restricted_mean_intervals_cover():
    coverage = simulated("survival-coverage", 1500).operating.query("metric == 'coverage'")
    robust = coverage.query("variance == 'robust'")
    assert len(robust) == 8 and all(within_error(found, 0.95) for found in robust.itertuples())
    assert coverage.query("variance == 'conventional'").value.min() > 0.965


@pytest.mark.long
def test_a_seamless_time_to_event_trial_holds_its_familywise_error():
    results = simulated("seamless-survival", 4000)
    assert within_error(metric(results, "familywise_error", scenario="no_effect"), 0.025)
    assert metric(results, "familywise_error", scenario="only_high_works").value < 0.025


@pytest.mark.long
def test_platform_estimators_are_unbiased_in_a_sub_study_and_the_naive_one_is_not():
    study = shipped("qian-table-s7", n=2000)
    whole_platform = {
        name: own for name, own in study["analyses"].items() if "subset" not in own and not name.endswith("_z")
    }
    results = carcli.simulate(study | {"analyses": whole_platform}, replicates=1000, workers=1)
    true_values = [metric(results, "true_value", arm, analysis="ipw") for arm in ("t2", "t3", "t4")]
    assert true_values[0].value == pytest.approx(3, abs=4 * true_values[0].mc_se)  # the mean of xc^2 - xc
    for analysis in set(results.spec["analyses"]) - {"naive"}:
        for arm in ("t2", "t3", "t4"):
            assert within_error(metric(results, "bias", arm, analysis=analysis), 0), analysis
            assert within_error(metric(results, "coverage", arm, analysis=analysis), 0.95), analysis
    assert metric(results, "bias", "t2", analysis="naive").value == pytest.approx(-0.231, abs=0.04)  # Table S7
