"""Coefficients under `corrected`, and Zou's method, against statsmodels' own fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import BINARY, SURVIVAL, row, trial
from scipy import stats
from statsmodels.stats.proportion import score_test_proportions_2indep

import carcli

DATA = trial(120, arms=["placebo", "high"])
X = sm.add_constant(DATA[["x", "age"]])
TREATED = (DATA.arm == "high").astype(float)
WITH_ARM = X.assign(treated=TREATED)
COUNT = {"column": "visits", "type": "count"}


def effects(data=DATA, **keys):
    spec = {"arms": ["placebo", "high"], "design": "cr", "estimator": "regression"}
    return carcli.analyze(spec | {"working_model": {"covariates": ["x", "age"]}} | keys, data).effects


def glm(column, family):
    return lambda x, offset=None: sm.GLM(DATA[column], x, family, offset=offset).fit()


def cox(x, offset=None):
    offset = None if offset is None else offset.to_numpy()
    return sm.PHReg(DATA.time, x.drop(columns="const"), DATA.died, ties="efron", offset=offset).fit()


@pytest.mark.parametrize(
    ("keys", "fit"),
    [
        ({"outcome": BINARY, "estimand": "lor"}, glm("response", sm.families.Binomial())),
        ({"outcome": SURVIVAL, "estimator": "cox"}, cox),
    ],
    ids=["logistic", "cox"],
)
def test_the_p_value_and_limits_are_those_of_the_scaled_likelihood_ratio(keys, fit):
    found, whole = row(effects(**keys), "corrected"), fit(WITH_ARM)
    scale = (found.se / np.asarray(whole.bse)[-1]) ** 2

    def root(theta):
        return np.sqrt(2 * (whole.llf - fit(X, theta * TREATED).llf) / scale)

    assert found.p_wald == pytest.approx(2 * stats.t.sf(root(0.0), found.df), rel=1e-4)
    assert [root(found.ci_lower), root(found.ci_upper)] == pytest.approx([stats.t.isf(0.025, found.df)] * 2, rel=1e-4)


def test_a_poisson_models_deviance_is_scaled_by_the_dispersion_at_the_value_tested():
    fit = glm("visits", sm.families.Poisson())
    found, whole = row(effects(outcome=COUNT), "corrected"), fit(WITH_ARM)

    def dispersion(theta):
        weight = sm.WLS(TREATED, X, fit(X, theta * TREATED).mu).fit().resid ** 2
        return weight @ whole.resid_response**2 / (weight @ whole.mu)

    def root(theta):
        scale = (found.se / whole.bse.treated) ** 2 * dispersion(theta) / dispersion(found.estimate)
        return np.sqrt(2 * (whole.llf - fit(X, theta * TREATED).llf) / scale)

    assert found.p_wald == pytest.approx(2 * stats.t.sf(root(0.0), found.df), rel=1e-4)
    assert [root(found.ci_lower), root(found.ci_upper)] == pytest.approx([stats.t.isf(0.025, found.df)] * 2, rel=1e-4)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("estimator", ["regression", "standardized"])
@pytest.mark.parametrize("events", [0, 1, 2])
def test_twelve_events_in_three_patients_are_not_twelve_patients(events, estimator, family):
    """Against one patient with events, a permutation test gives 0.25 or more."""
    visits = np.zeros(80)
    visits[:3], visits[-1] = 4, events
    data = pd.DataFrame({"arm": np.repeat(["placebo", "high"], 40), "visits": visits})
    keys = {"outcome": COUNT, "estimand": "logrr", "estimator": estimator, "working_model": {"family": family}}
    assert row(effects(data, inference={"variance": "corrected"}, **keys), "corrected").p_wald > 0.05


def test_a_logistic_coefficient_has_the_hc2_variance():
    fit = glm("response", sm.families.Binomial())(WITH_ARM)
    influence = (WITH_ARM.to_numpy() @ fit.cov_params().to_numpy())[:, -1] * fit.resid_response
    found = row(effects(outcome=BINARY, estimand="lor"), "corrected")
    assert found.se**2 == pytest.approx((influence**2 / (1 - fit.get_hat_matrix_diag())).sum(), rel=1e-5)
    assert found.df == len(DATA) - 4


@pytest.mark.parametrize("outcome", [BINARY, {"column": "cost", "type": "continuous"}], ids=["risk", "cost"])
def test_a_poisson_model_of_what_is_no_count_has_zous_sandwich(outcome):
    zou = sm.GLM(DATA[outcome["column"]], WITH_ARM, sm.families.Poisson()).fit(cov_type="HC0")
    model = {"covariates": ["x", "age"], "family": "poisson"}
    found = row(effects(outcome=outcome, estimand="logrr", working_model=model), "conventional")
    assert [found.estimate, found.se] == pytest.approx([zou.params.treated, zou.bse.treated], rel=1e-5)


def two_by_two(control, treated, estimand, sizes=(50, 100)):
    response = np.concatenate([np.arange(n) < events for events, n in zip((control, treated), sizes, strict=True)])
    data = pd.DataFrame({"arm": np.repeat(["placebo", "high"], sizes), "response": response * 1})
    return row(effects(data, outcome=BINARY, estimand=estimand, working_model={}), "corrected")


@pytest.mark.parametrize(("control", "treated"), [(49, 88), (40, 95), (30, 45)])
def test_zous_ratio_of_common_outcomes_is_near_miettinen_and_nurminens(control, treated):
    found = two_by_two(control, treated, "logrr")
    for ratio, t in (
        (1, stats.t.isf(found.p_wald / 2, found.df)),
        (found.ratio_lower, 1.976),
        (found.ratio_upper, 1.976),
    ):
        score = score_test_proportions_2indep(treated, 100, control, 50, value=ratio, compare="ratio").statistic
        assert abs(score) == pytest.approx(t, rel=0.05)


@pytest.mark.parametrize(("control", "treated"), [(49, 88), (1, 12), (30, 45)])
def test_a_linear_models_risk_difference_has_miettinen_and_nurminens_test(control, treated):
    found = two_by_two(control, treated, "difference")
    chi_squared = stats.chi2_contingency(
        [[control, 50 - control], [treated, 100 - treated]], correction=False
    ).statistic
    assert found.p_wald == pytest.approx(2 * stats.t.sf(np.sqrt(chi_squared * 149 / 150), 148))
    for limit in (found.ci_lower, found.ci_upper):
        p0 = np.linspace(max(0, -limit), min(1, 1 - limit), 100_001)[1:-1]
        p0 = p0[(stats.binom.logpmf(control, 50, p0) + stats.binom.logpmf(treated, 100, p0 + limit)).argmax()]
        variance = (p0 * (1 - p0) / 50 + (p0 + limit) * (1 - p0 - limit) / 100) * 150 / 149
        assert abs(found.estimate - limit) / np.sqrt(variance) == pytest.approx(stats.t.isf(0.025, 148), rel=1e-3)
