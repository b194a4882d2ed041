"""The platform estimators' variances, against Qian et al.'s S1.4 written out with data frames, and the jackknife."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from by_hand import dunnett_p, influences
from helpers import BINARY, row
from scipy import stats

import carcli

ROWS = [
    {"window": 1, "c": 0.5, "a": 0.5, "b": 0},
    {"window": 2, "c": 0.25, "a": 0.25, "b": 0.5},
    {"window": 3, "c": 0.4, "a": 0.3, "b": 0.3},
    {"window": 4, "c": 0.5, "a": 0, "b": 0.5},
]
CHANCES = pd.DataFrame(ROWS).set_index("window")


def patients(n=240):
    random = np.random.default_rng(3)
    data = pd.DataFrame({"window": random.integers(1, 5, n), "x": random.normal(size=n), "w": random.normal(size=n)})
    data["arm"] = [random.choice(CHANCES.columns, p=CHANCES.loc[window]) for window in data.window]
    y = data.window + data.x * (1 + (data.arm == "a")) + data.w * (data.arm == "c") + random.normal(size=n)
    return data.assign(y=y, response=1.0 * (y > 2.5))


DATA = patients()


def analysed(estimator, data=DATA, propensity="known", **keys):
    design = {"method": "platform", "probabilities": ROWS, "propensity": propensity}
    own = {"arms": ["c", "a", "b"], "strata": ["window"], "design": design, "estimator": estimator}
    own |= {"outcome": {"column": "y", "type": "continuous"}, "working_model": {"covariates": ["x", "w"]}}
    return carcli.analyze(own | keys, data)


def eligible(arm, data=DATA):
    return data[data.window.map(CHANCES[arm]) > 0]


def predictions(people, arms, estimator):
    if estimator not in ("aipw", "saipw", "adjusted_post_stratified"):
        return pd.DataFrame(0.0, people.index, arms)
    return pd.DataFrame({arm: smf.ols("y ~ x + w", people[people.arm == arm]).fit().predict(people) for arm in arms})


def assert_has_covariance(results, covariance):
    """Of the means of a and c, in their own population."""
    found = [row(results.means, comparison="a vs c", arm=arm).se for arm in "ac"] + [row(results.effects, arm="a").se]
    assert np.square(found) == pytest.approx([*np.diag(covariance), [1, -1] @ covariance @ [1, -1]])


def weighted_covariance(people, h, is_stabilized):
    n = len(people)
    squares, deltas, moments = [], [], []
    for arm in h:
        own = people.arm == arm
        weights = 1 / people.window[own].map(CHANCES[arm])
        residuals = (people.y - h[arm])[own]
        deltas.append((weights * residuals).sum() / (weights.sum() if is_stabilized else n))
        squares.append(((weights * (residuals - is_stabilized * deltas[-1])) ** 2).sum() / n)
        moments.append(np.cov([*h[own].T.to_numpy(), people.y[own]], aweights=weights, ddof=0))
    lambda_ = np.empty((2, 2))
    for s, t in np.ndindex(2, 2):
        lambda_[s, t] = moments[s][2, t] + moments[t][2, s] - (moments[s][s, t] + moments[t][s, t]) / 2
    return (np.diag(squares) + lambda_ - (not is_stabilized) * np.outer(deltas, deltas)) / n


@pytest.mark.parametrize("estimator", ["aipw", "saipw", "ipw", "sipw"])
def test_weighting_has_the_published_variance(estimator):
    people = eligible("a")
    h = predictions(people, ["a", "c"], estimator)
    assert_has_covariance(analysed(estimator), weighted_covariance(people, h, estimator.startswith("s")))


def test_calibration_shifts_the_predictions_in_each_post_stratum():
    people = eligible("a")
    h = predictions(people, ["a", "c"], "saipw")
    for arm in h:
        h[arm] += (people.y - h[arm]).where(people.arm == arm).groupby(people.window).transform("mean")
    assert_has_covariance(analysed("saipw", platform={"calibrate": True}), weighted_covariance(people, h, True))


@pytest.mark.parametrize("estimator", ["adjusted_post_stratified", "post_stratified"])
def test_post_stratification_has_the_published_variance(estimator):
    people = eligible("a")
    h = predictions(people, ["a", "c"], estimator)
    within = np.zeros((2, 2))
    for _, stratum in people.groupby("window"):
        arms = [stratum[stratum.arm == arm] for arm in h]
        residual = [(own.y - h[arm]).var() * len(stratum) / len(own) for arm, own in zip(h, arms, strict=True)]
        q = np.array([[own.y.cov(h[arm]) for arm in h] for own in arms])
        within += len(stratum) / len(people) * (np.diag(residual) + q + q.T - h.loc[stratum.index].cov().to_numpy())
    between = np.cov([people.y.where(people.arm == arm).groupby(people.window).transform("mean") for arm in h])
    assert_has_covariance(analysed(estimator), (within + between) / len(people))


def test_the_naive_estimator_is_welchs():
    people = eligible("a")
    welch = stats.ttest_ind(people.y[people.arm == "a"], people.y[people.arm == "c"], equal_var=False)
    results = analysed("naive")
    corrected = row(results.effects, "corrected", arm="a")
    assert [row(results.effects, arm="a").z, corrected.estimate / corrected.se] == pytest.approx([welch.statistic] * 2)


@pytest.mark.parametrize("estimator", ["ipw", "sipw"])
def test_those_who_stay_stand_for_their_arms_lost_patients(estimator):
    """In an analysis set, here sub-study A, a lost outcome does not change the population."""
    rows = [{"window": window, "A": window / 5, "B": 1 - window / 5} for window in CHANCES.index]
    design = {"method": "platform", "substudies": {"A": ["c", "a"], "B": ["c", "b"]}, "probabilities": rows}
    in_a = (DATA.arm == "a") | ((DATA.arm == "c") & (DATA.index % 2 == 0))
    people = DATA.assign(y=DATA.y.mask(DATA.w > 1), substudy=np.where(in_a, "A", "B"))
    inverse = np.array([(in_a & (people.arm == arm)) / (people.window / 10) for arm in "ac"])
    seen, y = people.y.notna().to_numpy(), people.y.fillna(0).to_numpy()

    def effect(weights):
        means = (inverse * y) @ weights / ((inverse * seen) @ weights)
        return [1, -1] @ (means * (inverse @ weights) / weights.sum() if estimator == "ipw" else means)

    keys = {"design": design, "platform": {"substudies": "own"}, "missing": {"outcome": "drop"}}
    found = row(analysed(estimator, people, **keys).effects, arm="a")
    assert found.estimate == pytest.approx(effect(np.ones(len(people))))
    if estimator == "ipw":
        assert found.se == pytest.approx(np.linalg.norm(influences(effect, len(people))))


@pytest.mark.parametrize("estimator", ["ipw", "sipw", "saipw", "post_stratified"])
def test_an_arm_that_loses_more_outcomes_tilts_neither_the_population_nor_the_variance(estimator):
    """Losing the second copy of each patient in one arm leaves that arm's means, and so the effect, as they were."""
    twice = pd.concat([DATA, DATA], ignore_index=True)
    twice["y"] = twice.y.mask((twice.index >= len(DATA)) & (twice.arm == "a")) + 100
    keys = {"working_model": {"covariates": ["w"]}} if estimator == "saipw" else {}
    lossy = analysed(estimator, twice, missing={"outcome": "drop"}, **keys)
    whole = analysed(estimator, DATA.assign(y=DATA.y + 100), **keys)
    assert row(lossy.effects, arm="a").estimate == pytest.approx(row(whole.effects, arm="a").estimate)
    if estimator == "sipw":
        assert row(lossy.means, arm="a").se == pytest.approx(row(whole.means, arm="a").se)


