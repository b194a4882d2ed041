"""Stand-ins for the risk sets and the log-rank test in `estimation/survival`, and for the simulated calendar."""

import numpy as np
from numpy.typing import NDArray

from carcli.arrays import Bools, Floats, Ints, Item, Numbers
from carcli.kernels.compiling import exact_kernel, kernel


def order_of(time: Floats, group: Ints | None) -> Ints:
    """Stands in for `risk_sets._order_of`: the order (R, n) of the patients by group and time.

    It is three times faster than argsort. Each time's last bits, far within a tie, make way for its position.
    """
    mask = (1 << time.shape[1].bit_length()) - 1
    order = np.ascontiguousarray(time, float).view(np.int64) & ~mask
    order |= np.arange(time.shape[1])
    order.sort(axis=1)
    order &= mask
    if group is None:
        return order
    groups = gathered(group[:, None], order)[:, 0].astype(np.min_scalar_type(group.max()))
    return gathered(order[:, None], np.argsort(groups, axis=1, kind="stable"))[:, 0]


@exact_kernel
def gathered(values: NDArray[Item], order: Ints) -> NDArray[Item]:
    """Stands in for `risk_sets._gathered`: the `values` (R, q, n) taken in this `order`."""
    result = np.empty((len(values), values.shape[1], order.shape[1]), values.dtype)
    for r in range(len(values)):
        for column in range(values.shape[1]):
            for i in range(order.shape[1]):
                result[r, column, i] = values[r, column, np.uint64(order[r, i])]
    return result


@exact_kernel
def scattered(values: Floats, order: Ints) -> Floats:
    """Stands in for `risk_sets._scattered`: the `values` (R, q, n) put back from this `order`."""
    result = np.empty(values.shape)
    for r in range(len(values)):
        for column in range(values.shape[1]):
            for i in range(values.shape[2]):
                result[r, column, np.uint64(order[r, i])] = values[r, column, i]
    return result


@exact_kernel
def starts(time: Floats, group: Ints, tolerance: float) -> tuple[Bools, Bools]:
    """Stands in for `risk_sets._starts`: marks (R, n + 1) where each group starts, and where each tied time does."""
    new_group = np.ones((len(time), time.shape[1] + 1), np.bool_)
    new_time = np.ones((len(time), time.shape[1] + 1), np.bool_)
    for r in range(len(time)):
        for i in range(1, time.shape[1]):
            new_group[r, i] = group[r, i] != group[r, i - 1]
            new_time[r, i] = new_group[r, i] | (time[r, i] - time[r, i - 1] > tolerance * time[r, i])
    return new_group, new_time


@exact_kernel
def score_residuals(
    x: Numbers, event: Bools, risk: Numbers, new_group: Bools, new_time: Bools
) -> tuple[Floats, Floats, Floats]:
    """Stands in for `risk_sets._score_residuals`: the fields of `ScoreResiduals`, each (R, n)."""
    residuals = np.empty(event.shape)
    mean = np.empty(event.shape)
    total = np.empty(event.shape)
    replicates, n = event.shape
    hazards = np.empty(n)
    weighted_hazards = np.empty(n)
    for r in range(replicates):
        at_risk = weighted = hazard = weighted_hazard = 0.0
        for back in range(n):
            last = np.uint64(n - 1 - back)
            at_risk += risk[r, last]
            weighted += risk[r, last] * x[r, last]
            total[r, last] = at_risk
            mean[r, last] = weighted
            if new_group[r, last]:
                at_risk = weighted = 0.0
        for i in range(1, n):  # the first of a tie holds its whole risk set
            if not new_time[r, np.uint64(i)]:
                total[r, i] = total[r, i - 1]
                mean[r, i] = mean[r, i - 1]
        for i in range(n):  # apart from the running sums, so that it compiles to SIMD
            inverse = 1 / max(total[r, i], 1e-300)
            mean[r, i] *= inverse
            hazards[i] = event[r, i] * inverse
        for i in range(n):
            if new_group[r, i]:
                hazard = weighted_hazard = 0.0
            hazard += hazards[i]
            weighted_hazard += mean[r, i] * hazards[i]
            hazards[i] = hazard
            weighted_hazards[i] = weighted_hazard
        for back in range(1, n):  # the last of a tie holds all its events
            last = np.uint64(n - back)
            if not new_time[r, last]:
                hazards[n - back - 1] = hazards[last]
                weighted_hazards[n - back - 1] = weighted_hazards[last]
        for i in range(n):
            expected = risk[r, i] * (x[r, i] * hazards[i] - weighted_hazards[i])
            residuals[r, i] = event[r, i] * (x[r, i] - mean[r, i]) - expected
    return residuals, mean, total


