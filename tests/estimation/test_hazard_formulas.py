"""Cox's likelihood, its checks and the small-sample terms of its scores, against sums over dense risk sets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import assert_close, estimated, raised, sample_and_plan
from scipy import stats

from carcli.estimation.coefficients.cox import hazard_checks
from carcli.estimation.eventless_arm import eventless_arm
from carcli.estimation.survival.cox_fit import PartialLikelihood, efron_fractions, fit_cox
from carcli.estimation.survival.risk_sets import RiskSets

N = 36
RANDOM = np.random.default_rng(6)
DATA = pd.DataFrame({"arm": 1 * (np.arange(N) % 3 == 0), "x": RANDOM.normal(size=N), "level": np.arange(N) % 2})
DATA["time"] = np.ceil(6 * RANDOM.exponential(np.exp(-DATA.x / 2)))
DATA["died"] = 1 * (RANDOM.random(N) < 0.75)
ARM, X, TIME, DIED = DATA.arm.to_numpy(float), DATA.x.to_numpy(), DATA.time.to_numpy(), DATA.died.to_numpy() == 1
AT_RISK = TIME[DIED, None] <= TIME  # (events, patients)
TIMES = {"outcome": {"column": "time", "type": "time_to_event", "event_column": "died"}}
ADJUSTED = TIMES | {"working_model": {"covariates": ["x"]}}


def chances(risk):
    """Of each patient's being the one, at each event."""
    return AT_RISK * risk / (AT_RISK @ risk)[:, None]


def score_residuals(x, risk):
    deviations = x - (chances(risk) @ x)[:, None]
    return ((np.eye(N)[DIED] - chances(risk)) * deviations).sum(axis=0)


def covariances(columns, risk):
    return np.array([np.cov(columns, aweights=weights, ddof=0) for weights in chances(risk)])


def baseline_inflation(risk):
    p = chances(risk) @ ARM
    return np.average(1 - 1 / AT_RISK.sum(axis=1), weights=p * (1 - p)) ** -0.5


def about_the_arms_means(residuals):
    by_arm = pd.Series(residuals).groupby(ARM)
    return (residuals - by_arm.transform("mean")) / np.sqrt(1 - 1 / by_arm.transform("size"))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_partial_likelihood_and_its_derivatives_are_statsmodels(ties):
    columns, beta = np.array([ARM, X]), np.array([0.4, -0.3])
    model = sm.PHReg(TIME, columns.T, DIED, ties=ties)
    sets = RiskSets(TIME[None], None)
    x, event, risk = (sets.sorted(values[None]) for values in (columns, DIED, np.exp(beta @ columns)))
    found = PartialLikelihood(sets, x, event, risk, efron_fractions(sets, event) if ties == "efron" else None)
    assert found.log_likelihood().item() == pytest.approx(model.loglike(beta))
    assert_close([found.score()[0], found.residuals()[0].sum(axis=1)], [model.score(beta)] * 2)
    assert_close(found.information()[0], -model.hessian(beta))
    assert found.expected_events().sum() == pytest.approx(DIED.sum())


def test_a_column_that_is_constant_in_every_risk_set_is_aliased():
    level = DATA.level.to_numpy()
    sets = RiskSets(TIME[None], level[None])
    x = sets.sorted(np.array([[X, 0.7 + level, 2 * X + level]]))
    fit = fit_cox(sets, x, np.ones((1, N), bool), sets.sorted(DIED[None]))
    assert fit.aliased.tolist() == [[False, True, True]]
    assert_close(fit.coefficients[0], [*sm.PHReg(TIME, X[:, None], DIED, strata=level).fit().params, 0, 0])


def test_the_check_of_proportional_hazards_is_the_score_test_of_a_drift_with_kaplan_and_meiers_curve():
    columns = np.array([ARM, X])
    risk = np.exp(sm.PHReg(TIME, columns.T, DIED).fit().params @ columns)
    drift = stats.ecdf(stats.CensoredData(TIME[DIED], right=TIME[~DIED])).cdf.evaluate(TIME[DIED] - 0.5)
    score = drift @ (columns.T[DIED] - chances(risk) @ columns.T)
    plain, cross, squared = (np.tensordot(drift**power, covariances(columns, risk), 1) for power in range(3))
    variance = squared - cross @ np.linalg.solve(plain, cross)
    sample, _ = sample_and_plan(DATA, estimator="cox", **ADJUSTED)
    terms, statistics, df = zip(*hazard_checks(sample, ties="breslow"), strict=True)
    assert (terms, df) == (("arm", "x", "all"), (1, 1, 2))
    assert_close(statistics, [*(score**2 / np.diag(variance)), score @ np.linalg.solve(variance, score)], 1e-5)
    assert [check.term for check in hazard_checks(sample.unadjusted(), ties="breslow")] == ["arm"]
    assert hazard_checks(sample_and_plan(DATA.assign(died=DATA.arm), **TIMES)[0], ties="breslow") == []


