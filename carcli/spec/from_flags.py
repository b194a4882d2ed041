"""The spec of a plain trial, for `carcli size` with flags alone."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from carcli.errors import InputError

_OUTCOMES = {
    "means": {"column": "outcome", "type": "continuous"},
    "proportions": {"column": "response", "type": "binary"},
    "rates": {"column": "events", "type": "count", "exposure": "exposure"},
    "hazard_ratios": {"column": "time", "type": "time_to_event", "event_column": "event"},
}
OUTCOME_FLAGS = tuple(_OUTCOMES)


def plain_trial(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The parts of a spec that the flags do not set. The assumed effect is taken to be in the direction of benefit."""
    given = [name for name in _OUTCOMES if flags.get(name)]
    if len(given) > 1:
        raise InputError(f"{' and '.join('--' + name.replace('_', '-') for name in given)}: give one of them.")
    (kind,) = given
    values = flags[kind]
    effect = 1.0
    with suppress(ValueError, ArithmeticError, IndexError):  # the spec's own checks say what is wrong
        control, *others = map(float, values)
        margin = flags.get("margin") or math.log(flags.get("margin_ratio") or 1)
        is_ratio = kind in ("rates", "hazard_ratios")
        effect = max(
            ((math.log(value / control) if is_ratio else value - control) - margin for value in others), key=abs
        )
    better = ("shorter", "longer") if kind == "hazard_ratios" else ("higher", "lower")
    doses = [f"dose_{number}" for number in range(1, len(values))]
    return {
        "arms": ["control", *(doses if len(doses) > 1 else ["treated"])],
        "design": {"method": "strpb"},
        "outcome": _OUTCOMES[kind] | {"better": better[effect < 0]},
        "inference": {"variance": "corrected"},
        **({"working_model": {"covariates": ["baseline"]}} if flags.get("explained") else {}),
        **({"looks": {"efficacy": "obrien_fleming"}} if flags.get("looks") else {}),
    }
