"""Rates, ranks and Mantel and Haenszel's effects, against their formulas written out and the jackknife."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from by_hand import dunnett_p, influences, removed_by_blocks
from helpers import ARMS, BINARY, QUICK, row, spec, trial
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import carcli

DATA = trial(150).assign(grade=lambda data: np.digitize(data.y, [-1, 0, 0.5, 1.5]) - 2)
RATE = {"column": "visits", "type": "count", "exposure": "time"}
ORDINAL = {"column": "grade", "type": "ordinal"}


def analysed(data=DATA, **keys):
    return carcli.analyze(spec(inference=QUICK, **keys), data)


def predictions(fit):
    return pd.DataFrame({arm: fit.predict(DATA.assign(arm=arm)) for arm in ARMS})


def standardized_variance(y, h, signs):
    """Of this sum of the arms' means (Yi and Xia, Lemma 11), with complete randomization and with blocks."""
    residuals = y - sum(h[arm] * (DATA.arm == arm) for arm in ARMS)
    by_arm = residuals.groupby(DATA.arm)
    q = np.array([[y[DATA.arm == arm].cov(h[other]) for other in ARMS] for arm in ARMS])
    covariance = np.diag((by_arm.var() / by_arm.size())[ARMS]) + (q + q.T - h.cov().to_numpy()) / len(DATA)
    influence_values = residuals / by_arm.transform("size") * DATA.arm.map(dict(zip(ARMS, signs, strict=True)))
    variance = signs @ covariance @ signs
    return [variance, variance - removed_by_blocks(influence_values, DATA)]


def variances(results):
    return [row(results.effects, name, arm="high").se ** 2 for name in ("conventional", "robust")]


def test_an_adjusted_rate_has_the_delta_methods_variance():
    counts = predictions(smf.poisson("visits ~ arm + x", DATA).fit(disp=0))
    exposures = predictions(smf.ols("time ~ arm + x", DATA).fit())
    rate, exposure = counts.mean() / exposures.mean(), exposures.mean()
    excess = (DATA.visits - DATA.arm.map(rate) * DATA.time) / DATA.arm.map(exposure)
    results = analysed(outcome=RATE, estimand="rate_difference", working_model={"covariates": "x"})
    assert variances(results) == pytest.approx(
        standardized_variance(excess, (counts - rate * exposures) / exposure, np.array([-1, 0, 1]))
    )


def test_without_covariates_a_rates_corrected_variance_is_the_ratio_estimators():
    results = analysed(outcome=RATE, estimand="rate_difference", design="cr")
    own = DATA[DATA.arm == "high"]
    excess = own.visits - own.visits.sum() / own.time.sum() * own.time
    assert row(results.means, "corrected", arm="high").se == pytest.approx(excess.sem() / own.time.mean())


def placements(arm):
    wins = np.sign(DATA.grade[DATA.arm == arm].to_numpy()[:, None] - DATA.grade[DATA.arm == "placebo"].to_numpy())
    placed = pd.Series(0.0, DATA.index)
    placed[DATA.arm == arm], placed[DATA.arm == "placebo"] = wins.mean(axis=1), wins.mean(axis=0)
    return placed, wins.mean()


def test_the_adjusted_net_benefit_standardizes_each_arms_placements():
    placed, net = placements("high")
    h = predictions(smf.ols("placed ~ arm * x", DATA.assign(placed=placed)).fit())
    results = analysed(outcome=ORDINAL, estimand="net_benefit", working_model={"covariates": "x"})
    assert row(results.effects, arm="high").estimate == pytest.approx(h.high.mean() + h.placebo.mean() - net)
    assert variances(results) == pytest.approx(standardized_variance(placed, h, np.array([1, 0, 1])))


def test_net_benefits_are_correlated_through_the_controls_and_the_covariate():
    influence = []
    for arm in ARMS[1:]:
        placed, _ = placements(arm)
        fit = smf.ols("placed ~ arm * x", DATA.assign(placed=placed)).fit()
        h = predictions(fit)[[arm, "placebo"]].sum(axis=1)
        influence.append(fit.resid / placed.groupby(DATA.arm).transform("size") + (h - h.mean()) / len(DATA))
    results = analysed(outcome=ORDINAL, estimand="net_benefit", working_model={"covariates": "x"})
    found = row(results.effects, "conventional", arm="low")
    assert found.p_dunnett == pytest.approx(dunnett_p(found.z, influence[0].corr(influence[1])), abs=1e-6)


def test_the_win_odds_have_the_delta_methods_error():
    net, odds = (
        row(analysed(outcome=ORDINAL, estimand=name).effects, arm="high") for name in ("net_benefit", "log_win_odds")
    )
    slope = (np.arctanh(net.estimate + 1e-6) - np.arctanh(net.estimate - 1e-6)) / 1e-6
    assert odds.se == pytest.approx(slope * net.se)


UNEVEN = DATA[(DATA.arm != "high") | (DATA.index % 3 > 0) | (DATA.sex == "F")]
IN_STRATUM = pd.get_dummies(UNEVEN.sex + UNEVEN.site).to_numpy(float).T