def test_the_cox_scores_corrected_influence_allows_for_the_baseline_and_the_slope():
    risk = np.exp(sm.PHReg(TIME, X[:, None], DIED).fit().params.item() * X)
    information = covariances([ARM, X], risk).sum(axis=0)
    residuals = score_residuals(ARM - information[0, 1] / information[1, 1] * X, risk)
    expected = about_the_arms_means(residuals) * baseline_inflation(risk) * np.sqrt(DIED.sum() / (DIED.sum() - 1))
    found = estimated(DATA, estimator="cox_score", **ADJUSTED)
    assert_close(found.finite_sample.influence_values[0, 0], expected)
    assert (found.finite_sample.patients.item(), found.finite_sample.coefficients.item()) == (N, 3)
    assert found.covariance.item() == pytest.approx((score_residuals(ARM, risk) ** 2).sum())
    assert not raised(found.failures + found.warnings)


def test_the_log_ranks_corrected_influence_and_its_skewness_under_the_null():
    residuals = score_residuals(ARM, np.ones(N))
    expected = about_the_arms_means(residuals) * baseline_inflation(np.ones(N))
    found = estimated(DATA, **TIMES)
    assert_close(found.finite_sample.influence_values[0, 1], expected)
    centred = ARM - 1 / 3
    u = expected + residuals.sum() * centred**2 / (centred**2).sum()
    (comparison,) = found.comparisons
    assert comparison.null_skewness.item() == pytest.approx(
        (centred**3).mean() * ((u / centred) ** 3).sum() / (u**2).sum() ** 1.5
    )
    assert comparison.sizes.tolist() == [[12, 24]]

    risk = np.exp(found.value[0, 0] * ARM)
    p = chances(risk) @ ARM
    expected = about_the_arms_means(score_residuals(ARM, risk)) * baseline_inflation(risk) / (p @ (1 - p))
    assert_close(found.finite_sample.influence_values[0, 0], expected)


def test_the_adjusted_log_ranks_corrected_influence_is_hc2_in_each_arm():
    residuals = score_residuals(ARM, np.ones(N))
    expected = np.zeros(N)
    for in_arm in (ARM == 0, ARM == 1):
        fit = sm.OLS(residuals[in_arm], sm.add_constant(X[in_arm] - X.mean())).fit()
        scaled = fit.resid / np.sqrt(1 - fit.get_influence().hat_matrix_diag)
        expected[in_arm] = in_arm.sum() * fit.model.pinv_wexog[0] * scaled
    found = estimated(DATA, **ADJUSTED).finite_sample
    assert_close(found.influence_values[0, 1], expected * baseline_inflation(np.ones(N)))


def test_a_cox_coefficients_leverage_is_that_of_its_slopes_and_of_the_baseline():
    columns = np.array([ARM, X])
    fit = sm.PHReg(TIME, columns.T, DIED).fit()
    risk = np.exp(fit.params @ columns)
    weights = chances(risk).sum(axis=0)
    centred = (columns.T - np.average(columns, axis=1, weights=weights)) * np.sqrt(weights)[:, None]
    leverage = np.diag(centred @ np.linalg.pinv(centred))
    influence = fit.cov_params()[0] @ [score_residuals(column, risk) for column in columns]
    found = estimated(DATA, estimator="cox", working_model={"covariates": ["x"], "ties": "breslow"}, **TIMES)
    assert_close(
        found.finite_sample.influence_values[0, 0], influence * baseline_inflation(risk) / np.sqrt(1 - leverage)
    )


def survival_by(data, horizon):
    died = data.died == 1
    return stats.ecdf(stats.CensoredData(data.time[died], right=data.time[~died])).sf.evaluate(horizon)


def test_pseudo_outcomes_by_level_have_kaplan_and_meiers_means_unless_follow_up_ends_too_soon():
    """In one cell everyone has died by the horizon, and in another the last patient is censored before it."""
    data = DATA.copy()
    for level, last_died in ((0, 1), (1, 0)):
        cell = data.index[(data.arm == 1) & (data.level == level)]
        data.loc[cell, ["time", "died"]] = np.column_stack([[1, 1.5, 2, 2.5, 3, 4], [1, 0, 1, 0, 1, last_died]])
    found = estimated(data, estimator="aipcw", estimand={"measure": "survival_difference", "horizon": 5}, **TIMES)
    data["pseudo"] = found.completed(data.level.to_numpy()[None], 2)[0]
    for (arm, level), cell in data.groupby(["arm", "level"]):
        expected = np.nan if arm == level == 1 else survival_by(cell, 5)
        np.testing.assert_allclose(cell.pseudo.to_numpy().mean(), expected, atol=1e-9)


