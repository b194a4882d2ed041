"""The interaction test on a few patients, against its scores written out with statsmodels' fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import estimated, repeated, sample_and_plan
from scipy import optimize

from carcli.estimation.dispatch import estimate
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.inference.interaction import interactions
from carcli.inference.level_scores.levels import Levels
from carcli.inference.level_scores.own_fits import own_fits
from carcli.spec.text.labels import Text

N = 120
RANDOM = np.random.default_rng(7)
LEVEL = np.repeat([0, 1, 2], [64, 36, 20])
IN_LEVEL = np.eye(3)[LEVEL]
ARM = 1 * (RANDOM.random(N) < np.array([0.4, 0.6, 0.5])[LEVEL])
X = RANDOM.normal(size=N)
ETA = ARM * (0.2 + 0.5 * LEVEL) + X / 2 - 0.5
DATA = pd.DataFrame({"arm": ARM, "x": X, "site": np.arange(N) % 2, "y": ETA + RANDOM.normal(size=N)}).assign(
    success=1 * (RANDOM.logistic(size=N) < ETA),
    years=RANDOM.uniform(0.5, 2, N),
    visits=RANDOM.poisson(np.exp(ETA)),
    time=RANDOM.exponential(np.exp(-ETA)),
    died=1 * (RANDOM.random(N) < np.where(LEVEL == 1, 0.3, 0.5)),
)
BINARY = {"column": "success", "type": "binary"}
RATE = {"column": "visits", "type": "count", "exposure": "years"}
TIMES = {"column": "time", "type": "time_to_event", "event_column": "died"}
SIZES = np.bincount(LEVEL)


def interaction(data=DATA, level=LEVEL, **keys):
    sample, plan = sample_and_plan(data, **keys)
    labels = Text(level[None], tuple(map(str, range(level.max() + 1))))
    (found,) = interactions(sample, plan, estimate(sample, plan, fit_by_scoring), labels, fit_by_scoring)
    return found


def statistic(**keys):
    return interaction(**keys).statistic.item()


def has_own_fit(data, **keys):
    sample, plan = sample_and_plan(data, **keys)
    return own_fits(sample, plan, Levels(np.zeros((1, len(data)), int), 1), fit_by_scoring).used.item()


def least_squares(U, V, w):
    return sm.WLS(U, w, 1 / V).fit().ssr


def of_scores(u, w, inflation=1):
    return least_squares(u @ IN_LEVEL, inflation * (u**2 @ IN_LEVEL), w @ IN_LEVEL)


def glm_scores(y, family, **options):
    """Each patient's efficient score and information, with a baseline for each level and one effect."""
    fit = sm.GLM(y, np.column_stack([ARM, IN_LEVEL]), family, **options).fit(tol=1e-12)
    weights = family.variance(fit.mu)
    centred = sm.WLS(ARM, IN_LEVEL, weights).fit().resid
    return centred * (np.asarray(y) - fit.mu), centred**2 * weights


@pytest.mark.parametrize(
    ("outcome", "estimand", "family", "fitted"),
    [
        ({"column": "y", "type": "continuous"}, "difference", sm.families.Gaussian(), 0),
        (BINARY, "difference", sm.families.Gaussian(), 1),
        (BINARY, "logrr", sm.families.Poisson(), 1),
        (BINARY, "lor", sm.families.Binomial(), 1),
        (RATE, "log_rate_ratio", sm.families.Poisson(), 0),
    ],
)
def test_a_marginal_effect_has_the_scores_of_a_glm_on_its_scale(outcome, estimand, family, fitted):
    u, w = glm_scores(DATA[outcome["column"]], family, exposure=DATA.years if outcome is RATE else None)
    assert statistic(outcome=outcome, estimand=estimand) == pytest.approx(of_scores(u, w, SIZES / (SIZES - fitted)))


def test_covariates_take_from_the_scores_what_their_imbalance_explains():
    u, w = glm_scores(DATA.y, sm.families.Gaussian())
    imbalance = sm.OLS(ARM, IN_LEVEL).fit().resid * sm.OLS(X, IN_LEVEL).fit().resid
    expected = of_scores(sm.OLS(u, imbalance).fit().resid, w)
    assert statistic(working_model={"covariates": ["x"]}) == pytest.approx(expected)


@pytest.mark.parametrize("covariates", [[], ["x"]])
def test_a_level_with_one_arm_and_patients_without_a_level_add_nothing(covariates):
    keys = {"working_model": {"covariates": covariates}}
    more = pd.concat([DATA, DATA[:6].assign(arm=1, y=9 * X[:6]), DATA[:4].assign(y=-20.0)])
    found = interaction(more, np.r_[LEVEL, [3] * 6, [-1] * 4], **keys)
    assert found.counted.tolist() == [[True, True, True, False]] and found.df.item() == 2
    assert found.statistic.item() == pytest.approx(statistic(**keys))
    assert np.isnan(statistic(level=np.where(LEVEL, -1, 0), **keys))