def test_a_lost_patient_needs_no_covariates_in_a_platform():
    gone = DATA.index % 7 == 0
    keys = {"working_model": {"covariates": ["w"]}, "missing": {"outcome": "drop"}}
    blank = analysed("saipw", DATA.assign(y=DATA.y.mask(gone), w=DATA.w.mask(gone)), **keys)
    assert row(blank.effects, arm="a").estimate == pytest.approx(
        row(analysed("saipw", DATA[~gone], **keys).effects, arm="a").estimate
    )


@pytest.mark.parametrize(
    ("estimator", "keys"),
    [
        ("ipw", {}),
        ("aipw", {}),
        ("naive", {}),
        ("adjusted_post_stratified", {}),
        ("post_stratified", {"outcome": BINARY, "estimand": "logrr"}),
    ],
)
def test_two_comparisons_are_correlated_as_their_influences_are(estimator, keys):
    """The predictions are held fixed, as the paper's theory allows."""
    y = DATA.response if keys else DATA.y

    def influence_on(arm):
        people = eligible(arm)
        h = predictions(people, [arm, "c"], estimator).to_numpy().T
        in_arm = np.array([people.arm == own for own in (arm, "c")])
        residuals = in_arm * (y[people.index].to_numpy() - h)
        chance = CHANCES.loc[people.window, [arm, "c"]].to_numpy().T
        alike = 1.0 * np.equal.outer(*[people.window.to_numpy()] * 2)

        def effect(weights):
            if estimator == "naive":
                return [1, -1] @ (residuals @ weights / (in_arm @ weights))
            share = (in_arm * weights) @ alike / (weights @ alike) if "post" in estimator else chance
            means = (residuals / share + h) @ weights / weights.sum()
            return [1, -1] @ (np.log(means) if keys else means)

        return pd.Series(influences(effect, len(people)), people.index).reindex(DATA.index, fill_value=0)

    found = row(analysed(estimator, **keys).effects, arm="a")
    assert found.p_dunnett == pytest.approx(dunnett_p(found.z, influence_on("a").corr(influence_on("b"))), abs=2e-5)


def test_a_calibrated_model_is_refitted_on_both_predictions_in_each_post_stratum():
    people = eligible("a")
    people = people.join(predictions(people, ["a", "c"], "saipw"))
    means = [smf.ols("y ~ C(window) * (a + c)", people[people.arm == arm]).fit().predict(people).mean() for arm in "ac"]
    results = analysed("saipw", working_model={"covariates": ["x", "w"], "calibrate": "joint"})
    assert row(results.effects, arm="a").estimate == pytest.approx(means[0] - means[1])


def test_a_probability_cannot_be_estimated_where_an_arm_is_empty():
    lacking = (DATA.window == 3) & (DATA.arm == "a")
    with pytest.raises(carcli.AnalysisError, match='nobody with window=3 is in arm "a"'):
        analysed("ipw", DATA[~lacking], "estimated")
    one_left = DATA[~lacking | (DATA.index == lacking.idxmax())]
    people = eligible("a", one_left)
    means = people.groupby(["window", "arm"]).y.mean().unstack()
    expected = (means.a - means.c) @ people.window.value_counts(normalize=True)
    assert row(analysed("ipw", one_left, "estimated").effects, arm="a").estimate == pytest.approx(expected)
