"""One decision for the trial: graphs, looks for each hypothesis, harm, and what a look hands on."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import codes, row, with_z
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm
from statsmodels.stats.multitest import multipletests

import carcli
from carcli.inference.multiplicity.alpha_passing import adjusted_p_values, weights_reached
from carcli.spec.graph import Graph, Hypothesis, exact_shares

PLAIN = {"arms": ["placebo", "drug"], "design": "cr", "outcome": {"type": "continuous", "better": "higher"}}
BOTH = {"analyses": {name: {"outcome": {"column": name}} for name in "ab"}}
SHARED = {"shares": {"a": 0.4, "b": 0.6}, "passes": {"a": {"b": 1}, "b": {"a": 1}}}
LOOKS = {"patients": [200, 400, 600], "efficacy": "obrien_fleming"}
WITH_LOOKS = PLAIN | BOTH | {"graph": SHARED, "looks": LOOKS}


def claims(results):
    table = results.hierarchy.query("variance == 'robust'")
    return {f"{r.analysis}/{r.arm}" for r in table.itertuples() if r.rejected is True}


def closed_test_p(shares, passes, p):
    """By brute force: every intersection has its own weighted Bonferroni test. Alpha flows as in a Markov chain."""
    adjusted = np.zeros(len(p))
    for size in range(1, len(p) + 1):
        for inside in map(list, combinations(range(len(p)), size)):
            outside = [j for j in range(len(p)) if j not in inside]
            flow = np.linalg.solve(
                np.eye(len(outside)) - passes[np.ix_(outside, outside)], passes[np.ix_(outside, inside)]
            )
            weights = shares[inside] + shares[outside] @ flow
            adjusted[inside] = np.maximum(adjusted[inside], (p[inside] / weights).min())
    return adjusted


@given(st.integers(0, 10**6), st.integers(2, 5))
def test_a_graph_is_the_closed_test_of_its_weights(seed, count):
    random = np.random.default_rng(seed)
    shares, passes = random.dirichlet(np.ones(count)), random.random((count, count)) * (1 - np.eye(count))
    passes, p = passes / passes.sum(axis=1, keepdims=True), random.random(count) ** 2
    hypotheses = tuple(Hypothesis(str(j), str(j)) for j in range(count))
    graph = Graph(hypotheses, exact_shares(shares), tuple(map(exact_shares, passes)))
    expected = closed_test_p(shares, passes, p)
    assert np.concatenate(adjusted_p_values(graph, list(p[:, None]), p)) == pytest.approx(expected)
    (reached,) = weights_reached(graph, 1, [lambda j, share: p[j] <= share])
    assert list(p <= reached) == list(expected <= 1)


def test_holm_is_statsmodels_holm():
    analyses = {"analyses": {name: {"outcome": {"column": name}} for name in "abc"}}
    results = carcli.analyze(PLAIN | analyses | {"graph": {"holm": list("abc")}}, with_z(400, a=2.1, b=3, c=1))
    expected = multipletests(2 * norm.sf([2.1, 3, 1]), method="holm")[1]
    assert list(results.hierarchy.query("variance == 'robust'").p_adjusted) == pytest.approx(expected)
    assert results.conclusions[0].startswith("Claimed: b. Not claimed: a; c.")


def test_harm_passes_nothing_on():
    results = carcli.analyze(PLAIN | BOTH | {"graph": SHARED}, with_z(400, a=-4, b=2.1))
    assert not row(results.hierarchy, analysis="b").rejected
    assert results.conclusions[0].startswith("Claimed: nothing.") and "worse than placebo" in results.conclusions[0]


def test_doses_are_claimed_one_by_one_in_the_readers_words():
    graph = {"shares": {"a/high": 1}, "passes": {"a/high": {"b/high": 0.5, "a/low": 0.5}}}
    spec = PLAIN | BOTH | {"arms": ["placebo", "low", "high"], "graph": graph, "labels": {"high": "40 mg", "b": "Pain"}}
    results = carcli.analyze(spec, with_z(400, ("low", "high"), a=[2.1, 2.1], b=[5, 2.3]))
    assert claims(results) == {"a/high", "b/high"}
    assert results.conclusions[0].startswith("Claimed: a for 40 mg; Pain for 40 mg. Not claimed: a for low.")
    assert "low is not tested, because it is outside the graph" in results.conclusions[1]


def test_looks_are_read_from_the_one_before_as_if_they_were_typed():
    first = carcli.analyze(WITH_LOOKS, with_z(200, a=2, b=1))
    second = carcli.analyze(WITH_LOOKS, with_z(400, a=3.5, b=2.3), previous=first)
    held = {name: {"outcome": {"column": name}, "looks": {"held_z": [z]}} for name, z in (("a", 2), ("b", 1))}
    typed = carcli.analyze(WITH_LOOKS | {"analyses": held, "looks": LOOKS | {"held": [200]}}, with_z(400, a=3.5, b=2.3))
    pd.testing.assert_frame_equal(second.hierarchy, typed.hierarchy)
    assert first.conclusions[0].startswith("Continue after look 1. Claimed: nothing. Pending: a, at the one-sided 1%")
    assert second.conclusions[0].startswith("Stop for efficacy at look 2. Claimed: a. Not claimed: b.")
    assert carcli.analyze(second.spec, with_z(400, a=3.5, b=2.3)).conclusions == second.conclusions


def test_an_earlier_look_counts_once_alpha_reaches_it():
    """b's second look misses its own share's boundary, and crosses that of the whole of alpha."""
    spec, results = WITH_LOOKS | {"looks": LOOKS | {"stop": "all"}}, None
    for n, a, b in ((200, 1, 1), (400, 1, 2.6), (600, 3, 1.5)):
        assert results is None or not claims(results)
        results = carcli.analyze(spec, with_z(n, a=a, b=b), previous=results)
    assert claims(results) == {"a/drug", "b/drug"} and row(results.sequential, analysis="b").look_rejected == 2
    with pytest.raises(carcli.InputError, match="was the trial's last look"):
        carcli.analyze(spec, with_z(800, a=3, b=3), previous=results)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"graph": {"holm": ["a", "b"]}}, "the graph"),
        ({"looks": LOOKS | {"efficacy": "pocock"}}, "the looks of a"),
        ({"inference": {"variance": "corrected"}}, "the analysis a"),
    ],
)
def test_a_look_of_another_plan_is_refused(change, part):
    first = carcli.analyze(WITH_LOOKS, with_z(200, a=2, b=1))
    with pytest.raises(carcli.InputError, match=f"the plan has changed .* in {part}"):
        carcli.analyze(WITH_LOOKS | change, with_z(400, a=2, b=1), previous=first)


def test_an_endpoint_without_outcomes_is_pending_and_one_outside_the_graph_describes():
    analyses = BOTH["analyses"] | {"c": {"outcome": {"column": "c", "type": "binary"}}}
    analyses["b"] = analyses["b"] | {"looks": {"patients": [300, 600]}}
    data = with_z(200, a=1).assign(b=np.nan, c=np.arange(200) % 3 == 0)
    results = carcli.analyze(WITH_LOOKS | {"analyses": analyses, "missing": {"outcome": "drop"}}, data)
    assert "not yet due" in results.conclusions[1] and "only describes" in results.conclusions[2]
    assert not row(results.sequential, analysis="b").due and "c" not in set(results.sequential.analysis)


def test_a_final_look_spends_what_is_left():
    spec = PLAIN | {"analyses": {"a": BOTH["analyses"]["a"]}, "looks": LOOKS | {"held": [200]}}
    results = carcli.analyze(spec, with_z(400, a=2), final=True)
    first, last = results.boundaries.z_efficacy
    stays = multivariate_normal.cdf([first, last], cov=[[1, 0.5**0.5], [0.5**0.5, 1]], abseps=1e-8)
    assert 1 - stays == pytest.approx(0.025, abs=1e-6)
    assert row(results.sequential).decision == "efficacy" and "look_differs" in codes(results)


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize(
    ("keys", "z", "decision", "words"),
    [
        ({"looks": LOOKS | {"harm": 0.01}}, -2.4, "harm", "Stop for harm at look 1"),
        ({"looks": LOOKS | {"harm": 0.01}}, -2.2, "continue", "boundary for harm is not crossed"),
        ({"looks": LOOKS | {"harm": 0.01, "futility": 0.5}}, -2.4, "harm", "Stop for harm at look 1"),
        ({"looks": LOOKS | {"harm": 0.01}, "inference": {"margin": 0}}, 3.8, "efficacy", "Stop for efficacy"),
        ({"looks": LOOKS, "inference": {"sides": 2}}, -3.8, "harm", "Stop for harm at look 1"),
        ({"looks": LOOKS | {"patients": [100, 200], "held": [100]}, "inference": {"sides": 2}}, -2.1, "harm", "harm"),
    ],
)
def test_harm_stops_a_look(better, keys, z, decision, words):
    spec = PLAIN | keys | {"outcome": {"column": "a", "type": "continuous", "better": better}}
    results = carcli.analyze(spec, with_z(200, a=z if better == "higher" else -z))
    assert row(results.sequential).decision == decision and words in results.conclusions[0]
    assert results.conclusions[0].count("Stop") + results.conclusions[0].count("Continue") <= 1


def test_harm_in_any_hypothesis_stops_the_trial():
    results = carcli.analyze(WITH_LOOKS | {"looks": LOOKS | {"harm": 0.01}}, with_z(200, a=2, b=-2.6))
    assert results.conclusions[0].startswith("Stop for harm at look 1: the boundary for harm is crossed in b.")


def test_a_harmful_arm_is_stopped_while_the_other_goes_on():
    spec = PLAIN | {"arms": ["placebo", "low", "high"], "analyses": {"a": BOTH["analyses"]["a"]}}
    spec["stages"] = {"sizes": [300, 300], "keep": 2, "harm": 0.01}
    results = carcli.analyze(spec, with_z(200, ("low", "high"), a=[1, -2.5]).assign(stage=1))
    assert list(results.combined.query("variance == 'robust'").decision) == ["continue", "harm"]
    assert "Stop high for harm" in results.conclusions[0] and "Continue with low and placebo" in results.conclusions[0]


def test_information_that_falls_earns_no_alpha():
    looks = LOOKS | {"final_se": 0.08, "held_se": [0.1]}
    results = carcli.analyze(PLAIN | {"analyses": {"a": BOTH["analyses"]["a"]}, "looks": looks}, with_z(200, a=5))
    assert list(results.boundaries.information[:2]) == pytest.approx([0.64, 0.32])
    assert results.boundaries.z_efficacy[1] == np.inf and row(results.sequential).decision == "continue"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"graph": {"shares": {"a": 0.6, "b": 0.6}}}, "add up to 1.2"),
        ({"graph": {"shares": {"a": 1}, "passes": {"a": {"b": 0.7, "c": 0.7}}}}, "add up to 1.4"),
        ({"graph": {"shares": {"a": 0.5, "c": 0.5}}}, "not one of the analyses"),
        ({"graph": {"shares": {"a": 0.5, "b/dose": 0.5}}}, "must be the arm"),
        ({"graph": {"shares": {"a": 1, "b": 0}}}, "can never receive alpha"),
        ({"graph": SHARED, "hierarchy": ["a", "b"]}, "in place of hierarchy"),
        (
            {
                "graph": SHARED,
                "analyses": BOTH["analyses"]
                | {"b": {"outcome": {"column": "b"}, "inference": {"sides": 1, "alpha": 0.05}}},
            },
            "shares one alpha",
        ),
        ({"graph": SHARED, "looks": LOOKS | {"held": [200, 400, 600]}}, "only 3 are planned"),
        ({"graph": SHARED, "looks": {"times": [1, 2]}}, "Add final_se"),
    ],
)
def test_a_graph_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.analyze(PLAIN | BOTH | keys, with_z(200, a=1, b=1))


def test_a_tipping_point_is_found_at_the_level_reached():
    data = with_z(200, a=4, b=0).assign(a1=np.random.default_rng(1).normal(size=200))
    data.loc[::7, "a"] = np.nan
    imputed = {
        "outcome": {"column": "a", "earlier": "a1"},
        "estimator": "conditional_mean",
        "missing": {"shifts": {"drug": 0}},
    }
    analyses = BOTH["analyses"] | {"a": imputed}
    shared = carcli.analyze(PLAIN | {"analyses": analyses, "graph": SHARED}, data)
    alone = carcli.analyze(PLAIN | {"analyses": analyses, "inference": {"alpha": 0.02}}, data)
    assert row(shared.tipping_points)["shift"] == pytest.approx(row(alone.tipping_points)["shift"])
