"""The integrals and the timing of a sequential test, against SciPy, invariances and the stated rules."""

from dataclasses import astuple
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from by_hand import inside
from closed_tests import closed_test
from samples import loaded
from scipy.spatial.distance import squareform
from scipy.stats import multivariate_normal, norm

from carcli.inference.multiplicity.alpha_passing import weights_reached
from carcli.inference.multiplicity.dunnett import critical_value, max_tail, one_factor_tail
from carcli.inference.multiplicity.families import SingleStep
from carcli.inference.sequential.after_selection import unbiased_estimates
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.crossing import chance_of_crossing, has_risen
from carcli.inference.sequential.one_trial import nominal_test, z_by_stage, z_mirrored
from carcli.inference.sequential.stage_statistics import StageStatistics, only_z
from carcli.inference.sequential.stagewise_ordering import chance_as_extreme, reported_p
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.inference.sequential.timing import Accrued, Path, Timing, next_timings
from carcli.spec.graph import Graph, Hypothesis
from carcli.spec.schedule import Schedule
from carcli.spec.sections.stages import Stages


@pytest.mark.parametrize("information", [[0.3, 1], [0.999, 1]])
def test_the_chance_of_crossing_does_not_depend_on_the_unit_of_information(information):
    """An earlier look, which nothing can cross, makes the integral take a second step."""
    expected = 1 - inside(information, [2.2, 2.0])
    for unit in (1e-4, 1, 1e4):
        assert chance_of_crossing(unit * np.array(information), [2.2, 2.0]) == pytest.approx(expected, abs=1e-8)
        with_idle_look = unit * np.array([0.1, *information])
        assert chance_of_crossing(with_idle_look, [np.inf, 2.2, 2.0]) == pytest.approx(expected, abs=1e-8)


def test_information_has_risen_if_it_passes_every_earlier_look_by_more_than_rounding():
    assert has_risen([0, 0.5, 0.4, 0.45, 0.50001, 0.501]).tolist() == [False, True, False, False, False, True]


@pytest.mark.parametrize(("first", "second"), [(9.0, 0.0), (-9.0, 0.0), (3.0, -3.0)])
def test_without_a_choice_the_unbiased_estimate_is_the_pooled_one_however_the_stages_differ(first, second):
    def stage(estimate, se):
        estimate, se, yes = np.array([[estimate]]), np.array([[se]]), np.ones((1, 1), bool)
        return StageStatistics(yes, estimate / se, np.ones((1, 1, 1)), estimate, se, yes[0], 1, se**-2)

    one, two = stage(first, 0.2), stage(second, 0.4)
    found = unbiased_estimates(closed_test(Stages(), 0.025), one, two, one, (1, 1), 20)
    assert found.item() == pytest.approx(0.8 * first + 0.2 * second)


@pytest.mark.parametrize("mean", [0.0, 1.5])
def test_a_result_is_as_extreme_if_it_crosses_earlier_or_is_larger_now(mean):
    rule = StoppingRule(Schedule(efficacy="pocock"), 0.025)
    first = norm.isf(0.025 * np.log1p((np.e - 1) * 0.4))
    chance = chance_as_extreme(rule, Path((0.4, 0.8), (0.4, 0.8)), 2.5, mean)
    assert chance == pytest.approx([1 - inside([0.4, 0.8], [first, 2.5], drift=mean / np.sqrt(0.8))] * 2)
    fallen = chance_as_extreme(rule, Path((0.4, 0.3), (0.4, 0.3), True), 2.0, mean)
    assert fallen.at_least == pytest.approx(norm.sf(2 - mean), rel=1e-3)
    assert fallen.at_most == pytest.approx(norm.sf(first - mean) + norm.sf(2 - mean), rel=1e-2)


def looks(*counts, **keys):
    return Schedule("look", tuple(count / counts[-1] for count in counts), counts, **keys)


def timing(*information, is_last=False):
    return Timing(np.array([information]), np.array([information]), np.array([is_last]))


@pytest.mark.parametrize(
    ("before", "count", "is_due", "is_last"),
    [
        ((), 19, False, False),
        ((), 20, True, False),
        ((), 100, True, True),
        ((0.4,), 89, False, False),
        ((0.4,), 90, True, True),
        ((np.nan, np.nan), 1, True, False),
        ((np.nan, np.nan), 0, False, False),
        ((0.4, np.nan, np.nan), 50, True, True),
    ],
)
def test_a_hypothesis_is_due_halfway_to_its_next_count_or_when_the_trial_has_no_look_to_spare(
    before, count, is_due, is_last
):
    schedules = [looks(100, 200, 300, 400), looks(40, 100)]
    earlier = [timing(*np.arange(1, len(before) + 1) / 4), timing(*before)]
    accrued = [Accrued(np.array([n]), np.ones(1)) for n in (100.0 * (len(before) + 1), count)]
    _, found = next_timings(schedules, earlier, accrued, len(before) + 1)
    assert (found.is_due.item(), found.is_last.item()) == (is_due, is_last)
    np.testing.assert_allclose(found.information[0, -1], count / 100 if is_due else np.nan)


def test_the_looks_ahead_are_those_of_the_plan_with_more_information():
    rule = StoppingRule(looks(25, 50, 75, 100), 0.025)
    assert rule.completed(Path((0.5,), (0.45,))) == Path((0.5, 0.75, 1), (0.45, 0.75, 1), True)
    assert rule.completed(Path((0.6,), (0.6,), True)) == Path((0.6,), (0.6,), True)
    assert rule.completed(Path()) == Path.as_planned(rule.schedule)


