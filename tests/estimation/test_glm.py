"""The standardized GLM, against closed forms and statsmodels' formula interface, and under awkward data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import ARMS, BINARY, QUICK, codes, row, spec, trial
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import carcli
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.fit_statsmodels import fit_statsmodels
from carcli.estimation.models.glm_fitting import arm_design, fit_glm, fitted_means

DATA = trial()
NUMBERS = ["estimate", "se", "p_wald", "p_dunnett"]
MODELS = [
    ("y", "continuous", "gaussian", "identity"),
    ("cost", "continuous", "gaussian", "log"),
    ("cost", "continuous", "gamma", "log"),
    ("cost", "continuous", "gamma", "identity"),
    ("response", "binary", "binomial", "logit"),
    ("response", "binary", "binomial", "probit"),
    ("response", "binary", "binomial", "cloglog"),
    ("response", "binary", "binomial", "identity"),
    ("response", "binary", "binomial", "log"),
    ("response", "binary", "gaussian", "identity"),
    ("visits", "count", "poisson", "log"),
    ("visits", "count", "poisson", "identity"),
    ("visits", "count", "negative_binomial", "log"),
]


def analysed(data=DATA, covariates=(), **keys):
    model = {"covariates": list(covariates), **keys.pop("model", {})}
    return carcli.analyze(spec(**{"working_model": model, "inference": QUICK} | keys), data)


def test_without_covariates_it_is_welchs_statistic():
    found = row(analysed().effects, "conventional", arm="high")
    high, placebo = (DATA.y[DATA.arm == arm] for arm in ("high", "placebo"))
    assert found.estimate == pytest.approx(high.mean() - placebo.mean())
    assert found.z == pytest.approx(stats.ttest_ind(high, placebo, equal_var=False).statistic)


@pytest.mark.parametrize("estimand", ["log_risk_ratio", "log_odds_ratio"])
def test_ratios_have_the_textbook_errors(estimand):
    found = row(analysed(outcome=BINARY, estimand=estimand).effects, "conventional", arm="low")
    p, n = (DATA.groupby("arm").response.agg(name)[["low", "placebo"]].to_numpy() for name in ("mean", "size"))
    ratio, variance = (p, (1 - p) / p) if estimand == "log_risk_ratio" else (p / (1 - p), 1 / (p * (1 - p)))
    assert (found.ratio, found.se**2) == pytest.approx((ratio[0] / ratio[1], (variance / (n - 1)).sum()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("column", "kind", "family", "link"), MODELS)
@pytest.mark.parametrize("by_arm", [False, True])
def test_means_and_covariance_against_a_formula_fit(column, kind, family, link, by_arm):
    formula = f"{column} ~ arm {'*' if by_arm else '+'} (age + sex)"
    if family == "negative_binomial":
        model = smf.negativebinomial(formula, DATA)
        fit = model.fit(model.fit(disp=0, maxiter=500).params, method="newton", disp=0)
    else:
        link_class = {name.lower(): own for name, own in vars(sm.families.links).items() if name[0].isupper()}[link]
        model = smf.glm(formula, DATA, family=getattr(sm.families, family.capitalize())(link_class()))
        fit = model.fit(np.eye(model.exog.shape[1])[0] * link_class()(DATA[column].mean()), tol=1e-13)
    h = pd.DataFrame({arm: fit.predict(DATA.assign(arm=arm)) for arm in ARMS})
    y, rows = DATA[column], {arm: DATA.arm == arm for arm in ARMS}
    residuals = {arm: (y - h[arm])[rows[arm]] for arm in ARMS}
    q = np.array([[y[rows[k]].cov(h[j][rows[k]]) for j in ARMS] for k in ARMS])
    covariance = np.diag([r.var() / len(r) for r in residuals.values()]) + (q + q.T - h.cov().to_numpy()) / len(DATA)

    model = {"family": family, "link": link, "by_arm": by_arm}
    results = analysed(covariates=["age", "sex"], model=model, outcome={"column": column, "type": kind})
    means = [row(results.means, arm=arm).estimate for arm in ARMS]
    assert means == pytest.approx([h[arm].mean() + residuals[arm].mean() for arm in ARMS], rel=1e-6)
    contrast = np.array([-1, 0, 1])
    assert row(results.effects, "conventional", arm="high").se ** 2 == pytest.approx(
        contrast @ covariance @ contrast, rel=1e-6
    )


@pytest.mark.parametrize(("column", "kind", "family", "link"), MODELS)
def test_the_two_fits_agree(column, kind, family, link):
    trials = [trial(seed=seed) for seed in (1, 2, 3)]
    slope = "age" if (family == "binomial" and link in ("identity", "log")) or link == "identity" else "x"
    x = np.array([[stats.zscore(own[slope]), own.sex == "F", own.sex == "M"] for own in trials], float)
    design = arm_design(np.array([own.arm.map(ARMS.index) for own in trials]), 3, x, False)
    weights = np.random.default_rng(1).integers(0, 3, size=(3, len(DATA)))
    outcome = np.array([own[column] for own in trials], float)
    slow, fast = (
        fit_glm(design, 3, outcome, weights, family, link, solver) for solver in (fit_statsmodels, fit_by_scoring)
    )
    assert slow.converged.all() and fast.converged.all()
    assert slow.aliased.tolist() == fast.aliased.tolist() == [[False] * 5 + [True]] * 3
    np.testing.assert_allclose(
        fitted_means(design, fast, link, 0), fitted_means(design, slow, link, 0), rtol=1e-6, atol=1e-9
    )


def test_products_expand_as_in_r():
    fit = smf.ols("y ~ arm + x + sex + x:sex + age:site", DATA).fit()
    results = analysed(covariates=["x", "sex", "x:sex", "age:site"])
    assert row(results.effects, arm="low").estimate == pytest.approx(
        fit.params["arm[T.low]"] - fit.params["arm[T.placebo]"]
    )
    assert not results.warnings


@settings(max_examples=8)
@given(st.permutations(["zeta", "Alpha", "m"]), st.booleans(), st.integers(0, 99), st.sampled_from(["strpb", "ps"]))
def test_labels_and_order_do_not_matter(labels, swap, seed, design):
    names = dict(zip(ARMS, labels, strict=True))
    arms = [labels[0], *labels[1:][:: -1 if swap else 1]]
    moved = analysed(
        DATA.assign(arm=DATA.arm.map(names)).sample(frac=1, random_state=seed), ["x"], arms=arms, design=design
    )
    for found in analysed(covariates=["x"], design=design).effects.itertuples():
        again = row(moved.effects, found.variance, arm=names[found.arm])
        assert again[NUMBERS].tolist() == pytest.approx([getattr(found, name) for name in NUMBERS], rel=1e-8)


@pytest.mark.parametrize("outcome", [{"column": "y", "type": "continuous"}, BINARY])
def test_units_do_not_matter(outcome):
    rescaled = DATA.assign(x=DATA.x * 1e6 + 1e9, age=DATA.age / 1e5, y=DATA.y + 1e6)
    plain, other = (analysed(data, ["x", "age"], outcome=outcome).effects[NUMBERS] for data in (DATA, rescaled))
    pd.testing.assert_frame_equal(plain, other, rtol=1e-6)


def test_aliased_covariates_are_dropped_with_a_warning():
    data = DATA.assign(flat=0.1, twice=2 * DATA.x + 1, dose=DATA.arm.map(ARMS.index))
    results = analysed(data, ["x", "flat", "twice", "dose"])
    assert [warning.message.split()[0] for warning in results.warnings] == ['"flat"', '"twice"', '"dose"']
    pd.testing.assert_frame_equal(results.effects, analysed(covariates=["x"]).effects)


def test_a_category_that_one_arm_lacks():
    data = DATA.assign(rare=np.where((DATA.arm == "low") & (DATA.x > 1), "yes", "no"))
    results = analysed(data, ["rare"], model={"by_arm": True})
    assert codes(results) == ["aliased_covariate"] * 2 and results.effects.se.notna().all()


def test_a_site_of_three_with_no_events():
    data = DATA.assign(site=DATA.site.mask(DATA.index.isin(DATA.index[DATA.response == 0][:3]), "c"))
    results = analysed(data, ["site", "x"], outcome=BINARY)
    assert {"separation", "small_cells"} <= set(codes(results))
    near = analysed(covariates=["site", "x"], outcome=BINARY).effects
    np.testing.assert_allclose(results.effects.estimate, near.estimate, atol=0.01)
    np.testing.assert_allclose(results.effects.se, near.se, rtol=0.03)


def test_complete_separation_gives_means_and_no_test():
    results = analysed(DATA.assign(response=DATA.x > 0), ["x"], outcome=BINARY)
    assert "separation" in codes(results)
    np.testing.assert_allclose(results.means.estimate, (DATA.x > 0).mean(), atol=0.03)
    assert results.effects.p_wald.isna().all() and "Nothing is tested" in results.conclusions[0]


@pytest.mark.parametrize("covariates", [[], ["x"]])
def test_no_events_in_an_arm(cli, write, covariates):
    data = DATA.assign(response=DATA.response * (DATA.arm != "low"))
    results = analysed(data, covariates, outcome=BINARY)
    assert row(results.effects, arm="low").estimate == pytest.approx(
        -row(results.means, arm="placebo").estimate, abs=1e-7
    )
    assert np.isnan(row(results.means, arm="low").se) and "variance_not_positive" in codes(results)
    write(spec(outcome=BINARY, estimand="log_risk_ratio", working_model={"covariates": covariates}), data)
    run = cli("analyze")
    assert 'arm "low" has no events' in run.err and "low cannot be tested" in " ".join(run.out.split())
    write(
        spec(outcome=BINARY, estimand="log_risk_ratio"), DATA.assign(response=DATA.response * (DATA.arm != "placebo"))
    )
    assert 'Arm "placebo" has no events' in cli("analyze", expect=3).err


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("margin", [-0.5, 0, 0.33, 1.2])
def test_p_value_interval_and_decision_agree(sides, better, margin):
    outcome = {"column": "y", "type": "continuous", "better": better}
    results = analysed(outcome=outcome, inference=QUICK | {"sides": sides, "margin": margin})
    alpha, claims = 0.025 * sides, 0
    for found in results.effects.itertuples():
        statistic = (found.estimate - margin) / found.se
        assert stats.norm.sf(found.z) == pytest.approx(stats.t.sf(statistic, np.fmin(found.df, np.inf)))
        for p, low, high in (
            (found.p_wald, found.ci_lower, found.ci_upper),
            (found.p_dunnett, found.simultaneous_lower, found.simultaneous_upper),
        ):
            above, below = low > margin, high < margin
            assert (p <= alpha) == (above or below if sides == 2 else above if better == "higher" else below)
        claims += found.variance == "robust" and found.p_dunnett > alpha
    assert results.conclusions[0].count("is not ") == claims


def test_a_misspelt_label_in_an_expression_or_a_subset_warns():
    assert codes(analysed(derive={"female": 'sex == "Female"'})) == ["value_not_found"]
    assert codes(analysed(subset={"sex": ["F", "Male"]})) == ["value_not_found"]


def test_a_z_of_nine_is_not_a_p_value_of_zero():
    first = row(analysed().effects, arm="high")
    found = row(analysed(inference=QUICK | {"sides": 1, "margin": first.estimate - 9 * first.se}).effects, arm="high")
    assert found.p_wald == pytest.approx(1.1286e-19, rel=1e-3, abs=0)
    assert found.p_wald < found.p_dunnett <= 2 * found.p_wald


@pytest.mark.parametrize(
    ("change", "keys", "error", "message"),
    [
        (
            {"arm": DATA.arm.mask(DATA.index == 40, "Plcebo")},
            {},
            carcli.InputError,
            r'row 41, column "arm": "Plcebo".*Did you mean "placebo"',
        ),
        (
            {"y": DATA.y.mask(DATA.index % 50 == 0)},
            {},
            carcli.InputError,
            r"rows 1, 51, 101, 151, 201 and 3 more.*has 8 missing values",
        ),
        (
            {"id": DATA.id.mask(DATA.index == 9, "P1-2")},
            {"data": {"id": "id"}},
            carcli.InputError,
            r"rows 3, 10.*more than once",
        ),
        ({}, {"covariates": ["id"]}, carcli.InputError, "like an ID.*cuts"),
        ({}, {"strata": ["x"]}, carcli.InputError, "cuts"),
        ({}, {"arms": [*ARMS, "top"]}, carcli.InputError, 'no patient .* is in arm "top"'),
        ({}, {"subset": {"sex": "W"}}, carcli.InputError, 'no row .* has "W"'),
        ({}, {"derive": {"z": "log(x)"}}, carcli.InputError, r"derive.z: .*no finite result.*rows"),
        ({"response": DATA.response + 1}, {"outcome": BINARY}, carcli.InputError, "outcome.event: is needed"),
        ({"response": DATA.visits}, {"outcome": BINARY}, carcli.InputError, "more than two values"),
        ({"response": DATA.sex}, {"outcome": BINARY | {"event": "Yes"}}, carcli.InputError, 'never "Yes"'),
        ({}, {"outcome": {"column": "cost", "type": "count"}}, carcli.InputError, "is not a count"),
        ({}, {"model": {"family": "gamma"}}, carcli.InputError, "is not positive"),
        ({"y": 3.3}, {}, carcli.AnalysisError, "the same for every patient"),
        ({"y": 2 * DATA.x}, {"covariates": ["x"]}, carcli.AnalysisError, "fits it too closely"),
        ({}, {"subset": {"id": list(DATA.id[:7])}}, carcli.AnalysisError, "observed outcome"),
    ],
    ids=range(16),
)
def test_bad_data(change, keys, error, message):
    keys = dict(keys)
    with pytest.raises(error, match=message):
        carcli.analyze(
            spec(working_model={"covariates": keys.pop("covariates", []), **keys.pop("model", {})}, **keys),
            DATA.assign(**change),
        )
