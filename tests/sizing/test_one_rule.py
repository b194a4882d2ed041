"""`size` plans with the rule that will decide the trial, and says what its figures are figures of."""

import math

import numpy as np
import pytest
from helpers import BINARY, HIGHER, SURVIVAL, codes, metric, row
from scipy.stats import fisher_exact, multivariate_normal, norm

import carcli
from carcli.simulation.search.power_curve import Power, find_size
from carcli.sizing.size import SPEC_FILE

pytestmark = pytest.mark.usefixtures("rough_truth")
PLAIN = {"arms": ["placebo", "drug"], "design": "cr"}
LOOKS = {"fractions": [0.5, 1], "efficacy": "obrien_fleming"}
TIMES = {"hazard_ratios": [1, 0.7], "median": 12, "accrual": 12, "power": 0.8}
MARGIN_THEN_NONE = {
    "outcome": SURVIVAL | {"better": "longer"},
    "analyses": {"noninferior": {"inference": {"margin_ratio": 1.4}}, "superior": {}},
    "hierarchy": ["noninferior", "superior"],
}
AT_HORIZON = {"estimand": {"measure": "rmst_difference", "horizon": 18}}


def power_of_two_looks(upper, lower, drift):
    """By SciPy's bivariate normal, for looks at half and all of the information."""
    means = drift * np.sqrt([0.5, 1])
    normal = multivariate_normal(means, [[1, 0.5**0.5], [0.5**0.5, 1]], abseps=1e-7, seed=1)
    return norm.sf(upper[0] - means[0]) + normal.cdf([upper[0], np.inf], lower_limit=[lower, upper[1]])


@pytest.mark.parametrize(("better", "sign"), [("longer", -1), ("shorter", 1)])
@pytest.mark.parametrize("benefit", [0, 0.05, -0.02])
def test_harm_is_judged_against_no_effect_whatever_the_margin(better, sign, benefit):
    keys = {"outcome": SURVIVAL | {"better": better}, "looks": LOOKS | {"harm": 0.05}}
    keys |= {"inference": {"margin": -sign * 0.3}, "assume": {"hazard_ratios": [1, math.exp(sign * benefit)]}}
    results = carcli.size(PLAIN | keys, confirm=False)
    size = row(results["size"])
    lower = norm.ppf(0.05) + 0.3 * math.sqrt(size.events / 8)
    exact = power_of_two_looks(list(results.boundaries.z_efficacy), lower, (0.3 + benefit) * math.sqrt(size.events / 4))
    assert size.power == pytest.approx(exact, abs=2e-4) and 0.9 <= size.power < 0.902


def test_a_rule_for_harm_that_caps_the_power_is_named():
    """Without an efficacy boundary, a fifth of the trials of an equal drug stop at the interim, however large."""
    keys = PLAIN | {"outcome": HIGHER, "inference": {"margin": -0.3}, "looks": {"fractions": [0.5, 1], "harm": 0.2}}
    with pytest.raises(carcli.InputError, match=r"looks.harm: .* no size has 90% power"):
        carcli.size(keys | {"assume": {"means": [0, 0], "sd": 1}}, confirm=False)
    huge = carcli.size(keys | {"assume": {"means": [0, 0], "sd": 1, "patients": 2000}}, confirm=False)
    assert row(huge["size"]).power == pytest.approx(0.8, abs=1e-4)


def test_beta_spending_keeps_the_whole_alphas_futility_boundary_at_a_part_of_alpha():
    keys = {"outcome": SURVIVAL | {"better": "longer"}, "assume": {"hazard_ratios": [1, 0.8]}}
    keys |= {"looks": LOOKS | {"futility": {"spending": "pocock", "beta": 0.2}}}
    whole = carcli.size(PLAIN | keys, confirm=False)
    results = carcli.size(PLAIN | keys | {"graph": {"shares": {"primary": 0.2}}}, confirm=False)
    size = row(results["size"])
    lower = norm.isf(whole.boundaries.p_futility[0])
    exact = power_of_two_looks(list(results.boundaries.z_efficacy), lower, -math.log(0.8) * math.sqrt(size.events / 4))
    assert size.alpha == pytest.approx(0.005) and results.boundaries.alpha_spent[1] == pytest.approx(0.005)
    assert size.power == pytest.approx(exact, abs=2e-4) and 0.8 <= size.power < 0.802


def test_a_dose_in_a_graph_has_the_boundary_of_its_own_level():
    keys = {"arms": ["placebo", "low", "high"], "outcome": HIGHER, "assume": {"means": [0, 0.3, 0.4], "sd": 1}}
    results = carcli.size(
        PLAIN | keys | {"graph": {"shares": {"primary/low": 0.2, "primary/high": 0.8}}}, confirm=False
    )
    assert row(results.boundaries).z_efficacy == pytest.approx(norm.isf(0.2 * 0.025))


