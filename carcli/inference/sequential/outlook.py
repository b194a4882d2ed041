"""What an interim foresees: the p-value that the next cohort needs, its size, and each arm's conditional power.

An arm's effect is taken to be as estimated so far, and its own later p-values to stand for those of its intersections.
No later analysis is taken to stop for futility.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.special import chdtri, log_ndtr, ndtr, ndtri, ndtri_exp

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.crossing import conditional_power
from carcli.inference.sequential.stage_statistics import Analyses, pooled_z
from carcli.inference.sequential.timing import Path
from carcli.spec.sections.stopping import at_interim

_QUANTILES = {1: 1, 2: 2000, 3: 300, 4: 60}  # for Fisher's combination, by the number of stages left


def next_p_needed(test: ClosedTest, combined: Floats, done: int) -> Floats:
    """The next cohort's largest p-value that rejects, if the `done` cohorts so far have these `combined` p-values.

    That is the conditional error (Proschan and Hunsberger). It is NaN if the next analysis rejects nothing.
    """
    if done + 1 < test.schedule.count and not test.schedule.efficacy:
        return np.full(combined.shape, np.nan)
    combined = np.maximum(combined, 1e-300)
    if test.schedule.combination == "fisher":
        return np.minimum(np.exp(_log_product_needed(test, combined, done)), 1)
    path = Path.as_planned(test.schedule).first(done + 1)
    now, then = path.information[-2:]
    return ndtr(-(test.rule.efficacy(path) * np.sqrt(then) + ndtri(combined) * np.sqrt(now)) / np.sqrt(then - now))


def next_size(
    test: ClosedTest, analyses: Analyses, continuing: Bools, ratio: Sequence[int], weights: Floats | float = 1.0
) -> Ints:
    """(R,): the next cohort's planned size, or under `resize` enough for the best continuing arm's conditional power.

    `weights` (R, K) are the parts of alpha that the arms hold. One that has none yet is sized for the whole of it.
    """
    resize = test.schedule.adaptation.resize
    done = len(analyses)
    planned = test.schedule.cohort_sizes[done]
    if not resize or done + 1 < test.schedule.count:
        return np.full(len(continuing), planned)
    drift = _drift(analyses)
    weights = np.broadcast_to(np.where(weights, weights, 1.0), drift.shape)
    z_needed = np.empty(drift.shape)
    for weight in np.unique(weights):
        combined = test.at(weight).largest_intersection_p(analyses)
        z_needed = np.where(weights == weight, -ndtri(next_p_needed(test.at(weight), combined, done)), z_needed)
    to_gain = np.maximum(z_needed + ndtri(resize.conditional_power), 0)
    with np.errstate(all="ignore"):
        n = np.where(
            drift > 0, (to_gain / drift) ** 2 / _information_per_patient(continuing, ratio, len(ratio)), np.inf
        )
    best = np.where(continuing, drift, -np.inf).argmax(axis=1)[:, None]
    n = np.take_along_axis(np.where(to_gain > 0, n, 0), best, axis=1)[:, 0]
    return np.ceil(np.clip(np.nan_to_num(n), planned, resize.at_most)).astype(np.intp)


def conditional_powers(
    test: ClosedTest, analyses: Analyses, continuing: Bools, ratio: Sequence[int], n_next: int | None = None
) -> Floats:
    """(K,): the conditional power of each continuing arm of one trial, if it is kept to the end.

    With cohorts, the next has `n_next` patients and the later ones their planned sizes.
    """
    path = test.timing(analyses).path()
    whole = test.rule.completed(path)
    now, later = path.information[-1], np.array(whole.information[path.length :])
    (combined,) = np.clip(test.largest_intersection_p(analyses), 1e-300, 1 - 1e-15)
    if n_next is None:
        means = analyses[-1].z * np.sqrt(np.diff(later, prepend=now) / now)[:, None]
    else:
        sizes = enumerate((n_next, *test.schedule.cohort_sizes[path.length + 1 :]), path.length)
        keep = test.schedule.adaptation.keep
        information = [n * _information_per_patient(continuing, ratio, at_interim(keep, after)) for after, n in sizes]
        means = _drift(analyses) * np.sqrt(np.concatenate(information))
    power = np.full(len(combined), np.nan)
    for k in np.flatnonzero(continuing[0]):
        if test.schedule.combination == "fisher":
            power[k] = _by_fisher(_log_product_needed(test, combined[k], path.length), means[:, k])
        else:
            boundaries = test.rule.spending(whole).z[path.length :]
            power[k] = conditional_power(-ndtri(combined[k]), now, means[:, k], later, boundaries)
    return power


def _drift(cohorts: Analyses) -> Floats:
    """(R, K): the mean of a later cohort's z, over the root of its information."""
    z, information = pooled_z(cohorts)
    return ratio_or_zero(z, np.sqrt(information))


def _information_per_patient(continuing: Bools, ratio: Sequence[int], most_arms: int) -> Floats:
    """(R, K): what each patient adds, if the arm shares a cohort with the control and the others that go on."""
    parts = np.array(ratio[1:], float)
    arms = continuing.sum(axis=1, keepdims=True)
    of_another = ratio_or_zero((continuing @ parts)[:, None] - parts, arms - 1)
    total = ratio[0] + parts + (np.minimum(arms, most_arms) - 1) * of_another
    return 1 / (total / parts + total / ratio[0])


def _log_product_needed(test: ClosedTest, combined: Floats, done: int) -> Floats:
    """Under Fisher's combination: the log of the largest product of the remaining p-values that rejects."""
    level = ndtr(-test.rule.efficacy(Path.as_planned(test.schedule)))
    return (chdtri(2 * done, combined) - chdtri(2 * test.schedule.count, level)) / 2


def _by_fisher(log_product_needed: Floats, means: Floats) -> float:
    """The last stage's power in closed form, averaged over evenly spaced quantiles of the stages before it."""
    quantiles = ndtri((np.arange(_QUANTILES[len(means)]) + 0.5) / _QUANTILES[len(means)])
    between = reduce(np.add.outer, [log_ndtr(-mean - quantiles) for mean in means[:-1]], np.zeros(1))
    return float(ndtr(means[-1] + ndtri_exp(np.minimum(log_product_needed - between, 0))).mean())
