"""The parts of the analyses over visits, against dense matrices, statsmodels and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from by_hand import influences
from samples import assert_close, estimated, raised, sample_and_plan
from scipy.linalg import toeplitz
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from carcli import progress
from carcli.estimation.visits.ancova import ancova
from carcli.estimation.visits.conditional_mean import _Analysis
from carcli.estimation.visits.imputation import imputation_from
from carcli.estimation.visits.kenward_roger import degrees_of_freedom, inflation
from carcli.estimation.visits.reml import coefficient_layout, is_positive_definite
from carcli.estimation.visits.structures import covariance_model
from carcli.estimation.visits.visit_model import VisitOptions, fit_visits

N = 30
RANDOM = np.random.default_rng(4)
ARM = np.arange(N) % 2
X = RANDOM.normal(size=(2, N)) + 1
COMPLETE = 5 + (ARM + X[0] + RANDOM.normal(size=N))[:, None] * [1, 1.2, 1.5] + RANDOM.normal(size=(N, 3))
SEEN = np.array([[0, 0, 0]] * 2 + [[1, 0, 0]] * 4 + [[1, 1, 0]] * 4 + [[1, 0, 1]] * 2 + [[1, 1, 1]] * 18, bool)
VISITS = {"column": "y2", "type": "continuous", "earlier": ["y0", "y1"]}
MATRICES = {
    "unstructured": lambda theta: theta[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]],
    "toeplitz": toeplitz,
    "compound_symmetry": lambda theta: toeplitz(theta[[0, 1, 1]]),
    "ar1": lambda theta: theta[0] * toeplitz(theta[1] ** np.arange(3)),
}


def table(seen=SEEN, outcomes=COMPLETE):
    data = pd.DataFrame(np.where(seen, outcomes, np.nan), columns=["y0", "y1", "y2"])
    return data.assign(arm=ARM, u=X[0], v=X[1])


def keys(estimator="mmrm", assume="mar", **model):
    missing = {} if assume == "mar" else {"missing": {"assume": assume}}
    return {"outcome": VISITS, "estimator": estimator, "working_model": {"covariates": ["u"]} | model} | missing


def fitted(structure="unstructured", **options):
    sample, plan = sample_and_plan(table(), **keys(**options))
    return fit_visits(sample, VisitOptions.of(plan), structure)


@pytest.mark.parametrize("by_arm", [False, True])
def test_ancovas_means_and_their_influences_are_those_of_least_squares(by_arm):
    used, y = np.arange(N) > 2, COMPLETE[:, 2]
    centred, in_arm = X.T[used] - X.T[used].mean(axis=0), np.eye(2)[ARM[used]]
    slopes = [centred * in_arm[:, [k]] for k in (0, 1)] if by_arm else [centred]
    fit = sm.OLS(y[used], np.hstack([in_arm, *slopes])).fit()
    found = ancova(ARM[None], 2, X[None], used[None], by_arm)
    assert_close(found.weights[0] @ y, fit.params[:2])
    for power, covariance in ((1 / 2, fit.cov_HC2), (1, fit.cov_HC3)):
        (influence,) = found.through_residuals(y[None], power)
        assert_close(influence @ influence.T, covariance[:2, :2])
    own = [[2, 3], [4, 5] if by_arm else [2, 3]]
    assert_close(found.through_covariates(y[None])[0][:, used], fit.params[own] @ centred.T / used.sum())
    spread = centred.T @ centred / used.sum() ** 2
    noise = [[np.sum(fit.cov_HC2[np.ix_(j, k)] * spread) for k in own] for j in own]
    assert_close(found.noise_in_slopes(y[None])[0], noise)


@pytest.mark.parametrize(
    ("shared", "numbers"), [(0, [0, 1, 2, 3, 4, 5]), (1, [0, 1, 4, 2, 3, 4]), (2, [0, 2, 3, 1, 2, 3])]
)
def test_a_shared_term_has_one_coefficient_for_both_visits(shared, numbers):
    layout = coefficient_layout(2, 3, shared)
    assert (layout @ layout.T == np.equal.outer(numbers, numbers)).all() and layout.shape[1] == max(numbers) + 1


def test_a_matrix_is_judged_positive_definite_in_any_units():
    matrices = np.array([[[1e-20, 0.9], [0.9, 1e20]], [[4, 6], [6, 9]], [[-1, 0], [0, 1]], [[1, np.nan], [np.nan, 1]]])
    with np.errstate(invalid="ignore"):
        assert is_positive_definite(matrices).tolist() == [True, False, False, False]


@pytest.mark.parametrize("structure", MATRICES)
def test_the_fit_and_kenward_and_rogers_terms_follow_from_the_restricted_likelihood(structure):
    """The second covariate has one slope for all visits."""
    fit = fitted(structure, shared=["v"])
    (model,) = fit.models
    patient, visit = np.nonzero(SEEN)
    z, y = model.z[0, patient], COMPLETE[SEEN] - fit.origin.item()
    design = np.column_stack([*(z[:, :3] * (visit == v)[:, None] for v in range(3)), z[:, 3]])

    def covariance(theta):
        return MATRICES[structure](theta)[np.ix_(visit, visit)] * np.equal.outer(patient, patient)

    def on_outcomes(theta):
        weighted = np.linalg.solve(covariance(theta), design).T
        return np.linalg.solve(weighted @ design, weighted)

    def minus_log_likelihood(theta):
        W, r = np.linalg.inv(covariance(theta)), y - design @ on_outcomes(theta) @ y
        return (r @ W @ r - np.linalg.slogdet(W)[1] + np.linalg.slogdet(design.T @ W @ design)[1]) / 2

    def variance(theta):
        weights = on_outcomes(theta)[7]
        return weights @ covariance(theta) @ weights

    (theta,) = model.fit.theta
    assert fit.converged.item() and np.abs(approx_fprime(theta, minus_log_likelihood, centered=True)).max() < 1e-5
    assert_close(model.fit.gls.B[0], (on_outcomes(theta) @ y)[[[0, 1, 2, 9], [3, 4, 5, 9], [6, 7, 8, 9]]])
    of_theta = np.linalg.inv(approx_hess3(theta, minus_log_likelihood))
    assert_close(model.curvature.covariance[0], of_theta, 1e-4)
    moves = approx_fprime(theta, lambda theta: on_outcomes(theta)[7], centered=True)
    assert inflation(model)[0, 9, 9] == pytest.approx(np.sum(of_theta * (moves.T @ covariance(theta) @ moves)), 1e-4)
    slopes = np.ravel(approx_fprime(theta, variance, centered=True))
    df = 2 * variance(theta) ** 2 / (slopes @ of_theta @ slopes)
    assert degrees_of_freedom([model], [np.eye(12)[None, [9]]]).item() == pytest.approx(df, 1e-4)


def assumed_mean(own, reference, first, assume):
    """Carpenter, Roger and Kenward's means for a patient whose event comes before the visit `first`."""
    if assume == "mar" or first == 3:
        return own
    gap = own[first - 1] - reference[first - 1] if assume == "copy_increments" and first else 0
    return reference if assume == "copy_reference" else np.r_[own[:first], reference[first:] + gap]


