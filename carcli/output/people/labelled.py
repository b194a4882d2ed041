"""Results in the reader's words, for summaries, plots and reports. Files for programs keep the data's own names."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

from carcli.output.people.claims import with_power_of_claims
from carcli.output.people.direction import turned
from carcli.output.shown import ShownPlan, ShownResults
from carcli.output.stored_sections import AnySection
from carcli.results import Results
from carcli.spec.graph import renamed
from carcli.spec.sections.analysis import Outcome
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key
from carcli.verdicts import Verdict

_ARM_COLUMNS = ("arm", "reference", "shifted")
_YES = ("1", "yes", "y")


class _Words:
    """The label of each kind of name. A name without a label stands for itself."""

    def __init__(self, results: ShownResults, variable_labels: dict[str, str]) -> None:
        self.given = {label_key(name): text for name, text in results.spec.labels.items()}
        self.arms = results.spec.arms
        self.arm_column = results.spec.data.arm
        self.visit_column = results.spec.data.visit
        self.analyses = self._distinct({name: self.given.get(label_key(name), name) for name in results.plans})
        # A label that two of a file's columns share would merge them in a table.
        self.of_file = {label_key(name): text for name, text in self._distinct(variable_labels).items()}
        self.outcomes = {name: plan.column for name, plan in results.plans.items()}

    @staticmethod
    def _distinct(labels: dict[str, str]) -> dict[str, str]:
        uses = Counter(labels.values())
        return {name: text if uses[text] == 1 else name for name, text in labels.items()}

    def column(self, name: str) -> str:
        """A column's label from the spec, or else from the data file."""
        if name.endswith(" (stratum)"):
            return f"{self.column(name.removesuffix(' (stratum)'))} (stratum)"
        return self.given.get(label_key(name)) or self.of_file.get(label_key(name), name)

    def columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The labels of several columns."""
        return tuple(map(self.column, names))

    def level(self, column: Any, level: Any) -> Any:
        """The label of a column's value. An arm's label is not given to the same value in another column."""
        if not isinstance(level, str) or not isinstance(column, str):
            return self.stratum(level) if isinstance(level, str) else level
        bare = level if column != self.arm_column and level in self.arms else self.given.get(label_key(level), level)
        return self.given.get(label_key(f"{column}={level}"), bare)

    def stratum(self, text: str) -> str:
        """Label each column and value in a stratum's description, such as "sex=F, age<65"."""
        parts = (re.fullmatch(r"(.*?)(=|(?=[<>])|$)(.*)", part, re.S) for part in text.split(", "))
        return ", ".join(f"{self.column(part[1])}{part[2]}{self.level(part[1], part[3])}" for part in parts if part)

    def arm(self, name: Any) -> Any:
        """An arm's label. Anything that is not an arm, such as "any", is returned as it is."""
        return self.level(self.arm_column, name) if name in self.arms else name

    def comparison(self, text: Any) -> Any:
        """Label both arms of a text such as "high vs control"."""
        pairs = ((a, b) for a in self.arms for b in self.arms if text == f"{a} vs {b}")
        return next((f"{self.arm(a)} vs {self.arm(b)}" for a, b in pairs), text)

    def visit(self, name: str) -> str:
        """A visit's label. It is a value of the visit column in long data, and otherwise a column."""
        return self.level(self.visit_column, name) if self.visit_column else self.column(name)

    def analysis(self, name: Any) -> Any:
        """An analysis's label, unless another analysis has the same one."""
        return self.analyses.get(name, name)


def labelled(results: Results) -> ShownResults:
    """The copy of the results from which everything that people read is made."""
    shown = with_power_of_claims(turned(ShownResults.of(results)))
    if not shown.spec.labels and not results.variable_labels:
        return shown
    words = _Words(shown, results.variable_labels)
    spec = _spec(shown.spec, words)
    return replace(
        shown,
        spec=spec,
        plans={words.analysis(name): _plan(plan, spec, words) for name, plan in shown.plans.items()},
        tables={name: _table(name, table, words) for name, table in shown.tables.items()},
        verdicts={words.analysis(name): _verdict(verdict, words) for name, verdict in shown.verdicts.items()},
    )