def test_a_level_whose_scores_do_not_vary_is_left_out():
    """The arms are alike in each level, and the last level's outcomes are all the same."""
    data = pd.DataFrame({"arm": np.arange(12) % 2, "y": [1.0, 1, 2, 2, 4, 4, 7, 7, 3, 3, 3, 3]})
    assert interaction(data, np.arange(12) // 4).counted.tolist() == [[True, True, False]]


def test_ranks_have_the_scores_of_each_levels_placements():
    u = np.zeros(N)
    wins = [
        np.sign(np.subtract.outer(*(DATA.y[(level == LEVEL) & (k == ARM)].to_numpy() for k in (1, 0))))
        for level in range(3)
    ]
    w = np.array([own.size / sum(own.shape) for own in wins])
    common = np.average([own.mean() for own in wins], weights=w)
    for level, own in enumerate(wins):
        for k, axis in ((1, 1), (0, 0)):
            n, of_other_arm = own.shape[1 - axis], own.shape[axis] / SIZES[level]
            gap = of_other_arm * (own.mean() - common)
            u[(level == LEVEL) & (k == ARM)] = w[level] / n * (own.mean(axis=axis) - own.mean() + gap)
    expected = least_squares(u @ IN_LEVEL, u**2 @ IN_LEVEL * SIZES / (SIZES - 2), w)
    data = DATA.assign(grade=DATA.y.rank())
    for estimand in ("net_benefit", "log_win_odds"):
        assert statistic(data=data, outcome={"column": "grade", "type": "ordinal"}, estimand=estimand) == pytest.approx(
            expected
        )


def cox_scores(columns, beta):
    """Each patient's score residuals, each event's information, and the number at risk, with a baseline per level."""
    died, time = DATA.died.to_numpy() == 1, DATA.time.to_numpy()
    at_risk = (time[died, None] <= time) & (LEVEL[died, None] == LEVEL)
    chances = at_risk * np.exp(columns @ beta)
    chances /= chances.sum(axis=1, keepdims=True)
    deviations = columns - (chances @ columns)[:, None]
    residuals = np.einsum("en,enp->np", np.eye(N)[died] - chances, deviations)
    information = np.einsum("en,enp,enq->epq", chances, deviations, deviations)
    return residuals, information, at_risk.sum(axis=1), IN_LEVEL[died]


def baseline_inflation():
    beta = sm.PHReg(DATA.time, ARM[:, None] * 1.0, DATA.died, strata=LEVEL).fit().params
    u, information, at_risk, of_event = cox_scores(ARM[:, None], beta)
    w = information.ravel() @ of_event
    return u.ravel(), w, w / ((information.ravel() * (1 - 1 / at_risk)) @ of_event)


@pytest.mark.parametrize("estimator", ["logrank", "cox"])
def test_a_hazard_ratio_has_the_score_residuals_of_a_cox_model_stratified_by_level(estimator):
    u, w, inflation = baseline_inflation()
    expected = least_squares(u @ IN_LEVEL, inflation * (u**2 @ IN_LEVEL), w)
    assert statistic(outcome=TIMES, estimator=estimator) == pytest.approx(expected, rel=1e-3)


def with_own_slopes_in_the_first_level(scores_at, inflation):
    """Only the first level has ten events for each of two coefficients. The others share one model with everyone."""

    def joined(theta):
        (own_u, own_w), (u, w) = (scores_at(theta, rows) for rows in (LEVEL == 0, LEVEL >= 0))
        return np.where(LEVEL == 0, own_u, u), np.r_[own_w[0], w[1:]]

    u, w = joined(optimize.newton(lambda theta: joined(theta)[0].sum(), 0.5, tol=1e-6))
    return least_squares(u @ IN_LEVEL, inflation * (u**2 @ IN_LEVEL), w)


SLOPES = np.r_[1, SIZES[1:] / N]  # the shared slope is shared out by the levels' sizes


def test_a_logistic_model_has_its_own_slopes_only_in_a_level_that_can_support_them():
    y = DATA.success.to_numpy()
    rarer = np.minimum(y @ IN_LEVEL, (1 - y) @ IN_LEVEL)
    assert rarer[0] >= 20 > rarer[1:].max()

    def scores_at(theta, rows):
        others = np.column_stack([X, IN_LEVEL[:, IN_LEVEL[rows].any(axis=0)]])
        p = sm.Logit(y[rows], others[rows], offset=theta * ARM[rows]).fit(disp=0).predict(others, offset=theta * ARM)
        weights = rows * p * (1 - p)
        centred = ARM - others @ np.linalg.solve(others.T * weights @ others, others.T * weights @ ARM)
        return centred * (y - p), (centred * weights * ARM) @ IN_LEVEL

    expected = with_own_slopes_in_the_first_level(scores_at, SIZES / (SIZES - 1 - SLOPES))
    found = statistic(outcome=BINARY, estimator="regression", working_model={"covariates": ["x"]})
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_cox_model_has_its_own_slopes_only_in_a_level_that_can_support_them():
    events = DATA.died.to_numpy() @ IN_LEVEL
    assert events[0] >= 20 > events[1:].max()
    columns = np.column_stack([ARM, X])

    def scores_at(theta, rows):
        slope = optimize.newton(lambda slope: cox_scores(columns, [theta, slope])[0][rows, 1].sum(), 0.4, tol=1e-6)
        residuals, information, _, of_event = cox_scores(columns, [theta, slope])
        total = information[rows[DATA.died == 1]].sum(axis=0)
        efficient = np.array([1, -total[0, 1] / total[1, 1]])
        return residuals @ efficient, (information[:, 0] @ efficient) @ of_event

    expected = with_own_slopes_in_the_first_level(scores_at, baseline_inflation()[2] * SIZES / (SIZES - SLOPES))
    found = statistic(outcome=TIMES, estimator="cox", working_model={"covariates": ["x"]})
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("estimand", ["difference", "logrr", "lor"])
def test_mantel_and_haenszels_scores_have_their_published_variances(estimand):
    cell = 2 * LEVEL + DATA.site
    a, b, c, d = (np.bincount(cell, (k == ARM) & (DATA.success == y)) for k in (1, 0) for y in (1, 0))
    n1, n0, n = a + b, c + d, a + b + c + d
    R, S = (a * d / n, b * c / n) if estimand == "lor" else (a * n0 / n, c * n1 / n)
    if estimand == "difference":
        fit = sm.OLS(DATA.success.to_numpy(), np.column_stack([ARM, np.eye(6)[cell]])).fit()
        u = (ARM - (n1 / n)[cell]) * fit.resid
        U, V, w = np.bincount(cell, u), np.bincount(cell, u**2) * n / (n - 1), n1 * n0 / n
    else:
        psi = R.sum() / S.sum()
        sato = ((b + c + 1) * R + (a + d + 1) * S) / n
        greenland_robins = (n1 * n0 * (a + c) - a * c * n) / n**2
        U, V, w = R - psi * S, psi * (sato if estimand == "lor" else greenland_robins), R + psi * S
    expected = least_squares(*(terms.reshape(3, 2).sum(axis=1) for terms in (U, V, w)))
    keys = {"estimator": "mantel_haenszel", "estimand": estimand, "working_model": {"stratify": ["site"]}}
    assert statistic(outcome=BINARY, **keys) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("seen", "covariates", "used"), [(20, ["x"], True), (19, ["x"], False), (30, [], False), (36, ["x"], False)]
)
def test_a_level_has_its_own_fit_if_it_lost_outcomes_and_has_ten_for_each_coefficient(seen, covariates, used):
    data = DATA[:36].assign(arm=np.arange(36) % 2, y=DATA.y[:seen])
    assert has_own_fit(data, estimator="dr_wls", working_model={"covariates": covariates}) == used