@pytest.mark.parametrize("assume", ["mar", "jump_to_reference", "copy_increments", "copy_reference"])
def test_a_completed_outcome_is_the_conditional_mean_and_has_its_derivatives(assume):
    fit = fitted(estimator="conditional_mean", assume=assume)
    (model,) = fit.models
    gls, imputation = model.fit.gls, imputation_from(fit, model)
    (B,), (Sigma,) = gls.B, gls.Sigma
    means, expected = [], []
    for z, y, seen in zip(model.z[0], COMPLETE - fit.origin.item(), SEEN, strict=True):
        mean = assumed_mean(B @ z, B @ [1, 0, z[2]], np.flatnonzero(seen).max(initial=-1) + 1, assume)
        means.append(mean)
        expected.append(mean + Sigma[:, seen] @ np.linalg.solve(Sigma[np.ix_(seen, seen)], (y - mean)[seen]))
    assert_close([imputation.completed(gls, visit)[0] for visit in range(3)], np.transpose(expected))

    weights, along_B, along_Sigma = X[None, :1], X[:, :9].sum(axis=0).reshape(3, 3), np.cov(COMPLETE.T)

    def total(steps):
        moved = replace(gls, B=gls.B + steps[0] * along_B, Sigma=gls.Sigma + steps[1] * along_Sigma)
        return X[0] @ imputation.completed(moved, 2)[0]

    by_B, by_Sigma = imputation.gradients(gls, 2, weights)
    slopes = np.ravel(approx_fprime(np.zeros(2), total, centered=True))
    assert [np.sum(by_B * along_B), np.sum(by_Sigma * along_Sigma)] == pytest.approx(slopes, rel=1e-5)
    assert np.sum(imputation.of_assumed_means(2, weights) * B) == pytest.approx(X[0] @ np.array(means)[:, 2])


