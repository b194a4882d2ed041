"""Time-to-event estimates with covariates and under blocks, against their definitions and the jackknife."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from by_hand import dunnett_p, influences, removed_by_blocks
from helpers import QUICK, SURVIVAL, codes, row, spec, trial
from scipy.optimize import brentq

import carcli

DATA = trial(120)  # its times are whole numbers, with many ties
X = ["x", "age"]


def analysed(data=DATA, **keys):
    return carcli.analyze(spec(**{"outcome": SURVIVAL, "inference": QUICK} | keys), data)


class TwoArms:
    """One arm and the control, with a matrix of events by patients."""

    def __init__(self, arm, stratify=None):
        self.data = data = DATA[DATA.arm.isin([arm, "placebo"])]
        self.treated = (data.arm == arm).to_numpy(float)
        self.stratum = (data[stratify] if stratify else 0 * data.age).to_numpy()
        time, self.died = data.time.to_numpy(), data.died.to_numpy() == 1
        same_stratum = self.stratum[self.died, None] == self.stratum
        self.at_risk = same_stratum & (time >= time[self.died, None])
        self.tied = (same_stratum & (time == time[self.died, None]) & self.died).sum(axis=1)

    def score(self, risk):
        """Each patient's residual, and each event's variance."""
        chance = self.at_risk * risk / (self.at_risk @ risk)[:, None]
        share = chance @ self.treated
        residuals = -(chance * (self.treated - share[:, None])).sum(axis=0)
        residuals[self.died] += self.treated[self.died] - share
        return residuals, share * (1 - share)

    def at(self, theta):
        return self.score(np.exp(theta * self.treated))

    def adjustment(self, residuals):
        """Each patient's covariate term, and the variance that they save (Ye, Shao and Yi)."""
        data = self.data.assign(residual=residuals, stratum=self.stratum)
        fits = (smf.ols("residual ~ C(stratum) + x + age", data[self.treated == k]).fit() for k in (0, 1))
        slopes = np.array([fit.params[X] for fit in fits])
        strata = data.groupby("stratum")[X]
        terms = ((data[X] - strata.transform("mean")).to_numpy() * slopes[self.treated.astype(int)]).sum(axis=1)
        within = sum(len(stratum) * stratum.cov().to_numpy() for _, stratum in strata)
        gap = slopes[1] - slopes[0]
        return terms, self.treated.var() * gap @ within @ gap

    def among_everyone(self, values):
        return pd.Series(values, self.data.index).reindex(DATA.index, fill_value=0)


@pytest.mark.parametrize("stratify", [None, "sex"])
def test_the_adjusted_log_rank_test_and_hazard_ratio(stratify):
    results = analysed(working_model={"covariates": X, "stratify": [stratify] if stratify else []})
    pair = TwoArms("high", stratify)
    residuals, variances = pair.at(0)
    terms, saving = pair.adjustment(residuals)
    at_risk = pair.at_risk.sum(axis=1)
    variance = variances @ ((at_risk - pair.tied) / np.maximum(at_risk - 1, 1)) - saving
    removed = removed_by_blocks(pair.among_everyone(residuals - terms), DATA)
    found = [row(results.tests, name, arm="high").z for name in ("conventional", "robust")]
    assert found == pytest.approx((residuals - terms).sum() / np.sqrt([variance, variance - removed]))

    residuals, _ = pair.at(brentq(lambda theta: pair.at(theta)[0].sum(), -5, 5))
    terms, saving = pair.adjustment(residuals)
    theta = brentq(lambda theta: pair.at(theta)[0].sum() - terms.sum(), -5, 5)
    information = pair.at(theta)[1].sum()
    removed = removed_by_blocks(pair.among_everyone(residuals - terms), DATA)
    for name, variance in (("conventional", information - saving), ("robust", information - saving - removed)):
        found = row(results.effects, name, arm="high")
        assert [found.estimate, found.se] == pytest.approx([theta, np.sqrt(variance) / information])


def test_the_cox_score_test_under_blocks_and_its_correlation():
    results = analysed(estimator="cox_score", working_model={"covariates": X})
    influence_values = []
    for pair in map(TwoArms, ("low", "high")):
        beta = sm.PHReg(pair.data.time, pair.data[X], pair.died, ties="breslow").fit().params
        influence_values.append(pair.among_everyone(pair.score(np.exp(pair.data[X].to_numpy() @ beta))[0]))
    high = influence_values[1]
    assert row(results.tests, arm="high").z == pytest.approx(
        high.sum() / np.sqrt((high**2).sum() - removed_by_blocks(high, DATA))
    )
    correlation = np.corrcoef([own - own.groupby(DATA.arm).transform("mean") for own in influence_values])[0, 1]
    found = row(results.tests, "conventional", arm="high")
    assert found.p_dunnett == pytest.approx(dunnett_p(found.z, correlation), abs=1e-6)


def at_horizon(data, measure, horizon, weights):
    """Kaplan and Meier's or Aalen and Johansen's estimate in one arm. Code 2 is a competing event."""
    time, died = data.time.to_numpy(), data.died.to_numpy()
    times = np.unique(time[(time <= horizon) & (died > 0)])[:, None]
    at_risk = (time >= times) @ weights
    survival = np.append(1, np.cumprod(1 - ((time == times) & (died > 0)) @ weights / at_risk))
    if measure == "incidence_difference":
        return survival[:-1] @ (((time == times) & (died == 1)) @ weights / at_risk)
    return survival @ np.diff([0, *times[:, 0], horizon]) if measure == "rmst_difference" else survival[-1]