@pytest.mark.parametrize(("outcome", "alike"), [(RATE, {"visits": 2, "years": 1.0}), (TIMES, {"died": 0})])
def test_a_level_with_one_rate_or_without_events_is_left_out(outcome, alike):
    data = pd.concat([DATA[LEVEL < 2], DATA[LEVEL == 2].assign(**alike)])
    assert interaction(data, outcome=outcome).counted.tolist() == [[True, True, False]]


@pytest.mark.parametrize(
    ("lost_in", "keys"),
    [([0, 1], {"working_model": {"covariates": ["x"]}}), ([0], {"missing": {"model_covariates": ["x"]}})],
    ids=["both", "one"],
)
def test_levels_with_their_own_fits_have_the_scores_of_their_separate_analyses(lost_in, keys):
    level, keys = np.arange(N) % 2, keys | {"estimator": "dr_wls"}
    data = DATA.assign(y=DATA.y.mask((np.arange(N) % 7 == 0) & np.isin(level, lost_in)))
    fits = [estimated(data[level == code], **keys) for code in (0, 1)]
    effects = np.array([np.diff(fit.value).item() for fit in fits])
    sizes = np.bincount(2 * level + ARM).reshape(2, 2)
    w = sizes.prod(axis=1) / sizes.sum(axis=1)
    gaps = effects - np.average(effects, weights=w)
    V = []
    for code, fit in enumerate(fits):
        terms = fit.finite_sample.influence_values + fit.finite_sample.arm_free
        influence = [-1, 1] @ (terms if code in lost_in else fit.influence_values)[0]
        of_gap = gaps[code] * (sizes[code] ** -2.0 * w[code])[ARM[level == code]]
        V.append(w[code] ** 2 * ((influence - influence.mean() + of_gap) ** 2).sum())
    assert statistic(data=data, level=level, **keys) == pytest.approx(least_squares(w * gaps, np.array(V), w), rel=1e-5)


