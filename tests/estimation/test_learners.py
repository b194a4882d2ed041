"""Cross-fitted learners and joint calibration."""

import subprocess
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import ARMS, BINARY, codes, metric, row, spec, trial
from threadpoolctl import threadpool_limits

import carcli
from carcli import progress

LEARNERS = ["gradient_boosting", "random_forest", "lasso"]
DATA = trial(600, design="cr")
PLATFORM = {
    "arms": ARMS[:2],
    "strata": ["s"],
    "design": {
        "method": "platform",
        "probabilities": [{"s": 0, "placebo": 0.5, "low": 0.5}, {"s": 1, "placebo": 0.8, "low": 0.2}],
    },
}


def analysed(data=DATA, keys=None, **model):
    return carcli.analyze(
        spec(design="cr", working_model={"covariates": ["x", "sex", "age"]} | model) | (keys or {}), data
    )


def se(results):
    return row(results.effects, arm="high").se


@pytest.mark.parametrize("learner", LEARNERS[:2])
@pytest.mark.slow
def test_trees_gain_much_on_a_nonlinear_outcome(learner):
    curved = DATA.assign(y=DATA.y + 3 * DATA.x.abs())
    assert se(analysed(curved, learner=learner)) < 0.65 * se(analysed(curved))


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.slow
def test_each_loses_little_on_a_linear_outcome_and_is_fixed_by_its_seed(learner):
    with threadpool_limits(2):
        results = analysed(learner=learner, folds=3)
    assert se(results) < 1.1 * se(analysed())
    assert (
        results.spec["analyses"]["primary"]["working_model"]["tuning"]
        and "scikit-learn" in results.provenance["versions"]
    )
    with threadpool_limits(1):
        assert carcli.analyze(results.spec, DATA).effects.equals(results.effects)
    assert se(analysed(learner=learner, folds=3, seed=1)) != se(results)


def test_a_patients_outcome_has_no_part_in_their_own_prediction():
    """A forest that learnt its own patients would leave almost no residual."""
    noise = DATA.assign(y=np.random.default_rng(1).normal(size=len(DATA)))
    assert se(analysed(noise, learner="random_forest", tuning={"leaf_size": 1, "trees": 20})) > se(
        analysed(noise, covariates=[])
    )


def test_lasso_with_more_covariates_than_patients():
    names, data = [f"g{j}" for j in range(200)], DATA[:150]
    genes = np.random.default_rng(1).normal(size=(150, 200))
    data = data.assign(y=data.y + 2 * genes[:, 0] - 2 * genes[:, 1]).join(type(data)(genes, columns=names))
    assert se(analysed(data, learner="lasso", covariates=names)) < 0.55 * se(analysed(data, covariates=[]))


def test_bad_input(monkeypatch):
    with pytest.raises(carcli.AnalysisError, match="needs 10 outcomes in each arm"):
        analysed(DATA[:20], learner="lasso")
    assert codes(analysed(DATA.assign(sex=DATA.sex.mask(DATA.index == 3, "A")), learner="lasso")) == ["rare_category"]
    for model, keys, message in (
        ({"learner": "os.system"}, {}, "must be one of glm"),
        ({"learner": "lasso"}, {"estimator": "dr_wls"}, "is for standardized"),
        ({"calibrate": "joint"}, {"estimator": "dr_wls"}, "is for standardized"),
        ({"learner": "lasso", "tuning": {"trees": 5}}, {}, "not a setting of lasso"),
        ({"learner": "lasso", "link": "log"}, {}, "are for a glm"),
    ):
        with pytest.raises(carcli.InputError, match=message):
            analysed(keys=keys, **model)
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(carcli.InputError, match="ml extra"):
        analysed(learner="lasso")


def test_each_fold_reports_progress():
    seen = []
    token = progress.listener.set(lambda *step: seen.append(step))
    analysed(learner="lasso", folds=3)
    progress.listener.reset(token)
    assert seen == [("Fitting lasso", done, 3) for done in (1, 2, 3)]


@pytest.mark.slow
def test_scikit_learn_is_not_imported_without_a_learner(write):
    write(spec(working_model={"covariates": "x", "calibrate": "joint"}), DATA)
    code = "import sys, carcli; carcli.analyze('trial.yaml'); print('sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_joint_calibration_against_statsmodels():
    fit = smf.logit("response ~ arm * (x + age)", DATA).fit(disp=0)
    data = DATA.assign(**{arm: fit.predict(DATA.assign(arm=arm)) for arm in ARMS})
    refit = smf.ols("response ~ arm * (placebo + low + high + sex * site)", data).fit()
    results = analysed(
        keys={"outcome": BINARY, "design": "strpb"}, covariates=["x", "age"], by_arm=True, calibrate="joint"
    )
    expected = [refit.predict(data.assign(arm=arm)).mean() for arm in ARMS]
    assert results.means.query("variance == 'robust'").estimate.tolist() == pytest.approx(expected, rel=1e-6)
    assert se(results) == pytest.approx(row(results.effects, "conventional", arm="high").se)  # under any design


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({"design": {"method": "cr", "ratio": [4, 1]}}, "where(arm, -1, 3) * x"),
        (PLATFORM, "arm * x * where(s, -2, 6)"),
    ],
    ids=["one slope for opposite ones", "a platform"],
)
@pytest.mark.slow
def test_after_joint_calibration_a_bad_model_does_no_harm(keys, mean):
    bad = {"covariates": ["x"]}
    analyses = {
        "none": {},
        "bad": {"working_model": bad},
        "calibrated": {"working_model": bad | {"calibrate": "joint"}},
    }
    baseline = {"s": "bernoulli(0.5)", "x": "normal(0, 1)"}
    simulation = {"n": 2000, "baseline": baseline, "response": {"y": f"normal({mean}, 1)"}}
    own = spec(arms=ARMS[:2], strata=["s"]) | keys | {"analyses": analyses, "simulation": simulation}
    results = carcli.simulate(own, replicates=400, workers=1)
    error = {name: metric(results, "mean_se", "low", analysis=name).value for name in analyses}
    assert error["calibrated"] < error["none"] < error["bad"]
    assert metric(results, "coverage", "low", analysis="calibrated").value > 0.92
