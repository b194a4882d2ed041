"""What the closed test decides and foresees at an interim, against the rules applied to one trial at a time."""

from itertools import combinations

import numpy as np
import pytest
from by_hand import inside
from closed_tests import closed_test, continuing, planned_boundaries
from scipy import integrate, stats
from scipy.stats import norm

from carcli.inference.sequential.monitoring import monitor, select
from carcli.inference.sequential.outlook import conditional_powers, next_p_needed, next_size
from carcli.inference.sequential.stage_statistics import StageStatistics, pooled_estimate, pooled_z
from carcli.inference.sequential.surrogate import with_unseen
from carcli.spec.sections.stages import Stages

SIZES = [200, 300, 100]
NORMAL = {"combination": "inverse_normal"}
EARLY = NORMAL | {"efficacy": {"spent": [0.005, 0.015, 0.025]}}
SETS = [list(own) for size in (1, 2, 3) for own in combinations(range(3), size)]


def statistics(z, size, sd=1.0, direction=1):
    """The arms are independent, so that Dunnett's test is Sidak's."""
    z = np.atleast_2d(np.array(z, float))
    size = np.where(np.isnan(z), np.nan, size)
    se = sd / np.sqrt(size)
    independent = np.tile(np.eye(z.shape[1]), (len(z), 1, 1))
    return StageStatistics(~np.isnan(z), z, independent, direction * z * se, se, np.ones(len(z), bool), 1, size)


def intersection_p(z, method):
    p = np.sort(norm.sf(z[~np.isnan(z)]))
    if not len(p):
        return 1.0
    if method == "dunnett":
        return 1 - (1 - p[0]) ** len(p)
    return min(1, len(p) * (p[0] if method == "bonferroni" else (p / np.arange(1, len(p) + 1)).min()))


def combined_p(p, stages):
    if stages.combination == "fisher":
        return stats.chi2.sf(-2 * np.log(p).sum(), 2 * len(p))
    return norm.sf(np.sqrt(SIZES[: len(p)]) @ norm.isf(p) / np.sqrt(sum(SIZES[: len(p)])))


def two_stages(trials, direction=1):
    random = np.random.default_rng(1)
    z = random.normal(0.4, 1.4, (2, trials, 3))
    z[1, random.random((trials, 3)) < [0, 0.3, 0.3]] = np.nan
    sizes, sd = np.array([[10.0, 20, 40], [60, 20, 15]]), np.array([1.0, 3, 0.5])
    return z, sizes, sd, [statistics(z[stage], sizes[stage], sd, direction) for stage in (0, 1)]


@pytest.mark.parametrize("done", [1, 2])
@pytest.mark.parametrize(("ranking", "direction"), [("max_z", 1), ("max_estimate", 1), ("max_estimate", -1)])
@pytest.mark.parametrize("futility", [None, [0.3, 0.2]])
def test_harm_weakness_selection_and_futility(done, ranking, direction, futility):
    keys = {"keep": [2, 1], "drop_above": [0.4, 0.25], "harm": [0.05, 0.1], "futility": futility}
    stages = Stages(sizes=SIZES, select=ranking, **keys)
    z, sizes, sd, seen = two_stages(60, direction)
    rule = closed_test(stages, 0.025, direction)
    decision, going_on = monitor(rule, seen[:done]), continuing(rule, seen[:done])
    for r in range(60):
        own = z[:done, r]
        pooled = (own * np.sqrt(sizes[:done])).sum(axis=0) / np.sqrt(sizes[:done].sum(axis=0))
        merit = pooled if ranking == "max_z" else pooled * sd / np.sqrt(sizes[:done].sum(axis=0))
        harmful = norm.cdf(pooled) < keys["harm"][done - 1]
        weak = norm.sf(pooled) > keys["drop_above"][done - 1]
        left = [k for k in np.argsort(-merit) if not (np.isnan(merit[k]) or harmful[k] or weak[k])]
        overall = combined_p([intersection_p(stage, "dunnett") for stage in own], stages)
        is_futile = bool(futility and overall > futility[done - 1]) or (not left and (weak & ~harmful).any())
        assert decision.harm[r].tolist() == harmful.tolist()
        assert np.flatnonzero(going_on[r]).tolist() == sorted(left[: keys["keep"][done - 1]])
        assert decision.futile[r] == is_futile
    assert not (rule.rejected(seen[:done]).any() or rule.in_one_step("none").rejected(seen[:done]).any())
    assert not rule.is_final(seen[:done]).any()


