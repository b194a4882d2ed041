"""What a look hands on to the next, in its results, so that nobody copies counts and z values by hand."""

import hashlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from carcli import limits
from carcli.errors import InputError, SpecError, listed
from carcli.inference.sequential.timing import Timing
from carcli.results import Results
from carcli.spec.expressions.syntax import ancestors
from carcli.spec.graph import analyses_in_graph, written_out
from carcli.spec.look_plans import checked_looks
from carcli.spec.plan import Plan
from carcli.spec.sections.looks import Looks
from carcli.spec.sections.whole import Spec
from carcli.spec.text.decoding import read_bytes
from carcli.spec.text.labels import label_key
from carcli.verdicts import Verdict

Previous = str | os.PathLike[str] | Results
_HELD = ("held", "held_z", "held_se")


def plan_fingerprints(spec: Spec, plans: Sequence[Plan]) -> dict[str, str]:
    """A digest of each part of the plan that a decision rests on. A masked run's are the same, and show no arm."""

    def written(section: BaseModel, *left_out: str) -> object:
        return section.model_dump(mode="json", exclude_defaults=True, exclude=set(left_out))

    parts: dict[str, object] = {
        "the arms": [spec.arms[0], sorted(spec.arms)],
        "the design": [written(spec.design), list(map(written, spec.strata))],
        "the graph or hierarchy": written(written_out(spec.graph, spec.hierarchy)),
        "data.where": spec.data.where,
    }
    for plan in plans:
        if plan.looks and plan.name in analyses_in_graph(spec):
            columns = [*plan.outcome_columns, *plan.subset, *(part for term in plan.terms for part in term.split(":"))]
            sources = {key for name in columns for key in ancestors(name.strip(), spec.derive)}
            parts[f"the analysis {plan.name}"] = [
                *map(written, (plan.outcome, plan.model, plan.missing)),
                written(plan.inference, "sides", "alpha"),
                [plan.measure.name, plan.horizon, plan.estimator.name, plan.subset, plan.sides, plan.alpha],
                {name: text for name, text in spec.derive.items() if label_key(name) in sources},
            ]
            parts[f"the looks of {plan.name}"] = written(plan.looks, *_HELD)
    return {
        name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()[:16] for name, part in parts.items()
    }


def handed_on(
    plans: Sequence[Plan], verdicts: Mapping[str, Verdict], timings: Mapping[str, Timing]
) -> dict[str, dict[str, list[Any]]]:
    """Each analysis's looks so far, this one included if it was due, and which of the trial's looks they were."""
    histories = {}
    for plan in plans:
        if plan.looks is None:
            continue
        history: dict[str, list[Any]] = {key: list(getattr(plan.looks, key)) for key in _HELD}
        history["held_z"] = history["held_z"] or [None] * plan.looks.taken
        verdict = verdicts.get(plan.name)
        if verdict and (look := verdict.look) and look.is_due:
            (arm,) = verdict.arms  # the record has room for one comparison
            history["held"] += [look.count] if len(history["held"]) == plan.looks.taken else []
            history["held_z"].append(arm.z if math.isfinite(arm.z) else None)
            history["held_se"] += [arm.se if math.isfinite(arm.se) else None] if plan.looks.final_se else []
        own = np.flatnonzero(~np.isnan(timings[plan.name].information[0])) + 1
        histories[plan.name] = history | {"held_at": own[: len(history["held_z"])].tolist()}
    return histories


@dataclass(frozen=True)
class History:
    name: str
    by_analysis: Mapping[str, Mapping[str, list[Any]]]
    record: dict[str, Any]  # for the provenance

    @property
    def held_at(self) -> dict[str, list[int]]:
        """Which of the trial's looks were each analysis's own, as far as the record says."""
        recorded = {name: held.get("held_at") for name, held in self.by_analysis.items() if isinstance(held, dict)}
        return {name: at for name, at in recorded.items() if isinstance(at, list) and all(type(n) is int for n in at)}

    def continued(self, plans: list[Plan], spec: Spec) -> list[Plan]:
        """The plans with these looks held. The spec may list earlier looks too, as long as they are the same."""
        continued = []
        for plan in plans:
            if plan.looks is None or plan.name not in self.by_analysis:
                continued.append(plan if plan.looks is None else replace(plan, looks=None, only_describes=True))
                continue
            try:
                held = Looks.model_validate({key: self.by_analysis[plan.name][key] for key in _HELD})
            except (ValueError, LookupError, TypeError):
                raise _not_a_look(self.name) from None
            for key in _HELD:
                typed = np.array(getattr(plan.looks, key), float)
                recorded = np.array(getattr(held, key), float)[: len(typed)]
                if len(typed) > len(recorded) or not np.allclose(
                    typed, recorded, 0.005 * (key == "held_se"), 0.0051 * (key == "held_z"), equal_nan=True
                ):
                    raise SpecError(
                        plan.key("looks", key), f"contradicts {self.name}, which has {getattr(held, key)}. Remove it."
                    )
            looks = plan.looks.model_copy(update={key: getattr(held, key) for key in _HELD})
            continued.append(replace(plan, looks=checked_looks(looks, plan.key("looks"))))
        return continued


def read_history(previous: Previous, fingerprints: Mapping[str, str]) -> History:
    """Reads the record of the look before, and refuses it if the plan has changed since."""
    if isinstance(previous, Results):
        name = "the previous results"
        origin = previous.provenance
    else:
        path = Path(previous) / "results.json" if Path(previous).is_dir() else Path(previous)
        name = str(path)
        try:
            origin = json.loads(read_bytes(path, limits.FILE_BYTES))["provenance"]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise _not_a_look(name) from None
    look = origin.get("look") if isinstance(origin, dict) else None
    if not isinstance(look, dict) or not all(isinstance(look.get(key), dict) for key in ("plan", "held")):
        raise _not_a_look(name)
    if changed := [part for part in fingerprints | look["plan"] if fingerprints.get(part) != look["plan"].get(part)]:
        raise InputError(
            f"--previous: the plan has changed since {name}, in {listed(changed)}. The error rate holds only for "
            "a plan that was fixed in advance. Restore it or, if an amendment allows the change, list the looks in "
            "looks.held."
        )
    if look.get("is_last"):
        raise InputError(f"--previous: {name} was the trial's last look, so there is no next one.")
    digest = hashlib.sha256(json.dumps(look, sort_keys=True).encode()).hexdigest()
    return History(
        name, look["held"], {"role": "previous look", "name": f"look {look.get('number')}", "sha256": digest}
    )


def _not_a_look(name: str) -> InputError:
    return InputError(
        f"--previous: {name} does not hold the results of a look. Name the folder that analyze wrote for it."
    )
