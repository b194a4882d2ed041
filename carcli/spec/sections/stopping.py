"""What `stages` and `looks` share: the rules for stopping at an interim."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from carcli import limits
from carcli.errors import quoted, suggestion
from carcli.spec.sections.fields import ONE_AS_NUMBER, WHOLE, KeyProblem, Section, one_or_more

_SPENDING_FUNCTIONS = ("obrien_fleming", "pocock")
_NO_VALUE = ("", "none", "null", "~")  # in a list


class Spent(Section):
    spent: tuple[Annotated[float, Field(ge=0, lt=0.5)], ...]
    """The alpha spent up to and including each stage or look."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if sorted(self.spent) != list(self.spent):
            raise KeyProblem("spent", "must not fall: each is the total so far, as in [0.001, 0.01, 0.025].")
        return self


class HwangShihDeCani(Section):
    hwang_shih_decani: Annotated[float, Field(ge=-40, le=40)]
    """Its gamma. -4 is much like obrien_fleming, and 1 like pocock."""


def _spending(given: Any) -> Any:
    if isinstance(given, dict):
        return (HwangShihDeCani if "hwang_shih_decani" in given else Spent).model_validate(given)
    if given not in (None, "none", *_SPENDING_FUNCTIONS) and not isinstance(given, Section):
        options = "obrien_fleming, pocock, {hwang_shih_decani: -4} or {spent: [...]}"
        raise ValueError(f"must be {options}, not {quoted(given)}.{suggestion(str(given), _SPENDING_FUNCTIONS)}")
    return None if given == "none" else given


SpendingFunction = Literal["obrien_fleming", "pocock"] | HwangShihDeCani
Efficacy = SpendingFunction | Spent | None
SPENDING = BeforeValidator(_spending)


class BetaSpending(Section):
    spending: Annotated[SpendingFunction, SPENDING]
    """How beta is spent: obrien_fleming, pocock or {hwang_shih_decani: gamma}."""
    beta: Annotated[float, Field(ge=1e-4, le=0.5)]
    """One less the power that the design is to have."""


def blank_as_none(given: Any) -> Any:
    """Reads a word for no value, in a list, as None."""
    return None if isinstance(given, str) and given.lower() in _NO_VALUE else given


Count = Annotated[int, Field(ge=1, le=limits.ROWS), WHOLE]
PValue = Annotated[Annotated[float, Field(gt=0, le=1)] | None, BeforeValidator(blank_as_none)]
PValues = Annotated[tuple[PValue, ...], one_or_more(float), ONE_AS_NUMBER]
HarmLevels = Annotated[
    tuple[Annotated[Annotated[float, Field(gt=0, lt=0.5)] | None, BeforeValidator(blank_as_none)], ...],
    one_or_more(float),
    ONE_AS_NUMBER,
]


def check_lengths(count: int, efficacy: Efficacy, **by_interim: tuple[float | None, ...] | None) -> None:
    """Refuses a list that has neither one value nor one for each interim, or analysis, of the `count` planned."""
    for key, values in by_interim.items():
        if values is not None and len(values) not in (1, count - 1):
            raise KeyProblem(key, f"has {len(values)} values. Give one, or one for each of the {count - 1} interims.")
    if isinstance(efficacy, Spent) and len(efficacy.spent) != count:
        raise KeyProblem("efficacy", f"spends alpha {len(efficacy.spent)} times, but {count} analyses are planned.")


def at_interim(values: tuple[Any, ...] | None, number: int) -> Any:
    """The value for this interim, counted from 1, of a key that has one value or one for each."""
    return values[min(number, len(values)) - 1] if values else None