@pytest.mark.parametrize("intersection", ["dunnett", "simes", "bonferroni"])
def test_early_rejection_and_the_hardest_open_set_against_enumeration(intersection):
    stages = Stages(sizes=SIZES, intersection=intersection, **EARLY)
    rule = closed_test(stages, 0.025, 1)
    levels = norm.sf(planned_boundaries(rule)[:2])
    assert 1 - inside([200, 500], norm.isf(levels)) == pytest.approx(0.015)
    z, sizes, _, _ = two_stages(25)
    z += 1
    seen = [statistics(z[stage], sizes[stage]) for stage in (0, 1)]
    rejected, hardest = rule.rejected(seen), rule.largest_intersection_p(seen)
    unadjusted = rule.in_one_step("none").rejected(seen)
    excluded, clearance = rule.in_one_step().rejected(seen), rule.in_one_step().clearance(seen)

    def path(p):
        return np.array([p[0], combined_p(p, stages)])

    for r in range(25):
        paths = [path([intersection_p(stage[own], intersection) for stage in z[:, r]]) for own in SETS]
        for k in range(3):
            own = np.array([p for p, members in zip(paths, SETS, strict=True) if k in members])
            assert rejected[r, k] == (own <= levels).any(axis=1).all()
            alone = np.nan_to_num(norm.sf(z[:, r, k]), nan=1)
            assert unadjusted[r, k] == (path(alone) <= levels).any()
            arms = (~np.isnan(z[:, r])).sum(axis=1)
            adjusted = path(1 - (1 - alone) ** arms if intersection == "dunnett" else np.minimum(alone * arms, 1))
            assert excluded[r, k] == (adjusted <= levels).any()
            assert clearance[r, k] == pytest.approx((norm.isf(adjusted) - norm.isf(levels)).max(), abs=1e-6)
            if not rejected[r, k]:
                assert hardest[r, k] == pytest.approx(own[own[:, 0] > levels[0], 1].max())
    assert 0.2 < rejected.mean() < 0.8


@pytest.mark.parametrize("rules", [{}, NORMAL, EARLY])
@pytest.mark.parametrize("so_far", [[0.2], [0.2, 0.07]])
def test_the_p_value_that_is_needed_just_rejects(rules, so_far):
    stages, done = Stages(sizes=SIZES, **rules), len(so_far)
    rule = closed_test(stages, 0.025)
    combined = rule.combination.p([np.array([p]) for p in so_far])
    assert combined.item() == pytest.approx(combined_p(so_far, stages))
    needed = next_p_needed(rule, combined, done).item()
    if done == 1 and rules is not EARLY:
        assert np.isnan(needed)
    else:
        level = norm.sf(planned_boundaries(rule)[done])
        assert combined_p([*so_far, needed], stages) == pytest.approx(level)


def test_ties_go_to_the_priority_and_an_arm_that_is_out_is_never_kept():
    merit = np.array([[3, 1, 1 + 1e-12, 0], [3, 3, 1, 1], [-np.inf, 2, -np.inf, -np.inf], [-5, -5, -5.001, -1]])
    selected, tied = select(merit, 2, np.array([0.0, 1, 0, 0]))
    assert selected.astype(int).tolist() == [[1, 1, 0, 0], [1, 1, 0, 0], [0, 1, 0, 0], [0, 1, 0, 1]]
    assert tied.astype(int).tolist() == [[0, 1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 0], [1, 1, 0, 0]]


