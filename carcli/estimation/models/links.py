"""The links and variance functions of generalized linear models."""

from collections.abc import Callable

import numpy as np
from scipy import special

from carcli.arrays import Floats

LINK: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda mean: mean,
    "log": np.log,
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda mean: np.log(-np.log1p(-mean)),
}
INVERSE_LINK: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": lambda eta: 1 / (1 + np.exp(-np.clip(eta, -36, 36))),
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
BOUNDED_LINKS = (  # finite coefficients can give a mean on the edge of the family's range
    ("binomial", "log"),
    *((family, "identity") for family in ("binomial", "poisson", "negative_binomial", "gamma")),
)


def mean_slope(mean: Floats, link: str) -> Floats:
    """Computes the derivative of the mean by the linear predictor, from the mean."""
    if link == "logit":
        return mean * (1 - mean)
    if link == "probit":
        return np.exp(-(special.ndtri(mean) ** 2) / 2) / np.sqrt(2 * np.pi)
    if link == "cloglog":
        return -special.xlog1py(1 - mean, -mean)
    return mean if link == "log" else np.ones_like(mean)


def variance_function(mean: Floats, family: str, dispersion: Floats | None) -> Floats:
    """Computes the family's variance at each mean (R, n). Only the negative binomial uses `dispersion` (R,)."""
    if family == "binomial":
        return mean * (1 - mean)
    if family == "negative_binomial" and dispersion is not None:
        return mean + dispersion[:, None] * mean**2
    return mean if family == "poisson" else mean**2 if family == "gamma" else np.ones_like(mean)