@exact_kernel
def running_sums(values: Numbers, restarts: Bools, new_time: Bools, backward: bool) -> Floats:
    """Stands in for `risk_sets._running_sums`: the cumulative sums (R, q, n) within groups, with whole ties."""
    sums = np.empty(values.shape)
    replicates, columns, n = values.shape
    for r in range(replicates):
        for column in range(columns):
            row = sums[r, column]
            total = 0.0
            for step in range(n):
                i = n - 1 - step if backward else step
                total = values[r, column, i] + (0.0 if restarts[r, i + backward] else total)
                row[i] = total
            for step in range(n):  # tied patients all get the sum that includes the whole tie
                i = step if backward else n - 1 - step
                if new_time[r, i + 1 - backward]:
                    total = row[i]
                row[i] = total
    return sums


@kernel
def moments(event: Bools, p_null: Floats, hazard_ratio: Floats) -> tuple[Floats, Floats]:
    """Stands in for `logrank._moments`: the sums (R,) over events of p and of p (1 - p)."""
    means = np.empty(len(event))
    variances = np.empty(len(event))
    for r in range(len(event)):
        mean = variance = 0.0
        for i in range(event.shape[1]):
            weighted = p_null[r, i] * hazard_ratio[r]
            p = event[r, i] * weighted / (weighted + max(1 - p_null[r, i], 0.0))
            mean += p
            variance += p * (1 - p)
        means[r] = mean
        variances[r] = variance
    return means, variances


@kernel
def deviations(member: Bools, treated: Bools, residuals: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Stands in for `two_arms._deviations`: the residuals' scaled deviations from their arm's mean, and their count."""
    replicates, n = member.shape
    patients = np.empty((len(member), 1))
    deviations = np.empty((replicates, 1, n))
    for r in range(replicates):
        both = n1 = total = total1 = 0.0
        for i in range(n):
            both += member[r, i]
            n1 += treated[r, i]
            total += residuals[r, i]
            total1 += residuals[r, i] * treated[r, i]
        patients[r, 0] = both
        n0 = both - n1
        mean0 = (total - total1) / n0
        factor0 = scale[r] / np.sqrt(1 - 1 / n0)
        mean1 = total1 / n1
        factor1 = scale[r] / np.sqrt(1 - 1 / n1)
        for i in range(n):
            mean, factor = (mean1, factor1) if treated[r, i] else (mean0, factor0)
            deviations[r, 0, i] = (residuals[r, i] - mean) * factor * member[r, i]
    return deviations, patients


@kernel
def baseline_inflation(event: Bools, p: Floats, at_risk: Floats) -> Floats:
    """Stands in for `two_arms.baseline_inflation`: the HC2 factor (R,) for a fitted baseline hazard."""
    inflation = np.empty(len(event))
    for r in range(len(event)):
        variance = left = 0.0
        for i in range(event.shape[1]):
            variance_i = event[r, i] * p[r, i] * (1 - p[r, i])
            variance += variance_i
            left += variance_i - variance_i / max(at_risk[r, i], 1.0)
        inflation[r] = np.sqrt(variance / left) if left > 0 else 0.0
    return inflation


@kernel
def pooled_skewness(member: Bools, treated: Bools, influence_values: Floats, score: Floats) -> Floats:
    """Stands in for `two_arms._pooled_skewness`: the score's skewness (R,) under the null hypothesis."""
    skewness = np.empty(len(member))
    for r in range(len(member)):
        patients = in_arm = squares = treated_cubes = control_cubes = 0.0
        for i in range(member.shape[1]):
            patients += member[r, i]
            in_arm += treated[r, i]
        pi = in_arm / patients
        gap = score[r] / (patients * pi * (1 - pi))
        for i in range(member.shape[1]):
            u = influence_values[r, 0, i] + gap * member[r, i] * (treated[r, i] - pi) ** 2
            squares += u * u
            treated_cubes += u * u * u * treated[r, i]
            control_cubes += u * u * u * (1 - treated[r, i])
        residual_cubes = treated_cubes / (1 - pi) ** 3 - control_cubes / pi**3
        skewness[r] = pi * (1 - pi) * (1 - 2 * pi) * residual_cubes / squares**1.5
    return skewness


@exact_kernel
def censored(time: Floats, event: Bools, entry: Floats, cut: Floats) -> tuple[Floats, Bools]:
    """Stands in for `calendar._censored`: the times and events (R, n) as they are known at the date `cut` (R,)."""
    seen = np.empty(time.shape)
    has_happened = np.empty(time.shape, np.bool_)
    for r in range(len(time)):
        for i in range(time.shape[1]):
            has_left = entry[r, i] + time[r, i] <= cut[r]
            seen[r, i] = time[r, i] if has_left else max(cut[r] - entry[r, i], 0.0)
            has_happened[r, i] = event[r, i] & has_left
    return seen, has_happened
