"""The building blocks of the spec's models."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from os import PathLike, fspath
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from carcli import limits
from carcli.errors import SpecError, listed, suggestion
from carcli.spec.expressions.syntax import parse
from carcli.spec.text.labels import label_of

Item = TypeVar("Item")
Scalar = str | float | bool


class Section(BaseModel):
    """The base of every section of a spec. A section is immutable, and has no keys but its fields."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, serialize_by_alias=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        """Refuse unknown keys, and read a key with no value as its default."""
        if not isinstance(given, Mapping):
            return given
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key in map(str, given):
            if key not in fields:
                hint = suggestion(key, fields) or f" The keys here are {listed(fields, 20)}."
                if ":" in key:
                    hint = " Put a space after the colon."
                raise KeyProblem(key, f"is not a known key.{hint}")
        return {
            key: fields[key].get_default(call_default_factory=True) if value is None else value
            for key, value in given.items()
            if value is not None or not fields[key].is_required()
        }


class KeyProblem(ValueError):
    """An error that a section's validator raises to blame one of its keys."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def required(value: Item | None, key: tuple[str, ...], example: str) -> Item:
    """Return a part of the spec that is optional in general, or refuse if this command needs it and it is absent."""
    if not value:
        raise SpecError(key, f"is needed here. Add it, for example: {example}")
    return value


def shorthand(key: str, long_form: type) -> BeforeValidator:
    """A validator that accepts `value` in place of `{key: value}`."""

    def expand(given: Any) -> Any:
        return {key: given} if isinstance(given, str | int | float) else given

    return BeforeValidator(expand, json_schema_input_type=str | long_form)


def one_or_more(item: Any) -> BeforeValidator:
    """A validator that accepts `value` in place of `[value]`."""

    def wrap(given: Any) -> Any:
        return given if isinstance(given, list | tuple | range | np.ndarray) else [given]

    return BeforeValidator(wrap, json_schema_input_type=item | list[item])


def aliases(**meanings: str) -> Callable[[Any], Any]:
    """A function that replaces each of these short names by its meaning, and leaves other values alone."""
    return lambda given: meanings.get(given, given) if isinstance(given, str) else given


def _label(given: Any) -> Any:
    if isinstance(given, PathLike):
        return fspath(given)
    if not isinstance(given, str | int | float | date | np.generic):
        return given
    label = label_of(given)
    if not label:
        raise ValueError("must not be empty.")
    if "\0" in label or not label.encode(errors="replace").decode() == label:
        raise ValueError("holds a character that is not text. Remove it.")
    return label


def _parsed(text: str) -> str:
    parse(text)
    return text


def _distinct(labels: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(labels)) < len(labels):
        twice = next(label for index, label in enumerate(labels) if label in labels[:index])
        raise ValueError(f'lists "{twice}" twice. Keep one.')
    return labels


def _whole(given: Any) -> Any:
    """Convert text such as 12 or 1e5 to a number, for a field that takes whole numbers."""
    if isinstance(given, str) and "e" in given.lower():
        with suppress(ValueError):
            return float(given)
    return int(given) if isinstance(given, str) and given.isascii() and given.isdigit() else given


Label = Annotated[str, BeforeValidator(_label, json_schema_input_type=Scalar)]
Labels = Annotated[tuple[Label, ...], one_or_more(Scalar), AfterValidator(_distinct)]
Expression = Annotated[Label, AfterValidator(_parsed)]
WHOLE = BeforeValidator(_whole)
ONE_AS_NUMBER = PlainSerializer(lambda values: values[0] if len(values) == 1 else list(values))  # as it was written
Positive = Annotated[float, Field(gt=0, le=1e9)]
Seed = Annotated[int, Field(ge=0, lt=2**256), WHOLE]
Patients = Annotated[int, Field(ge=4, le=limits.SIMULATED_PATIENTS), WHOLE]