@pytest.mark.parametrize(
    ("sizes", "model", "used"),
    [
        ([20, 20, 10], {"covariates": ["x"]}, True),
        ([20, 20, 9], {"covariates": ["x"]}, False),
        ([20, 20, 20], {"covariates": ["x"], "by_arm": True}, True),
        ([20, 20, 19], {"covariates": ["x"], "by_arm": True}, False),
    ],
)
def test_an_own_fit_needs_ten_outcomes_in_each_arm_and_a_model_for_each_if_they_have_their_own(sizes, model, used):
    arm = np.r_[0, 1, 2, np.repeat([0, 1, 2], sizes)]
    data = DATA[: len(arm)].assign(arm=arm, y=DATA.y[3:])
    assert has_own_fit(data, arms=[0, 1, 2], estimator="dr_wls", working_model=model) == used


@pytest.mark.parametrize(("n", "used"), [(23, True), (22, False)])
def test_each_earlier_visit_counts_as_a_slope(n, used):
    data = DATA[:n].assign(arm=np.arange(n) % 2, y=DATA.y[3:])
    outcome = {"column": "y", "type": "continuous", "earlier": ["x"]}
    assert has_own_fit(data, estimator="mmrm", outcome=outcome) == used
    assert not has_own_fit(
        data.assign(z=DATA.years), estimator="mmrm", outcome=outcome, working_model={"covariates": ["z"]}
    )


@pytest.mark.parametrize(
    ("end", "estimator", "used"), [(0.9, "aipcw", True), (1.1, "aipcw", False), (0.9, "kaplan_meier", False)]
)
def test_censoring_is_a_loss_if_it_is_modelled_and_before_the_horizon(end, estimator, used):
    died = np.arange(N) >= 10
    data = DATA.assign(died=1 * died, time=np.where(died, DATA.time, end))
    keys = {"outcome": TIMES, "estimand": {"measure": "rmst_difference", "horizon": 1}, "estimator": estimator}
    assert has_own_fit(data, working_model={"covariates": ["x"]}, **keys) == used


@pytest.mark.parametrize("unit", [1e-15, -1e15])
def test_a_level_whose_outcomes_differ_only_by_rounding_is_left_out_in_any_unit(unit):
    y = unit * np.where(LEVEL < 2, DATA.y + 5, np.where(ARM, 0.1 * 3, 0.3))
    assert interaction(DATA.assign(y=y)).counted.tolist() == [[True, True, False]]


def test_a_level_that_one_effect_fits_exactly_has_no_variance_and_is_left_out():
    data = pd.DataFrame({"arm": np.arange(12) % 2, "y": [1.0, 2, 2, 3, 4, 5, 7, 8, 3, 4, 3, 4]})
    assert interaction(data, np.arange(12) // 4).counted.tolist() == [[True, True, False]]


def test_the_levels_may_be_numbered_in_any_order_in_each_trial_of_a_batch():
    """So the level that supports its own model is another one in each."""
    sample, plan = sample_and_plan(DATA, outcome=BINARY, estimator="regression", working_model={"covariates": ["x"]})
    batch, labels = repeated(sample, 3), Text((LEVEL + np.arange(3)[:, None]) % 3, tuple("abc"))
    (found,) = interactions(batch, plan, estimate(batch, plan, fit_by_scoring), labels, fit_by_scoring)
    assert found.counted.all() and found.statistic == pytest.approx([found.statistic[0]] * 3)


@pytest.mark.parametrize(("outcome", "estimator"), [(BINARY, "regression"), (TIMES, "cox")])
def test_a_third_arm_has_no_part_in_a_conditional_comparison(outcome, estimator):
    keys = {"outcome": outcome, "estimator": estimator, "working_model": {"covariates": ["x"]}}
    sample, plan = sample_and_plan(pd.concat([DATA, DATA[::5].assign(arm=2)]), arms=[0, 1, 2], **keys)
    labels = Text(np.r_[LEVEL, LEVEL[::5]][None], tuple("abc"))
    found = next(interactions(sample, plan, estimate(sample, plan, fit_by_scoring), labels, fit_by_scoring))
    assert found.statistic.item() == pytest.approx(statistic(**keys), rel=1e-3)
