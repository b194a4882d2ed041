"""Applies command-line flags to a spec, so that an error blames the flag and not the file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from carcli.errors import KeyPath
from carcli.spec.loading import Source, SpecLike, read_spec, validate
from carcli.spec.scheme import SETTINGS
from carcli.spec.sections.assume import Assume
from carcli.spec.sections.looks import SCHEDULES
from carcli.spec.sections.whole import Spec

_KEYS: dict[str, tuple[str, ...]] = {
    "arms": ("arms",),
    "strata": ("strata",),
    "design": ("design", "method"),
    "ratio": ("design", "ratio"),
    "p": ("design", "p"),
    "block_sizes": ("design", "block_sizes"),
    "replicates": ("simulation", "replicates"),
    "seed": ("simulation", "seed"),
    "cutoff": ("report", "cutoff"),
    "looks": ("looks", "fractions"),
    "better": ("outcome", "better"),
    **{name: ("inference", name) for name in ("alpha", "sides", "margin", "margin_ratio")},
    **{name: ("assume", name) for name in Assume.model_fields},
}


def load_with_flags(
    spec: SpecLike | None, flags: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> tuple[Spec, Source]:
    """Load a spec, and override its keys with the flags whose values are not None.

    Without a `spec`, it is built from the `defaults` and the flags alone.
    """
    content, source = (dict(defaults or {}), Source("flags")) if spec is None else read_spec(spec)
    written = validate(content, source)
    given = {name: value for name, value in flags.items() if value is not None}
    if written.simulation is None:
        given = {name: value for name, value in given.items() if _KEYS[name][0] != "simulation"}
    if spec is not None and not given:
        return written, source
    content = written.model_dump(exclude_unset=True)
    if "strata" in given:  # a column that the spec stratifies by keeps its cuts and levels
        known = {stratum["column"]: stratum for stratum in content.get("strata", ())}
        given["strata"] = [known.get(column, column) for column in given["strata"]]
    if given.get("design", written.design.method) != written.design.method:
        carried = {"ratio", "p", "continuous"} & set(SETTINGS.get(given["design"], ()))
        content["design"] = written.design.model_dump(include=carried, exclude_unset=True)
    for schedule in SCHEDULES if "looks" in given else ():
        (content.get("looks") or {}).pop(schedule, None)
    if given.keys() & {"patients", "events"} and "power" not in given and spec is not None:
        (content.get("assume") or {}).pop("power", None)
    for name, value in given.items():
        section, *key = _KEYS[name]
        content[section] = (content.get(section) or {}) | {key[0]: value} if key else value
    blamed: dict[KeyPath, str] = {
        _KEYS[name]: f"--{name.replace('_', '-')}" for name in (flags if spec is None else given)
    }
    source = replace(source, flags=blamed)
    return validate(content, source), source