def test_a_formula_does_not_state_the_power_of_a_claim_behind_a_gate():
    second = {"outcome": HIGHER | {"column": "other"}, "assume": {"means": [0, 0.6], "sd": 1}}
    keys = {"outcome": HIGHER, "analyses": {"A": {}, "B": second}, "hierarchy": ["A", "B"]}
    keys |= {"assume": {"means": [0, 0.3], "sd": 1, "patients": 200}}
    first, gated = carcli.size(PLAIN | keys, confirm=False).conclusions
    assert "power to claim A." in first and "% power to claim" not in gated
    assert "if B is tested alone at a level of 5%. That is not the power to claim B" in gated
    simulated = carcli.size(PLAIN | keys, replicates=1000, workers=1)
    claim = norm.cdf(0.3 * 50**0.5 - 1.96) * norm.cdf(0.6 * 50**0.5 - 1.96)
    assert simulated["size"].power[1] == pytest.approx(claim, abs=0.05)
    assert "% power to claim B" in simulated.conclusions[1]


@pytest.mark.parametrize(("rule", "least"), [({}, 200), ({"futility": 0.9999}, 100), ({"efficacy": "pocock"}, 100)])
def test_a_trial_that_may_grow_has_a_least_and_a_greatest_size(rule, least):
    stages = {
        "sizes": [100, 100],
        "combination": "inverse_normal",
        "resize": {"conditional_power": 0.9, "at_most": 400},
    }
    keys = {"outcome": HIGHER, "stages": stages | rule, "assume": {"means": [0, 0.3], "sd": 1, "patients": 200}}
    results = carcli.size(PLAIN | keys, confirm=False)
    size = row(results["size"])
    assert (size.n, size.n_least, size.n_greatest) == (200, least, 500) and results["size"].n_expected.isna().all()
    assert f"at least {least} and at most 500 patients" in results.conclusions[0]


def test_the_expected_size_of_a_trial_that_may_grow():
    """The second stage is as large as its conditional power needs, at the first stage's estimate."""
    stages = {
        "sizes": [200, 200],
        "combination": "inverse_normal",
        "resize": {"conditional_power": 0.9, "at_most": 800},
    }
    keys = {"outcome": HIGHER, "stages": stages, "assume": {"means": [0, 0.25], "sd": 1, "patients": 400}}
    results = carcli.size(PLAIN | keys, replicates=1000, workers=1)
    z = 0.25 * 50**0.5 + norm.ppf((np.arange(4000) + 0.5) / 4000)
    needed = 200 * (np.maximum(1.96 * 2**0.5 - z + norm.ppf(0.9), 0) / np.maximum(z, 1e-9)) ** 2
    second = np.clip(needed, 200, 800)
    expected = row(results["size"]).n_expected
    assert expected == pytest.approx(200 + second.mean(), abs=3.5 * second.std() / 1000**0.5)
    assert f"the expected number is {expected}" in results.conclusions[0]


@pytest.mark.parametrize("looks", [None, LOOKS])
def test_noninferiority_and_superiority_wait_for_the_same_events(looks):
    keys = PLAIN | {"looks": looks, "assume": TIMES | {"patients": 500}}
    alone = row(carcli.size(keys | {"outcome": MARGIN_THEN_NONE["outcome"]}, confirm=False)["size"])
    results = carcli.size(keys | MARGIN_THEN_NONE, confirm=False)
    sizes = results["size"]
    assert list(sizes.events) == [alone.events] * 2 and list(sizes.duration) == pytest.approx([alone.duration] * 2)
    assert sizes.power[0] > 0.999 and sizes.power[1] == pytest.approx(alone.power)
    assert not results.specs[SPEC_FILE]["analyses"]["superior"]


def test_each_hypothesis_about_one_outcome_has_the_power_of_its_own_assumption():
    analyses = {"noninferior": {"inference": {"margin_ratio": 1.4}, "assume": {"hazard_ratios": [1, 1]}}}
    analyses |= {"superior": {"assume": {"hazard_ratios": [1, 0.7]}}}
    keys = MARGIN_THEN_NONE | {"analyses": analyses, "looks": {"events": [140, 280]}}
    keys |= {"assume": {"median": 12, "accrual": 12, "patients": 440}}
    results = carcli.size(PLAIN | keys, replicates=500, workers=1)
    assert list(results.boundaries["count"]) == [140, 280] * 2
    schoenfeld = norm.cdf(np.log([1.4, 1 / 0.7]) * math.sqrt(280 / 4) - 1.96)
    assert list(results["size"].power) == pytest.approx(schoenfeld, abs=0.06)