@pytest.mark.parametrize("measure", ["survival_difference", "rmst_difference", "incidence_difference"])
def test_an_estimate_at_a_horizon_under_blocks_and_with_covariates(measure):
    competes = measure == "incidence_difference"
    data = DATA.assign(died=DATA.died * (1 + competes * (DATA.age > 65)), influence=0.0, pseudo=0.0)
    for _, own in data.groupby("arm"):
        influence = influences(lambda weights, own=own: at_horizon(own, measure, 12, weights), len(own))
        data.loc[own.index, "influence"] = influence
        data.loc[own.index, "pseudo"] = at_horizon(own, measure, 12, np.ones(len(own))) + len(own) * influence
    keys = {"outcome": SURVIVAL | ({"competing": 2} if competes else {})}
    keys["estimand"] = {"measure": measure, "horizon": 12}
    influence_values = data.influence * data.arm.map({"placebo": -1, "low": 0, "high": 1})
    assert row(analysed(data, **keys).effects, arm="high").se ** 2 == pytest.approx(
        (influence_values**2).sum() - removed_by_blocks(influence_values, data)
    )
    fit = smf.ols("pseudo ~ arm * x", data).fit()
    adjusted = analysed(data, working_model={"covariates": "x"}, **keys)
    assert row(adjusted.means, arm="high").estimate == pytest.approx(fit.predict(data.assign(arm="high")).mean())


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_cox_models_sandwich_under_blocks(ties):
    x = np.column_stack([DATA.arm == "high", DATA.arm == "low", DATA.x]).astype(float)
    time = DATA.time.to_numpy() - np.linspace(0, 0.9, len(DATA))  # the two are the same without ties
    died = DATA.died.to_numpy() == 1
    fit = sm.PHReg(time, x, died).fit()
    risk = (time >= time[died, None]) * np.exp(x @ fit.params)

    def score(weights):
        return weights[died] @ (x[died] - (risk * weights) @ x / (risk @ weights)[:, None])

    influence_values = influences(score, len(DATA)) @ fit.cov_params()[0]
    results = analysed(DATA.assign(time=time), estimator="cox", working_model={"covariates": "x", "ties": ties})
    assert row(results.effects, arm="high").se ** 2 == pytest.approx(
        influence_values @ influence_values - removed_by_blocks(influence_values, DATA)
    )


@pytest.mark.parametrize("estimator", ["kaplan_meier", "aipcw"])
def test_a_horizon_may_be_the_time_of_the_only_events_or_the_end_of_follow_up(estimator):
    data = pd.DataFrame({"arm": np.repeat(["a", "b"], 10), "time": 5.0, "died": 0})
    data.loc[[0, 1, 10, 11, 12, 13], "died"] = 1
    keys = {"arms": ["a", "b"], "strata": [], "design": "cr", "estimator": estimator}
    results = analysed(data, estimand={"measure": "survival_difference", "horizon": 5}, **keys)
    assert row(results.effects).estimate == pytest.approx(-0.2)
    for horizon, message in ((4.9, "no events up to the horizon"), (5.1, "beyond the follow-up")):
        with pytest.raises(carcli.AnalysisError, match=message):
            analysed(data, estimand={"measure": "survival_difference", "horizon": horizon}, **keys)


@pytest.mark.parametrize(("followed", "warns"), [(3, True), (5, False)])
def test_censoring_weights_are_extreme_once_under_a_tenth_are_followed(followed, warns):
    arm = pd.DataFrame({"time": [*np.linspace(1, 4, 40 - followed), 6, *[9] * (followed - 1)], "died": 0})
    arm.loc[40 - followed, "died"] = 1
    data = pd.concat([arm.assign(arm="a"), arm.assign(arm="b")])
    keys = {"arms": ["a", "b"], "strata": [], "design": "cr", "estimator": "aipcw"}
    results = analysed(data, estimand={"measure": "rmst_difference", "horizon": 8}, **keys)
    assert ("extreme_weights" in codes(results)) == warns
    assert not {"cox_diverges", "no_censoring", "aliased_covariate"} & set(codes(results))
    assert row(results.means, arm="a").estimate == pytest.approx(8 - 2 / followed)


@pytest.mark.parametrize("estimator", ["logrank", "cox_score", "cox"])
def test_an_ordinary_trial_gives_no_warning_about_its_model(estimator):
    results = analysed(estimator=estimator, working_model={"covariates": X}, design="cr")
    assert set(codes(results)) <= {"small_sample", "variance_matters"}


def test_events_that_do_not_overlap_leave_the_test_and_no_hazard_ratio():
    data = pd.DataFrame({"arm": np.repeat(["a", "b"], 10), "time": np.arange(1.0, 21), "died": 1})
    results = analysed(data, arms=["a", "b"], strata=[], design="cr")
    assert np.isnan(row(results.effects).estimate)
    assert any("do not overlap" in warning.message for warning in results.warnings)
    assert row(results.tests).z ** 2 == pytest.approx(sm.duration.survdiff(data.time, data.died, data.arm)[0])
