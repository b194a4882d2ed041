"""The fit for batches: Fisher scoring, one replicate at a time so that its data stay in the cache."""

import math

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.compiled import vectorized
from carcli.estimation.linear_algebra import dot, fast_exp, solve_one, weighted_gram
from carcli.estimation.models.glm_fitting import Fit, Problem

_FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial", "gamma")
_LINKS = ("identity", "log", "logit", "probit", "cloglog")
GAUSSIAN, BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAMMA = range(5)
IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG = range(5)


def fit_compiled(problem: Problem) -> Fit:
    fit = Fit(problem.start.copy(), np.zeros(problem.start.shape, bool), np.zeros(len(problem.start), bool))
    design, outcome, weights = map(np.ascontiguousarray, (problem.design, problem.outcome, problem.weights))
    model = (_FAMILIES.index(problem.family), _LINKS.index(problem.link), problem.dispersion)
    _fisher_scoring(design, outcome, weights, *model, fit.coefficients, fit.aliased, fit.converged)
    return fit


@vectorized
def _working_values(
    family: int, link: int, dispersion: float, eta: Floats, y: Floats, prior: Floats, weight: Floats, score: Floats
) -> bool:
    """Each patient's Fisher weight and score for `eta`. False if a mean is outside the family's range."""
    n = len(eta)
    if link == LOGIT:
        for i in range(n):
            mean = 1 / (1 + fast_exp(-eta[i]))
            weight[i], score[i] = prior[i] * mean * (1 - mean), prior[i] * (y[i] - mean)
        return True
    if family == GAUSSIAN and link == IDENTITY:
        for i in range(n):
            weight[i], score[i] = prior[i], prior[i] * (y[i] - eta[i])
        return True
    for i in range(n):
        weight[i] = score[i] = 0.0
        if prior[i] == 0:
            continue
        if link == IDENTITY:
            mean, slope = eta[i], 1.0
        elif link == LOG:
            mean = slope = fast_exp(eta[i])
        elif link == PROBIT:
            x = min(max(eta[i], -8.0), 8.0)
            mean, slope = 0.5 * math.erfc(-x / math.sqrt(2)), fast_exp(-x * x / 2) / math.sqrt(2 * math.pi)
        else:
            hazard = fast_exp(min(eta[i], 3.5))
            mean, slope = -math.expm1(-hazard), hazard * fast_exp(-hazard)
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
        weight[i], score[i] = prior[i] * slope * slope / variance, prior[i] * slope * (y[i] - mean) / variance
    return True


@vectorized
def _fisher_scoring(
    design: Floats,
    outcome: Floats,
    prior: Floats,
    family: int,
    link: int,
    dispersion: Floats,
    coefficients: Floats,
    aliased: Bools,
    converged: Bools,
) -> None:
    replicates, p, n = design.shape
    eta, weight, score = np.empty(n), np.empty(n), np.empty(n)
    gram, gradient, step, frozen = np.empty((p, p)), np.empty(p), np.zeros(p), np.zeros(p, np.bool_)
    is_linear = family == GAUSSIAN and link == IDENTITY
    # With a canonical link this is Newton's method, whose last step squares the error that is left.
    tolerance = 1e-8 if link == LOGIT or (family == POISSON and link == LOG) else 1e-12
    for r in range(replicates):
        x, beta, gain = design[r], coefficients[r], 0.0
        for iteration in range(300):
            for i in range(n):
                eta[i] = 0.0
            for j in range(p):
                for i in range(n):
                    eta[i] += beta[j] * x[j, i]
            in_range = _working_values(family, link, dispersion[r], eta, outcome[r], prior[r], weight, score)
            for j in range(p):
                gradient[j] = dot(score, x[j])
            if iteration and not (in_range and dot(gradient, step) >= -0.5 * gain):  # the step went too far
                for j in range(p):
                    step[j] /= 2
                    beta[j] -= step[j]
                gain /= 2
                continue
            weighted_gram(x, weight, eta, gram)
            for j in range(p):
                step[j], frozen[j] = gradient[j], aliased[r, j]
            solve_one(gram, step, frozen if iteration else aliased[r])  # later, separation can freeze a direction
            for j in range(p):
                beta[j] += step[j]
            gain = dot(gradient, step)
            if gain < tolerance or is_linear:
                converged[r] = in_range
                break
