"""Arms with no events or only events, and risks from a model that is not binomial, against SciPy and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import compared, estimated, raised
from scipy import integrate, stats

from carcli.inference.small_samples import beyond_the_exact_test

BINARY = {"outcome": {"column": "y", "type": "binary", "better": "higher"}}
REGRESSION = BINARY | {"estimator": "regression"}


def table(*arms):
    """Each arm is its events and its size, the control first."""
    return pd.concat([pd.DataFrame({"arm": k, "y": 1 * (np.arange(n) < events)}) for k, (events, n) in enumerate(arms)])


def effects(data, **keys):
    return compared(data, **keys)[0].under["corrected"].effects


@pytest.mark.parametrize("sign", [1, -1])
def test_an_arm_with_only_events_has_the_melded_p_value_on_the_side_that_faces_no_effect(sign):
    data = table(*[(5, 12), (8, 8)][::sign])
    exact = estimated(data, estimand="logrr", **BINARY).comparisons[0].only_events
    for ratio in (0.9, 1, 1.2):
        p = integrate.quad(lambda u, r=ratio: min(1, u * r) ** 8 * stats.beta.pdf(u, 6, 7), 0, 1, epsabs=1e-7)[0]
        z = exact.z(np.array([sign * np.log(ratio)]), allows_for_dispersion=True).item()
        assert stats.norm.sf(sign * z) == pytest.approx(p, rel=1e-4)
    capped = effects(data, estimand="logrr", **BINARY)
    assert stats.norm.sf(sign * capped.z(0.0).item()) == pytest.approx(stats.hypergeom.pmf(8, 20, 13, 8))
    assert capped.z(sign * 2.0).item() == capped.score.z(sign * 2.0).item() != 0
    assert capped.z(capped.null_at(sign * 2.0)).item() == pytest.approx(sign * 2)
    assert capped.null_at(-sign * 2.0).item() == capped.score.null_at(-sign * 2.0).item()


@pytest.mark.parametrize("control", [(0, 12), (12, 12)])
def test_that_test_needs_both_outcomes_in_the_other_arm(control):
    assert estimated(table(control, (8, 8)), estimand="logrr", **BINARY).comparisons[0].only_events is None


def test_a_linear_models_risk_difference_has_miettinen_and_nurminens_test():
    data = table((3, 14), (6, 9))
    linear, marginal = (effects(data, estimand="difference", **keys) for keys in (REGRESSION, BINARY))
    pearson = stats.chi2_contingency([[3, 11], [6, 3]], correction=False).statistic
    assert stats.norm.sf(linear.z(0.0).item()) == pytest.approx(stats.t.sf(np.sqrt(pearson * 22 / 23), 21))
    assert linear.z(0.2).item() == pytest.approx(marginal.z(0.2).item())


def test_a_poisson_models_deviance_is_scaled_by_the_pooled_chance_of_no_event():
    """Under no effect, that is what the binomial variance is of Poisson's."""
    events, n = np.array([3, 6]), np.array([14, 9])
    deviance = stats.power_divergence(events, n * 9 / 23, lambda_="log-likelihood").statistic
    z = effects(table((3, 14), (6, 9)), estimand="logrr", **REGRESSION).z(0.0).item()
    assert stats.norm.sf(z) == pytest.approx(stats.t.sf(np.sqrt(deviance / (14 / 23 * 23 / 22)), 21), rel=1e-4)


def test_an_infinite_coefficient_has_its_score_at_the_margin_and_at_no_effect():
    found = estimated(table((5, 12), (0, 8)), inference={"margin_ratio": 0.5, "sides": 1}, **REGRESSION)
    (comparison,) = found.comparisons
    moved = comparison.moved(10)
    assert (moved.effect, moved.score, moved.score_at_zero) == (10, 11, 12)
    control = np.roots([12 * -0.5, 12 + 8 * 0.5 + 5 * 0.5, -5]).min()  # 12 p0 + 8 p1 = 5, with odds in the ratio 0.5
    for position, (p1, p0) in {
        comparison.score: ((5 - 12 * control) / 8, control),
        comparison.score_at_zero: (0.25, 0.25),
    }.items():
        variance = 1 / (1 / (8 * p1 * (1 - p1)) + 1 / (12 * p0 * (1 - p0)))
        assert [found.value[0, position], found.covariance[0, position, position]] == pytest.approx(
            [-8 * p1, variance], 1e-5
        )


def test_only_an_infinite_coefficient_with_some_events_has_a_score():
    some = estimated(table((5, 12), (0, 8), (3, 8)), arms=[0, 1, 2], **REGRESSION)
    assert [raised(pair.no_effect + pair.no_score) for pair in some.comparisons] == [["no_events"], ["no_score"]]
    (none,) = estimated(table((0, 12), (0, 8)), **REGRESSION).comparisons
    assert raised(none.no_effect + none.no_score) == ["no_events", "no_score"]


def test_a_profile_likelihood_has_the_tables_deviance_and_none_at_an_undefined_value():
    (comparison,) = estimated(table((3, 14), (6, 9)), **REGRESSION).comparisons
    expected = stats.chi2_contingency([[3, 11], [6, 3]], correction=False, lambda_="log-likelihood").statistic
    assert comparison.profile.deviance(np.zeros(1)).item() == pytest.approx(expected)
    assert np.isnan(comparison.profile.deviance(np.full(1, np.nan)).item())


@pytest.mark.parametrize(
    ("keys", "arm", "problem"),
    [
        (BINARY | {"estimand": "logrr"}, (0, 8), "no events"),
        (BINARY | {"estimand": "lor"}, (8, 8), "only events"),
        ({"estimand": "logrr"}, (0, 8), "a mean of 0 or less"),
    ],
)
def test_an_undefined_ratio_says_what_the_arm_has(keys, arm, problem):
    (comparison,) = estimated(table((5, 12), arm), **keys).comparisons
    (message,) = (reason.message for reason in comparison.no_effect if reason.where.item())
    assert message.startswith(f'arm "1" has {problem},')


@pytest.mark.parametrize(
    ("control", "arm", "words"), [(4, 0, "no events"), (16, 20, "only events"), (6, 0, None), (2, 0, None)]
)
def test_a_rejection_that_the_exact_test_would_not_make_is_warned_of(control, arm, words):
    found, sample, plan = compared(table((control, 20), (arm, 20)), **BINARY)
    warnings = beyond_the_exact_test(found, sample, plan)
    assert len(warnings) == bool(words)
    for warning in warnings:
        p = stats.fisher_exact([[control, 20 - control], [arm, 20 - arm]]).pvalue
        assert f"one arm has {words}" in warning.message and f"is {p:.3f}. Use inference.exact" in warning.message
    assert beyond_the_exact_test(found, sample, replace(plan, in_platform=True)) == ()


def test_under_a_margin_each_arm_still_has_its_test_of_no_effect():
    """The arm without events has the weaker of Pearson's and Fisher's tests, and the other has Wald's."""
    keys = REGRESSION | {"arms": [0, 1, 2], "inference": {"margin_ratio": 0.5, "sides": 1}}
    (z,) = compared(table((5, 12), (0, 8), (2, 8)), **keys)[0].under["conventional"].of_no_effect.z(0.0)
    wald = np.log(2 * 7 / (6 * 5)) / np.sqrt(1 / 2 + 1 / 6 + 1 / 5 + 1 / 7)
    assert z == pytest.approx([stats.norm.ppf(stats.hypergeom.pmf(0, 20, 5, 8)), wald], rel=1e-4)
