"""Time-to-event methods, against statsmodels and against their definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import QUICK, SURVIVAL, codes, row, spec, trial
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import carcli

DATA = trial()  # its times are whole numbers, with many ties
PAIR = DATA[DATA.arm != "low"].assign(treated=lambda d: (d.arm == "high").astype(float)).reset_index(drop=True)


def analysed(data=DATA, **keys):
    return carcli.analyze(spec(**{"outcome": SURVIVAL, "inference": QUICK} | keys), data)


def score_residuals(data, risk):
    """From the definition, one event at a time."""
    residuals = np.zeros(len(data))
    for i in np.flatnonzero(data.died):
        weights = risk * (data.time >= data.time[i]).to_numpy()
        centred = data.treated.to_numpy() - np.average(data.treated, weights=weights)
        residuals -= centred * weights / weights.sum()
        residuals[i] += centred[i]
    return residuals


@pytest.mark.parametrize("stratify", [[], ["sex"]])
def test_log_rank_and_hazard_ratio(stratify):
    results, strata = analysed(working_model={"stratify": stratify}), PAIR.sex.to_numpy(str) if stratify else None
    assert row(results.tests, "conventional", arm="high").z ** 2 == pytest.approx(
        survdiff(PAIR.time, PAIR.died, PAIR.treated, strata=strata)[0]
    )
    cox = sm.PHReg(PAIR.time, PAIR[["treated"]], PAIR.died, strata=strata, ties="breslow").fit()
    found = row(results.effects, "conventional", arm="high")
    assert (found.estimate, found.se, found.n) == pytest.approx((cox.params[0], cox.bse[0], len(PAIR)))
    assert found.z < 0 and row(results.tests, arm="high").z < 0


def test_the_covariate_adjusted_log_rank_test():
    residuals, x = score_residuals(PAIR, np.ones(len(PAIR))), PAIR[["x", "age"]]
    slopes = [
        sm.OLS(residuals[PAIR.treated == k], sm.add_constant(x[PAIR.treated == k])).fit().params[1:] for k in (0, 1)
    ]
    score = residuals.sum() - sum(((x - x.mean())[PAIR.treated == k] @ slopes[k]).sum() for k in (0, 1))
    gap, share = slopes[1] - slopes[0], PAIR.treated.mean()
    variance = (
        residuals.sum() ** 2 / survdiff(PAIR.time, PAIR.died, PAIR.treated)[0]
        - len(PAIR) * share * (1 - share) * gap @ x.cov() @ gap
    )
    results = analysed(working_model={"covariates": ["x", "age"]})
    assert row(results.tests, "conventional", arm="high").z == pytest.approx(score / np.sqrt(variance))


@pytest.mark.parametrize("covariates", [["x"], ["x", "age"]])
def test_the_cox_score_test(covariates):
    beta = sm.PHReg(PAIR.time, PAIR[covariates], PAIR.died, ties="breslow").fit().params
    residuals = score_residuals(PAIR, np.exp(PAIR[covariates].to_numpy() @ beta))
    results = analysed(estimator="cox_score", working_model={"covariates": covariates})
    assert row(results.tests, "conventional", arm="high").z == pytest.approx(
        residuals.sum() / np.linalg.norm(residuals)
    )
    assert "effects" not in results.tables


def test_kaplan_meier_and_its_curves():
    low = DATA[DATA.arm == "low"]
    reference = SurvfuncRight(low.time, low.died).summary()
    results = analysed(estimand={"measure": "survival_difference", "horizon": 10})
    found = row(results.means, "conventional", arm="low")
    assert [found.estimate, found.se] == pytest.approx(reference.loc[:10].iloc[-1][:2].tolist())
    curve = results.curves.query("arm == 'low' and variance == 'conventional'").set_index("time").loc[reference.index]
    np.testing.assert_allclose(curve[["survival", "se", "at_risk"]], reference.iloc[:, :3])
    spread = np.exp(stats.norm.isf(0.025) * curve.se / curve.survival / -np.log(curve.survival))
    np.testing.assert_allclose(
        curve[["ci_lower", "ci_upper"]], np.array([curve.survival**spread, curve.survival ** (1 / spread)]).T
    )
    assert row(results.curves, arm="low", time=10).se == pytest.approx(row(results.means, arm="low").se)
    assert row(results.means, arm="low").se < found.se


def test_the_restricted_mean():
    low = DATA[DATA.arm == "low"]
    table = SurvfuncRight(low.time, low.died).summary().loc[:20.5]
    areas = table["Surv prob"].to_numpy() * np.diff([*table.index, 20.5])
    at_risk, events = table["num at risk"], table["num events"]
    variance = (areas[::-1].cumsum()[::-1] ** 2 * events / at_risk / (at_risk - events)).sum()
    found = row(analysed(estimand={"measure": "rmst_difference", "horizon": 20.5}).means, "conventional", arm="low")
    assert (found.estimate, found.se**2) == pytest.approx((table.index[0] + areas.sum(), variance))


def test_without_censoring_the_adjusted_restricted_mean_is_a_linear_model():
    data, model = DATA.assign(died=1, capped=DATA.time.clip(upper=15)), {"covariates": ["x"], "by_arm": True}
    linear = carcli.analyze(
        spec(outcome={"column": "capped", "type": "continuous"}, working_model=model, inference=QUICK), data
    )
    found = analysed(data, estimand={"measure": "rmst_difference", "horizon": 15}, working_model={"covariates": ["x"]})
    np.testing.assert_allclose(found.effects[["estimate", "se"]], linear.effects[["estimate", "se"]])


@pytest.mark.parametrize(
    "keys", [{}, {"estimator": "cox_score"}, {"estimand": {"measure": "survival_difference", "horizon": 9}}]
)
def test_times_that_differ_by_rounding_are_tied(keys):
    jittered = DATA.assign(time=DATA.time * (1 + 1e-13 * np.random.default_rng(1).normal(size=len(DATA))))
    clean, rounded = (analysed(data, working_model={"covariates": ["x"]}, **keys) for data in (DATA, jittered))
    table = "effects" if "estimand" in keys else "tests"
    pd.testing.assert_frame_equal(clean[table], rounded[table])


@pytest.mark.parametrize(("better", "verdict"), [("higher", "high is better"), ("shorter", "high is worse")])
def test_higher_means_a_longer_time(better, verdict):
    longer = DATA.assign(time=DATA.time * (1 + (DATA.arm == "high")))
    assert verdict in analysed(longer, outcome=SURVIVAL | {"better": better}).conclusions[0]


def test_a_margin_is_held_against_the_hazard_ratio():
    results = analysed(inference=QUICK | {"sides": 1, "margin": 0.2})
    found = row(results.effects, arm="low")
    assert found.p_wald == pytest.approx(stats.norm.cdf((found.estimate - 0.2) / found.se))
    assert "low is non-inferior to placebo" in results.conclusions[0]


def test_a_covariate_constant_within_the_analysis_strata_is_dropped():
    plain, extra = (analysed(working_model={"stratify": ["sex"], "covariates": own}) for own in (["x"], ["x", "sex"]))
    assert set(codes(extra)) == {"aliased_covariate"}
    pd.testing.assert_frame_equal(plain.effects, extra.effects)
    score = analysed(estimator="cox_score", working_model={"stratify": ["sex"], "covariates": ["x", "sex"]})
    assert set(codes(score)) == {"aliased_covariate"}


def test_a_cox_fit_that_diverges():
    data = DATA.assign(safe=(DATA.died == 0) & (DATA.x > 1), rank=DATA.time.rank(method="first"))
    assert "cox_diverges" in codes(analysed(data, estimator="cox_score", working_model={"covariates": ["safe"]}))
    with pytest.raises(carcli.AnalysisError, match="diverges"):
        analysed(data.assign(time=data["rank"]), estimator="cox_score", working_model={"covariates": ["rank"]})


@pytest.mark.parametrize(
    ("change", "keys", "error", "message"),
    [
        (
            {"time": DATA.time.mask(DATA.index == 2, -1)},
            {},
            carcli.InputError,
            'row 3, column "time": "-1" is a negative time',
        ),
        ({"time": DATA.time.mask(DATA.index == 2)}, {}, carcli.InputError, "1 missing value"),
        ({"died": DATA.died.mask(DATA.index == 2)}, {}, carcli.InputError, 'column "died": has 1 missing value'),
        (
            {"died": DATA.died.mask(DATA.index == 2, 2)},
            {},
            carcli.InputError,
            'row 3, column "died": "2" makes more than two',
        ),
        ({"died": DATA.died + 1}, {}, carcli.InputError, "outcome.event: is needed"),
        ({"died": 0}, {}, carcli.AnalysisError, "have no events"),
        ({"died": 0}, {"estimator": "cox_score"}, carcli.AnalysisError, "have no events"),
        ({"died": 0}, {"estimand": {"measure": "rmst_difference", "horizon": 9}}, carcli.AnalysisError, "no events"),
        (
            {"died": DATA.died * (DATA.arm != "placebo")},
            {"inference": {"margin_ratio": 1.2}},
            carcli.AnalysisError,
            'Arm "placebo" has no events',
        ),
        (
            {"time": DATA.time.clip(upper=(DATA.arm == "low").map({True: 25, False: 99}))},
            {"estimand": {"measure": "rmst_difference", "horizon": 30}},
            carcli.AnalysisError,
            'follow-up of arm "low". The largest allowed value is 25',
        ),
    ],
    ids=range(10),
)
def test_bad_data(change, keys, error, message):
    with pytest.raises(error, match=message):
        analysed(DATA.assign(**change), **keys)
