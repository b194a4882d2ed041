"""Where an arm has no events the exact test speaks, and one event more or less changes the evidence smoothly."""

import numpy as np
import pandas as pd
import pytest
from helpers import BINARY, SURVIVAL, codes, row
from scipy import stats
from scipy.stats.contingency import odds_ratio

import carcli

COUNT = {"column": "response", "type": "count"}
RATIOS = {
    "cox": {"outcome": SURVIVAL, "estimator": "cox"},
    "log-rank": {"outcome": SURVIVAL},
    "logistic": {"outcome": BINARY, "estimator": "regression", "estimand": "lor"},
    "modified poisson": {"outcome": BINARY, "estimator": "regression", "estimand": "logrr"},
    "poisson": {"outcome": COUNT, "estimator": "regression"},
    "odds ratio": {"outcome": BINARY, "estimand": "lor"},
    "risk ratio": {"outcome": BINARY, "estimand": "logrr"},
    "count ratio": {"outcome": COUNT, "estimand": "logrr"},
    "mantel_haenszel": {"outcome": BINARY, "estimator": "mantel_haenszel", "estimand": "lor"},
}


def cases(in_control, in_drug, n=(50, 50)):
    """Each arm's cases are spread evenly over a year."""
    arms = []
    for arm, events, size in zip(("placebo", "drug"), (in_control, in_drug), n, strict=True):
        is_case = np.arange(size) < events
        time = np.where(is_case, (np.arange(size) + 0.5 + 0.01 * len(arms)) / max(events, 1), 1.0)
        arms.append(pd.DataFrame({"arm": arm, "response": is_case * 1, "died": is_case * 1, "time": time}))
    return pd.concat(arms, ignore_index=True)


def analyzed(data, kind, better=None, **inference):
    keys = RATIOS[kind]
    better = {"better": "longer" if keys["outcome"] is SURVIVAL else "lower"} if better else {}
    spec = {"arms": ["placebo", "drug"], "design": "cr", **keys, "outcome": keys["outcome"] | better}
    return carcli.analyze(spec | {"inference": {"variance": "corrected"} | inference}, data)


def p_of(results):
    return results.verdicts["primary"].arms[0].p


@pytest.mark.parametrize("kind", RATIOS)
def test_four_events_against_none_are_no_sign_of_harm(kind):
    results = analyzed(cases(0, 4), kind, better=True)
    fishers = stats.fisher_exact([[0, 50], [4, 46]]).pvalue  # 0.117, where the score test gives 0.04
    assert p_of(results) == pytest.approx(2 * 0.5**4 if RATIOS[kind]["outcome"] is COUNT else fishers)
    assert not results.verdicts["primary"].arms[0].harm and "harm" not in results.conclusions[0]
    assert row(results.effects, "corrected").ci_lower < 0


@pytest.mark.parametrize("variance", ["conventional", "robust"])
def test_an_infinite_coefficient_has_fishers_p_value_under_every_variance(variance):
    results = analyzed(cases(0, 4), "logistic", better=True, variance=variance)
    assert p_of(results) == pytest.approx(stats.fisher_exact([[0, 50], [4, 46]]).pvalue)
    assert not results.verdicts["primary"].arms[0].harm


@pytest.mark.parametrize("kind", ["log-rank", "mantel_haenszel"])
def test_a_published_score_test_keeps_its_value_and_warns(kind):
    results = analyzed(cases(0, 4), kind, variance="conventional")
    assert p_of(results) < 0.05
    assert "0.117" in next(notice.message for notice in results.warnings if notice.code == "few_events")
    assert "few_events" not in codes(analyzed(cases(0, 12), kind, variance="conventional"))
    assert "few_events" not in codes(analyzed(cases(0, 4), kind))


@pytest.mark.parametrize(("events", "n"), [((9, 0), (30, 45)), ((0, 7), (40, 20)), ((30, 38), (30, 45))])
def test_the_limit_of_an_infinite_odds_ratio_is_the_conditional_exact_one(events, n):
    found = row(analyzed(cases(*events, n), "logistic").effects, "corrected")
    exact = odds_ratio([[events[1], n[1] - events[1]], [events[0], n[0] - events[0]]]).confidence_interval()
    assert np.exp([found.ci_lower, found.ci_upper]) == pytest.approx([exact.low, exact.high], rel=1e-5)


def test_the_limit_of_a_rate_ratio_of_0_is_clopper_and_pearsons():
    share = stats.binomtest(0, 8).proportion_ci().high
    found = row(analyzed(cases(8, 0, (400, 800)), "poisson").effects, "corrected")
    assert np.exp(found.ci_upper) == pytest.approx(share / (1 - share) / 2, rel=1e-5)


@pytest.mark.parametrize("events", [15, 20])
def test_the_limit_of_a_risk_ratio_of_0_is_not_that_of_the_odds_ratio(events):
    """With a common event the odds ratio is far the smaller. No events in 20 leave a risk of 0.168 plausible."""
    upper = np.exp(row(analyzed(cases(events, 0, (20, 20)), "modified poisson").effects, "corrected").ci_upper)
    assert 0.168 * 20 / events < upper < 0.3


