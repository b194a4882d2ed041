"""The design as a ledger holds it, and the allocation of one patient under it."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from carcli.arrays import Ints
from carcli.data.measurements import feature_names, read_features, warn_of_far_values
from carcli.data.origin import Origin
from carcli.data.patients import derive_strata, strata_derivations
from carcli.data.reading import table_of_rows
from carcli.data.strata import declared_levels, observed_strata, read_factors
from carcli.errors import InputError, Notice, Notices, listed, quoted, suggestion
from carcli.randomization import stream
from carcli.randomization.rule import OVERALL, STRATUM, Rule, allocate
from carcli.randomization.setup import Setup, set_up
from carcli.spec.expressions.syntax import names_in, parse
from carcli.spec.loading import Source, validate
from carcli.spec.text.labels import find_label, label_key

CountsOf = Callable[[str], list[int] | None]


def freeze(setup: Setup) -> dict[str, Any]:
    """Everything that allocation depends on, as a spec that needs no other file and relies on no default."""
    spec = setup.spec
    design = setup.scheme.settings()
    if setup.probabilities:
        design = {
            "method": "platform",
            "substudies": [[name, list(arms.items())] for name, arms in spec.design.substudies.items()],
        }
        design["probabilities"] = setup.probabilities.rows()
    strata = [{"column": s.column, "cuts": list(s.cuts), "levels": list(declared_levels(s, spec))} for s in spec.strata]
    data = spec.data.model_dump(mode="json", include={"case_sensitive", "date_order", "missing_values"})
    derive = list(strata_derivations(spec).items())
    content = {"arms": spec.arms, "strata": strata, "design": design, "derive": derive, "data": data}
    return json.loads(json.dumps(content))  # as it will be read back, with lists for tuples


def differences(frozen: Any, current: Any, key: str = "") -> Iterator[str]:
    """Yield a line of text for each key at which the ledger's design and the spec's design differ."""
    if isinstance(frozen, dict) and isinstance(current, dict):
        for name in frozen | current:
            yield from differences(frozen.get(name), current.get(name), f"{key}.{name}".lstrip("."))
    elif frozen != current and key in ("strata", "design.probabilities") and frozen and current:
        for index in range(max(len(frozen), len(current))):
            old, new = (items[index] if index < len(items) else None for items in (frozen, current))
            yield from differences(old, new, f"{key}[{index}]")
    elif frozen != current:
        old, new = ("nothing" if side is None else json.dumps(side, ensure_ascii=False) for side in (frozen, current))
        yield f"  {key}: {old} in the ledger, {new} in the spec"


@dataclass(frozen=True)
class StratifiedPatient:
    """A patient's values, the stratum that they give, and what is needed to allocate in that stratum."""

    values: dict[str, str]
    levels: dict[str, str]
    rule: Rule  # for this one stratum
    arms: list[str]
    features: Ints | None
    warnings: list[Notice]


