"""The allocation rules, against probabilities worked out by hand and the designs' known properties."""

import numpy as np
import pytest
from helpers import rule

from carcli.randomization.imbalance import Bootstrap, cell_counts, deviations, margin_deviations
from carcli.randomization.rule import allocate

METHODS = ["cr", "strpb", "ps", "hh", "biased_coin", "urn"]


def next_chances(design, history, stratum, arms=2):
    """`history` is (stratum, slot) pairs. Strata 0 to 3 are the levels 00, 01, 10 and 11."""
    strata = np.array([[*(own for own, _ in history), stratum]])
    given = np.array([slot for _, slot in history], int)
    return allocate(
        rule(design, arms=arms), strata, np.zeros(strata.shape), with_probabilities=True, given=given
    ).probabilities[0, -1]


def simulated(own, replicates, n, seed=1):
    random = np.random.default_rng(seed)
    stratum = random.integers(len(own.strata), size=(replicates, n))
    return stratum, allocate(own, stratum, random.random(stratum.shape), with_probabilities=True)


@pytest.mark.parametrize(
    ("design", "arms", "history", "stratum", "expected"),
    [
        ({"method": "cr", "ratio": [2, 1]}, 2, [(0, 0)], 0, [2 / 3, 1 / 3]),
        ("strpb", 2, [(0, 0), (1, 1)], 0, [1 / 3, 2 / 3]),  # of AABB, ABB is left
        ("strpb", 2, [(0, 0), (0, 0)], 0, [0, 1]),
        ("strpb", 2, [(0, 0), (0, 0), (0, 1), (0, 1)], 0, [0.5, 0.5]),
        ("ps", 2, [(0, 0)], 1, [0.15, 0.85]),  # shares the first factor
        ("ps", 2, [(0, 0)], 3, [0.5, 0.5]),  # shares neither
        ("ps", 2, [(1, 0), (2, 1)], 0, [0.5, 0.5]),  # the margins pull opposite ways
        ({"method": "ps", "weights": {"margins": [1, 2]}}, 2, [(1, 0), (2, 1)], 0, [0.85, 0.15]),
        ("ps", 3, [(0, 0)], 0, [0.075, 0.4625, 0.4625]),  # two arms share first and second place
        ("ps", 3, [(0, 0), (0, 1)], 0, [0.075, 0.075, 0.85]),
        ("hh", 2, [(0, 0)], 3, [0.15, 0.85]),  # the overall imbalance alone
        ("hh", 2, [(3, 0), (3, 0), (1, 1)], 0, [0.85, 0.15]),  # 0.2 + 0.2 against 0.2 + 0.25
        ("biased_coin", 2, [(0, 0), (1, 1), (1, 1)], 0, [0.15, 0.85]),
        ("urn", 2, [(0, 0), (0, 0), (1, 1)], 0, [1 / 4, 3 / 4]),
        ({"method": "urn", "urn": {"initial": 2, "added": 3}}, 3, [(0, 2)], 0, [5 / 12, 5 / 12, 2 / 12]),
        ({"method": "urn", "urn": {"initial": 0}}, 2, [], 0, [0.5, 0.5]),
        ({"method": "ps", "ratio": [2, 1]}, 2, [(0, 0)], 0, [0.075 + 0.4625, 0.4625]),  # virtual arms
    ],
)
def test_probabilities_by_hand(design, arms, history, stratum, expected):
    np.testing.assert_allclose(next_chances(design, history, stratum, arms), expected, atol=1e-12)


def test_weights_that_tie_only_up_to_rounding_are_tied():
    design = {"method": "hh", "weights": {"overall": 0.1, "stratum": 1, "margins": [0.2, 0.3]}}
    assert 0.1 + 0.2 != 0.3
    # Arm 0 scores 2 x 0.1 + 0.2, and arm 1 scores 0.1 + 0.3.
    np.testing.assert_allclose(next_chances(design, [(1, 0), (3, 0), (2, 1)], 0), [0.5, 0.5])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ratio", [[2, 1], [3, 1, 1]])
