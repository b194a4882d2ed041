"""Loads a file or a mapping as a validated Spec, with errors that name the line."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from carcli import limits
from carcli.errors import InputError, KeyPath, Notices, SpecError, dotted, listed, quoted, suggestion
from carcli.spec.sections.fields import KeyProblem
from carcli.spec.sections.whole import Spec
from carcli.spec.text.decoding import FALLBACK_ENCODING, decode, read_bytes
from carcli.spec.text.yaml_text import parse_yaml

SpecLike = str | os.PathLike[str] | Mapping[str, Any]
_EXPECTED = {
    "float_parsing": "a number, with a point for decimals",
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "int_type": "a whole number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "a single value",
    "tuple_type": "a list, as in [a, b]",
    "dict_type": "keys with values, as in {key: value}",
    "model_type": "keys with values, as in {key: value}",
}
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


@dataclass(frozen=True)
class Source:
    """Where a spec came from."""

    name: str = "spec"
    folder: Path = Path()
    sha256: str | None = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    flags: dict[KeyPath, str] = field(default_factory=dict)  # keys that the command line set
    encoding: str = "utf-8"

    def notices(self) -> Notices:
        """Start a run's list of warnings, with any about the spec's own file."""
        notices = Notices()
        if self.encoding == FALLBACK_ENCODING:
            message = f"{self.name} is not UTF-8 and was read as cp1252. Check its labels, and save it as UTF-8."
            notices.add("encoding_guessed", message)
        return notices

    def path(self, written: str) -> Path:
        """Resolve a path that the spec gives. Backslashes separate folders, so a spec from Windows works anywhere."""
        return self.folder / written.replace("\\", "/")

    def records(self) -> list[dict[str, Any]]:
        """The provenance of the spec's file, which is empty if the spec was a mapping."""
        return [{"role": "spec", "name": Path(self.name).name, "sha256": self.sha256}] if self.sha256 else []

    def message(self, key: KeyPath, problem: str) -> str:
        """An error message that begins with the flag that set the key, or else with its file, line and path."""
        key = self._as_written(key)
        prefixes = [key[:length] for length in range(len(key), 0, -1)]
        if flag := next((self.flags[prefix] for prefix in prefixes if prefix in self.flags), None):
            return f"{flag}: {problem}"
        line = next((f", line {self.lines[prefix]}" for prefix in prefixes if prefix in self.lines), "")
        return f"{self.name}{line}{', ' + dotted(key) if key else ''}: {problem}"

    def _as_written(self, key: KeyPath) -> KeyPath:
        """Where an analysis's key was written: under that analysis, or at the top, from where it is inherited."""
        if key[:1] != ("analyses",) or len(key) < 3 or key[:4] in self.lines:
            return key
        if not self.lines:
            return key[2:] if key[1] == "primary" else key
        return key if key[:3] in self.lines and key[2:4] not in self.lines else key[2:]

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Add the file and the line to any SpecError that is raised inside the block."""
        try:
            yield
        except SpecError as error:
            raise InputError(self.message(error.key, error.problem)) from None


def load_spec(spec: SpecLike) -> tuple[Spec, Source]:
    """Read and validate a spec, and return it with a record of where it came from."""
    content, source = read_spec(spec)
    return validate(content, source), source


def read_spec(spec: SpecLike) -> tuple[dict[str, Any], Source]:
    """The spec's content before validation, for callers that override parts of it."""
    if isinstance(spec, Mapping):
        return dict(spec), Source()
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"The spec must be a path or a mapping, not {type(spec).__name__}.")
    path = Path(spec)
    if path == Path("trial.yaml") and not path.exists():
        raise InputError("trial.yaml: there is no such file here. Name a spec, or run `carcli init` to write one.")
    raw = read_bytes(path, limits.SPEC_BYTES)
    text, encoding = decode(raw, str(path))
    content, lines = parse_yaml(text, str(path))
    if not isinstance(content, dict):
        raise InputError(f"{path}: is not a spec, which has keys such as arms and design. `carcli init` writes one.")
    return content, Source(str(path), path.parent, hashlib.sha256(raw).hexdigest(), lines, encoding=encoding)


def validate(content: Mapping[str, Any], source: Source) -> Spec:
    """Build a Spec from its content, or raise one InputError that lists up to ten of its problems."""
    if str(content.get("version") or 1) not in ("1", "1.0"):
        problem = f"this carcli reads version 1, not {quoted(content['version'])}. Upgrade carcli."
        raise InputError(source.message(("version",), problem))
    try:
        return Spec.model_validate(content)
    except ValidationError as error:
        problems: dict[KeyPath, str] = {}
        for detail in sorted(error.errors(), key=lambda detail: detail["type"] != "value_error"):
            key, problem = _explain(detail, content)
            if not any(key == known[: len(key)] for known in problems):  # a union reports each of its members
                problems[key] = problem
        raise InputError("\n".join([source.message(*item) for item in problems.items()][:10])) from None


def _explain(detail: Mapping[str, Any], content: Any) -> tuple[KeyPath, str]:
    key = _written_path(detail["loc"], content)
    context = detail.get("ctx", {})
    kind = detail["type"]
    given = f", not {quoted(detail['input'])}" if isinstance(detail["input"], str | int | float) else ""
    if kind == "value_error":
        cause = context["error"]
        return (*key, cause.key) if isinstance(cause, KeyProblem) else key, str(cause)
    if kind == "missing":
        last = detail["loc"][-1]
        return key, "needs more values." if isinstance(last, int) else f"needs the key {last}."
    if kind == "literal_error":
        options = [option.strip("'") for option in context["expected"].replace(" or ", ", ").split(", ")]
        return key, f"must be one of {listed(options)}{given}.{suggestion(str(detail['input']), options)}"
    if kind in ("too_long", "too_short"):
        bound = f"at most {context['max_length']}" if kind == "too_long" else f"at least {context['min_length']}"
        return key, f"must have {bound} values."
    if bound := next((f"{words} {context[name]:,}" for name, words in _BOUNDS.items() if name in context), ""):
        return key, f"must be {bound}{given}."
    return key, f"must be {_EXPECTED[kind]}{given}." if kind in _EXPECTED else f"{detail['msg']}."


def _written_path(location: KeyPath, content: Any) -> KeyPath:
    """Pydantic's location, less the parts that the user did not write: union members and expanded shorthands."""
    path: list[str | int] = []
    for part in location:
        in_list = isinstance(content, list | tuple) and isinstance(part, int) and part < len(content)
        if in_list or (isinstance(content, Mapping) and part in content):
            path.append(part)
            content = content[part]
    return tuple(path)
