"""A graph's arithmetic: rows that add up to over 1, tiny edges, and alpha that nobody gets."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from helpers import codes, row, with_z
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import carcli
from carcli.inference.multiplicity.alpha_passing import adjusted_p_values, weights_reached
from carcli.simulation.check_spec import check_spec
from carcli.spec.graph import Graph, Hypothesis, exact_shares
from carcli.spec.loading import load_spec

NAMES = "abcd"
ONE_SIDED = {
    "arms": ["placebo", "drug"],
    "design": "cr",
    "outcome": {"type": "continuous", "better": "higher"},
    "inference": {"sides": 1},
    "analyses": {name: {"outcome": {"column": name}} for name in NAMES},
}
DATA = with_z(200, a=4, b=4, c=norm.isf(0.003), d=0)
HALVES = {"a": 0.5, "b": 0.5}
FAMILIES = {"b": {"a": 1}, "c": {"d": 1}, "d": {"c": 1}}
EDGES = [Fraction(0), Fraction(1, 4), Fraction(1, 10), *(Fraction(1, 10**power) for power in (4, 9, 12, 14))]


def analysed(shares, passes=None, data=DATA, **keys):
    return carcli.analyze(ONE_SIDED | {"graph": {"shares": shares, "passes": passes}} | keys, data)


@st.composite
def rows(draw, owner=None):
    """Four shares. The largest takes what the others leave, but for a part that may be lost."""
    largest = draw(st.sampled_from([k for k in range(4) if k != owner]))
    shares = [Fraction(0) if k in (owner, largest) else draw(st.sampled_from(EDGES)) for k in range(4)]
    shares[largest] = 1 - sum(shares) - draw(st.sampled_from([0, 0, 0, *EDGES[2:]]))
    return tuple(shares)


GRAPHS = st.builds(
    Graph, st.just(tuple(Hypothesis(name, name) for name in NAMES)), rows(), st.tuples(*map(rows, range(4)))
)


def weights_of(graph, inside):
    """Where alpha comes to rest, as a Markov chain that `inside` absorbs. Gauss-Jordan elimination, in fractions."""
    outside = set()
    for _ in NAMES:  # alpha in the others never gets there
        targets = {*inside, *outside}
        outside |= {j for j in range(4) if j not in inside and any(graph.passes[j][k] for k in targets)}
    outside = sorted(outside)
    system = [[(j == k) - graph.passes[j][k] for k in outside] + [graph.passes[j][k] for k in inside] for j in outside]
    system = np.array(system, object).reshape(len(outside), len(outside) + len(inside))
    for pivot in range(len(outside)):
        scaled = system[pivot] / system[pivot, pivot]
        system = system - np.outer(system[:, pivot], scaled)
        system[pivot] = scaled
    return {
        k: graph.shares[k] + sum(graph.shares[j] * system[at, len(outside) + column] for at, j in enumerate(outside))
        for column, k in enumerate(inside)
    }


def reaches_all(graph):
    return all(weights_of(graph, [k])[k] for k in range(4))


def closed_test(graph, p):
    adjusted = [0] * 4
    for inside in (inside for size in range(1, 5) for inside in combinations(range(4), size)):
        weights = weights_of(graph, inside)
        of_intersection = min((Fraction(p[k]) / weight for k, weight in weights.items() if weight), default=np.inf)
        for k in inside:
            adjusted[k] = max(adjusted[k], of_intersection)
    return [float(value) for value in adjusted]


@given(GRAPHS, st.integers(0, 10**6))
def test_tiny_edges_give_the_closed_test_in_exact_fractions(graph, seed):
    p = 10 ** np.random.default_rng(seed).uniform(-3, 0.5, (20, 4)) ** 3  # as shares of alpha
    adjusted = np.concatenate(adjusted_p_values(graph, list(p[0, :, None]), p[0]))
    np.testing.assert_allclose(adjusted, closed_test(graph, p[0]), rtol=1e-14)
    reached = weights_reached(graph, len(p), [lambda j, shares: p[:, j] <= shares])
    assert list(p[0] <= reached[0]) == list(adjusted <= 1)
    assert reached.max() <= 1
    for of_trial, shares in zip(p, reached, strict=True):
        weights = weights_of(graph, np.flatnonzero(of_trial > shares).tolist())
        assert sum(weights.values()) <= 1
        assert {k: shares[k] for k in weights} == {k: float(weight) for k, weight in weights.items()}


def as_written(graph):
    def written(shares):
        return {name: float(share) for name, share in zip(NAMES, shares, strict=True)}

    passes = dict(zip(NAMES, map(written, graph.passes), strict=True))
    return {"graph": {"shares": written(graph.shares), "passes": passes}}


ORDERS = st.permutations(NAMES[1:]).map(lambda names: [NAMES[0], *names])
SHARING = {
    "graph": GRAPHS.filter(reaches_all).map(as_written),
    "hierarchy": ORDERS.map(lambda names: {"hierarchy": names}),
    "holm": ORDERS.map(lambda names: {"graph": {"holm": names}}),
}


@pytest.mark.parametrize("sharing", SHARING)
@pytest.mark.parametrize(
    "looks",
    [
        None,
        {"patients": [200, 400], "efficacy": "pocock", "futility": {"spending": "pocock", "beta": 0.1}},
        {"patients": [100, 200], "efficacy": "obrien_fleming", "held": [100]},
    ],
)
@settings(max_examples=6)
@given(st.data(), st.lists(st.sampled_from([9, 0, 1.9, 2.1, 2.6]), min_size=4, max_size=4))
def test_no_level_exceeds_alpha(sharing, looks, drawn, z):
    keys = ONE_SIDED | drawn.draw(SHARING[sharing]) | {"looks": looks}
    by_name = dict(zip(NAMES, z, strict=True))
    table = carcli.analyze(keys, with_z(200, **by_name)).hierarchy.query("variance == 'robust'")
    is_rejected = table.rejected.eq(True)
    assert table.alpha.max() <= 0.025
    assert table.alpha[~is_rejected].sum() <= 0.025 * (1 + 1e-15)
    assert list(is_rejected) == list(table.p_adjusted <= 0.025)
    assert (norm.sf(table.analysis.map(by_name)) <= table.alpha)[is_rejected].all()


@pytest.mark.parametrize("edge", [1e-5, 1e-12, 1e-15])
def test_a_tiny_edge_keeps_its_alpha(edge):
    results = analysed(HALVES, FAMILIES | {"a": {"b": 1 - edge, "c": edge}})
    third = row(results.hierarchy, analysis="c")
    assert third.alpha == 0.025 and third.rejected and third.p_adjusted == pytest.approx(0.003)
    assert "alpha_unused" not in codes(results)


@pytest.mark.parametrize(
    ("edges", "total"),
    [
        ({"b": 0.999999999, "c": 1e-9, "d": 1e-9}, r"1 \+ 1e-09"),
        ({"b": 1, "c": 1e-30}, r"1 \+ 1e-30"),
        ({"b": 0.999999999999999, "c": 2e-15}, r"1 \+ 1e-15"),
        ({"b": "1/3", "c": "2/3", "d": 1e-12}, r"1 \+ 1e-12"),
        ({"b": 0.6, "c": 0.6}, "1.2"),
    ],
)
def test_a_row_over_one_is_refused(edges, total):
    with pytest.raises(carcli.InputError, match=f"graph.passes.a: add up to {total}, and may add up to at most 1"):
        analysed(HALVES, FAMILIES | {"a": edges})
    with pytest.raises(carcli.InputError, match=f"graph.shares: add up to {total}, "):
        analysed(edges)


@pytest.mark.parametrize(
    "shares",
    [
        [0.3333333333333333] * 3,
        [0.3333333333333333, 0.6666666666666667],
        [0.166666666666667] * 6,
        [0.7, 1 - 0.7],
        [0.1] * 10,
        [1 / 99] * 99,
    ],
)
def test_rounded_fractions_add_up_to_one(shares):
    exact = exact_shares(shares)
    assert sum(exact) == 1
    assert list(map(float, exact)) == pytest.approx(shares, rel=1e-14)


def test_many_trials_of_many_hypotheses_are_holms_procedure():
    count = 12
    passes = tuple(exact_shares(row) for row in (1 - np.eye(count)) / (count - 1))
    graph = Graph(tuple(Hypothesis(str(j), str(j)) for j in range(count)), exact_shares([1 / count] * count), passes)
    p = np.random.default_rng(1).random((200, count)) ** 6
    reached = weights_reached(graph, len(p), [lambda j, shares: p[:, j] <= 0.05 * shares])
    ranks = p.argsort(axis=1).argsort(axis=1)
    steps_passed = np.cumprod(np.sort(p) <= 0.05 / np.arange(count, 0, -1), axis=1).sum(axis=1, keepdims=True)
    np.testing.assert_array_equal(p <= 0.05 * reached, ranks < steps_passed)


@pytest.mark.parametrize(
    ("shares", "passes", "words"),
    [
        ({"a": 0.02, "b": 0.005}, None, "shares add up to 0.025, so 97.5% of alpha is never used"),
        (HALVES, {"a": {"b": 0.0125}}, 'edges from "a" add up to 0.0125'),
        ({"a": 0.333, "b": 0.333, "c": "1/3"}, {"a": {"b": 1}}, None),
    ],
)
def test_unused_alpha_is_warned_of(shares, passes, words):
    messages = [notice.message for notice in analysed(shares, passes).warnings if notice.code == "alpha_unused"]
    assert [words in message for message in messages] == ([True] if words else [])


SIMULATION = {"n": 40, "response": dict.fromkeys(NAMES, "normal(0, 1)")}
COMMANDS = {
    "check": lambda keys: check_spec(*load_spec(keys), None),
    "size": lambda keys: carcli.size(keys | {"assume": {"means": [0, 1], "sd": 2}}, confirm=False),
    "simulate": lambda keys: carcli.simulate(keys | {"simulation": SIMULATION}, replicates=2, workers=1),
}


@pytest.mark.usefixtures("rough_truth")
@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_every_command_reads_a_graph_as_analyze_does(command):
    assert "alpha_unused" in codes(command(ONE_SIDED | {"graph": {"shares": {"a": 0.02, "b": 0.005}}}))
    with pytest.raises(carcli.InputError, match=r"graph.passes.a: add up to 1 \+ 1e-09"):
        command(ONE_SIDED | {"graph": {"shares": HALVES, "passes": FAMILIES | {"a": {"b": 1, "c": 1e-9}}}})


@pytest.mark.usefixtures("rough_truth")
def test_a_simulated_tiny_edge_keeps_its_alpha():
    graph = {"shares": HALVES, "passes": FAMILIES | {"a": {"b": 1 - 1e-12, "c": 1e-12}}}
    response = {"a": "normal(large, 1)", "b": "normal(large, 1)", "c": "normal(large / 4, 1)", "d": "normal(0, 1)"}
    simulation = {"n": 40, "response": response, "scenarios": {"only": {"large": [0, 3]}}}
    table = carcli.simulate(ONE_SIDED | {"graph": graph, "simulation": simulation}, replicates=100, workers=1).operating
    alone, in_graph = (
        row(table, analysis="c", arm="drug", metric=name).value for name in ("reject", "reject_in_hierarchy")
    )
    assert in_graph == alone > 0.4