class FrozenDesign:
    """The design that a ledger holds, rebuilt so that it can allocate."""

    def __init__(self, content: dict[str, Any], header: Mapping[str, Any]) -> None:
        """`header` is the ledger's first record. Format 1 does not say whether the block size was a default."""
        self.content = content
        design = dict(content["design"])  # ordered mappings are stored as pairs, because keys are stored sorted
        if "substudies" in design:
            design["substudies"] = {name: dict(arms) for name, arms in design["substudies"]}
        if header.get("default_block_size"):  # a later stage then has its own default, as under `randomize`
            design.pop("block_sizes", None)
        source = Source("the ledger's design")
        self.spec = validate(content | {"derive": dict(content["derive"]), "design": design}, source)
        self.setup = set_up(self.spec, source, Notices())
        used = self.spec.balanced_columns
        used += [name for expression in self.spec.derive.values() for name in names_in(parse(expression))]
        self.inputs = [name for name in dict.fromkeys(used) if find_label(name, list(self.spec.derive)) is None]

    def named(self, given: Mapping[str, str]) -> dict[str, str]:
        """The given values, keyed by the spec's spelling of each column. An unknown or repeated column is refused."""
        values = {}
        for name, value in given.items():
            position = find_label(name, self.inputs)
            if position is None:
                hint = suggestion(name, self.inputs) or f" It takes {listed(self.inputs) or 'none'}."
                raise InputError(f"{quoted(name)} is not a column that the design uses.{hint}")
            if self.inputs[position] in values:
                raise InputError(f"{quoted(name)} is given twice. Keep one.")
            values[self.inputs[position]] = value
        return values

    def stratify(self, patient: str, given: Mapping[str, str], keep: list[str] | None) -> StratifiedPatient:
        """Check a patient's values and find their stratum, for allocation among the control and the arms in `keep`."""
        values = self.named(given)
        if lacking := [name for name in self.inputs if not values.get(name)]:
            raise InputError(f"Patient {quoted(patient)} has no value for {listed(lacking)}. Add {lacking[0]}=VALUE.")
        origin = Origin(f"Patient {quoted(patient)}", np.array([1]), "", self.spec.data)
        table = table_of_rows([values], origin, Notices())
        derive_strata(table, self.spec)
        strata, stratum = observed_strata(*read_factors(table, self.spec), table.shape)
        positions = self.setup.continuing(keep)
        rule = self.setup.rule(strata, positions)
        if rule.probabilities:
            rule.probabilities.check_covered(table, stratum)
        features = read_features(table, rule.scheme)
        notices = Notices()
        warn_of_far_values(table, rule.scheme.measurements, notices)
        arms = [self.spec.arms[position] for position in positions]
        return StratifiedPatient(values, strata.levels(0), rule, arms, features, list(notices))

    def key(self, label: str) -> str:
        """The form of an ID or a level under which its spellings are equal."""
        return label_key(label, self.spec.data.case_sensitive)

    def enrolled_counter(self, stage: int) -> str:
        """The name of the counter of a stage's patients, which is also the position in its random stream."""
        return json.dumps([stage, "enrolled"])

    def level_counter(self, column: str, level: str) -> str:
        """The name of the counter of patients at one level of a factor, over all stages."""
        return json.dumps(["level", column, self.key(level)])

    def enrollment(self, patient: StratifiedPatient, seed: int, stage: int, counts_of: CountsOf) -> dict[str, Any]:
        """Allocate the patient, and return the body of the record, which includes the updated counts.

        `enroll` stores this body, and `verify` computes it again. `counts_of` gives the latest value of a counter.
        """
        rule = patient.rule
        keys = [self.key(level) for level in patient.levels.values()]
        levels = {OVERALL: [], STRATUM: keys, **{factor: [key] for factor, key in enumerate(keys)}}
        names = {
            json.dumps([stage, c, *levels[c]]): int(row) for c, row in zip(rule.counters, rule.rows[0], strict=True)
        }
        state = rule.new_state()
        for row, feature in enumerate(feature_names(rule.scheme.measurements), -len(rule.feature_weights)):
            names[json.dumps([stage, "feature", row, feature])] = row
        for name, row in names.items():
            state[row] = counts_of(name) or 0
        enrolled = self.enrolled_counter(stage)
        (position,) = counts_of(enrolled) or [0]
        uniform = stream.uniforms(seed, stream.stage_stream(stage), position, 1)
        allocation = allocate(
            rule, np.zeros((1, 1), np.intp), uniform[None], patient.features, with_probabilities=True, state=state
        )
        slot = int(allocation.slot[0, 0])
        substudies = rule.probabilities.substudies if rule.probabilities else ()
        counts = {enrolled: [position + 1], **{name: state[row].tolist() for name, row in names.items()}}
        for column, level in patient.levels.items():
            name = self.level_counter(column, level)
            counts[name] = [(counts_of(name) or [0])[0] + 1]
        return {
            "stage": stage,
            "values": patient.values,
            "levels": patient.levels,
            "arm": patient.arms[int(allocation.arm[0, 0])],
            "substudy": substudies[slot // rule.arms] if substudies else None,
            "slot": slot,
            "probabilities": dict(zip(patient.arms, allocation.probabilities[0, 0].round(12).tolist(), strict=True)),
            "counts": counts,
        }
