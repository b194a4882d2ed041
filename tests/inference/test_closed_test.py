"""The decision rule, against enumeration, and its shortcuts against the exact p-values."""

from itertools import combinations

import numpy as np
import pytest
from closed_tests import closed_test, fixed_test
from scipy import stats

from carcli.arrays import correlation
from carcli.inference.multiplicity.dunnett import max_tail
from carcli.inference.multiplicity.families import SingleStep
from carcli.inference.sequential.stage_statistics import StageStatistics
from carcli.spec.sections.stages import Stages

RULES = [
    {"intersection": intersection, "combination": method, "sizes": [360, 300]}
    for intersection in ("dunnett", "simes", "bonferroni")
    for method in ("fisher", "inverse_normal")
]


def statistics(z, matrices=None, sides=1):
    z = np.atleast_2d(np.array(z, float))
    matrices = np.tile((np.eye(z.shape[1]) + 1) / 2, (len(z), 1, 1)) if matrices is None else matrices
    return StageStatistics(~np.isnan(z), z, matrices, z, np.ones(z.shape), np.ones(len(z), bool), sides)


def uneven_correlations(random, replicates, arms):
    loadings = random.uniform(0.5, 0.8, (replicates, arms, 1)), random.normal(0, 0.15, (replicates, arms, 1))
    return correlation(sum(factor @ factor.swapaxes(1, 2) for factor in loadings) + 0.5 * np.eye(arms))


def intersection_p(z, method):
    p = np.sort(stats.norm.sf(z))
    if method == "dunnett":
        return 1 - stats.multivariate_normal(cov=(np.eye(len(z)) + 1) / 2, seed=1).cdf(np.full(len(z), max(z)))
    return min(1, len(p) * (p[0] if method == "bonferroni" else (p / np.arange(1, len(p) + 1)).min()))


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("kept", [(0,), (1,), (0, 2), (0, 1, 2)])
def test_the_closed_test_against_enumeration(rules, kept):
    z1, z2, stages = np.array([1.1, 2.0, 1.8]), np.array([2.4, 0.9, 1.7]), Stages(**rules)
    seen = [statistics(z1), statistics(np.where(np.isin(range(3), kept), z2, np.nan))]
    (found,) = closed_test(stages, 0.025, 1).p_values(seen).adjusted
    method = {"method": "stouffer", "weights": np.sqrt(stages.sizes)} if stages.combination != "fisher" else {}
    for arm in range(3):
        combined = []
        for own in (own for size in (1, 2, 3) for own in combinations(range(3), size) if arm in own and arm in kept):
            p = [intersection_p(z, stages.intersection) for z in (z1[list(own)], [z2[k] for k in own if k in kept])]
            combined.append(stats.combine_pvalues(p, **method).pvalue)
        assert found[arm] == pytest.approx(max(combined, default=1), abs=3e-5)


@pytest.mark.parametrize("rules", RULES)
def test_a_verdict_reached_by_bounds_is_that_of_the_exact_p_values(rules):
    random, rule = np.random.default_rng(1), closed_test(Stages(**rules), 0.025, 1)
    z1, z2 = random.normal(1.6, 0.6, (2, 300, 5))
    z2[random.random(z2.shape) < [0, 0.5, 0.5, 0.5, 0.5]] = np.nan
    matrices = uneven_correlations(random, 300, 5)
    quick = rule.rejected([statistics(z1, matrices), statistics(z2, matrices)])
    exact = rule.p_values([statistics(z1, matrices), statistics(z2, matrices)]).adjusted
    assert (quick == (exact <= 0.025)).all() and 0.1 < quick.mean() < 0.6


@pytest.mark.parametrize(("arms", "sides"), [(4, 1), (4, 2), (7, 1), (7, 2)])
def test_slepians_bounds_hold_the_integral_and_are_close_to_it(arms, sides):
    random = np.random.default_rng(2)
    z, matrices = random.uniform(1.5, 4, (6, arms)), uneven_correlations(random, 6, arms)
    bounded, exact = statistics(z, matrices, sides).p_values(SingleStep()), max_tail(z.max(axis=1), matrices, sides)
    is_best = z == z.max(axis=1, keepdims=True)
    bounded.sharpen(is_best)
    low, high = bounded.low[is_best], bounded.high[is_best]
    assert (low <= exact).all() and (exact <= high).all() and (high < 1.2 * low).all()
    single = fixed_test(0.05)
    quick = single.rejected([statistics(z[:2], matrices[:2], sides)])
    assert (quick == (single.p_values([statistics(z[:2], matrices[:2], sides)]).adjusted <= 0.05)).all()