@pytest.mark.parametrize("later_z", [0.5, 4.0])
def test_the_p_value_of_a_crossing_at_the_first_look_stands_whatever_follows(later_z):
    test = ClosedTest(StoppingRule(looks(40, 70, 100, efficacy="pocock"), 0.025), SingleStep())
    timings = [timing(0.4), timing(0.4, 0.7), timing(0.4, 0.7, 1, is_last=True)]
    analyses = [only_z(np.array([[z]]), 1, own) for z, own in zip((3.0, later_z, later_z), timings, strict=True)]
    assert reported_p(test, analyses).item() == pytest.approx(norm.sf(3))


def test_each_trial_tests_a_hypothesis_once_at_each_weight_that_reaches_it():
    """Holm's procedure for two hypotheses, in trials that reject neither, the first, the second or both."""
    passes = ((Fraction(0), Fraction(1)), (Fraction(1), Fraction(0)))
    graph = Graph((Hypothesis("a", "a"), Hypothesis("b", "b")), (Fraction(1, 2),) * 2, passes)
    p = np.array([[0.6, 0.6], [0.4, 2], [2, 0.4], [0.9, 0.4]])
    tested = []

    def passes_on(j, weights):
        assert weights.any()
        tested.extend((trial, j, weights[trial]) for trial in np.flatnonzero(weights))
        return p[:, j] <= weights

    assert weights_reached(graph, 4, [passes_on]).tolist() == [[0.5, 0.5], [0.5, 1], [1, 0.5], [1, 0.5]]
    assert len(tested) == len(set(tested))


@pytest.mark.parametrize("sides", [1, 2])
def test_the_integral_over_one_factor_is_scipys(sides):
    bounds, loadings = np.array([1.9, 2.4]), np.array([0.5, 0.95])
    normal = multivariate_normal(cov=[[1, 0.475], [0.475, 1]])
    expected = 1 - normal.cdf(bounds, lower_limit=-bounds if sides == 2 else [-np.inf] * 2)
    assert one_factor_tail(bounds, loadings, sides) == pytest.approx(expected)
    assert one_factor_tail(np.array([12.0]), loadings[1:], sides) / norm.sf(12) == pytest.approx(sides)


@pytest.mark.parametrize("off_diagonal", [(0.5, 0.4, 0.3), (0.7, 0.7, 0.2), (0.5, -0.2, 0.1)])
def test_the_critical_value_has_its_level_whether_or_not_one_factor_explains_the_correlations(off_diagonal):
    correlation = np.eye(3) + squareform(off_diagonal)
    assert max_tail(np.array(critical_value(0.05, correlation, 2)), correlation, 2) == pytest.approx(0.05, rel=1e-5)


def test_a_fixed_trial_adjusts_in_one_step_and_stages_by_the_closure():
    """The two comparisons are independent. The weaker one is adjusted by Sidak's formula, or not at all."""
    data = pd.DataFrame({"arm": [0, 1, 2] * 2, "y": np.arange(6.0), "stage": 1})
    keys = {"arms": [0, 1, 2], "outcome": {"column": "y", "type": "continuous", "better": "higher"}}
    fixed, staged = (
        ClosedTest.of(loaded(data, inference={"sides": 1}, **keys | more).plans[0])
        for more in ({}, {"stages": {"keep": 2}})
    )
    stage, p = only_z(np.array([[2.0, 3.0]]), 1, None), norm.sf(2)
    assert fixed.p_values([stage]).adjusted[0, 0] == pytest.approx(1 - (1 - p) ** 2)
    assert staged.p_values([stage] * 2).adjusted[0, 0] == pytest.approx(p**2 * (1 - np.log(p**2)))


def two_sided_stages(*z):
    stages = Stages(keep=2, intersection="bonferroni", combination="inverse_normal", efficacy={"spent": [0.01, 0.025]})
    return closed_test(stages, 0.025, is_mirrored=True), [only_z(np.array([own]), 1, None) for own in z]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_two_sided_closed_test_shows_the_side_that_crossed_and_nothing_after_it(sign):
    """The first arm crosses at once, by Bonferroni's p-value. The second is then tested alone."""
    test, analyses = two_sided_stages([sign * 3.0, sign * 1.0], [0.0, sign * 1.2])
    at_crossing, at_end = norm.isf(2 * norm.sf(3)), 2.2 / np.sqrt(2)
    if sign > 0:
        np.testing.assert_allclose(
            [z_by_stage(test, analyses, k) for k in (0, 1)], [[at_crossing, np.nan], [1, at_end]]
        )
    else:
        assert [z_mirrored(test, analyses, k) for k in (0, 1)] == pytest.approx([-at_crossing, -at_end])
    nominal = nominal_test(test, analyses, 0)
    assert astuple(nominal) == pytest.approx((4 * norm.sf(3), 0.02, 1))


def test_each_trial_of_a_batch_has_the_repeated_p_value_of_its_own_information():
    test = ClosedTest(StoppingRule(looks(50, 100, efficacy="pocock"), 0.025), SingleStep())
    information = np.array([[0.3], [0.5], [0.8]])
    analyses = [only_z(np.full((3, 1), 2.5), 1, Timing(information, information, np.zeros(3, bool)))]
    assert test.p_values(analyses).adjusted == pytest.approx(norm.sf(2.5) / np.log1p((np.e - 1) * information))
