"""The spec of a design that a search found."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from carcli.randomization.setup import Setup
from carcli.simulation.patients.scenarios import Scenario
from carcli.simulation.setting import Setting
from carcli.spec.sections.whole import Spec


def sized_spec(spec: Spec, setup: Setup, setting: Setting, nulls: Sequence[Scenario]) -> dict[str, Any]:
    """The user's own, with that design and its sizes. Simulating it gives the figures that the search reported."""
    content = with_sizes(spec.model_dump(mode="json", exclude_unset=True), setting)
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


def with_sizes(content: dict[str, Any], setting: Setting) -> dict[str, Any]:
    content = deepcopy(content)
    content["simulation"]["n"] = [setting.n]
    if "planned" in content.get("report", {}):
        content["report"]["planned"] = setting.n
    if setting.plans[0].stages:
        content["stages"]["sizes"] = list(setting.sizes)
    for position, plan in enumerate(setting.plans):
        if looks := plan.looks:  # those that were held belong to another plan
            sized = {
                "events": list(looks.events),
                "patients": list(looks.patients),
                "times": list(looks.times),
                "fractions": [],
            }
            sized |= {"held": [], "held_z": [], "held_se": []}
            update = sized | ({"final_se": looks.final_se} if looks.final_se else {})
            content["looks"] |= {} if position else update
            if plan.name in content.get("analyses", {}) and (
                position or "looks" in (content["analyses"][plan.name] or {})
            ):
                analysis = content["analyses"][plan.name] = content["analyses"][plan.name] or {}
                analysis["looks"] = (analysis.get("looks") or {}) | update
    return content
