"""Which way is better: at a gate, and for a margin."""

import numpy as np
import pandas as pd
import pytest
from helpers import SURVIVAL, codes, row, with_z
from scipy.stats import norm

import carcli
from carcli.output.people.labelled import labelled
from carcli.output.words.graph_words import graph_words
from carcli.simulation.check_spec import check_spec
from carcli.spec.loading import load_spec

PLAIN = {"arms": ["placebo", "drug"], "design": "cr"}
CHAINS = [
    {"hierarchy": ["first", "score", "third"]},
    {"graph": {"shares": {"first": 1}, "passes": {"first": {"score": 1}, "score": {"third": 1}}}},
]


def gated(sides=2, better="lower"):
    """`score` is of another type than the outcome at the top, and gives no direction of its own."""
    return PLAIN | {
        "outcome": {"column": "sore", "type": "binary", "better": better},
        "inference": {"sides": sides},
        "analyses": {
            "first": {"outcome": {"better": "lower"}},
            "score": {"outcome": {"column": "score", "type": "continuous"}},
            "third": {"outcome": {"column": "third", "type": "continuous", "better": "lower"}},
        },
    }


def scores(z):
    data = with_z(400, score=z, third=-5)
    return data.assign(sore=(data.index % 10 < np.where(data.arm == "drug", 2, 6)).astype(int))


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("z", [-4, 4])
def test_an_inherited_direction_keeps_the_gate(chain, sides, z):
    results = carcli.analyze(gated(sides) | chain, scores(z))
    assert row(results.hierarchy, analysis="third").rejected == (z < 0)
    assert "direction_unclear" in codes(results)
    assert "was assumed" in results.conclusions[1]
    assert ("drug is better than placebo" in results.conclusions[1]) == (z < 0)


@pytest.mark.parametrize("chain", CHAINS)
def test_without_a_direction_only_a_difference_is_claimed(chain):
    results = carcli.analyze(gated(better=None) | chain, scores(4))
    assert "is higher with drug" in results.conclusions[1] and "better" not in results.conclusions[1]
    assert "No direction is given for score, so there a difference either way counts" in graph_words(labelled(results))


@pytest.mark.usefixtures("rough_truth")
def test_a_simulated_harm_opens_no_gate():
    response = {"sore": "bernoulli(risk)", "score": "normal(shift, 1)", "third": "normal(-shift, 1)"}
    simulation = {"n": 200, "response": response, "scenarios": {"harm": {"risk": [0.7, 0.2], "shift": [0, 1]}}}
    table = carcli.simulate(gated() | CHAINS[0] | {"simulation": simulation}, replicates=50, workers=1).operating
    assert row(table, analysis="third", arm="drug", metric="reject").value == 1
    assert row(table, analysis="third", arm="drug", metric="reject_in_hierarchy").value == 0


@pytest.mark.parametrize("sides", [1, 2])
def test_a_step_is_not_sized_to_show_harm(sides):
    keys = gated(sides) | CHAINS[0] | {"assume": {"power": 0.9, "proportions": [0.6, 0.4]}}
    keys["analyses"]["score"]["assume"] = {"means": [0, 1], "sd": 2}
    with pytest.raises(carcli.InputError, match="where lower is taken to be better"):
        carcli.size(keys, confirm=False)


@pytest.mark.parametrize("chain", CHAINS)
def test_check_shows_the_inherited_direction_before_there_are_data(chain):
    results = check_spec(*load_spec(gated() | chain), None)
    assert results.spec["analyses"]["score"]["outcome"]["better"] == "lower"
    assert codes(results) == ["direction_unclear"]


def test_a_failure_is_the_same_for_one_and_two_sides():
    data = scores(0).assign(relapse=lambda data: data.sore.where(data.index % 40 > 0).where(data.index < 380))
    failure = {"outcome": {"column": "relapse", "type": "binary"}, "missing": {"outcome": "failure"}}
    keys = PLAIN | {"outcome": {"column": "score", "type": "continuous", "better": "lower"}, "analyses": {"a": failure}}
    placebo, drug = data.relapse.fillna(1).groupby(data.arm == "drug").mean()
    for sides in (1, 2):
        effects = carcli.analyze(keys | {"inference": {"sides": sides}}, data).effects
        assert row(effects).estimate == pytest.approx(drug - placebo)


ALIKE = pd.DataFrame({"arm": np.repeat(PLAIN["arms"], 2400), "y": np.tile([0, 1, 1, 2, 3, 3], 800)})
ORDINAL = [
    ({"estimator": "regression"}, {"margin_ratio": 1.25}, {"margin_ratio": 0.8}),
    ({"estimator": "regression"}, {"margin": np.log(1.25)}, {"margin": np.log(0.8)}),
    ({"estimand": "log_win_odds"}, {"margin_ratio": 1.25}, {"margin_ratio": 0.8}),
    ({"estimand": "net_benefit"}, {"margin": 0.1}, {"margin": -0.1}),
]


@pytest.mark.parametrize(("method", "above", "below"), ORDINAL)
def test_an_ordinal_margin_has_one_reading(method, above, below):
    def analysed(better, margin, data):
        outcome = {"column": "y", "type": "ordinal", "better": better}
        return carcli.analyze(PLAIN | method | {"outcome": outcome, "inference": {"sides": 1} | margin}, data)

    data = ALIKE.assign(y=ALIKE.y.mask(ALIKE.index > 4760, 3))
    lower = analysed("lower", above, data)
    mirrored = analysed("higher", below, data.assign(y=-data.y))
    assert "drug is non-inferior to placebo" in lower.conclusions[0] and not codes(lower)
    assert "drug is non-inferior to placebo" in mirrored.conclusions[0]
    np.testing.assert_allclose(lower.effects.p_wald, mirrored.effects.p_wald, rtol=1e-6)
    assert list(carcli.analyze(lower.spec, data).effects.p_wald) == list(lower.effects.p_wald)

    superior = analysed("lower", below, data)
    assert "not shown to be better than placebo by more than the margin" in superior.conclusions[0]
    assert codes(superior) == ["margin_scale"]


@pytest.mark.usefixtures("rough_truth")
@pytest.mark.parametrize(("method", "above", "below"), ORDINAL[::2])
def test_a_simulated_ordinal_margin_has_that_reading(method, above, below):
    keys = PLAIN | method | {"outcome": {"column": "y", "type": "ordinal", "better": "lower"}}
    keys |= {"inference": {"sides": 1, "margin_ratio": 3}}
    keys |= {"simulation": {"n": 400, "response": {"y": "bernoulli(0.5) + bernoulli(0.5)"}}}
    table = carcli.simulate(keys, replicates=30, workers=1).operating
    assert row(table, arm="drug", metric="reject").value == 1


@pytest.mark.parametrize("estimator", ["logrank", "cox"])
@pytest.mark.parametrize(("better", "ratio"), [("longer", 1.25), ("shorter", 0.8)])
def test_a_hazard_ratios_margin_is_of_the_hazards(estimator, better, ratio):
    data = pd.DataFrame({"arm": np.repeat(PLAIN["arms"], 500), "time": np.tile(np.arange(1, 501), 2), "died": 1})
    keys = {"outcome": SURVIVAL | {"better": better}, "estimator": estimator}
    results = carcli.analyze(PLAIN | keys | {"inference": {"sides": 1, "margin_ratio": ratio}}, data)
    effect = row(results.effects)
    assert effect.p_wald == pytest.approx(norm.sf(np.log(1.25) / effect.se))
    assert "drug is non-inferior to placebo" in results.conclusions[0]
