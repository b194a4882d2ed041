"""Boundaries, conditional power and estimates after stopping or selection, on normal statistics."""

import numpy as np
import pytest
from closed_tests import closed_test, continuing
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from carcli.inference.multiplicity.dunnett import max_tail, rough_tail
from carcli.inference.sequential.after_selection import unbiased_estimates
from carcli.inference.sequential.monitoring import monitor
from carcli.inference.sequential.outlook import conditional_powers, next_size
from carcli.inference.sequential.spending import boundaries
from carcli.inference.sequential.stage_statistics import StageStatistics, pooled_estimate
from carcli.spec.sections.stages import Stages

EARLY = {"combination": "inverse_normal", "efficacy": "obrien_fleming"}


def statistics(z, size=50.0):
    """Of outcomes with variance 1, in equal arms."""
    z = np.atleast_2d(z)
    correlation = np.broadcast_to((1 + np.eye(z.shape[1])) / 2, (*z.shape, z.shape[1]))
    sizes = np.where(np.isnan(z), np.nan, size)
    return StageStatistics(~np.isnan(z), z, correlation, z / sizes**0.5, sizes**-0.5, np.ones(len(z), bool), 1, sizes)


def drawn(random, means, replicates):
    return means + (random.normal(size=(replicates, 1)) + random.normal(size=(replicates, len(means)))) / 2**0.5


@pytest.mark.parametrize("efficacy", ["obrien_fleming", "pocock"])
@pytest.mark.parametrize("information", [(0.5, 1.0), (0.1, 0.2, 0.99, 1.0), (0.3, 0.6, 1.3), (0.02, 0.5, 0.8)])
def test_boundaries_spend_alpha_by_scipys_integral(efficacy, information):
    found, t = boundaries(efficacy, 0.025, information), np.array(information)
    correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    inside = stats.multivariate_normal.cdf(found.z, cov=correlation, abseps=2e-6, releps=0, maxpts=300_000)
    assert 1 - inside == pytest.approx(0.025, abs=3e-5)
    assert found.z[0] == pytest.approx(stats.norm.isf(found.alpha_spent[0]))
    assert found.z[:-1] == pytest.approx(boundaries(efficacy, 0.025, (*information[:-1], 2.0)).z[:-1], abs=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from(["dunnett", "simes", "bonferroni"]), st.integers(1, 3))
def test_the_repeated_p_value_is_the_least_alpha_that_rejects(seed, intersection, stages):
    random = np.random.default_rng(seed)
    seen = [
        statistics(drawn(random, np.array([1.0, 2, 1.5]), 1) * kept)
        for kept in (1, [np.nan, 1, 1], [np.nan, 1, np.nan])
    ]
    rules = Stages(sizes=[100, 100, 100], intersection=intersection, **EARLY)
    for k, p in enumerate(closed_test(rules, 0.025, 1).p_values(seen[:stages]).adjusted[0]):
        if p < 0.9:
            assert [closed_test(rules, p * f, 1).rejected(seen[:stages])[0, k] for f in (0.999, 1.001)] == [False, True]


@pytest.mark.parametrize("rules", [{}, {"combination": "inverse_normal"}, EARLY])
@pytest.mark.parametrize("sizes", [[300, 200], [300, 200, 120, 80]])
def test_conditional_power_is_the_share_of_futures_that_reject(rules, sizes):
    rule, first = closed_test(Stages(sizes=sizes, **rules), 0.025, 1), np.array([0.3, 1.4])
    going_on, random, trials = np.array([[False, True]]), np.random.default_rng(1), 40_000
    power = conditional_powers(rule, [statistics(first)], going_on, (1, 1, 1), sizes[1])[1]
    later = [statistics(drawn(random, np.array([np.nan, 1.4 * (n / 4 / 50) ** 0.5]), trials), n / 4) for n in sizes[1:]]
    assert rule.rejected([statistics(np.tile(first, (trials, 1))), *later])[:, 1].mean() == pytest.approx(
        power, abs=0.008
    )


@pytest.mark.parametrize("rules", [{}, EARLY])
def test_resizing_gives_its_power_between_its_limits(rules):
    rule = closed_test(Stages(sizes=[300, 200], resize={"conditional_power": 0.9, "at_most": 900}, **rules), 0.025, 1)
    seen, going_on = [statistics([[-2, -1], [0, 0.5], [0, 1.7], [0, 2.9]])], np.tile([False, True], (4, 1))
    sizes = next_size(rule, seen, going_on, (2, 1, 1))
    assert sizes[[0, 1, 3]].tolist() == [900, 900, 200] and 200 < sizes[2] < 900
    assert 0.9 <= conditional_powers(rule, [statistics([0, 1.7])], going_on[:1], (2, 1, 1), sizes[2])[1] < 0.901


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"keep": 2}, {"futility": 0.1}, {"select": "max_estimate", **EARLY}])
def test_the_estimate_after_selection_is_unbiased(rules):
    rule, random, means = (
        closed_test(Stages(sizes=[1, 1] * np.array(100), **rules), 0.025, 1),
        np.random.default_rng(2),
        np.array([0.8, 1, 1.2]),
    )
    first = statistics(drawn(random, means, 30_000), 1)
    decision, going_on = monitor(rule, [first]), continuing(rule, [first])
    second = statistics(np.where(going_on, drawn(random, means, 30_000), np.nan), 1)
    counted = going_on[:, 1] & ~decision.futile
    errors = unbiased_estimates(rule, first, second, first, (1, 1, 1, 1), 12)[counted, 1] - 1
    assert abs(errors.mean()) < 3 * stats.sem(errors) and errors.std() < 0.95
    assert abs(pooled_estimate([first, second])[0][counted, 1].mean() - 1) > 8 * stats.sem(errors)


def test_it_stays_unbiased_when_stage_1_sets_the_size_of_stage_2():
    rule = closed_test(Stages(sizes=[200, 40], resize={"conditional_power": 0.9, "at_most": 800}), 0.025, 1)
    random, going_on = np.random.default_rng(4), np.ones((30_000, 1), bool)
    first = statistics(drawn(random, np.array([0.3 * 50**0.5]), 30_000))
    size = next_size(rule, [first], going_on, (1, 1))[:, None] / 4
    second = statistics(0.3 * size**0.5 + random.normal(size=size.shape), size)
    errors = unbiased_estimates(rule, first, second, first, (1, 1), 14)[:, 0] - 0.3
    assert abs(errors.mean()) < 3 * stats.sem(errors) < (pooled_estimate([first, second])[0].mean() - 0.3) / 3


def test_with_one_arm_and_no_stop_it_is_the_pooled_estimate():
    first, second = statistics([1.0], 30), statistics([2.5], 70)
    found = unbiased_estimates(closed_test(Stages(), 0.025, 1), first, second, first, (1, 1), 30)
    assert found.item() == pytest.approx((30**0.5 + 2.5 * 70**0.5) / 100)


@pytest.mark.slow
def test_the_rough_limits_hold_dunnetts_integral():
    random = np.random.default_rng(3)
    matrices = np.array([np.corrcoef(random.normal(size=(7, 120)) + random.normal(size=120)) for _ in range(25)])
    bounds = random.uniform(2, 3, 25)
    (low, high), exact = rough_tail(bounds, matrices, 1), max_tail(bounds, matrices, 1)
    assert ((low < exact) & (exact < high) & (high < 1.1 * low)).all()