@pytest.mark.parametrize("measure", ["survival_difference", "rmst_difference"])
def test_event_times_that_share_their_weights_stay_close_to_those_that_do_not(monkeypatch, measure):
    random = np.random.default_rng(1)
    x, arm = random.normal(size=200), np.arange(200) % 2
    death, end = random.exponential(np.exp(-x / 2)), random.exponential(3 * np.exp(x / 2))
    data = pd.DataFrame({"arm": arm, "x": x, "time": np.minimum(death, end), "died": 1 * (death < end)})
    keys = ADJUSTED | {"estimator": "aipcw", "estimand": {"measure": measure, "horizon": 1}}
    each = estimated(data, **keys)
    monkeypatch.setattr("carcli.estimation.survival.aipcw._BLOCKS", 17)
    shared = estimated(data, **keys)
    se = np.sqrt(np.diag(each.covariance[0]))
    assert (np.abs(shared.value - each.value) < se / 10).all()
    assert np.sqrt(np.diag(shared.covariance[0])) == pytest.approx(se, rel=0.02)
    keys["working_model"] = {}
    assert_close(estimated(data, **keys).value, estimated(data, **keys | {"estimator": "kaplan_meier"}).value)
    assert each.finite_sample.coefficients.tolist() == [[4, 4]]  # a mean and a slope in each arm


def exact_p(data, log_ratio, allows_for_dispersion=True, is_odds_ratio=False, **keys):
    sample, plan = sample_and_plan(data, **keys)
    test = eventless_arm(sample, 1, 0, is_binary=plan.outcome.type == "binary", is_odds_ratio=is_odds_ratio)
    return stats.norm.cdf(test.z(np.array([log_ratio]), allows_for_dispersion=allows_for_dispersion).item())


def test_an_arm_without_deaths_has_the_chance_that_each_fell_in_the_other():
    data = DATA.assign(died=DATA.died * (1 - DATA.arm))
    in_control = (chances(0.2**ARM) @ (1 - ARM))[ARM[DIED] == 0]
    assert exact_p(data, np.log(0.2), **TIMES) == pytest.approx(in_control.prod())
    assert exact_p(data.assign(arm=1 - data.arm), np.log(5), **TIMES) == pytest.approx(1 - in_control.prod())
    assert exact_p(data, -9.0, **TIMES) == 0.5


@pytest.mark.parametrize("counts", [[0, 7, 1, 0], [2, 4, 2, 2]])
def test_an_arm_without_counts_has_the_binomial_chance_of_fewer_events_if_they_are_overdispersed(counts):
    data = pd.DataFrame({"arm": [0] * 4 + [1] * 3, "y": [*counts, 0, 0, 0], "years": [1.0, 2, 1, 1, 2, 1, 3]})
    keys = {"outcome": {"column": "y", "type": "count", "exposure": "years"}}
    chance = (5 / (5 + 6 * 0.5)) ** sum(counts)
    dispersion = np.var(counts - data.years[:4] * sum(counts) / 5, ddof=1) / np.mean(counts)
    assert exact_p(data, np.log(0.5), allows_for_dispersion=False, **keys) == pytest.approx(chance)
    assert exact_p(data, np.log(0.5), **keys) == pytest.approx(chance ** (1 / max(dispersion, 1)))


def test_an_arm_without_responses_has_fishers_noncentral_chance():
    data = pd.DataFrame({"arm": [0] * 10 + [1] * 8, "y": [1] * 6 + [0] * 12})
    keys = {"outcome": {"column": "y", "type": "binary"}}
    chance = stats.nchypergeom_fisher.pmf(0, 18, 8, 6, 0.5)
    assert exact_p(data, np.log(0.5), is_odds_ratio=True, **keys) == pytest.approx(chance)
    assert exact_p(data.assign(y=1 - data.y), np.log(2), is_odds_ratio=True, **keys) == pytest.approx(1 - chance)
    risk = np.linspace(0.01, 0.99, 9801)
    risk = risk[(6 * np.log(risk) + 4 * np.log1p(-risk) + 8 * np.log1p(-risk / 2)).argmax()]
    chance = stats.nchypergeom_fisher.pmf(0, 18, 8, 6, 0.5 * (1 - risk) / (1 - risk / 2))
    assert exact_p(data, np.log(0.5), **keys) == pytest.approx(chance, rel=1e-3)
    assert exact_p(data.assign(y=1 - data.arm), np.log(0.1), **keys) == pytest.approx((10 / 10.8) ** 10)
