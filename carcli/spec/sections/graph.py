"""The `graph` section as written. `spec/graph.py` resolves its names."""

from contextlib import suppress
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from carcli.spec.sections.fields import Label, Labels, Section


def _fraction(given: Any) -> Any:
    """Read text such as 1/3 as a number."""
    with suppress(ValueError, ArithmeticError):
        return float(Fraction(given)) if isinstance(given, str) and "/" in given else given
    return given


AlphaWeight = Annotated[float, Field(ge=0, le=1), BeforeValidator(_fraction, json_schema_input_type=float | str)]


class GraphSection(Section):
    shares: dict[Label, AlphaWeight] = {}
    """Each hypothesis's initial weight, which is its fraction of alpha. A name is an analysis, or analysis/arm."""
    passes: dict[Label, dict[Label, AlphaWeight]] = {}
    """The transition weights: the fractions of a hypothesis's alpha that pass to others once it is rejected."""
    holm: Labels = ()
    """In place of `shares` and `passes`: hypotheses to be tested by Holm's procedure, with equal weights."""
