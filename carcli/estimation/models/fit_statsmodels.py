"""Fits a generalized linear model to real data, with statsmodels."""

import warnings
from typing import Any

import numpy as np

from carcli.estimation.linear_algebra import solve, weighted_products
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.glm_fitting import Fit, Problem
from carcli.estimation.models.links import BOUNDED_LINKS

_MAY_OVERSTEP = (*BOUNDED_LINKS, ("gaussian", "log"))


def fit_statsmodels(problem: Problem) -> Fit:
    """Fits each replicate in turn, without its aliased columns. A fit that raises is marked as not converged."""
    from statsmodels.genmod.generalized_linear_model import GLM

    _, aliased = solve(weighted_products(problem.design, problem.weights, problem.design), problem.start)
    coefficients = np.zeros(aliased.shape)
    converged = np.zeros(len(aliased), bool)
    # statsmodels never shortens a step, so under these links it can land on the edge of the range and stay there.
    # It then starts from the maximum that `fit_by_scoring` finds, as R's glm would, and only confirms it.
    guide = fit_by_scoring(problem) if (problem.family, problem.link) in _MAY_OVERSTEP else None
    for r, (design, used) in enumerate(zip(problem.design, problem.weights > 0, strict=True)):
        kept = ~aliased[r]
        if not kept.any():
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # separation and convergence are judged from the result
            try:
                family = _family(problem, problem.dispersion[r])
                model = GLM(
                    problem.outcome[r, used],
                    design[kept][:, used].T,
                    family,
                    problem.offset[r, used],
                    var_weights=problem.weights[r, used],
                )
                start = guide.coefficients[r, kept] if guide else None
                result = model.fit(start_params=start, maxiter=300, scale=1.0, atol=1e-11, rtol=1e-14)
            except (ValueError, np.linalg.LinAlgError):
                continue
        coefficients[r, kept] = result.params
        low = -np.inf if problem.family == "gaussian" else -1e-12
        high = 1 + 1e-12 if problem.family == "binomial" else np.inf
        converged[r] = result.converged and bool(((result.mu >= low) & (result.mu <= high)).all())
    return Fit(coefficients, aliased, converged & guide.converged if guide else converged)


def _family(problem: Problem, dispersion: float) -> Any:
    from statsmodels.genmod import families

    links = {"identity": "Identity", "log": "Log", "logit": "Logit", "probit": "Probit", "cloglog": "CLogLog"}
    link = getattr(families.links, links[problem.link])()
    if problem.family == "negative_binomial":
        return families.NegativeBinomial(link, alpha=dispersion)
    return getattr(families, problem.family.capitalize())(link)
