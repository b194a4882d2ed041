"""`corrected`: the methods that it reduces to, and the agreement of its tests with its intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ARMS, BINARY, QUICK, SURVIVAL, codes, row, seamless, spec, trial
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import carcli

CORRECTED = {"variance": "corrected", **QUICK}
TWO = ARMS[:2]
KINDS = {
    "mean": {},
    "ratio of counts": {"outcome": {"column": "visits", "type": "count"}, "estimand": "logrr"},
    "risk difference": {"outcome": BINARY},
    "risk ratio": {"outcome": BINARY, "estimand": "logrr"},
    "odds ratio": {"outcome": BINARY, "estimand": "lor"},
    "hazard ratio": {"outcome": SURVIVAL},
    "survival": {"outcome": SURVIVAL, "estimand": {"measure": "survival_difference", "horizon": 8}},
}


def corrected(data, **keys):
    keys = {"design": "cr", "strata": [], "inference": CORRECTED} | keys
    return carcli.analyze(spec(**keys), data)


def proportions(events, sizes):
    arm = np.repeat(TWO, sizes)
    return pd.DataFrame(
        {"arm": arm, "response": np.concatenate([np.arange(n) < k for k, n in zip(events, sizes, strict=True)])}
    )


def test_ancova_has_the_hc2_variance():
    data = trial(50, design="cr")
    fit = smf.ols("y ~ C(arm, Treatment('placebo')) + x + age + sex", data).fit(cov_type="HC2")
    found = corrected(data, working_model={"covariates": ["x", "age", "sex"]}).effects
    assert [row(found, "corrected", arm=arm).se for arm in ("high", "low")] == pytest.approx(fit.bse.iloc[1:3].tolist())


def test_without_covariates_it_has_welchs_statistic():
    data = trial(30, arms=TWO, design="cr")
    found = row(corrected(data, arms=TWO).effects, "corrected")
    welch = stats.ttest_ind(data.y[data.arm == "low"], data.y[data.arm == "placebo"], equal_var=False)
    assert found.estimate / found.se == pytest.approx(welch.statistic)
    assert found.p_wald == pytest.approx(2 * stats.t.sf(abs(welch.statistic), found.df))
    assert 10 < found.df <= 28


@pytest.mark.parametrize("events", [(3, 11), (0, 5), (0, 0), (30, 17), (30, 45)])
@pytest.mark.parametrize("estimand", ["difference", "logrr", "lor"])
def test_two_proportions_have_miettinen_and_nurminens_interval(events, estimand):
    """At each finite limit their statistic, from a numerical maximum of the likelihood, equals Student's quantile."""
    (x0, x1), (n0, n1) = events, (30, 45)
    found = row(
        corrected(proportions(events, (n0, n1)), arms=TWO, outcome=BINARY, estimand=estimand).effects, "corrected"
    )

    def statistic(null):
        ratio = np.exp(null)
        other, bounds = {
            "difference": (lambda p: p + null, (max(0, -null), min(1, 1 - null))),
            "logrr": (lambda p: p * ratio, (0, min(1, 1 / ratio))),
            "lor": (lambda p: p * ratio / (1 - p + p * ratio), (0, 1)),
        }[estimand]
        p0 = optimize.minimize_scalar(
            lambda p: -stats.binom.logpmf([x0, x1], [n0, n1], [p, other(p)]).sum(),
            bounds=bounds,
            options={"xatol": 1e-12},
        ).x
        v0, v1, scale = p0 * (1 - p0), other(p0) * (1 - other(p0)), (n0 + n1) / (n0 + n1 - 1)
        if estimand == "lor":
            return (x1 - n1 * other(p0)) * np.sqrt((1 / (n0 * v0) + 1 / (n1 * v1)) / scale)
        slope, shift = (ratio, 0) if estimand == "logrr" else (1, null)
        return (x1 / n1 - slope * x0 / n0 - shift) / np.sqrt(scale * (v1 / n1 + slope**2 * v0 / n0))

    for limit, sign in ((found.ci_lower, 1), (found.ci_upper, -1)):
        is_unbounded = estimand != "difference" and (x1 if sign == 1 else x0) == 0
        is_unbounded |= estimand == "lor" and (x0 == n0 if sign == 1 else x1 == n1)
        if is_unbounded:
            assert limit == -sign * np.inf
        elif estimand != "difference" and (0 in events or x0 == n0):
            assert sign * statistic(limit) > stats.t.isf(0.025, 73) - 1e-3  # the exact test may widen it
        else:
            assert statistic(limit) == pytest.approx(sign * stats.t.isf(0.025, 73), rel=1e-4)


