"""Arms under codes. The trial is renamed before it is analysed, so that no table or message can name one."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from carcli.analysis.trial import Trial
from carcli.arrays import Floats, Ints
from carcli.data.table import Table
from carcli.errors import InputError, Notice, quoted
from carcli.spec.graph import renamed
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import Text, Value, find_label, label_key
from carcli.verdicts import AnalysisResults

_HIDDEN = "[arm]"  # in place of a name in free text, where a code would give the key away


@dataclass(frozen=True)
class Mask:
    """What a masked trial's results must not say."""

    names: tuple[str, ...]  # of the arms, and their labels, as far as they are words
    columns: tuple[str, ...]  # those that give the arm away
    other_levels: frozenset[str]  # in lower case: values of other columns, such as a risk that is also "high"

    @property
    def secrets(self) -> tuple[str, ...]:
        """The names that can only mean an arm, because no other column that is shown has them as a value."""
        return tuple(name for name in self.names if name.lower() not in self.other_levels)

    def hidden(self, text: str) -> str:
        """The text with a placeholder in place of every arm's name."""
        return any_of(self.names).sub(_HIDDEN, text)


def any_of(names: Iterable[str]) -> re.Pattern[str]:
    """A pattern that matches these names as whole words, in any case, and with any spaces or underscores in them."""
    spelled = (r"[\s_]+".join(map(re.escape, name.split())) for name in sorted(names, key=len, reverse=True))
    return re.compile(rf"(?<![a-z0-9])(?:{'|'.join(spelled) or '(?!)'})(?![a-z0-9])", re.I)


def in_order_of_codes(spec: Spec, codes: Mapping[str, str]) -> Spec:
    """The spec with its arms sorted by their codes, which hides the order of the doses.

    Only arms with the same allocation ratio change places, so the design stays the same.
    """
    arms = list(spec.arms)
    ratio = spec.design.ratio or (1,) * len(spec.arms)
    for weight in set(ratio) if len(ratio) == len(arms) else ():
        places = [k for k in range(1, len(arms)) if ratio[k] == weight]
        for place, arm in zip(places, sorted((arms[k] for k in places), key=codes.__getitem__), strict=True):
            arms[place] = arm
    return spec.model_copy(update={"arms": tuple(arms)})


def masked(trial: Trial, codes: Mapping[str, str]) -> tuple[Trial, Mask]:
    """The trial with codes for its arms, and what its results must not say.

    Parts of the spec that could name an arm, and that the analysis does not need, are left out.
    """
    spec = trial.spec
    mask = _mask_of(trial)

    def code(name: str) -> str:
        position = find_label(name, spec.arms)
        return name if position is None else codes[spec.arms[position]]

    def is_safe(column: str) -> bool:
        return trial.stages[0].table.find(column) not in mask.columns

    def masked_plan(plan: Plan) -> Plan:
        comparisons = tuple((code(arm), code(reference)) for arm, reference in plan.platform.comparisons)
        subgroups = tuple(factor for factor in plan.subgroups if is_safe(factor.column))
        shifts = {code(arm): amounts for arm, amounts in plan.missing.shifts.items()}
        return replace(
            plan,
            platform=plan.platform.model_copy(update={"comparisons": comparisons}),
            missing=plan.missing.model_copy(update={"shifts": shifts}),
            subgroups=subgroups,
        )

    described = [*spec.report.baseline, *(factor.column for plan in trial.plans for factor in plan.subgroups)]
    for column in [column for column in described if not is_safe(column)]:
        trial.notices.add("column_masked", f"{quoted(column)} would give the arms away, and is left out of the tables.")
    for plan in trial.plans:
        if revealing := [column for column in plan.terms if not is_safe(column)]:
            raise InputError(
                f"--masked: the covariate {quoted(revealing[0])} gives the arms away. Use baseline columns."
            )
    changes = {
        "arms": tuple(map(code, spec.arms)),
        "labels": {
            name: mask.hidden(text) for name, text in spec.labels.items() if not _names_an_arm(name, trial, mask)
        },
        "data": spec.data.model_copy(update={"where": {}}),
        "derive": {},
        "graph": spec.graph and renamed(spec.graph, [plan.name for plan in trial.plans], str, code),
        "report": spec.report.model_copy(update={"baseline": tuple(filter(is_safe, spec.report.baseline))}),
    }
    written = trial.setup.scheme.written.model_copy(update={"probabilities": None, "substudies": {}})
    stages = [
        replace(stage, assignment=replace(stage.assignment, arms=tuple(map(code, stage.assignment.arms))))
        for stage in trial.stages
    ]
    setup = replace(trial.setup, scheme=replace(trial.setup.scheme, written=written))
    plans = list(map(masked_plan, trial.plans))
    return replace(trial, spec=spec.model_copy(update=changes), setup=setup, plans=plans, stages=stages), mask


