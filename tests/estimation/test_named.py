"""Cox, regression, Mantel-Haenszel and Fisher, where R's peers do not reach: other scales, and the edges."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import BINARY, SURVIVAL, codes, row, spec, trial
from scipy import stats

import carcli
from carcli.inference.statistics.exact import Melded, _central_z, _fishers_z
from carcli.inference.statistics.wald import EstimateAndSE

PAIR = trial(240, arms=["placebo", "high"])
ADJUSTED = {"covariates": ["x", "sex"]}


def analysed(data=PAIR, **keys):
    return carcli.analyze(spec(**{"arms": ["placebo", "high"], "design": "cr"} | keys), data)


def test_the_cox_model_is_statsmodels():
    results = analysed(outcome=SURVIVAL, estimator="cox", working_model={"covariates": ["x"], "stratify": ["site"]})
    x = np.column_stack([PAIR.arm == "high", PAIR.x])
    fit = sm.PHReg(PAIR.time, x, PAIR.died, strata=PAIR.site, ties="efron").fit()
    effect = row(results.effects, "conventional")
    assert [effect.estimate, effect.se] == pytest.approx([fit.params[0], fit.bse[0]], rel=1e-6)
    assert effect.conditional and "conditional hazard ratio" in results.conclusions[0]
    assert "marginal hazard ratio" in analysed(outcome=SURVIVAL, working_model=ADJUSTED).conclusions[0]


def test_proportional_odds_are_of_a_better_level():
    data = PAIR.assign(grade=np.floor(PAIR.y).clip(-1, 2), worse=-np.floor(PAIR.y).clip(-1, 2))
    higher, lower = (
        analysed(data, outcome={"column": column, "type": "ordinal", "better": better}, estimator="regression")
        for column, better in (("grade", "higher"), ("worse", "lower"))
    )
    pd.testing.assert_frame_equal(higher.effects, lower.effects)
    assert row(lower.effects).estimate > 0 and "is better than placebo (marginal odds ratio" in lower.conclusions[0]


def common(data, estimand, **keys):
    return analysed(data, outcome=BINARY, estimator="mantel_haenszel", estimand=estimand, **keys)


def test_mantel_haenszel_on_one_stratum_is_the_plain_comparison():
    p, n = PAIR.groupby("arm").response.mean(), PAIR.groupby("arm").size()
    variances = {"difference": p * (1 - p) / n, "logrr": (1 - p) / (p * n), "lor": 1 / (n * p * (1 - p))}
    for estimand, by_arm in variances.items():
        effects = common(PAIR, estimand, strata=[]).effects
        assert list(effects.se[:2] ** 2) == pytest.approx([by_arm.sum(), by_arm.sum() * n.sum() / (n.sum() - 1)])


@pytest.mark.parametrize("estimand", ["difference", "logrr", "lor"])
def test_mantel_haenszel_on_matched_pairs_has_the_closed_form(estimand):
    both, b, c, neither = 20, 30, 14, 36  # b pairs respond on the drug alone, and c on placebo alone
    n = both + b + c + neither
    responses = np.repeat([[1, 1], [0, 1], [1, 0], [0, 0]], [both, b, c, neither], axis=0)
    data = pd.DataFrame({"arm": ["placebo", "high"] * n, "pair": np.repeat([f"p{i}" for i in range(n)], 2)})
    keys = {"design": "cr", "strata": [], "working_model": {"stratify": ["pair"]}}
    effects = common(data.assign(response=responses.ravel()), estimand, **keys).effects
    variance = {
        "difference": (b + c - (b - c) ** 2 / n) / n**2,
        "logrr": (b + c) / ((both + b) * (both + c)),
        "lor": 1 / b + 1 / c,
    }[estimand]
    assert list(effects.se[:2] ** 2) == pytest.approx([variance] * 2)


@pytest.mark.parametrize("estimand", ["difference", "logrr", "lor"])
def test_mantel_haenszels_sandwich_is_the_jackknife_and_its_interval_inverts_the_test(estimand):
    results = common(PAIR, estimand)
    kinds = PAIR.groupby(["arm", "sex", "site", "response"])
    deleted = np.repeat(
        [row(common(PAIR.drop(rows[0]), estimand).effects).estimate for rows in kinds.groups.values()], kinds.size()
    )
    assert row(results.effects).se == pytest.approx(np.std(deleted) * np.sqrt(len(PAIR)), rel=0.03)
    assert row(results.effects, "conventional").se == pytest.approx(row(results.effects).se, rel=0.03)
    assert row(results.effects, "corrected").p_wald == pytest.approx(row(results.tests, "corrected").p)


def test_strata_with_one_arm_or_no_events_are_counted_and_change_no_ratio():
    lone, quiet = PAIR[:3].assign(site="c", sex="F", arm="high"), PAIR[:8].assign(site="d", sex="F", response=0)
    results = common(pd.concat([PAIR, lone, quiet]), "lor")
    assert list(results.strata.iloc[0, 4:]) == [6, 1, 3, 1, 0]
    assert row(results.effects).estimate == pytest.approx(row(common(PAIR, "lor").effects).estimate)


@pytest.mark.parametrize("margin", [None, 1.3])
@pytest.mark.parametrize(
    ("outcome", "estimator", "column"),
    [
        (BINARY | {"better": "lower"}, "regression", "response"),
        ({"column": "visits", "type": "count", "better": "lower"}, "regression", "visits"),
        (SURVIVAL | {"better": "longer"}, "cox", "died"),
    ],
)
def test_an_arm_without_events_gets_the_score_test(outcome, estimator, column, margin):
    data = trial().assign(**{column: lambda data: data[column].where(data.arm != "high", 0)})
    keys = spec(outcome=outcome, estimator=estimator, working_model=ADJUSTED, inference={"margin_ratio": margin})
    results = carcli.analyze(keys, data)
    assert results.effects.query("arm == 'high'").estimate.isna().all() and "effect_undefined" in codes(results)
    assert (results.tests.query("arm == 'high'").p < 1e-4).all() and row(results.effects, arm="low").se < 0.5
    high = results.verdicts["primary"].arms[1]
    assert high.rejected and not high.harm and not high.is_higher


def test_the_score_test_without_covariates_is_pearsons():
    data = PAIR.assign(response=PAIR.response.where(PAIR.arm == "high", 0))
    z = row(analysed(data, outcome=BINARY, estimator="regression").tests, "conventional").z
    assert z**2 == pytest.approx(
        stats.chi2_contingency(pd.crosstab(data.arm, data.response), correction=False).statistic
    )


def test_a_covariate_that_separates_the_outcomes_is_refused():
    with pytest.raises(carcli.AnalysisError, match="diverges"):
        analysed(PAIR.assign(response=PAIR.x > 0), outcome=BINARY, estimator="regression", working_model=ADJUSTED)


@pytest.mark.parametrize(("n1", "n0"), [(8, 8), (6, 18)])
@pytest.mark.parametrize("scale", ["identity", "logit"])
def test_the_exact_interval_agrees_with_the_test_and_covers(n1, n0, scale):
    tables = np.array([[[a, n1, c, n0] for a in range(n1 + 1) for c in range(n0 + 1)]], float)
    test = np.array([[_fishers_z(*table, 0) for table in tables[0]]])
    central = np.array([[_central_z(*table) for table in tables[0]]])
    statistic = Melded(EstimateAndSE(test, test, test, np.ones(1, bool), test), tables, test - central, scale=scale)
    np.testing.assert_array_equal(np.abs(statistic.z(0.0)) > 1.96, np.abs(test) > 1.96)
    for p1, p0 in ((0.5, 0.2), (0.1, 0.6), (0.9, 0.5), (0.3, 0.25)):
        truth = p1 - p0 if scale == "identity" else np.log(p1 / (1 - p1) * (1 - p0) / p0)
        chance = stats.binom.pmf(tables[0, :, 0], n1, p1) * stats.binom.pmf(tables[0, :, 2], n0, p0)
        assert chance @ (np.abs(statistic.z(truth)[0]) <= 1.96) >= 0.95


def test_an_exact_test_without_events_shows_no_harm():
    results = analysed(
        PAIR.assign(response=0), outcome=BINARY | {"better": "higher"}, inference={"exact": True, "sides": 1}
    )
    effect = row(results.effects)
    assert row(results.tests).p == pytest.approx(1) and "harm" not in results.conclusions[0]
    assert effect.ci_upper == pytest.approx(1 - 0.025 ** (1 / (PAIR.arm == "high").sum()), rel=1e-3)


def test_a_third_event_code_points_to_competing_risks():
    data = PAIR.assign(died=PAIR.died * (1 + (PAIR.age > 70)))
    with pytest.raises(carcli.InputError, match="outcome.competing"):
        analysed(data, outcome=SURVIVAL)
    results = analysed(data, outcome=SURVIVAL | {"competing": 2})
    censored = analysed(data.assign(died=data.died % 2), outcome=SURVIVAL)
    pd.testing.assert_frame_equal(results.effects, censored.effects)
    assert "cause-specific" in results.conclusions[0] and "medians" not in results.tables
    assert results.curves.survival.isna().all() and results.curves.incidence.max() < 1 - censored.curves.survival.min()
    with pytest.raises(carcli.InputError, match="Use incidence_difference"):
        analysed(data, outcome=SURVIVAL | {"competing": 2}, estimand={"measure": "survival_difference", "horizon": 9})
