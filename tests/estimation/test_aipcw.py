"""Augmented censoring weights, against Kaplan-Meier, the formula as printed, and simulated trials."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import ARMS, SURVIVAL, codes, metric, row, spec, trial, within_error

import carcli
from carcli.estimation.survival import aipcw

MEASURES = ["rmst_difference", "survival_difference"]


def analysed(data, measure="rmst_difference", horizon=12, covariates=(), **keys):
    own = {
        "outcome": SURVIVAL,
        "estimand": {"measure": measure, "horizon": horizon},
        "estimator": "aipcw",
        "design": "cr",
    }
    return carcli.analyze(spec(**own | {"working_model": {"covariates": list(covariates)}} | keys), data)


def untied(n):
    data = trial(n)
    return data.assign(time=data.time - np.random.default_rng(1).random(n))


@pytest.mark.slow
@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("data", [trial(), untied(200), untied(3000)], ids=["ties", "every time", "blocks of times"])
def test_without_covariates_it_is_kaplan_meier(measure, data):
    ours, theirs = (
        analysed(data, measure, estimator=name).means.query("variance == 'robust'")
        for name in ("aipcw", "kaplan_meier")
    )
    assert ours.estimate.tolist() == pytest.approx(theirs.estimate.tolist(), rel=1e-9)
    assert ours.se.tolist() == pytest.approx(theirs.se.tolist(), rel=0.01)


def as_printed(data, arm, measure, horizon=12):
    """Delta F / G + the integral of Q / G over the censoring martingale, with a matrix of patients by times."""
    own = data[data.arm == arm].sort_values("time")
    time, x = own.time.to_numpy(), own[["x"]].to_numpy()

    def curves(happened):
        happened = happened & (time <= horizon)
        beta = sm.PHReg(time, x, happened).fit().params
        risk = np.exp(x @ beta)
        hazard = -np.log1p(-happened.astype(float) * risk / (np.cumsum(risk[::-1])[::-1] + 1e-12)) / risk
        return np.exp(-np.outer(np.exp(data[["x"]].to_numpy() @ beta), np.cumsum(hazard)))

    survival, followed = curves(own.died.to_numpy() == 1), curves(own.died.to_numpy() == 0)
    ends = np.minimum(time, horizon)
    areas = survival * np.diff(ends, append=horizon)
    if measure == "rmst_difference":
        q, start, f = ends + np.cumsum(areas[:, ::-1], axis=1)[:, ::-1] / survival, ends[0] + areas.sum(axis=1), ends
    else:
        q, start, f = survival[:, -1:] / survival, survival[:, -1], time > horizon
    pseudo = []
    for i, patient in enumerate(own.index):
        inverse = 1 / followed[patient]
        is_seen = own.died[patient] == 1 or time[i] > horizon
        pseudo.append(
            (f[i] if is_seen else q[patient, i]) * inverse[i]
            - (q[patient] * np.diff(inverse, prepend=1))[: i + 1].sum()
        )
    return start.mean() + np.mean(pseudo - start[own.index])


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(("n", "tolerance"), [(300, 1e-7), (2400, 3e-4)], ids=["every time", "blocks of times"])
def test_against_the_formula_as_printed(measure, n, tolerance):
    data = untied(n)
    censoring = np.random.default_rng(2).exponential(25 * np.exp(0.7 * data.x))
    data = data.assign(died=data.died * (data.time < censoring), time=np.minimum(data.time, censoring))
    assert (data.query("arm == 'low' and time < 12").died.sum() > aipcw._BLOCKS) == (n > 300)
    found = row(analysed(data, measure, covariates=["x"]).means, arm="low").estimate
    assert found == pytest.approx(as_printed(data, "low", measure), rel=tolerance)


@pytest.mark.long
@pytest.mark.parametrize("measure", MEASURES)
def test_it_is_doubly_robust(measure):
    def models(event, censoring):
        return {
            "estimator": "aipcw",
            "working_model": {"covariates": event},
            "missing": {"model_covariates": censoring},
        }

    analyses = {
        "event": models("frail", "noise"),
        "censoring": models("noise", "frail"),
        "neither": models("noise", "noise"),
        "km": {},
    }
    simulation = {
        "n": 400,
        "baseline": {"frail": "bernoulli(0.5)", "noise": "normal(0, 1)"},
        "response": {
            "f": "exponential(0.02 + 0.2 * frail)",
            "c": "exponential(0.01 + 0.12 * frail * arm)",
            "time": "min(f, c)",
            "died": "f <= c",
        },
    }
    own = spec(arms=ARMS[:2], strata=[], outcome=SURVIVAL, estimand={"measure": measure, "horizon": 10})
    results = carcli.simulate(own | {"analyses": analyses, "simulation": simulation}, replicates=600, workers=1)
    assert [within_error(metric(results, "bias", "low", analysis=name), 0) for name in analyses] == [
        True,
        True,
        False,
        False,
    ]
    assert all(metric(results, "coverage", "low", analysis=name).value > 0.92 for name in ("event", "censoring"))


def test_troubled_censoring_models_give_a_result_and_a_warning():
    data = trial()
    assert "no_censoring" in codes(analysed(data.assign(died=1), covariates=["x"]))
    cut = (data.x > 1) & (data.time > 2)  # these are never followed to the horizon
    lost = data.assign(time=data.time.mask(cut, 2.5), died=data.died.mask(cut, 0), high=data.x > 1)
    assert "extreme_weights" in codes(analysed(lost, covariates=["x"]))
    results = analysed(lost, horizon=4, covariates=["x"], missing={"model_covariates": ["high"]})
    assert {"cox_diverges", "extreme_weights"} <= set(codes(results)) and (results.effects.se < 0.3).all()
    with pytest.raises(carcli.AnalysisError, match="beyond the follow-up"):
        analysed(data, horizon=500, covariates=["x"])
