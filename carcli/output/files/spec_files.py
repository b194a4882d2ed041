"""A spec as a file that can be run from the folder of results."""

import os
from pathlib import Path
from typing import Any

import yaml

from carcli.spec.loading import Source

_PATHS = (
    ("data", "path"),
    ("data", "join", "path"),
    ("ledger",),
    ("design", "probabilities"),
    ("simulation", "baseline_from"),
)
_IN_ANALYSIS = (("inference", "bootstrap", "pmf", "path"), ("assume", "pilot"))
_FIRST = ("version", "title", "data", "derive", "arms", "labels", "strata", "design")


class _Dumper(yaml.SafeDumper):
    """Only short sections go on one line, and nothing is an alias."""

    def represent_mapping(self, tag: str, mapping: Any, flow_style: bool | None = None) -> yaml.MappingNode:
        """Write a mapping on several lines if it is too long for one."""
        return super().represent_mapping(tag, mapping, False if len(str(mapping)) > 80 else flow_style)

    def ignore_aliases(self, data: object) -> bool:
        """Write a repeated value in full each time."""
        return True


def spec_file(content: dict[str, Any], comment: str, source: Source, folder: Path) -> bytes:
    """The spec as YAML under a comment, with its relative paths rewritten to start from `folder`."""
    in_analyses = [("analyses", name, *key) for name in content.get("analyses", ()) for key in _IN_ANALYSIS]
    for key in (*_PATHS, *_IN_ANALYSIS, *in_analyses):
        content = _rebased(content, key, source, folder)
    in_order = {key: content[key] for key in _FIRST if key in content} | content
    text = yaml.dump(in_order, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=1000)
    return f"# {comment}\n{text}".encode()


def _rebased(content: Any, key: tuple[str, ...], source: Source, folder: Path) -> Any:
    if key:
        has_key = isinstance(content, dict) and key[0] in content
        return content | {key[0]: _rebased(content[key[0]], key[1:], source, folder)} if has_key else content
    if not isinstance(content, str) or Path(content).is_absolute():
        return content
    try:
        return Path(os.path.relpath(source.path(content).resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return source.path(content).resolve().as_posix()
