"""What an estimator passes on so that any value of its effect can be tested, and its test inverted for an interval."""

from collections.abc import Callable
from dataclasses import dataclass

from carcli.arrays import Floats

# The unadjusted score (R,) and the information (R,), as a function of the effect (R,).
ScoreCurve = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class ProfileLikelihood:
    """The likelihood of one coefficient, with all the others fitted afresh at each of its values. Arrays are (R,)."""

    # Twice the fall from the maximum. For counts it is rescaled from the dispersion at that value to the estimate's.
    deviance: Callable[[Floats], Floats]
    information: Floats  # at the maximum
    # (R, n): each patient's score under no effect, if the model leaves the spread of the outcome to be estimated.
    null_scores: Callable[[], Floats] | None = None
