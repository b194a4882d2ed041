"""Writes a size into a spec. `size` and `simulate --target-power` both write `sized.yaml` through it."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from carcli.randomization.setup import Setup
from carcli.simulation.patients.scenarios import Scenario
from carcli.simulation.setting import Setting
from carcli.spec.schedule import Schedule
from carcli.spec.sections.looks import SCHEDULES
from carcli.spec.sections.whole import Spec

Content = dict[str, Any]  # a spec, or a section of one, as it is written in YAML
_OF_ANOTHER_PLAN = (*SCHEDULES, "held", "held_z", "held_se")  # the keys of `looks` that a new size makes obsolete


def sized_spec(spec: Spec, setup: Setup, setting: Setting, nulls: Sequence[Scenario]) -> Content:
    """The user's spec with the design that a search found. Simulating it gives the figures that the search reported."""
    content = at_setting(spec.model_dump(mode="json", exclude_unset=True), setting)
    content["design"] = setup.scheme.written.model_dump(mode="json", exclude_unset=True)
    simulation = content["simulation"]
    simulation.pop("designs", None)
    for null in nulls:
        parameters = {
            name: list(value) if isinstance(value, tuple) else value for name, value in null.model.parameters.items()
        }
        if parameters:
            simulation["scenarios"].setdefault(null.name, parameters)
    return content


def at_setting(content: Content, setting: Setting) -> Content:
    """Returns a copy of a spec that has a simulation, with the sizes of this setting."""
    content = with_sizes(content, {plan.name: plan.schedule for plan in setting.plans}, setting.n)
    content["simulation"]["n"] = [setting.n]
    return content


def with_sizes(content: Content, schedules: Mapping[str, Schedule], n: int | None) -> Content:
    """Returns a copy of a spec with `n` patients, if they are known, and the stages' sizes or the looks' counts.

    `schedules` are by analysis. The first is written at the top, and each other under its own analysis.
    """
    content = deepcopy(content)
    first = next(iter(schedules.values()))
    if first.has_cohorts:
        content["stages"]["sizes"] = list(first.cohort_sizes)
    if n and (not first.has_cohorts or "planned" in content.get("report", {})):
        content.setdefault("report", {})["planned"] = n
    for position, (name, schedule) in enumerate(schedules.items()):
        if not schedule.is_monitored:
            continue
        owners = [] if position else [content]
        owners += [own_keys(content, name)] if position or has_own_looks(content, name) else []
        unit = "times" if schedule.times else "events" if schedule.counts_events else "patients"
        for owner in owners:
            written = owner.get("looks") or {}
            owner["looks"] = {key: value for key, value in written.items() if not (value and key in _OF_ANOTHER_PLAN)}
            owner["looks"][unit] = list(schedule.times or schedule.planned_counts)
            owner["looks"] |= {"final_se": schedule.final_se} if schedule.final_se else {}
    return content


def has_own_looks(content: Content, analysis: str) -> bool:
    """Whether the analysis overrides any key of the trial's `looks`."""
    return bool((content.get("analyses", {}).get(analysis) or {}).get("looks"))


def own_keys(content: Content, analysis: str) -> Content:
    """The mapping in which an analysis's keys are written. It is the whole spec if that has no `analyses`."""
    if analysis not in content.get("analyses", {}):
        return content
    keys: Content = content["analyses"][analysis] or {}
    content["analyses"][analysis] = keys
    return keys
