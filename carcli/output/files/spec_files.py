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
_IN_ANALYSIS = ("inference", "bootstrap", "pmf", "path")


def spec_file(content: dict[str, Any], comment: str, source: Source, folder: Path) -> bytes:
    in_analyses = [("analyses", name, *_IN_ANALYSIS) for name in content.get("analyses", ())]
    for key in (*_PATHS, _IN_ANALYSIS, *in_analyses):
        content = _rebased(content, key, source, folder)
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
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
