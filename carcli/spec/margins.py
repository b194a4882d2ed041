"""The margin: on the estimand's scale, possible there, and not a number that was meant for another scale."""

import math

from carcli.errors import SpecError
from carcli.spec.outcome_types import Measure
from carcli.spec.sections.analysis import Inference

_KEY = ("inference", "margin")


def with_margin(inference: Inference, measure: Measure, horizon: float | None) -> Inference:
    """The section with `margin` on the estimand's scale, whichever way it was written."""
    margin, ratio = inference.margin, inference.margin_ratio
    is_ratio, largest_difference = measure.is_ratio, measure.largest(horizon)
    if ratio is not None:
        if not is_ratio:
            problem = f"is for a ratio, and the estimand is {measure.name}. Use margin, or an estimand that is a ratio."
            raise SpecError(("inference", "margin_ratio"), problem)
        if margin and not math.isclose(margin, math.log(ratio)):
            raise SpecError(_KEY, "disagrees with margin_ratio. Keep one of the two.")
        return inference.model_copy(update={"margin": math.log(ratio)})
    if is_ratio and abs(margin) >= 1:
        raise SpecError(
            _KEY,
            f"is a logarithm here, so {margin:g} would mean a ratio of {as_ratio(margin):.3g}. "
            f"Write the ratio itself, as in margin_ratio: {abs(margin) if abs(margin) < 3 else 1.3:g}.",
        )
    if abs(margin) >= largest_difference:
        remedy = f"Write {margin:g} percentage points as {margin / 100:g}." if largest_difference == 1 else ""
        problem = f"{margin:g} is impossible, as this difference lies within ±{largest_difference:g}."
        raise SpecError(_KEY, f"{problem} {remedy or 'Use the unit of the horizon.'}")
    return inference


def as_ratio(margin: float) -> float:
    return math.exp(min(margin, 700))