def test_a_supporting_restricted_mean_waits_for_its_horizon():
    """The first look comes at about 13, and the horizon is 18."""
    keys = PLAIN | {"outcome": SURVIVAL | {"better": "longer"}, "assume": TIMES | {"follow_up": 12}}
    results = carcli.size(keys | {"looks": LOOKS, "analyses": {"hazard": {}, "mean": AT_HORIZON}}, confirm=False)
    assert results.boundaries.time[0] < 18
    written = results.specs[SPEC_FILE]
    del written["simulation"]["scenarios"]["null_holds"]
    found = metric(carcli.simulate(written, replicates=300, workers=1), "reject", analysis="mean")
    grid = (np.arange(1800) + 0.5) / 100
    means, variances = [], []
    for hazard in math.log(2) / 12 * np.array([1, 0.7]):
        survival = np.exp(-hazard * grid)
        to_come = (survival - math.exp(-hazard * 18)) / hazard
        means.append(survival.sum() / 100)
        variances.append((to_come**2 * hazard / survival / np.minimum((24 - grid) / 12, 1)).sum() / 100)
    exact = norm.cdf((means[1] - means[0]) / math.sqrt(2 * sum(variances) / written["simulation"]["n"]) - 1.96)
    assert found.value == pytest.approx(exact, abs=3.5 * found.mc_se)


@pytest.mark.slow
def test_a_claim_that_the_primarys_stop_forestalls_is_explained():
    """The larger the trial, the likelier it is to stop at the first look, before the restricted mean is due."""
    keys = PLAIN | {"outcome": SURVIVAL | {"better": "longer"}, "analyses": {"hazard": {}, "mean": AT_HORIZON}}
    keys |= {"hierarchy": ["hazard", "mean"], "assume": TIMES | {"follow_up": 12, "hazard_ratios": [1, 0.55]}}
    stopped = carcli.size(keys | {"looks": LOOKS}, replicates=200, workers=1)
    (message,) = [
        notice.message for notice in stopped.warnings if notice.message.startswith("mean: the power is still")
    ]
    assert "looks.stop" in message and stopped["size"].power[1] > 0.3
    goes_on = carcli.size(keys | {"looks": LOOKS | {"stop": "all"}}, replicates=200, workers=1)
    assert "power_not_reached" not in codes(goes_on) and goes_on["size"].power.min() >= 0.8


def test_a_search_whose_power_falls_returns_the_peak():
    def power_at(n, replicates):
        return Power(n, 0.6 * math.exp(-(math.log(n / 400) ** 2)), 0.01)

    assert find_size(power_at, 400, 100, 2, 0.9, 0.025, 5000).n == 400


def test_two_sided_stages_are_not_sized_to_show_harm():
    keys = PLAIN | {"arms": list("abc"), "outcome": HIGHER, "inference": {"sides": 2}}
    keys |= {"stages": {"sizes": [90, 60], "combination": "inverse_normal"}}
    keys |= {"assume": {"means": [0, -1.5, 0.4], "sd": 1, "patients": 150}}
    size = row(carcli.size(keys, replicates=1000, workers=1)["size"])
    # The good arm has 30 patients in each stage. Its power lies between Bonferroni's and that of a lone arm.
    drift = 0.4 * math.sqrt(60 / 2)
    assert norm.cdf(drift - norm.isf(0.0125)) - 0.05 < size.power < norm.cdf(drift - 1.96) + 0.03
    assert size.simulated_type_one_error == pytest.approx(0.05, abs=0.025)


def test_looks_with_fishers_test_have_its_power():
    """No alpha is spent at the interim, so the power is that of one exact test, of 20 patients against 20."""
    keys = {"outcome": BINARY | {"better": "higher"}, "design": "strpb", "inference": {"exact": True}}
    keys |= {"looks": {"fractions": [0.5, 1]}, "assume": {"proportions": [0.2, 0.6], "patients": 40}}
    size = row(carcli.size(PLAIN | keys, replicates=2000, workers=1)["size"])
    exact = sum(
        math.comb(20, a) * 0.2**a * 0.8 ** (20 - a) * math.comb(20, b) * 0.6**b * 0.4 ** (20 - b)
        for a in range(21)
        for b in range(a, 21)
        if fisher_exact([[b, 20 - b], [a, 20 - a]], "greater").pvalue <= 0.025
    )
    assert size.method == "simulation" and size.power == pytest.approx(exact, abs=3.5 * size.power_mc_se)


@pytest.mark.parametrize("estimand", ["difference", "log_risk_ratio", "log_odds_ratio"])
@pytest.mark.parametrize("patients", [8, 40, 400])
def test_the_effect_at_the_boundary_gives_the_boundarys_chi_square(estimand, patients):
    """With four patients an arm, not even 100% against 50% is significant."""
    keys = {"outcome": BINARY, "estimand": estimand, "assume": {"proportions": [0.5, 0.7], "patients": patients}}
    effect = row(carcli.size(PLAIN | keys, confirm=False).boundaries).effect_efficacy
    if patients == 8:
        assert math.isnan(effect)
        return
    p = {"difference": 0.5 + effect, "log_risk_ratio": 0.5 * math.exp(effect)}.get(
        estimand, 1 / (1 + math.exp(-effect))
    )
    pooled = (0.5 + p) / 2
    assert (p - 0.5) / math.sqrt(pooled * (1 - pooled) * 4 / patients) == pytest.approx(norm.isf(0.025))
