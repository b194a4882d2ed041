"""A section of the spec, rebuilt from the plain values that results store.

Nothing is validated. A run has checked its spec already, and what it adds may lie outside the range that a user may
write, as a pilot's estimate or the sum of the stages' sizes can. Finished results must be shown all the same.
"""

from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from carcli.spec.sections.fields import Section

AnySection = TypeVar("AnySection", bound=Section)


def rebuilt(section: type[AnySection], stored: Mapping[str, Any]) -> AnySection:
    """The section with these values, and its defaults for the rest. No value may be a shorthand for a mapping."""
    annotations = {field.alias or name: field.annotation for name, field in section.model_fields.items()}
    return section.model_construct(None, **{key: _typed(annotations[key], value) for key, value in stored.items()})


def _typed(annotation: object, value: object) -> object:
    """Mappings become sections and lists become tuples, as does a single value where only a tuple is allowed."""
    options = _options(annotation)
    if isinstance(value, dict):
        for option in options:
            if get_origin(option) is dict:
                return {key: _typed(get_args(option)[1], item) for key, item in value.items()}
            if _is_section(option) and value.keys() <= {f.alias or name for name, f in option.model_fields.items()}:
                return rebuilt(option, value)
    tuples = [option for option in options if get_origin(option) is tuple]
    if isinstance(value, list):
        return tuple(_typed(get_args(tuples[0])[0], item) for item in value)
    takes_one = any(option not in (*tuples, type(None)) and not _is_section(option) for option in options)
    return value if takes_one or value is None else (value,)


@cache
def _options(annotation: object) -> list[Any]:
    """The members of a union, without their constraints."""
    if get_origin(annotation) is Annotated:
        return _options(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [option for member in get_args(annotation) for option in _options(member)]
    return [annotation]


def _is_section(option: object) -> bool:
    return isinstance(option, type) and issubclass(option, Section)