@pytest.mark.parametrize("kind", ["cox", "logistic", "modified poisson", "poisson"])
def test_fewer_cases_on_a_vaccine_never_weaken_the_evidence(kind):
    margin = {"margin": np.log(0.7), "sides": 1}
    p = [p_of(analyzed(cases(53 - k, k, (2000, 2000)), kind, better=True, **margin)) for k in (12, 5, 2, 1, 0)]
    assert p == sorted(p, reverse=True)
    exact = stats.binom.cdf(1, 53, 0.7 / 1.7)
    assert stats.norm.isf(p[3]) == pytest.approx(stats.norm.isf(exact), rel=0.08)


def test_no_events_at_all_is_not_an_infinite_effect():
    with pytest.raises(carcli.AnalysisError, match="both have no events") as error:
        analyzed(cases(0, 0), "cox")
    assert "infinite" not in str(error.value)


def at_a_look(data, keys, harm, **inference):
    """The conclusion at the first of two looks, with a rule for harm."""
    is_timed = keys["outcome"] is SURVIVAL
    count = int(data.died.sum()) if is_timed else len(data)
    looks = {"events" if is_timed else "patients": [count, 3 * count], "efficacy": "obrien_fleming", "harm": harm}
    outcome = keys["outcome"] | {"better": "longer" if is_timed else "lower"}
    spec = {"arms": ["placebo", "drug"], "design": "cr", **keys, "outcome": outcome}
    return carcli.analyze(spec | {"looks": looks, "inference": inference}, data).conclusions[0]


@pytest.mark.parametrize("kind", ["cox", "logistic", "modified poisson", "poisson"])
def test_with_a_margin_a_control_without_events_stops_for_harm_at_the_exact_p_value(kind):
    exact = 0.5**8 if kind == "poisson" else stats.fisher_exact([[0, 50], [8, 42]], "less").pvalue
    beyond, within = (at_a_look(cases(0, 8), RATIOS[kind], exact * by, margin_ratio=1.3) for by in (1.02, 0.98))
    assert "Stop for harm" in beyond and "Stop for harm" not in within
    assert "point to harm" in within


def test_with_a_margin_grades_that_do_not_overlap_stop_for_harm():
    """There is no exact test of an ordinal outcome, so the score test of no effect is needed."""
    data = pd.DataFrame({"arm": np.repeat(["placebo", "drug"], 30), "grade": np.repeat([1, 2, 3, 4], 15)})
    keys = {"outcome": {"column": "grade", "type": "ordinal"}, "estimator": "regression"}
    assert "Stop for harm" in at_a_look(data, keys, 0.01, margin_ratio=1.3)


def test_an_arm_without_a_responder_is_a_sign_of_harm_although_its_ratio_is_blank():
    other = cases(0, 20).query("arm == 'drug'").assign(arm="other")
    data = pd.concat([cases(20, 0), other], ignore_index=True)
    outcome = BINARY | {"better": "higher"}
    spec = {"arms": ["placebo", "drug", "other"], "design": "cr", "outcome": outcome, "estimand": "lor"}
    results = carcli.analyze(spec, data)
    assert [bool(arm.harm) for arm in results.verdicts["primary"].arms] == [True, False]
    assert "drug does worse" in results.conclusions[0]


@pytest.mark.parametrize("estimator", ["standardized", "regression", "mantel_haenszel"])
def test_a_risk_ratio_with_only_events_in_an_arm_has_the_exact_test_and_its_limit(estimator):
    spec = {"arms": ["placebo", "drug"], "design": "cr", "outcome": BINARY, "estimand": "logrr", "estimator": estimator}
    data = cases(50, 94, (50, 100))
    found = row(carcli.analyze(spec | {"inference": {"variance": "corrected"}}, data).effects, "corrected")
    assert found.p_wald == pytest.approx(2 * stats.fisher_exact([[50, 0], [94, 6]], "greater").pvalue)
    beyond = stats.beta(95, 6).expect(lambda risk: min(risk / found.ratio_upper, 1) ** 50)
    assert beyond == pytest.approx(0.025, rel=1e-4)
    assert 0.85 < found.ratio_lower < 0.9


DIFFERENCES = {
    "risk": {"outcome": BINARY},
    "regression": {"outcome": BINARY, "estimator": "regression", "estimand": "difference"},
    "mantel_haenszel": {"outcome": BINARY, "estimator": "mantel_haenszel", "estimand": "difference"},
    "survival": {"outcome": SURVIVAL, "estimand": {"measure": "survival_difference", "horizon": 0.99}},
}


@pytest.mark.parametrize("kind", DIFFERENCES)
def test_a_difference_from_an_arm_without_events_keeps_its_value_and_warns(kind):
    spec = {"arms": ["placebo", "drug"], "design": "cr", **DIFFERENCES[kind]}
    results = carcli.analyze(spec, cases(0, 5, (60, 60)))
    assert p_of(results) < 0.03
    fishers = stats.fisher_exact([[0, 60], [5, 55]]).pvalue
    assert f"{fishers:.3f}" in next(notice.message for notice in results.warnings if notice.code == "few_events")
    assert "few_events" not in codes(carcli.analyze(spec, cases(0, 12, (60, 60))))


def test_an_arm_with_only_events_gets_the_same_warning():
    results = analyzed(cases(60, 55, (60, 60)), "risk ratio", variance="robust")
    message = next(notice.message for notice in results.warnings if notice.code == "few_events")
    assert "only events" in message and "0.057" in message
