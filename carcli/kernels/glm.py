"""Stand-ins for the fit and the predictions in `estimation/models`. Each replicate's data stay in the cache."""

import math

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.kernels.compiling import helper, kernel
from carcli.kernels.vectors import add_multiple, dot, fast_exp, solve_one, weighted_gram

_FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial", "gamma")
_LINKS = ("identity", "log", "logit", "probit", "cloglog")
GAUSSIAN, BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAMMA = range(5)
IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG = range(5)
_LARGE_GAIN = 1e-2  # as in `estimation/newton.py`


def fisher_scoring(
    design: Floats,
    outcome: Floats,
    prior: Floats,
    family: str,
    link: str,
    dispersion: Floats,
    start: Floats,
    offset: Floats,
) -> tuple[Floats, Bools, Bools]:
    """Stands in for `fit_scoring._fisher_scoring`: the coefficients, which are aliased, and which fits converged.

    It takes the steps of `newton.maximize`, which compiled code cannot call, for one replicate at a time.
    """
    return _fisher_scoring(
        design, outcome, prior, _FAMILIES.index(family), _LINKS.index(link), dispersion, start, offset
    )


def predict_every_arm(coefficients: Floats, arms: int, covariates: Floats, link: str) -> Floats:
    """Stands in for `glm_fitting.predict_every_arm`: each patient's prediction (R, arms, n) under each arm."""
    return _predict_every_arm(coefficients, arms, covariates, _LINKS.index(link))


@helper
def _working_values(
    family: int, link: int, dispersion: float, eta: Floats, y: Floats, prior: Floats, weight: Floats, score: Floats
) -> bool:
    """Fills `weight` and `score` for each patient's `eta`. Returns whether every mean is in the family's range."""
    n = len(eta)
    if link == LOGIT:
        for i in range(n):
            mean = 1 / (1 + fast_exp(-eta[i]))
            weight[i] = prior[i] * mean * (1 - mean)
            score[i] = prior[i] * (y[i] - mean)
        return True
    if family == GAUSSIAN and link == IDENTITY:
        for i in range(n):
            weight[i] = prior[i]
            score[i] = prior[i] * (y[i] - eta[i])
        return True
    for i in range(n):
        weight[i] = score[i] = 0.0
        if prior[i] == 0:
            continue
        if link == IDENTITY:
            mean = eta[i]
            slope = 1.0
        elif link == LOG:
            mean = slope = fast_exp(eta[i])
        elif link == PROBIT:
            x = min(max(eta[i], -8.0), 8.0)
            mean = 0.5 * math.erfc(-x / math.sqrt(2))
            slope = fast_exp(-x * x / 2) / math.sqrt(2 * math.pi)
        else:
            hazard = fast_exp(min(eta[i], 3.5))
            mean = -math.expm1(-hazard)
            slope = hazard * fast_exp(-hazard)
        if family == GAUSSIAN:
            variance = 1.0
        elif mean <= 0 or (family == BINOMIAL and mean >= 1):
            return False
        elif family == BINOMIAL:
            variance = mean * (1 - mean)
        elif family == GAMMA:
            variance = mean * mean
        else:
            variance = mean + (dispersion * mean * mean if family == NEGATIVE_BINOMIAL else 0.0)
        weight[i] = prior[i] * slope * slope / variance
        score[i] = prior[i] * slope * (y[i] - mean) / variance
    return True


@kernel
def _fisher_scoring(
    design: Floats,
    outcome: Floats,
    prior: Floats,
    family: int,
    link: int,
    dispersion: Floats,
    start: Floats,
    offset: Floats,
) -> tuple[Floats, Bools, Bools]:
    coefficients = start.copy()
    aliased = np.zeros(start.shape, np.bool_)
    converged = np.zeros(len(start), np.bool_)
    replicates, p, n = design.shape
    eta = np.empty(n)
    weight = np.empty(n)
    score = np.empty(n)
    gram = np.empty((p, p))
    gradient = np.empty(p)
    newton = np.empty(p)
    step = np.zeros(p)
    frozen = np.zeros(p, np.bool_)
    is_linear = family == GAUSSIAN and link == IDENTITY
    # With a canonical link this is Newton's method, whose last step squares the error that is left.
    tolerance = 1e-8 if link == LOGIT or (family == POISSON and link == LOG) else 1e-12
    for r in range(replicates):
        x = design[r]
        beta = coefficients[r]
        gain = 0.0
        for iteration in range(300):
            for i in range(n):
                eta[i] = offset[r, i]
            for j in range(p):
                for i in range(n):
                    eta[i] += beta[j] * x[j, i]
            in_range = _working_values(family, link, dispersion[r], eta, outcome[r], prior[r], weight, score)
            for j in range(p):
                gradient[j] = dot(score, x[j])
            overshot = iteration > 0 and not (in_range and dot(gradient, step) >= -0.5 * gain)
            if not overshot:
                weighted_gram(x, weight, eta, gram)
                for j in range(p):
                    newton[j] = gradient[j]
                    frozen[j] = aliased[r, j]
                solve_one(gram, newton, frozen if iteration else aliased[r])  # later, separation can freeze a direction
                for j in range(p):
                    overshot |= frozen[j] and not aliased[r, j] and gain > _LARGE_GAIN
            if overshot:
                for j in range(p):
                    step[j] /= 2
                    beta[j] -= step[j]
                gain /= 2
                continue
            for j in range(p):
                step[j] = newton[j]
                beta[j] += step[j]
            gain = dot(gradient, step)
            if gain < tolerance or is_linear:
                converged[r] = in_range
                break
    return coefficients, aliased, converged


@kernel
def _predict_every_arm(coefficients: Floats, arms: int, covariates: Floats, link: int) -> Floats:
    replicates, columns, n = covariates.shape
    stride = columns if coefficients.shape[1] > arms + columns else 0
    means = np.empty((replicates, arms, n))
    for r in range(replicates):
        for k in range(arms):
            row = means[r, k]
            for i in range(n):
                row[i] = coefficients[r, k]
            for j in range(columns):
                add_multiple(row, coefficients[r, arms + k * stride + j], covariates[r, j])
            if link == LOGIT:
                for i in range(n):
                    row[i] = row[i] if np.isnan(row[i]) else 1 / (1 + fast_exp(-row[i]))
            elif link == PROBIT:
                for i in range(n):
                    row[i] = 0.5 * math.erfc(-row[i] / math.sqrt(2))
            elif link != IDENTITY:
                for i in range(n):
                    row[i] = math.exp(row[i]) if link == LOG else -math.expm1(-math.exp(row[i]))
    return means


def expit(x: Floats) -> Floats:
    """Stands in for `evaluation._expit`: the logistic function 1 / (1 + exp(-x)), element by element."""
    return _expit(np.ravel(x)).reshape(np.shape(x))


@kernel
def _expit(x: Floats) -> Floats:
    result = np.empty(len(x))
    for i in range(len(x)):
        result[i] = 1 / (1 + fast_exp(-x[i]))
    for i in range(len(x)):
        if not abs(x[i]) < 36:
            result[i] = 1 / (1 + math.exp(-x[i]))
    return result