def test_every_position_has_the_target_probability(method, ratio):
    blocks = {"block_sizes": [sum(ratio), 3 * sum(ratio)]} if method == "strpb" else {}
    _, allocation = simulated(rule({"method": method, "ratio": ratio, **blocks}, arms=len(ratio)), 30_000, 14)
    shares = np.stack([(allocation.arm == arm).mean(axis=0) for arm in range(len(ratio))], axis=1)
    assert np.abs(shares - np.array(ratio) / sum(ratio)).max() < 4.2 * 0.5 / np.sqrt(30_000)


@pytest.mark.parametrize("method", METHODS)
def test_the_arm_is_drawn_with_the_recorded_probability(method):
    _, allocation = simulated(rule({"method": method, "ratio": [2, 1, 1]}, arms=3), 3000, 40)
    chance, hit = allocation.probabilities[..., 1].round(1), allocation.arm == 1
    np.testing.assert_allclose(allocation.probabilities.sum(axis=2), 1)
    for level in np.unique(chance):
        rows = chance == level
        assert abs(hit[rows].mean() - allocation.probabilities[..., 1][rows].mean()) <= 4 * 0.5 / np.sqrt(rows.sum())


@pytest.mark.parametrize("method", METHODS)
def test_a_ratio_is_taken_in_lowest_terms(method):
    arms = [
        simulated(rule({"method": method, "ratio": r}, arms=3), 3, 200)[1].arm
        for r in ([3, 1, 1], [6, 2, 2], [0.6, 0.2, 0.2])
    ]
    assert (arms[0] == arms[1]).all() and (arms[0] == arms[2]).all()


def test_random_block_sizes_are_equally_likely_and_say_nothing_of_the_first_arm():
    _, allocation = simulated(rule({"method": "strpb", "block_sizes": [2, 4, 6]}), 60_000, 1)
    np.testing.assert_allclose(np.bincount(allocation.slot.ravel()) / 60_000, 1 / 6, atol=0.006)


def test_what_each_design_keeps_bounded():
    def spreads(method, n):
        own = rule(method, (2, 3), arms=3)
        stratum, allocation = simulated(own, 300, n)
        d = deviations(cell_counts(own, stratum, allocation.arm), own)
        return np.array([d.std(), margin_deviations(d, own, 1).std()]), np.abs(d).max()

    growth = {method: spreads(method, 3200)[0] / spreads(method, 200)[0] for method in ("strpb", "hh", "ps", "cr")}
    assert max(*growth["strpb"], *growth["hh"], growth["ps"][1]) < 1.15
    assert min(growth["ps"][0], *growth["cr"]) > 3.3  # the root of 16 is 4
    assert spreads("strpb", 3200)[1] <= 4 / 3 + 1e-9


def bootstrap(own, n, pool, replicates=4000):
    return Bootstrap(own, (np.array(pool),), np.arange(len(own.strata)), n, replicates, 0)


def test_minimization_leaves_one_direction_of_imbalance():
    """Zhao et al., equation 7, with unequal prevalences."""
    matrix = bootstrap(rule("ps"), 4000, [0, 0, 1, 2, 2, 2, 3], 1500).summary.matrix[::2, ::2]
    v = np.array([1, -1, -1, 1])
    np.testing.assert_allclose(matrix / matrix[0, 0], np.outer(v, v), atol=0.03)


def test_the_urn_has_a_third_of_the_variance_of_complete_randomization():
    variances = bootstrap(rule("urn"), 2000, [0, 1, 2, 3]).summary.variances
    assert variances.mean() / (500 / 4) == pytest.approx(1 / 3, rel=0.04)


def test_a_long_trial_keeps_its_state_across_the_bootstraps_parts():
    assert bootstrap(rule("strpb"), 100_001, [0, 1, 2, 3], 100).summary.variances.max() < 0.35


def test_many_cells_give_the_same_projection_without_the_matrix(monkeypatch):
    own, means = rule({"method": "ps", "ratio": [2, 1]}, (3, 4)), np.random.default_rng(1).normal(size=(2, 3, 24))
    full = bootstrap(own, 200, range(12), 300)
    expected = full.project(means)
    monkeypatch.setattr("carcli.randomization.imbalance.MATRIX_CELLS", 0)
    streamed = bootstrap(own, 200, range(12), 300)
    np.testing.assert_allclose(streamed.project(means), expected)
    np.testing.assert_allclose(streamed.summary.variances, full.summary.variances)
    assert streamed.summary.matrix is None