def _table(name: str, table: Any, words: _Words) -> Any:
    def mapped(column: str, word: Any) -> Any:
        return table[column].map({value: word(value) for value in table[column].dropna().unique()})

    of = dict.fromkeys(_ARM_COLUMNS, words.arm) | {"analysis": words.analysis, "comparison": words.comparison}
    if name in ("populations", "openings"):
        of |= dict.fromkeys(("stratum", "window", "eligibility"), words.stratum)
    of |= dict.fromkeys(("factor", "variable"), words.column) | {"visit": words.visit}
    changes = {column: mapped(column, word) for column, word in of.items() if column in table}
    if "left_out" in table:
        changes["left_out"] = [
            "; ".join(words.level(factor, level) for level in levels.split("; ")) if isinstance(levels, str) else None
            for factor, levels in zip(table.factor, table.left_out, strict=True)
        ]
    if "level" in table:
        variables = table.get("factor", table.get("variable"))
        owners = table.analysis.map(words.outcomes) if name == "distribution" else variables
        changes["level"] = list(map(words.level, owners, table.level))
    return table if name == "allocations" else table.assign(**changes)


def _with(section: AnySection, **changes: object) -> AnySection:
    return section.model_copy(update=changes)


def _spec(spec: Spec, words: _Words) -> Spec:
    measurements = tuple(_with(one, column=words.column(one.column)) for one in spec.design.continuous)
    return _with(
        spec,
        arms=tuple(map(words.arm, spec.arms)),
        hierarchy=tuple(map(words.analysis, spec.hierarchy)),
        graph=spec.graph and renamed(spec.graph, words.analyses, words.analysis, words.arm),
        strata=tuple(_with(factor, column=words.column(factor.column)) for factor in spec.strata),
        design=_with(spec.design, continuous=measurements),
        stages=spec.stages and _with(spec.stages, select_on=words.analysis(spec.stages.select_on)),
        data=_with(spec.data, visits=tuple(map(words.visit, spec.data.visits))),
    )


def _plan(plan: ShownPlan, labelled_spec: Spec, words: _Words) -> ShownPlan:
    model, missing = plan.model, plan.missing
    return replace(
        _with_event_labels(plan, words) if plan.outcome_type.is_censored else plan,
        name=words.analysis(plan.name),
        column=words.column(plan.column),
        outcome=_outcome(plan, words),
        model=_with(
            model,
            covariates=words.columns(model.covariates),
            shared=words.columns(model.shared),
            stratify=words.columns(model.stratify),
        ),
        missing=_with(
            missing,
            model_covariates=missing.model_covariates and words.columns(missing.model_covariates),
            shifts={words.arm(arm): shifts for arm, shifts in missing.shifts.items()},
        ),
        subset={
            words.column(column): tuple(words.level(column, level) for level in levels)
            for column, levels in plan.subset.items()
        },
        substudy_column=plan.substudy_column and words.column(plan.substudy_column),
        subgroups=tuple(_with(factor, column=words.column(factor.column)) for factor in plan.subgroups),
        platform=_with(plan.platform, comparisons=tuple(tuple(map(words.arm, p)) for p in plan.platform.comparisons)),
        stages=labelled_spec.stages,
    )


def _outcome(plan: ShownPlan, words: _Words) -> Outcome:
    """A binary outcome's event becomes empty if the column's label says it all, as "Died" does."""
    outcome, column = plan.outcome, plan.column
    event = outcome.event
    if outcome.type == "binary":
        event = words.level(column, event or "1")
        event = "" if words.column(column) != column and label_key(event) in _YES else event
    return _with(
        outcome,
        column=words.column(column),
        event=event,
        levels=tuple(words.level(column, level) for level in outcome.levels),
        exposure=outcome.exposure and words.column(outcome.exposure),
        at=outcome.at and words.visit(outcome.at),
    )


def _with_event_labels(plan: ShownPlan, words: _Words) -> ShownPlan:
    """Add the labels of a time to event. The label of a column with competing events names none of them."""
    outcome = plan.outcome
    if (time := words.column(plan.column)) != plan.column:
        plan = replace(plan, time_label=time)
    if not (column := outcome.event_column):
        return plan
    event = outcome.event or "1"
    labels = {value: text for value in (event, *outcome.competing) if (text := words.level(column, value)) != value}
    names_event = label_key(column) in words.given and label_key(event) in _YES and not outcome.competing
    event_label = labels.get(event, words.column(column) if names_event else "")
    return replace(plan, event_label=event_label, competing_labels=labels)


def _verdict(verdict: Verdict, words: _Words) -> Verdict:
    return replace(
        verdict,
        arms=tuple(replace(arm, arm=words.arm(arm.arm), reference=words.arm(arm.reference)) for arm in verdict.arms),
        stopped_at=words.analysis(verdict.stopped_at),
        corrected=verdict.corrected and _verdict(verdict.corrected, words),
    )