@pytest.mark.parametrize(("z", "kept"), [([2.0, 0.5], 1), ([-2.0, -0.5], 0)])
def test_an_estimate_that_is_undefined_ranks_as_infinite(z, kept):
    seen = statistics(z, 1.0, sd=10)
    seen.estimate[0, 1] = np.nan
    decision = monitor(closed_test(Stages(select="max_estimate"), 0.025, 1), [seen])
    assert np.flatnonzero(decision.selected).tolist() == [kept]


def test_stages_are_pooled_by_their_information():
    seen = [statistics([1.0, 2], 9.0, sd=2), statistics([3.0, np.nan], 16.0, sd=2)]
    np.testing.assert_allclose(pooled_z(seen), [[[3, 2]], [[25, 9]]])
    np.testing.assert_allclose(pooled_estimate(seen), [[[1.2, 4 / 3]], [[0.4, 2 / 3]]])


def test_an_unseen_arm_is_the_worst_result_with_the_planned_correlations():
    seen = statistics([[1.0, np.nan], [1, 2]], 9.0)
    found = with_unseen(seen, np.array([[False, True], [False, False]]), (3, 1, 2))
    covariance = np.diag([1, 1 / 2]) + 1 / 3
    assert found.correlation[:, 0, 1] == pytest.approx([covariance[0, 1] / np.sqrt(np.diag(covariance).prod()), 0])
    assert found.present.all() and found.p == pytest.approx(np.array([[norm.sf(1), 1], norm.sf([1, 2])]))


RATIO = (3, 1, 2, 4)


def information(patients, arm, others):
    """Of an arm with this part of the ratio, in a stage where the other arms that go on have that much."""
    each = patients / (RATIO[0] + arm + others)
    return 1 / (1 / (each * arm) + 1 / (each * RATIO[0]))


def test_the_new_size_is_the_textbooks_for_the_best_arm_that_goes_on():
    stages = Stages(sizes=[200, 50], intersection="bonferroni", resize={"conditional_power": 0.8, "at_most": 9000})
    z, sizes = np.array([1.7, 1.5, 2.5]), np.array([30.0, 15, 10])  # the second has the larger estimate of those two
    found = next_size(closed_test(stages, 0.025, 1), [statistics(z, sizes)], np.array([[True, True, False]]), RATIO)
    p_needed = np.exp(-stats.chi2.isf(0.025, 4) / 2) / (2 * norm.sf(1.7))
    wanted = ((norm.isf(p_needed) + norm.ppf(0.8)) / (1.5 / np.sqrt(15))) ** 2
    assert found.item() == np.ceil(wanted / information(1, 2, 1))


@pytest.mark.parametrize("rules", [{}, NORMAL, EARLY])
def test_conditional_power_as_fewer_arms_share_the_later_stages(rules):
    stages = Stages(sizes=SIZES, keep=[3, 2], intersection="bonferroni", **rules)
    rule = closed_test(stages, 0.025, 1)
    found = conditional_powers(rule, [statistics([0.5, 1.4, 0.2], 40.0)], np.ones((1, 3), bool), RATIO, SIZES[1])[1]
    p1 = 3 * norm.sf(1.4)
    means = 1.4 / np.sqrt(40) * np.sqrt([information(300, 2, 5), information(100, 2, 2.5)])
    if rules:
        total = np.cumsum(SIZES)
        gained = np.sqrt(200) * norm.isf(p1) + np.cumsum(np.sqrt(SIZES[1:]) * means)
        limits = (planned_boundaries(rule)[1:] * np.sqrt(total[1:]) - gained) / np.sqrt(total[1:] - 200)
        assert found == pytest.approx(1 - inside(total[1:] - 200, limits))
    else:
        product = np.exp(-stats.chi2.isf(0.025, 6) / 2) / p1

        def given(z):
            return norm.pdf(z - means[0]) * norm.sf(norm.isf(min(product / norm.sf(z), 1)) - means[1])

        assert found == pytest.approx(integrate.quad(given, -8, 9, points=[norm.isf(product)])[0], abs=1e-5)
