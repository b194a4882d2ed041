"""Parses YAML into plain data in which every scalar is still the text that the user wrote.

YAML's own typing would turn the arm `no` into False and `01` into 1. The models convert what should be a number.
"""

from typing import Any

import yaml

from carcli import limits
from carcli.errors import InputError, KeyPath, quoted


def parse_yaml(text: str, name: str) -> tuple[Any, dict[KeyPath, int]]:
    """The document, and the line of each key and list item."""
    try:
        root = yaml.compose(text.replace("\u00a0", " "), Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, name)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{name}, line {line}: holds a control character. Save it as plain text.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: is not YAML that can be read. Check its brackets and escapes.") from None
    builder = _Builder(name)
    return (None if root is None else builder.build(root, ())), builder.lines


def _syntax_message(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    mark = error.problem_mark or error.context_mark
    line = mark.line + 1 if mark else 1
    opened = f" {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
    remedy = "Check the indentation, brackets and quotes there."
    if mark and text[mark.index : mark.index + 1] == "\t":
        remedy = "Use spaces, not tabs."
    elif "escape" in str(error.problem):
        remedy = "Write a Windows path in single quotes, or with forward slashes."
    return f"{name}, line {line}: not valid YAML: {error.problem}{opened}. {remedy}"


class _Builder:
    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: dict[KeyPath, int] = {}
        self.nodes = 0

    def build(self, node: yaml.Node, path: KeyPath, depth: int = 0) -> Any:
        self.nodes += 1
        if self.nodes > limits.YAML_NODES:
            raise self._error(node, f"the spec expands to over {limits.YAML_NODES:,} values. Use fewer aliases.")
        if depth > limits.YAML_DEPTH:
            raise self._error(node, f"the spec is nested over {limits.YAML_DEPTH} deep, or an alias holds itself.")
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise self._error(
                node, f"the YAML tag {quoted(node.tag)} has no meaning here. Remove it, or quote the text."
            )
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                self.lines[(*path, index)] = item.start_mark.line + 1
            return [self.build(item, (*path, index), depth + 1) for index, item in enumerate(node.value)]
        if path in (("stages",), ("looks",)) and not node.value:  # a bare key must not give a single-stage analysis
            return {}
        in_list = bool(path) and isinstance(path[-1], int)  # where `null` can only be a label
        return None if node.tag.endswith(":null") and not in_list else node.value

    def _mapping(self, node: yaml.MappingNode, path: KeyPath, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        written: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be plain text.")
            if key.tag.endswith(":merge"):
                for parent in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(parent, yaml.MappingNode):
                        raise self._error(key, "<< must be followed by a mapping or an alias of one.")
                    inherited = self.build(parent, path, depth) | inherited
                continue
            here = (*path, key.value)
            if key.value in written:
                raise self._error(
                    key, f"{quoted(key.value)} is given twice, first on line {self.lines[here]}. Keep one."
                )
            self.lines[here] = key.start_mark.line + 1
            written[key.value] = self.build(value, here, depth)
        return inherited | written

    def _error(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self.name}, line {node.start_mark.line + 1}: {problem}")
