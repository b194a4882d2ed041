"""What an interim of a trial with stages foresees: each arm's conditional power, and the last stage's size.

An arm's effect is taken to be as estimated so far, and its own later p-values to stand for those of its intersections.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.special import chdtri, log_ndtr, ndtr, ndtri, ndtri_exp

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero
from carcli.inference.evidence import Evidence, pooled_z
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.combination import next_p_needed
from carcli.inference.sequential.crossing import chance_of_crossing

_QUANTILES = {1: 1, 2: 2000, 3: 300, 4: 60}  # for Fisher's combination, by the number of stages left


def next_size(rule: ClosedTest, evidence: Sequence[Evidence], continuing: Bools, ratio: Sequence[int]) -> Ints:
    """(R,): as planned, or under `resize` enough for the conditional power at the best continuing arm's estimate."""
    stages = rule.settings
    done = len(evidence)
    assert stages.sizes
    if not stages.resize or done + 1 < stages.count:
        return np.full(len(continuing), stages.sizes[done])
    drift = _drift(evidence)
    best = np.where(continuing, drift, -np.inf).argmax(axis=1)[:, None]
    z_needed = -ndtri(next_p_needed(rule.hardest(evidence), done, rule.alpha, stages))
    to_gain = np.maximum(z_needed + ndtri(stages.resize.conditional_power), 0)
    with np.errstate(all="ignore"):
        n = np.where(drift > 0, (to_gain / drift) ** 2 / _size_per_patient(continuing, ratio, len(ratio)), np.inf)
    n = np.take_along_axis(np.where(to_gain > 0, n, 0), best, axis=1)[:, 0]
    return np.ceil(np.clip(np.nan_to_num(n), stages.sizes[done], stages.resize.at_most)).astype(np.intp)


def conditional_powers(
    rule: ClosedTest, evidence: Sequence[Evidence], continuing: Bools, ratio: Sequence[int]
) -> Floats:
    """(R, K): of each continuing arm, if it is kept to the end and the next stage has its `next_size`."""
    stages = rule.settings
    done = len(evidence)
    assert stages.sizes
    sizes = [next_size(rule, evidence, continuing, ratio)[:, None], *map(np.array, stages.sizes[done + 1 :])]
    informed = [
        n * _size_per_patient(continuing, ratio, stages.kept_after(after)) for after, n in enumerate(sizes, done)
    ]
    means = _drift(evidence) * np.sqrt(informed)
    combined = np.clip(rule.hardest(evidence), 1e-300, 1 - 1e-15)
    power = np.full(continuing.shape, np.nan)
    of_one = _by_fisher if stages.combination == "fisher" else _by_inverse_normal
    for r, k in np.argwhere(continuing):
        power[r, k] = of_one(rule, combined[r, k], means[:, r, k])
    return power


def _drift(evidence: Sequence[Evidence]) -> Floats:
    """(R, K): the mean of a later stage's z, over the root of its `size`."""
    z, size = pooled_z(evidence)
    return ratio_or_zero(z, np.sqrt(size))


def _size_per_patient(continuing: Bools, ratio: Sequence[int], most_arms: int) -> Floats:
    """(R, K): the `size` that each patient adds, if the arm shares a stage with the control and others that go on."""
    shares = np.array(ratio[1:], float)
    arms = continuing.sum(axis=1, keepdims=True)
    of_another = ratio_or_zero((continuing @ shares)[:, None] - shares, arms - 1)
    total = ratio[0] + shares + (np.minimum(arms, most_arms) - 1) * of_another
    return 1 / (total / shares + total / ratio[0])


def _by_inverse_normal(rule: ClosedTest, combined: float, means: Floats) -> float:
    planned = rule.boundaries()
    done = rule.stages - len(means)
    now = planned.information[done - 1]
    later = planned.information[done:]
    expected = -ndtri(combined) * np.sqrt(now) + np.cumsum(np.sqrt(np.diff(later, prepend=now)) * means)
    return chance_of_crossing(later - now, (planned.z[done:] * np.sqrt(later) - expected) / np.sqrt(later - now))


def _by_fisher(rule: ClosedTest, combined: float, means: Floats) -> float:
    """The last stage in closed form, averaged over evenly spaced quantiles of the stages before it."""
    log_product_needed = (chdtri(2 * (rule.stages - len(means)), combined) - chdtri(2 * rule.stages, rule.alpha)) / 2
    quantiles = ndtri((np.arange(_QUANTILES[len(means)]) + 0.5) / _QUANTILES[len(means)])
    between = reduce(np.add.outer, [log_ndtr(-mean - quantiles) for mean in means[:-1]], np.zeros(1))
    return float(ndtr(means[-1] + ndtri_exp(np.minimum(log_product_needed - between, 0))).mean())
