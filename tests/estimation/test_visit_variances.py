"""The variances over visits, against closed forms, numerical derivatives and the jackknife."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import metric, row, within_error
from scipy.linalg import block_diag, fractional_matrix_power
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import carcli

SPEC = {
    "arms": [0, 1],
    "design": "cr",
    "outcome": {"column": "y2", "type": "continuous", "earlier": ["y1"]},
    "estimator": "mmrm",
    "working_model": {"covariates": ["x"]},
}
JACKKNIFE = "carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE"


def two_visits(n, dropout=True):
    """The slopes differ. One arm loses those who began high, and the other those who began low."""
    random = np.random.default_rng(8)
    arm, (x, u, e1, e2) = np.arange(n) % 2, random.normal(size=(4, n))
    data = pd.DataFrame({"arm": arm, "x": x, "y1": u + e1, "y2": 0.5 * arm + (1 + arm) * x + u + e2})
    leaves = random.logistic(size=n) > 1.5 - (2 * arm - 1) * data.y1
    return data.assign(y2=data.y2.mask(leaves & dropout), site=np.where(np.arange(n) < 12, "a", "b"))


def analysed(data, estimator="mmrm", **model):
    return carcli.analyze(SPEC | {"estimator": estimator, "working_model": {"covariates": ["x"]} | model}, data)


@pytest.mark.parametrize(
    ("estimator", "shared"), [("mmrm", []), ("conditional_mean", []), ("conditional_mean", ["site"])]
)
def test_with_complete_outcomes_corrected_is_hc2(estimator, shared):
    data = two_visits(30, dropout=False)
    fit = smf.ols(" + ".join(["y2 ~ arm + x", *shared]), data).fit()
    se = row(analysed(data, estimator, shared=shared).effects, "corrected").se
    assert se == pytest.approx(fit.HC2_se["arm"], rel=1e-3 if shared else 1e-6)


def test_a_patient_who_is_fitted_exactly_adds_nothing():
    data = two_visits(40)
    alone = pd.concat([data, data[:1].assign(y1=50.0, y2=-70.0, site="c")])
    first, second = (row(analysed(d, covariates=["x", "site"]).effects, "corrected").se for d in (data, alone))
    assert second == pytest.approx(first, rel=1e-5)


def test_corrected_is_the_cr2_sandwich_of_all_parameters_plus_kackar_and_harvilles_term():
    """From the restricted likelihood with dense matrices, and numerical derivatives."""
    data = two_visits(30)
    outcomes = data[["y1", "y2"]].to_numpy()
    seen = ~np.isnan(outcomes)
    patient, y = np.nonzero(seen)[0], outcomes[seen]
    X = np.vstack([np.kron(np.eye(2), [1, arm, x]) for arm, x in zip(data.arm, data.x, strict=True)])[seen.ravel()]
    effect = 4

    def covariance(theta):
        return block_diag(*[theta[[[0, 1], [1, 2]]][np.ix_(visits, visits)] for visits in seen])

    def on_outcomes(theta):
        W = np.linalg.inv(covariance(theta))
        return np.linalg.solve(X.T @ W @ X, X.T @ W)

    def minus_log_likelihood(beta, theta):
        W, r = np.linalg.inv(covariance(theta)), y - X @ beta
        return (r @ W @ r - np.linalg.slogdet(W)[1] + np.linalg.slogdet(X.T @ W @ X)[1]) / 2

    profile = lambda theta: minus_log_likelihood(on_outcomes(theta) @ y, theta)  # noqa: E731
    theta = minimize(profile, [2.0, 1.0, 2.0], method="Nelder-Mead", options={"xatol": 1e-7}).x
    beta, V = on_outcomes(theta) @ y, covariance(theta)
    inverse = np.linalg.inv(approx_hess3(np.r_[beta, theta], lambda both: minus_log_likelihood(both[:6], both[6:])))

    root = fractional_matrix_power(V, -0.5).real
    left = np.eye(len(y)) - root @ X @ on_outcomes(theta) @ np.linalg.inv(root)
    Wr = root @ fractional_matrix_power(left * (patient[:, None] == patient), -0.5).real @ root @ (y - X @ beta)
    by_theta = [(Wr * (dV @ Wr) - np.diag(root @ root @ dV)) / 2 for dV in map(covariance, np.eye(3))]
    influence = np.bincount(patient, np.column_stack([X * Wr[:, None], *by_theta]) @ inverse[effect])
    moves = approx_fprime(theta, lambda theta: on_outcomes(theta)[effect], centered=True)
    inflation = np.sum(inverse[6:, 6:] * (moves.T @ V @ moves))

    assert inflation > 0.001 * influence @ influence  # so that the tolerance would not hide it
    found = row(analysed(data).effects, "corrected")
    assert [found.estimate, found.se**2] == pytest.approx([beta[effect], influence @ influence + inflation], rel=1e-4)


@pytest.mark.parametrize("by_arm", [False, True])
def test_imputing_under_mar_has_the_models_corrected_variance(by_arm):
    model, imputed = (analysed(two_visits(60), name, by_arm=by_arm) for name in ("mmrm", "conditional_mean"))
    np.testing.assert_allclose(
        row(imputed.effects, "corrected").se, row(model.effects, "corrected").se, rtol=0.005 if by_arm else 1e-6
    )


@pytest.mark.parametrize("assume", ["mar", "copy_reference"])
def test_the_linearization_follows_the_jackknife_when_arms_lose_different_patients(monkeypatch, assume):
    spec, data = SPEC | {"estimator": "conditional_mean", "missing": {"assume": assume}}, two_visits(600)
    exact = row(carcli.analyze(spec, data).effects).se
    monkeypatch.setattr(JACKKNIFE, 0)
    assert row(carcli.analyze(spec, data).effects).se == pytest.approx(exact, rel=0.004)


def test_the_jackknife_gives_way_by_its_work_and_not_by_the_patients(monkeypatch):
    many = two_visits(1010)
    wide = many[:500].assign(site=[f"site {number}" for number in np.arange(500) // 10])

    def errors():
        found = (analysed(many, "conditional_mean"), analysed(wide, "conditional_mean", covariates=["site"]))
        return np.array([row(results.effects).se for results in found])

    chosen = errors()
    monkeypatch.setattr(JACKKNIFE, 0)
    assert list(chosen == errors()) == [False, True]


def test_slopes_by_arm_add_the_variance_of_the_covariates_mean():
    """With complete outcomes, each arm's model at each visit is its own regression."""
    data = two_visits(50, dropout=False)
    data["x"] -= data.x.mean()
    results = analysed(data, by_arm=True)
    of_mean = (data.x**2).sum() / len(data) ** 2
    for visit in ("y1", "y2"):
        fits = [smf.ols(f"{visit} ~ x", data[data.arm == arm]).fit() for arm in (0, 1)]
        variances, slopes = np.array([[fit.bse["Intercept"] ** 2, fit.params["x"]] for fit in fits]).T
        means = results.visit_means.query("visit == @visit and variance == 'conventional'")
        np.testing.assert_allclose(means.se**2, variances + slopes**2 * of_mean, rtol=1e-6)
        effect = row(results.visit_effects, "conventional", visit=visit)
        assert effect.se**2 == pytest.approx(variances.sum() + (slopes[1] - slopes[0]) ** 2 * of_mean)


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["mmrm", "conditional_mean"])
def test_the_level_holds_with_slopes_that_differ(estimator):
    response = {"y1": "u + normal(0, 1)", "y2": "(2 * arm - 1) * x + u + normal(0, 0.5)"}
    response["y"] = "where(bernoulli(expit(1.5 - (2 * arm - 1) * y1)), y2, missing)"
    simulation = {"n": 100, "baseline": {"x": "normal(0, 1)", "u": "normal(0, 1)"}, "response": response}
    keys = {"outcome": SPEC["outcome"] | {"column": "y"}, "working_model": {"covariates": ["x"], "by_arm": True}}
    results = carcli.simulate(
        SPEC | keys | {"estimator": estimator, "simulation": simulation}, replicates=4000, workers=1
    )
    for variance in ("conventional", "corrected"):
        assert within_error(metric(results, "reject", variance=variance), 0.05)
