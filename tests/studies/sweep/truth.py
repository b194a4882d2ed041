"""The model's true effects, by sums over its 16 kinds of patient. Nothing here calls carcli's estimators."""

from itertools import product

import numpy as np
from scipy import optimize, special
from studies.sweep import model
from studies.sweep.features import declared

_SCALES = {"identity": float, "log": np.log, "logit": special.logit, "win_odds": lambda net: 2 * np.arctanh(net)}
_INVERSES = {"identity": lambda eta: eta, "log": np.exp, "logit": special.expit}
_TREATED, _Z, _X, _G, _W = np.array(list(product((0, 1), repeat=5))).T


def null_shifts(case):
    """For each level of g. With a margin, they give the two levels the same effect on the estimand's scale."""
    if not case["margin"]:
        return 0.0, 0.0
    first = 0.4 * model.benefit(case) * (1 if case.get("side") == "benefit" else -1)
    wanted = true_effect(case, (first, 0), level=0)
    return first, optimize.brentq(lambda shift: true_effect(case, (0, shift), level=1) - wanted, -1.5, 1.5, xtol=1e-5)


def true_effect(case, shifts, level=None):
    """With a higher value winning. In a level of g it is that of two arms alone, as the interaction test has it."""
    outcome, measure, estimator = declared(case)
    shift = np.take(shifts, _G)
    eta = eval(model.PREDICTOR, {"treated": _TREATED, "z": _Z, "x": _X, "g": _G, "w": _W, "shift": shift})
    share = np.where(_W, model.SHARE_OF_W, 1 - model.SHARE_OF_W) * (_W if case["subset"] == "baseline" else 1)
    share *= np.take(model.IN_A, _Z) if case["subset"] == "substudy" else 1
    share *= 1 if level is None else level == _G
    share /= share.sum() / 2
    # A coefficient's limit depends on the arms' sizes. One model holds both experimental arms, unless there is one.
    doses = 2 if estimator.is_conditional and level is None and case["interims"] != "looks" else 1
    weight = share * np.take(model.seen(case), _TREATED) * np.where(_TREATED, doses * case["ratio"], 1)
    columns = np.column_stack([_TREATED, _X][: 2 if estimator.is_conditional and case["covariates"] else 1])
    if measure.name == "log_hazard_ratio":
        return _limit_of_cox(case, np.exp(eta), weight, columns)
    if outcome.has_levels:
        chances = _grades(case, eta)
        if estimator.is_conditional:
            return _limit_of_proportional_odds(chances, weight, columns)
        control, treated = ((share * (arm == _TREATED)) @ chances for arm in (0, 1))
        grades = np.arange(model.GRADES)
        return float(_SCALES[measure.scale](treated @ np.sign(grades[:, None] - grades) @ control))
    mean = _mean(outcome, measure, eta)
    if estimator.is_conditional and estimator.stratifies:
        return _limit_of_mantel_haenszel(measure.scale, mean, share, _Z if case["stratify"] else 2 * _Z + _X)
    if estimator.is_conditional:
        design = np.column_stack([columns, np.ones(len(mean))])
        inverse = _INVERSES[measure.scale]
        return _root(lambda beta: (weight * (mean - inverse(design @ beta))) @ design, np.zeros(design.shape[1]))
    control, treated = (_SCALES[measure.scale]((share * (arm == _TREATED)) @ mean) for arm in (0, 1))
    return float(treated - control)


def _root(equations, start):
    root, *_ = optimize.fsolve(equations, start, full_output=True)
    assert np.abs(equations(root)).max() < 1e-6
    return float(root[0])


def _mean(outcome, measure, eta):
    if not outcome.is_censored:
        return special.expit(eta) if outcome.family == "binomial" else 4 * np.exp(eta / 2)
    rate = np.exp(eta)
    either = rate + model.COMPETING
    return {
        "rmst_difference": -np.expm1(-model.HORIZON * rate) / rate,
        "survival_difference": np.exp(-model.HORIZON * rate),
        "incidence_difference": -np.expm1(-model.HORIZON * either) * rate / either,
    }[measure.name]


def _grades(case, eta):
    cuts = np.arange(1, model.GRADES) - model.GRADES / 2
    below = special.ndtr((cuts - eta[:, None]) / np.take(model.latent_spread(case), _TREATED)[:, None])
    return np.diff(below, prepend=0, append=1)


def _limit_of_proportional_odds(chances, weight, columns):
    slopes = columns.shape[1]

    def score(parameters):
        below = special.expit(parameters[slopes:] - (columns @ parameters[:slopes])[:, None])
        by_cut = -np.diff(chances / np.diff(below, prepend=0, append=1)) * below * (1 - below) * weight[:, None]
        return np.append(by_cut.sum(axis=1) @ columns, by_cut.sum(axis=0))

    return _root(score, np.append(np.zeros(slopes), np.linspace(-2, 2, model.GRADES - 1)))


def _limit_of_mantel_haenszel(scale, mean, share, stratum):
    weight = np.bincount(stratum, share) / 2
    p0, p1 = (np.bincount(stratum, share * mean * (arm == _TREATED)) / weight for arm in (0, 1))
    up, down = (p1 * (1 - p0), p0 * (1 - p1)) if scale == "logit" else (p1, p0)
    return float(weight @ (up - down) if scale == "identity" else np.log(weight @ up / (weight @ down)))


def _limit_of_cox(case, rate, weight, columns):
    """The root of the expected partial-likelihood score (Struthers and Kalbfleisch)."""
    nodes, widths = np.polynomial.legendre.leggauss(40)
    times = (nodes[:, None] + 1) / 2 * model.END
    at_risk = weight * np.exp(-(rate + np.take(model.censoring(case), _TREATED)) * times)
    strata = [at_risk * (z == _Z) for z in (0, 1)] if case["stratify"] else [at_risk]

    def score(beta):
        total = 0
        for in_stratum in strata:
            risk, events = in_stratum * np.exp(columns @ beta), in_stratum * rate
            total += widths @ (events @ columns - (events.sum(axis=1) / risk.sum(axis=1))[:, None] * (risk @ columns))
        return total

    return _root(score, np.zeros(columns.shape[1]))