@pytest.mark.parametrize("estimand", ["difference", "logrr", "lor"])
def test_mantel_haenszels_effects_and_their_published_variances(estimand):
    cells = [((UNEVEN.arm == arm) & (UNEVEN.response == y)).to_numpy() for arm in ("high", "placebo") for y in (1, 0)]

    def effect(weights):
        a, b, c, d = (IN_STRATUM @ (weights * cell) for cell in cells)
        n1, n0, n = a + b, c + d, a + b + c + d
        if estimand == "difference":
            return ((a * n0 - c * n1) / n).sum() / (n1 * n0 / n).sum()
        above, below = (a * n0, c * n1) if estimand == "logrr" else (a * d, b * c)
        return np.log((above / n).sum() / (below / n).sum())

    a, b, c, d = (IN_STRATUM @ cell for cell in cells)
    n1, n0, n = a + b, c + d, a + b + c + d
    estimate = effect(np.ones(len(UNEVEN)))
    stratified = sm.stats.StratifiedTable(np.array([[a, b], [c, d]]))
    sato = estimate * (n1**2 * c - n0**2 * a + n1 * n0 * (n0 - n1) / 2) / n**2 + (a * d + b * c) / (2 * n)
    greenland_robins = ((n1 * n0 * (a + c) - a * c * n) / n**2).sum() / (a * n0 / n).sum() / (c * n1 / n).sum()
    published = {
        "difference": sato.sum() / (n1 * n0 / n).sum() ** 2,
        "logrr": greenland_robins,
        "lor": stratified.logodds_pooled_se**2,
    }
    influence_values = influences(effect, len(UNEVEN)) * (
        np.sqrt(n / (n - 1)) @ IN_STRATUM
    )  # a stratum fits its baseline
    results = analysed(UNEVEN, outcome=BINARY, estimator="mantel_haenszel", estimand=estimand)
    assert row(results.effects, arm="high").estimate == pytest.approx(estimate)
    assert variances(results) == pytest.approx(
        [published[estimand], influence_values @ influence_values - removed_by_blocks(influence_values, UNEVEN)]
    )
    test = row(results.tests, "conventional", arm="high")
    assert test.z**2 == pytest.approx(stratified.test_null_odds().statistic) and test.z * estimate > 0


def test_the_cmh_test_is_credited_with_the_strata_that_it_leaves_out():
    results = analysed(outcome=BINARY, estimator="mantel_haenszel", working_model={"stratify": "site"})
    pair = DATA[DATA.arm != "low"].assign(treated=lambda data: 1.0 * (data.arm == "high"))
    by_site = pair.groupby("site")
    terms = (pair.treated - by_site.treated.transform("mean")) * (pair.response - by_site.response.transform("mean"))
    variance = (by_site.treated.var() * by_site.response.var() * (by_site.size() - 1)).sum()
    share = removed_by_blocks(terms.reindex(DATA.index, fill_value=0), DATA) / (terms**2).sum()
    assert row(results.tests, arm="high").z == pytest.approx(terms.sum() / np.sqrt(variance * (1 - share)))


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ({"column": "y", "type": "continuous"}, sm.families.Gaussian()),
        (BINARY, sm.families.Binomial()),
        (RATE, sm.families.Poisson()),
    ],
    ids=["linear", "logistic", "poisson"],
)
def test_a_regressions_robust_variance_is_the_sandwich_less_what_blocks_remove(outcome, family):
    x = np.column_stack([DATA.arm == "high", DATA.arm == "low", np.ones(len(DATA)), DATA.x])
    exposure = DATA.time if outcome is RATE else None
    model = sm.GLM(DATA[outcome["column"]], x, family, exposure=exposure)
    params = model.fit(tol=1e-12).params.to_numpy()
    influence_values = model.score_obs(params, scale=1) @ np.linalg.inv(-model.hessian(params, scale=1))[0]
    results = analysed(outcome=outcome, estimator="regression", working_model={"covariates": "x"})
    assert variances(results)[1] == pytest.approx(
        influence_values @ influence_values - removed_by_blocks(influence_values, DATA)
    )


def test_proportional_odds_have_the_sandwich_of_their_likelihood():
    model = OrderedModel(DATA.grade, np.column_stack([DATA.arm == "high", DATA.arm == "low", DATA.x]), distr="logit")
    fit = model.fit(method="newton", disp=0)
    influence_values = model.score_obs(fit.params.to_numpy()) @ fit.cov_params().to_numpy()[0]
    results = analysed(outcome=ORDINAL, estimator="regression", working_model={"covariates": "x"})
    assert variances(results) == pytest.approx(
        [fit.bse.iloc[0] ** 2, influence_values @ influence_values - removed_by_blocks(influence_values, DATA)],
        rel=1e-4,
    )


def test_an_infinite_coefficient_has_the_weaker_of_raos_and_the_exact_test_of_the_margin():
    data = DATA.assign(response=DATA.response * (DATA.arm != "high"))
    x = np.column_stack([data.arm == "low", np.ones(len(data)), data.x])
    high = (data.arm == "high").to_numpy(float)
    p = sm.GLM(data.response, x, sm.families.Binomial(), offset=np.log(1.5) * high).fit(tol=1e-12).mu
    left = sm.WLS(high, x, p * (1 - p)).fit().resid
    terms = left * (data.response - p)
    keys = {"outcome": BINARY | {"better": "lower"}, "estimator": "regression", "working_model": {"covariates": "x"}}
    results = carcli.analyze(spec(design="cr", inference={"margin_ratio": 1.5, "sides": 1}, **keys), data)
    found = [row(results.tests, name, arm="high") for name in ("conventional", "robust")]
    raos = terms.sum() / np.sqrt([left**2 @ (p * (1 - p)), terms @ terms])
    pair = data[data.arm != "low"]
    exact = stats.nchypergeom_fisher.cdf(0, len(pair), int(high.sum()), pair.response.sum(), 1.5)
    expected = np.maximum(raos, stats.norm.ppf(exact))
    assert expected[0] != raos[0] and expected[1] == raos[1]  # each test decides once
    assert [test.z for test in found] == pytest.approx(expected, rel=1e-5)
    assert found[0].p == pytest.approx(stats.norm.cdf(expected[0]), rel=1e-3)
