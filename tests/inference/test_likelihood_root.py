"""Coefficients under `corrected`, and Zou's method, against statsmodels' own fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import BINARY, SURVIVAL, row, trial
from scipy import stats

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
        ({"outcome": COUNT}, glm("visits", sm.families.Poisson())),
        ({"outcome": SURVIVAL, "estimator": "cox"}, cox),
    ],
    ids=["logistic", "poisson", "cox"],
)
def test_the_p_value_and_limits_are_those_of_the_scaled_likelihood_ratio(keys, fit):
    found, whole = row(effects(**keys), "corrected"), fit(WITH_ARM)
    scale = (found.se / np.asarray(whole.bse)[-1]) ** 2

    def root(theta):
        return np.sqrt(2 * (whole.llf - fit(X, theta * TREATED).llf) / scale)

    assert found.p_wald == pytest.approx(2 * stats.t.sf(root(0.0), found.df), rel=1e-4)
    assert [root(found.ci_lower), root(found.ci_upper)] == pytest.approx([stats.t.isf(0.025, found.df)] * 2, rel=1e-4)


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
