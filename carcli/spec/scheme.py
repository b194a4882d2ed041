"""A design with its defaults filled in and checked against the arms and strata."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from carcli import limits
from carcli.errors import KeyPath, Notices, SpecError, listed
from carcli.spec.sections.design import Design, Measurement, Method
from carcli.spec.sections.fields import required
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key

MINIMIZATION = ("ps", "hh", "biased_coin")
SETTINGS = {  # the keys that each method reads
    "cr": ("ratio",),
    "strpb": ("ratio", "block_sizes"),
    "ps": ("ratio", "p", "weights", "continuous"),
    "hh": ("ratio", "p", "weights", "continuous"),
    "biased_coin": ("ratio", "p"),
    "urn": ("ratio", "urn"),
    "platform": ("probabilities", "substudies", "propensity"),
}


@dataclass(frozen=True)
class Scheme:
    """A randomization design with every setting resolved. `written` is its section, and `key` that section's path."""

    name: str
    method: Method
    ratio: tuple[int, ...]  # in lowest terms
    block_sizes: tuple[int, ...]
    weights: tuple[float, ...]  # overall, stratum, then each margin
    written: Design
    key: KeyPath

    @property
    def adaptive(self) -> bool:
        """Whether an allocation depends on the allocations before it."""
        return self.method not in ("cr", "platform")

    @property
    def bounds_imbalance(self) -> bool:
        """Whether imbalances within strata stay bounded, so that their covariance is negligible in a large trial."""
        return self.method in ("strpb", "hh", "biased_coin") and not self.measurements

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        """The continuous covariates that the design balances without cutting them."""
        return self.written.continuous

    @property
    def assumed(self) -> list[str]:
        """The settings that standard errors depend on, but that the spec leaves to their defaults."""
        given = self.written.model_dump(exclude_unset=True, exclude_none=True)
        return [key for key in ("block_sizes", "p") if key in SETTINGS[self.method] and key not in given]

    def among(self, arms: Sequence[int]) -> "Scheme":
        """The design for a later stage with these arms. Explicit block sizes keep each arm's places in a block."""
        parts = [self.ratio[arm] for arm in arms]
        ratio = whole_ratio(parts)
        sizes = tuple(size // sum(self.ratio) * sum(parts) for size in self.written.block_sizes or ())
        scheme = replace(self, ratio=ratio, block_sizes=sizes or (2 * sum(ratio),))
        _check_coin_bias(scheme)
        return scheme

    def settings(self) -> dict[str, Any]:
        """The keys that matter to this method, as they would be written in a spec."""
        weights: dict[str, Any] = {"margins": list(self.weights[2:])}
        if self.method == "hh":
            weights = {"overall": self.weights[0], "stratum": self.weights[1], **weights}
        values = self.written.model_dump(mode="json")
        values |= {"ratio": list(self.ratio), "block_sizes": list(self.block_sizes), "weights": weights}
        keys = [key for key in SETTINGS[self.method] if key != "continuous" or self.measurements]
        return {"method": self.method, **{key: values[key] for key in keys}}


def resolve_design(spec: Spec, notices: Notices, design: Design | None = None, key: KeyPath = ("design",)) -> Scheme:
    """Check the spec's design, or another `design` that is written at `key`, and fill in its defaults."""
    design = design or spec.design
    arms = len(required(spec.arms, ("arms",), "arms: [placebo, active]"))
    if design.method is None:
        raise SpecError((*key, "method"), f"is needed here: one of {listed(SETTINGS)}.")
    _check_measurements(design, key)
    for setting in sorted(design.model_fields_set - {"name", "method", "continuous", *SETTINGS[design.method]}):
        notices.add("unused_setting", f"design.{setting} has no effect on a {design.method} design.")
    if design.ratio and len(design.ratio) != arms:
        raise SpecError((*key, "ratio"), f"has {len(design.ratio)} values for {arms} arms. Give one for each arm.")
    ratio = whole_ratio(design.ratio or [1] * arms)
    if sum(ratio) > limits.RATIO_SUM or not all(ratio):
        raise SpecError(
            (*key, "ratio"), f"must be whole numbers with a sum of at most {limits.RATIO_SUM}, as in [2, 1]."
        )
    sizes = design.block_sizes or (2 * sum(ratio),)
    if design.method == "strpb" and any(size % sum(ratio) for size in sizes):
        raise SpecError((*key, "block_sizes"), f"must be multiples of {sum(ratio)}, the sum of the ratio.")
    weights = _weights(design, len(spec.strata), key)
    scheme = Scheme(design.name or design.method, design.method, ratio, sizes, weights, design, key)
    _check_coin_bias(scheme)
    if design.method in MINIMIZATION and design.p == 1:
        notices.add(
            "predictable_design", "With p: 1 the next arm is predictable from earlier patients. Use 0.8 to 0.9."
        )
    return scheme


def whole_ratio(parts: Sequence[float]) -> tuple[int, ...]:
    """The smallest whole numbers in the same proportions, allowing for rounding in the input."""
    fractions = [Fraction(part / max(parts)).limit_denominator(1_000_000) for part in parts]
    scale = min(math.lcm(*(fraction.denominator for fraction in fractions)), 10**9)
    whole = [round(fraction * scale) for fraction in fractions]
    return tuple(value // math.gcd(*whole) for value in whole)


def _check_measurements(design: Design, key: KeyPath) -> None:
    if design.continuous and "continuous" not in SETTINGS[str(design.method)]:
        raise SpecError((*key, "continuous"), f"is for ps and hh, and not for {design.method}. Use one of those.")
    if len({label_key(measured.column) for measured in design.continuous}) < len(design.continuous):
        raise SpecError((*key, "continuous"), "lists a column twice. Keep one.")


def _check_coin_bias(scheme: Scheme) -> None:
    places = sum(scheme.ratio)
    p = scheme.written.p
    if scheme.method in MINIMIZATION and p <= 1 / places + 1e-12:
        problem = f"must be above 1/{places} = {1 / places:.4g}, an equal share, and at most 1, not {p:g}."
        raise SpecError((*scheme.key, "p"), problem)


def _weights(design: Design, factors: int, key: KeyPath) -> tuple[float, ...]:
    given = design.weights
    here = (*key, "weights")
    if design.method not in ("ps", "hh"):
        return (0.0, 1.0, *[0.0] * factors)
    if design.method == "ps" and not (factors or design.continuous):
        problem = "ps balances the margins of factors. Name at least one in strata, or a measurement in continuous."
        raise SpecError((*key, "method"), problem)
    total = 1.0 if design.method == "ps" else 0.5
    margins = tuple(total / factors for _ in range(factors)) if given.margins is None else given.margins
    if len(margins) != factors:
        raise SpecError((*here, "margins"), f"has {len(margins)} values for {factors} factors. Give one for each.")
    if design.method == "ps":
        if given.overall or given.stratum:
            raise SpecError(here, "ps weighs the margins only. Use method: hh for overall and stratum weights.")
        if not (any(margins) or design.continuous):
            raise SpecError((*here, "margins"), "needs a weight above 0.")
        return (0.0 if any(margins) else 1.0, 0.0, *margins)  # something must keep the arms' sizes level
    weights = (
        0.2 if given.overall is None else given.overall,
        0.3 if given.stratum is None else given.stratum,
        *margins,
    )
    if weights[1] <= 1e-6 * max(weights):
        raise SpecError((*here, "stratum"), "must be above 0 for hh. To balance the margins only, use method: ps.")
    return weights