def test_each_arms_model_completes_only_its_own_patients():
    fit = fitted(estimator="conditional_mean", by_arm=True)
    for k, model in enumerate(fit.models):
        (completed,) = imputation_from(fit, model).completed(model.fit.gls, 2)
        own = SEEN[:, 2] & (k == ARM)
        assert not completed[k != ARM].any()
        assert_close(completed[own] + fit.origin.item(), COMPLETE[own, 2])


@pytest.mark.parametrize("by_arm", [False, True])
def test_with_complete_outcomes_both_estimators_have_the_linear_models_corrected_terms(monkeypatch, by_arm):
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    data = table(np.ones_like(SEEN))
    linear = estimated(
        data, outcome={"column": "y2", "type": "continuous"}, working_model=keys(by_arm=by_arm)["working_model"]
    )
    for estimator in ("mmrm", "conditional_mean"):
        found = estimated(data, **keys(estimator, by_arm=by_arm))
        assert_close(found.value, linear.value)
        for name in ("influence_values", "arm_free", "patients", "coefficients"):
            assert_close(getattr(found.finite_sample, name), getattr(linear.finite_sample, name), 1e-5)
    assert_close(found.finite_sample.fit_noise, linear.finite_sample.fit_noise, 1e-5)


def test_the_models_sandwich_is_the_infinitesimal_jackknife_at_its_covariance():
    (Sigma,) = fitted().models[0].fit.gls.Sigma
    patient, visit = np.nonzero(SEEN)
    design = np.column_stack([z[patient] * (visit == v) for v in range(3) for z in (1 - ARM, ARM, X[0])])
    weighted = np.linalg.solve(Sigma[np.ix_(visit, visit)] * np.equal.outer(patient, patient), design).T

    def means(weights, averaging):
        beta = np.linalg.solve(weighted * weights[patient] @ design, weighted * weights[patient] @ COMPLETE[SEEN])
        return beta[6:8] + beta[8] * np.average(X[0], weights=averaging)

    found = estimated(table(), **keys())
    assert_close(found.influence_values[0], influences(lambda weights: means(weights, None), N).T, 1e-5)
    total = influences(lambda weights: means(weights, weights), N)
    assert_close(found.sandwich[0], total.T @ total, 1e-5)


def test_under_mar_imputing_has_the_models_corrected_terms_for_the_effect(monkeypatch):
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    data = table(np.where(np.arange(N)[:, None] < 6, [True, True, False], True))
    model, imputed = (estimated(data, **keys(name)).finite_sample for name in ("mmrm", "conditional_mean"))
    assert_close([-1, 1] @ imputed.influence_values[0], [-1, 1] @ model.influence_values[0], 1e-5)
    assert_close([-1, 1] @ imputed.fit_noise[0] @ [-1, 1], [-1, 1] @ model.fit_noise[0] @ [-1, 1], 1e-4)
    assert imputed.patients.tolist() == model.patients.tolist() == [[24, 24]]


def test_without_covariates_or_dropout_both_jackknives_give_the_variance_of_a_mean(monkeypatch):
    data, options = table(np.ones_like(SEEN)), keys("conditional_mean", covariates=[])
    expected = np.diag(data.groupby("arm").y2.var() / 14 * 29 / 30)
    assert_close(estimated(data, **options).covariance[0], expected)
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    assert_close(estimated(data, **options).covariance[0], expected)


