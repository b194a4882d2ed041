"""Leverages, calibration and cross-fitting, against statsmodels, numerical derivatives and their stated rules."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from samples import assert_close, raised
from sklearn.linear_model import Lasso, LinearRegression
from statsmodels.tools.numdiff import approx_fprime

from carcli import progress
from carcli.data.covariates import Covariates
from carcli.estimation.checks import model_size
from carcli.estimation.models.calibration import calibrated
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.glm import Glm
from carcli.estimation.models.glm_fitting import separation
from carcli.estimation.models.learners import CrossFitted, _folds, _in_one_fold
from carcli.estimation.models.leverage import Residuals, leveraged
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.estimation.newton import Derivatives, maximize
from carcli.spec.sections.analysis import Tuning, WorkingModel

N = 48
RANDOM = np.random.default_rng(3)
ARM = np.arange(N) % 2
X = RANDOM.normal(size=(2, N))
Y = X[0] * (1 + ARM) + RANDOM.normal(size=N)
SUCCESS = 1.0 * (RANDOM.logistic(size=N) < X[0] / 2)
WEIGHTS = RANDOM.uniform(0.5, 2, N) * (np.arange(N) > 3)


def patients(y=Y, x=X, arm=ARM, weights=1.0, names=("u", "v")):
    """A batch, if `y` has several rows."""
    y = np.atleast_2d(y)
    covariates = Covariates(np.tile(x, (len(y), 1, 1)), names[: len(x)])
    return Patients(tuple("abc"[: arm.max() + 1]), np.tile(arm, (len(y), 1)), covariates, y, weights * np.ones(y.shape))


def design(arm, by_arm):
    in_arm = np.eye(2)[arm]
    return np.hstack([in_arm, *([X.T * in_arm[:, [k]] for k in (0, 1)] if by_arm else [X.T])])


def residuals(values):
    return Residuals(2, ARM[None], values[None], WEIGHTS[None], np.arange(N)[None] > 1)


def test_a_weighted_mean_has_the_hc2_influence_of_weighted_least_squares():
    used = WEIGHTS > 0
    fit = sm.WLS(Y[used], np.eye(2)[ARM[used]], WEIGHTS[used]).fit()
    found = leveraged(residuals(Y - fit.params[ARM]), None)
    totals = np.bincount(ARM, WEIGHTS)
    assert_close(np.linalg.norm(found.influence_values[0], axis=1) / totals, fit.HC2_se)
    assert_close(np.sign(found.influence_values[0].sum(axis=0))[used], np.sign(fit.resid))
    assert found.coefficients.item() == 2 and not found.fit_noise.any()


@pytest.mark.parametrize(("link", "by_arm"), [("probit", False), ("logit", True)])
def test_a_glms_influence_and_noise_are_those_of_the_delta_method(link, by_arm):
    family = sm.families.Binomial(getattr(sm.families.links, link.capitalize())())
    fit = sm.GLM(SUCCESS, design(ARM, by_arm), family).fit(tol=1e-13)
    factor = (1 - fit.get_hat_matrix_diag(observed=False)) ** -0.5
    on_beta = fit.model.score_obs(fit.params) @ fit.cov_params() * factor[:, None]
    averaging = (np.arange(N) > 1) / (N - 2)
    influence, centred = [], []
    for k in (0, 1):
        under_k = design(np.full(N, k), by_arm)
        slopes = approx_fprime(fit.params, lambda beta, x=under_k: family.fitted(x @ beta), centered=True)
        weights = WEIGHTS * (k == ARM)
        influence.append(weights * fit.resid_response * factor + on_beta @ slopes.T @ (averaging - weights))
        centred.append((slopes - averaging @ slopes) * averaging[:, None])

    model = Glm("binomial", link, by_arm, fit_by_scoring)(patients(SUCCESS))
    found = leveraged(residuals(fit.resid_response), model)
    assert_close(found.influence_values[0], influence, 1e-5)
    assert_close(found.fit_noise[0], np.einsum("kip,pq,jiq->kj", centred, on_beta.T @ on_beta, centred), 1e-5)
    assert found.coefficients.item() == len(fit.params)
    assert_close(model.linearization.information()[0], np.linalg.inv(fit.cov_params()), 1e-5)
    assert_close(model.linearization.gradient(1, averaging[None])[0], averaging @ slopes, 1e-5)


@pytest.mark.parametrize(("slopes", "inflation"), [(0, 1), (6, 42 / 36), (50, 42)])
def test_slopes_of_unknown_leverage_take_their_part_of_the_degrees_of_freedom(slopes, inflation):
    """There are 44 outcomes and two means, and at least one degree of freedom is always left."""
    plain = leveraged(residuals(Y), None)
    found = leveraged(residuals(Y), Predictions(np.zeros((1, 2, N)), other_slopes=np.array([slopes])))
    assert_close(found.influence_values, inflation * plain.influence_values)
    finite = found.finite_sample(np.zeros((1, 2, N)), np.array([44]))
    assert finite.coefficients.tolist() == [[2 + slopes] * 2] and finite.patients.tolist() == [[44, 44]]


@pytest.mark.parametrize(("by_arm", "other_slopes"), [(False, 1), (True, 2)])
def test_calibration_refits_each_arm_and_counts_the_slopes_that_it_does_not_replace(by_arm, other_slopes):
    """Of each linear predictor's two slopes, the refit replaces the common scale."""
    model = Glm("binomial", "logit", by_arm, fit_by_scoring)(patients(SUCCESS))
    columns = Covariates(np.hstack([model.under_arm[:, :1]] * 2), ("a prediction",) * 2)
    found = calibrated(patients(SUCCESS), model, columns, fit_by_scoring)
    for k in (0, 1):
        line = np.polyfit(model.under_arm[0, 0, k == ARM], SUCCESS[k == ARM], 1)
        assert_close(found.under_arm[0, k], np.polyval(line, model.under_arm[0, 0]))
    assert found.other_slopes.item() == other_slopes and "aliased_covariate" not in raised(found.warnings)
    of_strata = calibrated(patients(), None, replace(columns, names=("site=a", "site=b")), fit_by_scoring)
    assert raised(of_strata.warnings).count("aliased_covariate") == 2 and of_strata.other_slopes is None