def without_names(results: AnalysisResults, mask: Mask) -> AnalysisResults:
    """The results with the arms' names hidden in free text: the title, files' names, labels and warnings."""

    def hide(section: dict[str, Any], *keys: str) -> dict[str, Any]:
        return section | {key: mask.hidden(section[key]) for key in keys if key in section}

    def is_revealing(column: str) -> bool:
        return find_label(column, mask.columns) is not None

    def warning(notice: Notice) -> Notice:
        if notice.code != "column_masked" and any(
            quoted(name).lower() in notice.message.lower() for name in mask.columns
        ):
            return replace(notice, message="This warning would show the arms. Run carcli check to read it.")
        return replace(notice, message=any_of(mask.secrets).sub(_HIDDEN, notice.message))

    spec = hide(results.spec, "title", "ledger")
    spec["data"] = hide(spec["data"], "path", "sheet")
    if "join" in spec["data"]:
        spec["data"]["join"] = hide(spec["data"]["join"], "path", "sheet")
    for analysis in spec["analyses"].values():
        analysis["subset"] = {
            column: ["[masked]"] if is_revealing(column) else values for column, values in analysis["subset"].items()
        }
    inputs = [
        hide(record, "name") | ({"detected": hide(record["detected"], "sheet")} if "detected" in record else {})
        for record in results.provenance["inputs"]
    ]
    return replace(
        results,
        spec=spec,
        warnings=list(dict.fromkeys(map(warning, results.warnings))),
        provenance=results.provenance | {"inputs": inputs},
        variable_labels={name: mask.hidden(text) for name, text in results.variable_labels.items()},
    )


def _names_an_arm(key: str, trial: Trial, mask: Mask) -> bool:
    """Whether a key of `labels` is an arm, or a level of a column that gives the arm away."""
    is_level = any(label_key(key).startswith(f"{label_key(column)}=") for column in mask.columns)
    return is_level or find_label(key, trial.spec.arms) is not None


def _mask_of(trial: Trial) -> Mask:
    spec = trial.spec
    table = trial.stages[0].table
    keys = {label_key(key) for arm in spec.arms for key in (arm, f"{spec.data.arm}={arm}")}
    labels = [text for key, text in spec.labels.items() if label_key(key) in keys]
    names = tuple(name for name in (*spec.arms, *labels) if len(name) > 1 and any(map(str.isalpha, name)))
    mask = Mask(names, (), frozenset())
    used = [*spec.report.baseline, *spec.data.where]
    for plan in trial.plans:
        used += [*plan.terms, *plan.subset, *(factor.column for factor in plan.subgroups)]
    # A design may tie its strata and sub-studies to the arms openly, and an outcome should depend on them.
    by_design = {table.find(name) for name in (*(stratum.column for stratum in spec.strata), spec.data.substudy)}
    candidates = {column for name in used if (column := table.find(name))} - by_design
    columns = {table.find(spec.data.arm) or spec.data.arm}
    for stage in trial.stages:
        arm = stage.assignment.arm[0]
        is_platform = trial.setup.probabilities is not None
        columns |= {name for name in candidates if _gives_away(_values(stage.table, name), arm, mask, is_platform)}
    shown = {*candidates, *filter(None, by_design), *(table.find(plan.column) or "" for plan in trial.plans)} - columns
    values = [_values(stage.table, name) for stage in trial.stages for name in shown if name in table]
    levels = {label.lower() for value in values if isinstance(value, Text) for label in value.labels}
    return Mask(names, tuple(sorted(columns)), frozenset(levels))


def _values(table: Table, name: str) -> Value:
    try:
        return table.value(name)
    except InputError:  # numbers and text mixed
        return table.categories(name)


def _gives_away(value: Value, arm: Ints, mask: Mask, is_platform: bool) -> bool:
    """Randomization leaves a baseline column unrelated to the arm, except in a platform, where time links the two."""
    if isinstance(value, Text):
        if len(value.labels) > len(arm) / 2:
            return False
        columns = [value.codes[0] == code for code in range(-1, len(value.labels))]
        names_arms = any(mask.hidden(label) != label for label in value.labels)
    else:
        columns = [np.isnan(value[0]), np.nan_to_num(value[0])]
        names_arms = False
    by_chance = 0.01 if names_arms else 0 if is_platform else 1e-7
    explained = max(_variance_explained(np.asarray(column, float), arm) for column in columns)
    between = int(arm.max())
    within = max(len(arm) - arm.max() - 1, 1)
    return explained > 0.8 or bool(fdtrc(between, within, explained / between / ((1 - explained) / within)) < by_chance)


def _variance_explained(column: Floats, arm: Ints) -> float:
    """The proportion of the column's variance that the arms' means explain."""
    arm_means = np.bincount(arm, column) / np.bincount(arm)
    return float(arm_means[arm].var() / column.var()) if np.ptp(column) else 0.0
