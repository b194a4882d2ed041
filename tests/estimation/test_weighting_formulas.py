"""Weights for loss and for a platform's probabilities: influence values, leverages and populations by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from by_hand import influences
from samples import assert_close, estimated, raised, repeated, sample_and_plan
from scipy.special import expit

from carcli.estimation.dispatch import estimate
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.pairwise import population_of

N = 40
RANDOM = np.random.default_rng(5)
ARM, LEVEL, X = np.arange(N) % 2, np.arange(N) // 2 % 2, RANDOM.normal(size=N)
Y = ARM + X + X**2 + RANDOM.normal(size=N)
SEEN = RANDOM.logistic(size=N) < 1 + X / 2
LOST = pd.DataFrame({"arm": ARM, "x": X, "y": np.where(SEEN, Y, np.nan)})
DR_WLS = {"estimator": "dr_wls", "working_model": {"covariates": ["x"]}}
DESIGN = np.column_stack([1 - ARM, ARM, X])


def chance_of_being_seen(design, weights):
    beta = np.zeros(design.shape[1])
    for _ in range(7):
        p = expit(design @ beta)
        beta += np.linalg.solve(design.T * weights * p * (1 - p) @ design, design.T * weights @ (SEEN - p))
    return expit(design @ beta)


def weighted_fit(design, weights):
    return np.linalg.solve(design.T * weights @ design, design.T * weights @ Y)


def test_dr_wls_has_the_jackknifes_influence_and_corrects_only_its_residuals_for_leverage():
    def parts(weights):
        """The means with the outcome model's weights, the missingness model's or the averaging perturbed."""
        one, p = np.ones(N), chance_of_being_seen(DESIGN, weights)
        fits = [weighted_fit(DESIGN, SEEN * own) for own in (weights / chance, one / p, one / chance)]
        averages = [X.mean(), X.mean(), np.average(X, weights=weights)]
        return np.array([beta[:2] + beta[2] * x for beta, x in zip(fits, averages, strict=True)])

    chance = chance_of_being_seen(DESIGN, np.ones(N))
    through_outcome, through_weights, through_averaging = influences(parts, N).transpose(1, 2, 0)
    found = estimated(LOST, **DR_WLS)
    assert_close(found.value[0], parts(np.ones(N))[0])
    assert_close(found.influence_values[0], through_outcome + through_weights, 1e-5)
    total = through_outcome + through_weights + through_averaging
    assert_close(found.covariance[0], total @ total.T, 1e-5)
    scaled = DESIGN * np.sqrt(SEEN / chance)[:, None]
    leverage = np.diag(scaled @ np.linalg.pinv(scaled))
    finite = found.finite_sample
    assert_close(finite.influence_values[0], through_outcome / np.sqrt(1 - leverage) + through_weights, 1e-5)
    assert_close(finite.arm_free[0], through_averaging, 1e-5)
    assert finite.patients.tolist() == [[SEEN.sum()] * 2] and not raised(found.failures + found.warnings)


@pytest.mark.parametrize("by_arm", [False, True])
def test_dr_wls_completes_each_cell_with_weights_that_add_up_to_its_size(by_arm):
    cell, design = 2 * LEVEL + ARM, np.column_stack([DESIGN, LEVEL])
    weights = SEEN / chance_of_being_seen(design, np.ones(N))
    weights *= (np.bincount(cell) / np.bincount(cell, weights))[cell]
    design = np.column_stack([design, ARM * X]) if by_arm else design
    fitted = design @ weighted_fit(design, weights)
    pseudo = pd.Series(fitted + weights * (Y - fitted))
    means, outcomes = pseudo.groupby(cell).transform("mean"), np.bincount(LEVEL, SEEN)[LEVEL]
    expected = means + (pseudo - means) * np.sqrt((1 - 1 / 20) / (1 - 1 / outcomes))
    found = estimated(LOST, **DR_WLS | {"working_model": {"covariates": ["x"], "by_arm": by_arm}})
    assert_close(found.completed(LEVEL[None], 2)[0], expected, 1e-5)
    is_unseen = ~SEEN & (ARM == 1)
    assert (np.isnan(found.completed(1 * is_unseen[None], 2)[0]) == is_unseen).all()


def test_in_a_batch_only_the_trials_that_lost_outcomes_are_weighted():
    whole, plan = sample_and_plan(LOST.assign(y=Y), **DR_WLS)
    batch = repeated(whole, 2)
    batch.observed[1] = SEEN
    batch.outcome[1] *= SEEN
    found = estimate(batch, plan, fit_by_scoring)
    fits = [weighted_fit(DESIGN, own) for own in (np.ones(N), SEEN / chance_of_being_seen(DESIGN, np.ones(N)))]
    assert_close(found.value, [beta[:2] + beta[2] * X.mean() for beta in fits])


COUNTS = np.array([[6, 4, 0], [3, 5, 4], [4, 0, 4]])  # of each window's patients in each arm
CHANCES = np.array([[0.5, 0.5, 0], [0.4, 0.2, 0.4], [0.5, 0, 0.5]])
WINDOW, PLATFORM_ARM = np.divmod(np.repeat(np.arange(9), COUNTS.ravel()), 3)
PLATFORM = pd.DataFrame({"window": WINDOW, "arm": PLATFORM_ARM, "x": X[:30], "y": Y[:30]})


def platform(**design):
    rows = [{"window": w} | dict(zip("012", chances, strict=True)) for w, chances in enumerate(CHANCES.tolist())]
    return {"arms": [0, 1, 2], "strata": ["window"], "design": {"method": "platform", "probabilities": rows} | design}


@pytest.mark.parametrize("propensity", ["known", "estimated"])
@pytest.mark.parametrize("arm", [1, 2])
def test_a_population_is_those_to_whom_both_arms_were_open(arm, propensity):
    """The patient in row 15, of arm 1 in the second window, has no outcome."""
    seen = np.arange(30) != 15
    data = PLATFORM.assign(y=PLATFORM.y.where(seen))
    sample, plan = sample_and_plan(data, missing={"outcome": "drop"}, **platform(propensity=propensity))
    found = population_of(sample, plan, (arm, 0))
    member = CHANCES[WINDOW, arm] > 0
    assert (found.member[0] == member).all()
    assert (found.analysis_set[0] == member & np.isin(PLATFORM_ARM, (arm, 0))).all()
    for side, k in enumerate((arm, 0)):
        own = member & (k == PLATFORM_ARM)
        known = own / np.where(own, CHANCES[WINDOW, k], 1)
        by_counts = own * seen * (np.bincount(WINDOW) / np.maximum(np.bincount(WINDOW, own * seen), 1))[WINDOW]
        expected = known * seen * known.sum() / known[seen].sum() if propensity == "known" else by_counts
        assert_close(found.weights[0, side], expected)
        assert_close(found.post_strata().weights[0, side], by_counts)


def test_a_post_stratified_mean_is_corrected_for_each_post_stratums_mean():
    """The noise is the expected part of the squares between post-strata that their means' own errors make."""
    finite = estimated(PLATFORM, estimator="post_stratified", **platform()).finite_sample
    sizes = COUNTS[:2].sum(axis=1)
    proportions = sizes / sizes.sum()
    for side, arm in enumerate((1, 0)):
        expected, noise = np.zeros(30), 0
        for window, n in enumerate(COUNTS[:2, arm]):
            own = (window == WINDOW) & (arm == PLATFORM_ARM)
            weight = proportions[window] / n
            factor = (1 - 1 / COUNTS[:2, arm].sum()) / (1 - weight) / (1 - 1 / n)
            expected[own] = weight * (Y[:30][own] - Y[:30][own].mean()) * np.sqrt(factor)
            of_mean = (expected[own] ** 2).sum() / proportions[window] ** 2
            noise += of_mean * proportions[window] * (1 - proportions[window]) / sizes.sum()
        assert_close(finite.influence_values[0, side], expected)
        assert finite.fit_noise[0, side, side] == pytest.approx(noise)
    assert_close(finite.coefficients, [[4] * 4])
    assert finite.patients.tolist() == [[18, 18, 15, 15]]


@pytest.mark.parametrize("estimator", ["sipw", "ipw"])
def test_a_weighted_mean_is_corrected_for_its_weights_leverage(estimator):
    finite = estimated(PLATFORM, estimator=estimator, **platform()).finite_sample
    member = WINDOW < 2
    weights = member * (PLATFORM_ARM == 1) / np.where(member, CHANCES[WINDOW, 1], 1)
    hat = weights / weights.sum()
    if estimator == "sipw":
        fit = sm.WLS(Y[:30][hat > 0], np.ones(9), weights[hat > 0]).fit()
        assert np.linalg.norm(finite.influence_values[0, 0]) == pytest.approx(fit.HC2_se.item())
    else:
        assert_close(finite.influence_values[0, 0], weights * Y[:30] / 22 / np.sqrt(1 - hat))
        assert_close(finite.arm_free[0, 0], -(weights @ Y[:30]) / 22 * member / 22)


def test_one_patient_is_enough_for_a_window_to_be_in_a_population():
    data = PLATFORM[(WINDOW == 0) | (np.arange(30) == 29)]
    sample, plan = sample_and_plan(data, **platform())
    assert population_of(sample, plan, (2, 0)).member.sum() == 1
