"""Scores for Mantel and Haenszel's common effect, with a two by two table for each stratum of each level."""

from carcli.arrays import Bools, Floats, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.coefficients.mantel_haenszel import ratio_terms, two_by_two
from carcli.inference.level_scores.hazards import strata_within
from carcli.inference.level_scores.levels import Levels, Sums


def of_tables(sample: Sample, scale: str, in_arm: Bools, levels: Levels) -> Sums:
    """Each level's U is its part of the estimating function, at the effect that is common to all tables.

    For a ratio psi, U is the sum of R - psi S. Its variance is Greenland and Robins's for risks, and Sato's for odds.
    Both hold for a few large tables and for many small ones.
    """
    cell = strata_within(sample, levels)
    strata = len(sample.groups) if sample.groups else 1
    tables = two_by_two(cell, strata * (levels.count + 1), in_arm[:, 0], in_arm[:, 1], sample.outcome)
    weight, p1, p0 = tables.weight, tables.p1, tables.p0
    N = tables.n1 + tables.n0

    def by_level(terms: Floats) -> Floats:
        return terms.reshape(len(terms), strata, -1).sum(axis=1)[:, 1:]

    if scale == "identity":
        gap = p1 - p0 - ((weight * (p1 - p0)).sum(axis=1) / weight.sum(axis=1))[:, None]
        pi = ratio_or_zero(tables.n1, N)
        squares = (1 - pi) * (p1 * (1 - p1) + ((1 - pi) * gap) ** 2) + pi * (p0 * (1 - p0) + (pi * gap) ** 2)
        return Sums(by_level(weight * gap), by_level(weight * squares * ratio_or_zero(N, N - 1)), by_level(weight))
    R, S = ratio_terms(tables, scale)
    if scale == "log":
        variance = weight * (ratio_or_zero(tables.events1 + tables.events0, N) - p1 * p0)
    else:
        P = ratio_or_zero(tables.events1 + tables.n0 - tables.events0, N)
        variance = (1 - P) * R + P * S + ratio_or_zero(R + S, N)
    psi = (R.sum(axis=1) / S.sum(axis=1))[:, None]
    # R and psi S have the same mean, so w takes both.
    return Sums(by_level(R - psi * S), psi * by_level(variance), by_level(R + psi * S) / 2)
