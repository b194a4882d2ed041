"""The likelihood of one coefficient, with all the others fitted afresh at each of its values."""

from collections.abc import Callable
from dataclasses import dataclass

from carcli.arrays import Floats


@dataclass(frozen=True)
class ProfileLikelihood:
    """Arrays are (R,)."""

    # Twice the fall from the maximum. For counts it is rescaled from the dispersion at that value to the estimate's.
    deviance: Callable[[Floats], Floats]
    information: Floats  # at the maximum
    # (R, n): each patient's score under no effect, if the model leaves the spread of the outcome to be estimated.
    null_scores: Callable[[], Floats] | None = None
