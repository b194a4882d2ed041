"""The random draws of the expression language."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Numbers
from carcli.spec.expressions.evaluation import ExpressionError

_LARGEST = 1e12  # NumPy's count distributions refuse much larger means


def _positive(x: Floats) -> Bools:
    return (x > 1e-12) & (x < _LARGEST)


def _a_mean(x: Floats) -> Bools:
    return (x >= 0) & (x < _LARGEST)


def _finite(x: Floats) -> Bools:
    return np.abs(x) < 1e150


def _scaled(standard: Floats, location: Floats, scale: Floats) -> Floats:
    standard *= scale
    standard += location
    return standard


_CONDITIONS: dict[str, tuple[str, Callable[..., Bools]]] = {
    "normal": ("a mean and an sd of at least 0", lambda mean, sd: _finite(mean) & (sd >= 0) & _finite(sd)),
    "uniform": ("low to be at most high", lambda low, high: (low <= high) & _finite(low) & _finite(high)),
    "bernoulli": ("a probability in [0, 1]", lambda p: (p >= 0) & (p <= 1)),
    "poisson": ("a mean from 0 to 1e12", _a_mean),
    "negative_binomial": ("a mean from 0 to 1e12 and a positive size", lambda m, size: _a_mean(m) & _positive(size)),
    "exponential": ("a positive rate", lambda rate: rate > 1e-150),
    "gamma": ("a positive shape and rate", lambda shape, rate: _positive(shape) & (rate > 1e-150)),
    "weibull": ("a shape of at least 0.01 and a positive scale", lambda k, s: (k >= 0.01) & (s > 0) & _finite(s)),
    "categorical": (
        "weights of at least 0, not all 0",
        lambda *w: np.all(np.broadcast_arrays(*[(x >= 0) & _finite(x) for x in w]), axis=0) & (sum(w) > 0),
    ),
}


@dataclass(frozen=True)
class Draws:
    """Draws a value for each patient from a named distribution, after checking its parameters."""

    random: np.random.Generator
    shape: tuple[int, ...]

    def __call__(self, distribution: str, parameters: list[Floats], active: Bools) -> Floats:
        """Draws from a distribution. Its parameters need be valid only in the `active` rows."""
        needs, holds = _CONDITIONS[distribution]
        valid = np.asarray(holds(*parameters))
        if not valid.all():
            invalid = np.broadcast_to(~valid & active, self.shape)
            if invalid.any():
                got = ", ".join(f"{np.broadcast_to(value, self.shape)[invalid][0]:.6g}" for value in parameters)
                raise ExpressionError(f"{distribution} needs {needs}, but got {got}.")
            parameters = [np.where(valid, value, 1.0) for value in parameters]
        return np.asarray(self._draw(distribution, parameters), float)

    def _draw(self, distribution: str, parameters: list[Floats]) -> Numbers:
        random = self.random
        shape = self.shape
        first = parameters[0]
        second = parameters[-1]
        match distribution:
            case "normal":
                return _scaled(random.standard_normal(shape), first, second)
            case "uniform":
                return _scaled(random.random(shape), first, second - first)
            case "bernoulli":
                return random.random(shape) < first
            case "poisson":
                return random.poisson(first, shape)
            case "negative_binomial":
                return random.poisson(np.minimum(random.standard_gamma(second, shape) * first / second, 1e18))
            case "exponential":
                return random.standard_exponential(shape) / first
            case "gamma":
                return random.standard_gamma(first, shape) / second
            case "weibull":
                return second * random.standard_exponential(shape) ** (1 / first)
        point = random.random(shape) * sum(parameters)
        category = np.zeros(shape)
        for weight in parameters[:-1]:
            point -= weight
            category += point >= 0
        return category