def test_no_events_at_all_can_be_shown_in_every_form(cli, write):
    keys = {"arms": TWO, "design": "cr", "strata": [], "outcome": BINARY, "inference": CORRECTED}
    analyses = {"difference": {}, "ratio": {"estimand": "logrr"}, "adjusted": {"working_model": {"covariates": "x"}}}
    write(spec(**keys, analyses=analyses), proportions((0, 0), (30, 45)).assign(x=np.arange(75) % 7))
    run = cli("analyze", "--report")
    assert "0 to infinity" in run.out.replace("0.00 ", "0 ") and "constant_outcome" in run.err


def test_a_proportions_interval_stays_within_0_and_1():
    means = corrected(proportions((1, 44), (30, 45)), arms=TWO, outcome=BINARY).means
    assert row(means, arm="placebo").ci_lower < 0 < row(means, "corrected", arm="placebo").ci_lower
    assert row(means, "corrected", arm="low").ci_upper < 1 < row(means, arm="low").ci_upper


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_in_large_samples_it_is_robust(kind):
    keys = KINDS[kind] | {"working_model": {"covariates": ["x"]}, "inference": QUICK}
    data = trial(12_000)
    data["time"] -= np.random.default_rng(1).random(len(data))  # under heavy ties only the sandwich is right
    effects = carcli.analyze(spec(**keys), data).effects
    robust, found = (row(effects, variance, arm="high") for variance in ("robust", "corrected"))
    assert [found.ci_lower, found.ci_upper] == pytest.approx([robust.ci_lower, robust.ci_upper], abs=0.06 * robust.se)


@pytest.mark.parametrize("outcome", [{}, {"outcome": BINARY}, {"outcome": SURVIVAL}])
def test_a_site_with_one_patient(outcome):
    data = trial(120, design="cr")
    keys = outcome | {"working_model": {"covariates": ["x", "site"]}}
    alone, merged = (
        row(corrected(each, **keys).effects, "corrected", arm="high")
        for each in (data.assign(site=data.site.mask(data.index == 0, "c")), data)
    )
    assert alone.se == pytest.approx(merged.se, rel=0.1)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.sampled_from(list(KINDS)), st.integers(0, 1000), st.sampled_from(["cr", "strpb", "ps"]), st.booleans())
def test_p_values_intervals_and_margins_agree(kind, seed, design, adjusted):
    data = trial(120, seed, design=design)
    keys = KINDS[kind] | {"design": design, "working_model": {"covariates": ["x"] * adjusted}}

    def effect(**inference):
        results = carcli.analyze(spec(**keys, inference=CORRECTED | inference), data)
        return row(results.effects, "corrected", arm="high"), results

    found, results = effect()
    assert (found.p_wald <= 0.05) == (found.ci_lower > 0 or found.ci_upper < 0)
    assert (found.p_dunnett <= 0.05) == (found.simultaneous_lower > 0 or found.simultaneous_upper < 0)
    assert results.verdicts["primary"].arms[1].p == pytest.approx(found.p_dunnett)
    for limit in (found.ci_lower, found.ci_upper):
        margin = {"margin": limit} if np.isnan(found.ratio) else {"margin_ratio": np.exp(limit)}
        assert effect(**margin)[0].p_wald == pytest.approx(0.05)


@pytest.mark.slow
@settings(max_examples=14)
@given(st.sampled_from(list(KINDS)), st.integers(0, 1000))
def test_the_closed_test_agrees_with_its_bound(kind, seed):
    data, keys = seamless(("low", "high"), seed).query("arm != 'low'"), KINDS[kind] | {"arms": ARMS[::2], "stages": {}}

    def combined(**margin):
        return row(carcli.analyze(spec(**keys, inference=CORRECTED | margin), data).combined, "corrected")

    found = combined()
    bound = np.fmax(found.simultaneous_lower, found.simultaneous_upper)
    assert found.rejected == (bound < 0 if kind == "hazard ratio" else bound > 0)
    assert combined(
        **{"margin_ratio": np.exp(bound)} if "ratio" in kind else {"margin": bound}
    ).p_combined == pytest.approx(0.025)


def test_the_conclusion_says_when_corrected_gives_another_verdict():
    data, keys = proportions((0, 4), (30, 45)), {"arms": TWO, "outcome": BINARY}
    results = corrected(data, **keys, inference={})
    assert "variance_matters" in codes(results)
    assert "higher with low" in results.conclusions[0] and "another verdict: low is not shown" in results.conclusions[0]
    assert "variance_matters" not in codes(corrected(data, **keys))


def test_a_weak_design_is_warned_of():
    design = {"method": "biased_coin", "p": 0.6}
    data = trial(200, arms=TWO, design=design)
    results = carcli.analyze(spec(arms=TWO, design=design), data.assign(y=data.y + 4 * (data.sex == "F")))
    assert "variance_matters" in codes(results)
    assert "variance_matters" not in codes(carcli.analyze(spec(), trial()))