@pytest.mark.parametrize(
    ("family", "link", "edge"), [("binomial", "log", 1.0), ("binomial", "identity", 0.0), ("poisson", "identity", 0.0)]
)
def test_an_arm_at_the_edge_of_the_range_predicts_itself_and_leaves_the_slopes_to_the_other(family, link, edge):
    """In the first arm's two groups, a saturated model gives the observed proportions."""
    group = np.arange(N) // 24
    y = 1.0 * (np.arange(N) // 2 % 12 < 3 + 3 * group)
    found = Glm(family, link, False, fit_by_scoring)(patients([y, np.where(ARM, edge, y)], 1.0 * group[None]))
    proportions = np.array([0.25, 0.5])[group]
    assert_close(found.under_arm, [[proportions] * 2, [proportions, np.full(N, edge)]], 1e-5)
    assert not raised(found.failures) and not raised(found.failures, 1)
    assert found.linearization.slopes.any(axis=2).tolist() == [[True, True], [True, False]]


def test_a_model_is_saturated_without_a_residual_and_crowded_under_ten_patients_a_slope():
    saturated, crowded = model_size(np.array([0, 1, 3, 3, 3, 3]), 2, np.array([2, 3, 5, 6, 29, 30]), "it")
    assert saturated.where.tolist() == [False, True, True, False, False, False]
    assert crowded.where.tolist() == [False, True, True, True, True, False]


@pytest.mark.parametrize(
    ("by_arm", "in_second_arm", "codes"),
    [
        (True, 3, ["saturated_model", "many_covariates"]),
        (True, 4, ["many_covariates"]),
        (True, 19, ["many_covariates"]),
        (True, 20, []),
        (False, 3, []),
    ],
)
def test_slopes_by_arm_are_judged_in_the_smallest_arm(by_arm, in_second_arm, codes):
    used = (ARM == 0) | (np.arange(N) < 2 * in_second_arm)
    found = Glm("gaussian", "identity", by_arm, fit_by_scoring)(patients(weights=used))
    assert raised(found.failures + found.warnings) == codes


def test_a_covariate_that_is_constant_in_one_arm_is_named_with_that_arm():
    found = Glm("gaussian", "identity", True, fit_by_scoring)(patients(x=np.array([X[0], X[1] * ARM])))
    (message,) = (warning.message for warning in found.warnings if warning.where.item())
    assert message.startswith('"v" in arm "a" is constant')


def test_a_batch_is_not_searched_for_separation():
    certain = np.zeros((2, 1, 3))
    assert separation(certain, np.zeros((2, 3), int), np.ones((2, 3), bool), "binomial", "it") == ()


@pytest.mark.parametrize(("curvature", "second_try"), [(0.7, 1 / 0.7), (0.6, 1 / 1.2)])
def test_newtons_step_is_halved_once_the_slope_turns_to_under_minus_half(curvature, second_try):
    """The maximum of a parabola is at 1, and an understated curvature oversteps it by 43% or by 67%."""
    tried = []

    def derivatives(beta, rows):
        tried.append(beta.item())
        return Derivatives(1 - beta, np.full((1, 1, 1), curvature))

    assert maximize(derivatives, np.zeros((1, 1))).coefficients.item() == pytest.approx(1, abs=1e-3)
    is_halved = second_try < 1
    assert tried[2] == pytest.approx(second_try if is_halved else second_try + (1 - second_try) / curvature)


def cross_fitted(learner="lasso", seed=5, **settings):
    return CrossFitted(WorkingModel(learner=learner, folds=3, seed=seed, **settings), ())


@pytest.fixture
def least_squares(monkeypatch):
    monkeypatch.setattr(CrossFitted, "_learner", lambda *_: LinearRegression())


@pytest.mark.usefixtures("least_squares")
@pytest.mark.parametrize(("by_arm", "arms"), [(True, 2), (False, 2), (False, 3)])
def test_each_fold_is_predicted_from_the_outcomes_in_the_others(by_arm, arms):
    arm, used = np.arange(N) % arms, WEIGHTS > 0
    found = cross_fitted(by_arm=by_arm)(patients(arm=arm, weights=used))
    fold = _folds(np.where(used, arm, arms), 3, 5)

    def columns(arm):
        in_arm = np.eye(arms)[arm]
        return np.hstack([in_arm, *([X.T * in_arm[:, [k]] for k in range(arms)] if by_arm else [X.T])])

    for held_out in np.eye(3, dtype=bool)[:, fold]:
        beta = np.linalg.lstsq(columns(arm)[used & ~held_out], Y[used & ~held_out], rcond=None)[0]
        assert_close(found.under_arm[0][:, held_out], [columns(np.full(N, k))[held_out] @ beta for k in range(arms)])
    assert not raised(found.failures + found.warnings)


@pytest.mark.usefixtures("least_squares")
def test_small_arms_get_their_means_and_smaller_ones_fail():
    """Three folds need six outcomes in each arm. Progress counts the folds of the whole batch."""
    used = np.arange(N) < np.array([[11], [12], [12]])
    seen = []
    token = progress.listener.set(lambda *step: seen.append(step[1:]))
    found = cross_fitted(by_arm=True)(patients([Y, Y, Y], weights=used))
    progress.listener.reset(token)
    assert found.failures[0].where.tolist() == [True, False, False] and seen == [(done, 9) for done in range(4, 10)]
    fold = _folds(np.where(used[1], ARM, 2), 3, 5)
    assert_close(found.under_arm[1], [[Y[used[1] & (k == ARM) & (fold != own)].mean() for own in fold] for k in (0, 1)])


def test_the_folds_share_each_arm_evenly_and_depend_on_the_seed():
    assert (np.bincount(3 * ARM + _folds(ARM, 3, 5)) == 8).all()
    assert (_folds(ARM, 3, 5) != _folds(ARM, 3, 6)).any()


@pytest.mark.parametrize(
    ("columns", "is_rare"),
    [
        ([[1, 0, 0, 1, 0, 0]], True),
        ([[0, 1, 1, 0, 1, 1]], True),
        ([[1, 1, 0, 0, 0, 0]], False),
        ([[1, 2, 3, 4, 5, 6]], False),
        ([[0, 0, 0, 0, 0, 0]], False),
        ([[1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 1, 0]], True),
        ([[1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0]], False),
    ],
)
def test_a_category_is_rare_if_one_fold_has_all_of_it(columns, is_rare):
    """The category that has no column of its own counts too."""
    six = patients(Y[:6], np.array(columns, float), ARM[:6], names=("site=b", "site=c"))
    assert raised(_in_one_fold(six, np.arange(6) % 3, np.ones(6, bool))) == ["rare_category"] * is_rare


@pytest.mark.parametrize(("columns", "span"), [(5, 300), (30, 30)])
def test_the_lassos_penalties_fall_from_the_least_that_keeps_no_slope(columns, span):
    x = np.random.default_rng(1).normal(size=(20, columns))
    y = Y[:20] - Y[:20].mean() - 3 * (x[:, 0] - x[:, 0].mean())
    penalties = cross_fitted(tuning=Tuning(penalties=4))._learner(x, y).alphas
    fits = [Lasso(factor * penalties[0], tol=1e-12).fit(x, y) for factor in (1.001, 0.999)]
    assert [fit.coef_.any() for fit in fits] == [False, True]
    assert_close(penalties, penalties[0] * span ** -(np.arange(4) / 3))


def test_trees_take_the_plans_tuning_and_seed():
    boosting = cross_fitted("gradient_boosting", tuning=Tuning(trees=7, depth=2))._learner(X.T, Y)
    forest = cross_fitted("random_forest", 2**32 + 1234, tuning=Tuning(trees=9, leaf_size=4))._learner(X.T, Y)
    assert (boosting.max_iter, boosting.max_depth, boosting.random_state) == (7, 2, 5)
    assert (forest.n_estimators, forest.min_samples_leaf, forest.random_state) == (9, 4, 1234)


def test_a_learner_is_set_up_and_trained_on_outcomes_of_unit_spread(monkeypatch):
    spreads = []
    monkeypatch.setattr(CrossFitted, "_learner", lambda _, x, y: spreads.append(y.std()) or LinearRegression())
    cross_fitted()(patients(1000 * Y))
    assert spreads == pytest.approx([1] * 3)