def test_the_jackknife_is_the_same_in_batches_that_keep_within_their_memory(monkeypatch):
    """Each refit holds at least the 90 outcomes, so 1,000 values have room for no more than 11 patients."""
    options = keys("conditional_mean", covariance="compound_symmetry")
    at_once = estimated(table(), **options)
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean._VALUES_AT_ONCE", 1000)
    seen = []
    token = progress.listener.set(lambda *step: seen.append(step[1:]))
    in_batches = estimated(table(), **options)
    progress.listener.reset(token)
    assert_close(in_batches.covariance, at_once.covariance)
    sizes = np.diff([done for done, _ in seen], prepend=0)
    assert seen[-1] == (N, N) and sizes.min() > 1 and sizes.max() <= 11


def test_a_shift_moves_an_arms_mean_by_its_proportion_imputed():
    found = estimated(table(), **keys("conditional_mean", covariates=[], covariance="compound_symmetry"))
    assert_close(found.shifted(np.array([[0.0, 3], [-6, 0]])).value - found.value, [[0, 1], [-2, 0]])


@pytest.mark.parametrize(("at_first_visit", "warns"), [(19, True), (20, False), (2, True)])
def test_two_slopes_need_twenty_outcomes_at_every_visit(at_first_visit, warns):
    seen = np.ones_like(SEEN)
    seen[at_first_visit:, 0] = False
    found = estimated(table(seen), **keys(covariates=["u", "v"], covariance="compound_symmetry"))
    assert ("many_covariates" in raised(found.warnings)) == (warns and at_first_visit > 2)
    assert ("aliased_covariate" in raised(found.warnings)) == (at_first_visit == 2)


@pytest.mark.parametrize(("at_first_visit", "codes"), [(0, []), (1, ["aliased_covariate"]), (9, ["many_covariates"])])
def test_a_visit_that_an_arm_lacks_neither_crowds_nor_aliases_its_own_model(at_first_visit, codes):
    seen = np.ones_like(SEEN)
    seen[2 * at_first_visit + 1 :: 2, 0] = False
    found = estimated(table(seen), **keys(by_arm=True, covariance="compound_symmetry"))
    assert raised(found.warnings) == (codes or ["arm_without_visit"])
    assert all('arm "1"' in warning.message for warning in found.warnings if warning.where.item())


@pytest.mark.parametrize(
    ("visit", "in_second_arm", "assume", "fails"),
    [
        (2, 1, "mar", True),
        (2, 2, "mar", False),
        (0, 0, "mar", False),
        (0, 0, "copy_reference", True),
        (0, 1, "copy_reference", False),
    ],
)
def test_the_outcomes_that_an_arm_needs_at_a_visit(monkeypatch, visit, in_second_arm, assume, fails):
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    seen = np.ones_like(SEEN)
    seen[2 * in_second_arm + 1 :: 2, visit] = False
    found = estimated(table(seen), **keys("conditional_mean", assume, covariance="compound_symmetry"))
    assert raised(found.failures) == ["too_few_patients"] * fails


def test_a_visit_at_which_everyone_is_alike_is_refused():
    found = estimated(table(outcomes=COMPLETE * [0, 1, 1] + 3), **keys(covariance="compound_symmetry"))
    assert raised(found.failures) == ["constant_visit"]


@pytest.mark.parametrize("structure", MATRICES)
def test_a_fit_starts_from_the_visits_variances_without_correlation(structure):
    model = covariance_model(structure, 3)
    (start,) = model.matrix(model.start(np.array([[1.0, 2, 6]])))
    assert_close(start, np.diag([1, 2, 6] if structure == "unstructured" else [3, 3, 3]))


@pytest.mark.parametrize(("n", "covariates", "is_jackknifed"), [(1400, 1, True), (1800, 1, False), (500, 15, False)])
def test_the_jackknife_gives_way_at_about_1600_patients_with_four_visits_or_sooner_with_covariates(
    n, covariates, is_jackknifed
):
    names = [f"x{j}" for j in range(covariates)]
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(n, 4 + covariates)), columns=[*"abcy", *names])
    outcome = {"column": "y", "type": "continuous", "earlier": list("abc")}
    sample, plan = sample_and_plan(
        data.assign(arm=np.arange(n) % 2, y=data.y[50:]),
        **keys("conditional_mean", covariates=names) | {"outcome": outcome},
    )
    fit = fit_visits(sample, VisitOptions.of(plan), "unstructured")
    assert _Analysis(sample, False, fit.models, []).is_jackknifed == is_jackknifed
