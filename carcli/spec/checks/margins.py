"""Puts the margin on the estimand's scale, and refuses one that is impossible or meant for another scale."""

import math

from carcli.errors import SpecError
from carcli.spec.catalog.outcome_types import Measure
from carcli.spec.sections.analysis import Inference

_KEY = ("inference", "margin")


def with_margin(inference: Inference, measure: Measure, horizon: float | None) -> Inference:
    """The section with `margin` on the estimand's scale, whichever way it was written."""
    margin = inference.margin
    ratio = inference.margin_ratio
    largest_difference = measure.largest(horizon)
    if ratio is not None:
        if not measure.is_ratio:
            raise SpecError(
                ("inference", "margin_ratio"),
                f"is for a ratio, and the estimand is {measure.name}. Choose an estimand that is a ratio, or work out "
                "the difference that the protocol allows and write it as margin.",
            )
        if margin and not math.isclose(margin, math.log(ratio)):
            raise SpecError(_KEY, "disagrees with margin_ratio. Keep the one that the protocol states.")
        return inference.model_copy(update={"margin": math.log(ratio)})
    if measure.is_ratio and margin >= 1:  # a negative number cannot have been meant as a ratio
        raise SpecError(
            _KEY,
            f"is a logarithm here, so {margin:g} would mean a ratio of {as_ratio(margin):.3g}. Write the ratio itself: "
            f"margin_ratio: {as_ratio(margin):.5g} if that is meant, or margin_ratio: {margin:g}.",
        )
    if measure.is_ratio and margin < math.log(1e-9):
        raise SpecError(_KEY, f"is a logarithm here, and {margin:g} is a ratio of nearly 0. Write it as margin_ratio.")
    if abs(margin) >= largest_difference:
        remedy = f"Write {margin:g} percentage points as {margin / 100:g}." if largest_difference == 1 else ""
        problem = f"{margin:g} is impossible, as this difference lies within ±{largest_difference:g}."
        raise SpecError(_KEY, f"{problem} {remedy or 'Use the unit of the horizon.'}")
    return inference


def as_ratio(margin: float) -> float:
    """The ratio whose logarithm is the margin, capped so that it cannot overflow."""
    return math.exp(min(margin, 700))
