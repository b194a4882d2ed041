"""Textbook calculations, written without carcli, that several tests compare with."""

import numpy as np
import pandas as pd
from scipy import stats


def influences(estimate, n):
    """(n, ...): the infinitesimal jackknife, the derivative of `estimate(weights)` by each patient's weight."""
    step = 1e-5
    return np.array([(estimate(1 + step * one) - estimate(1 - step * one)) / (2 * step) for one in np.eye(n)])


def removed_by_blocks(influence_values, data, strata=("sex", "site")):
    """The variance of the sum of these that stratified blocks remove (Wang et al., Theorem 4.1)."""
    a = pd.Series(np.asarray(influence_values), data.index)
    a -= a.groupby(data.arm).transform("mean")
    share = data.arm.value_counts(normalize=True)
    removed = 0.0
    for _, stratum in data.groupby(list(strata)):
        means = a[stratum.index].groupby(stratum.arm).mean()
        removed += len(stratum) * ((share * means**2).sum() - (share * means).sum() ** 2)
    return removed


def dunnett_p(z, correlation):
    """Two-sided, for one of two comparisons."""
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=1)
    return 1 - normal.cdf([abs(z)] * 2, lower_limit=[-abs(z)] * 2)


def inside(information, upper, lower=None, drift=0.0):
    """The chance that the z of a Brownian motion with this drift stays between the limits at every look."""
    t = np.array(information, float)
    correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    lower = np.full(len(t), -np.inf) if lower is None else np.array(lower, float)
    normal = stats.multivariate_normal(drift * np.sqrt(t), correlation, seed=1)
    normal.abseps, normal.releps = 2e-6, 0
    return normal.cdf(np.array(upper, float), lower_limit=lower)
