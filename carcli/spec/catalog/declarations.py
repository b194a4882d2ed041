"""What the declarations of estimators and of outcome types share."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from pydantic_core import core_schema

from carcli.errors import listed, quoted, suggestion

# A function, or "module:function". The text form lets a spec be checked without importing any numerical code.
Implementation = str | Callable[..., Any]


def loaded(implementation: Implementation) -> Callable[..., Any]:
    """Returns the function, importing it first if it was declared by name."""
    if not isinstance(implementation, str):
        return implementation
    module, function = implementation.split(":")
    return getattr(import_module(module), function)


@dataclass(frozen=True, eq=False)
class OneOf:
    """Annotates a key whose value is a declared name. Like Literal, but it sees names that are declared later."""

    names: Callable[[], Collection[str]]

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_after_validator_function(self._checked, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"enum": list(self.names()), "type": "string"}

    def _checked(self, name: str) -> str:
        if name not in (names := self.names()):
            raise ValueError(f"must be one of {listed(names, 20)}, not {quoted(name)}.{suggestion(name, names)}")
        return name
