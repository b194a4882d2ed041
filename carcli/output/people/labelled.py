"""Results in the reader's words, for summaries, plots and reports. Files for programs keep the data's own names."""

import re
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from typing import Any

from carcli.output.people.claims import with_power_of_claims
from carcli.output.people.direction import turned
from carcli.output.words.estimand_words import outcome_type_of
from carcli.results import Results
from carcli.spec.graph import renamed
from carcli.spec.sections.graph import GraphSection
from carcli.spec.text.labels import label_key
from carcli.verdicts import AnalysisResults, Verdict

_ARM_COLUMNS = ("arm", "reference", "shifted")
_YES = ("1", "yes", "y")


class _Words:
    def __init__(self, results: Results) -> None:
        self.given = {label_key(name): text for name, text in results.spec.get("labels", {}).items()}
        self.arms = results.spec["arms"]
        self.arm_column = results.spec["data"]["arm"]
        self.visit_column = results.spec["data"].get("visit")
        self.analyses = self._distinct(
            {name: self.given.get(label_key(name), name) for name in results.spec.get("analyses", ())}
        )
        # A label that two of a file's columns share would merge them in a table.
        self.of_file = {label_key(name): text for name, text in self._distinct(results.variable_labels).items()}
        self.outcomes = {
            name: analysis["outcome"]["column"] for name, analysis in results.spec.get("analyses", {}).items()
        }

    @staticmethod
    def _distinct(labels: dict[str, str]) -> dict[str, str]:
        uses = Counter(labels.values())
        return {name: text if uses[text] == 1 else name for name, text in labels.items()}

    def column(self, name: str) -> str:
        if name.endswith(" (stratum)"):
            return f"{self.column(name.removesuffix(' (stratum)'))} (stratum)"
        return self.given.get(label_key(name)) or self.of_file.get(label_key(name), name)

    def level(self, column: Any, level: Any) -> Any:
        """A bare label of an arm is not given to the same value in other columns."""
        if not isinstance(level, str) or not isinstance(column, str):
            return self.stratum(level) if isinstance(level, str) else level
        bare = level if column != self.arm_column and level in self.arms else self.given.get(label_key(level), level)
        return self.given.get(label_key(f"{column}={level}"), bare)

    def stratum(self, text: str) -> str:
        """As in sex=F, age<65."""
        parts = (re.fullmatch(r"(.*?)(=|(?=[<>])|$)(.*)", part, re.S) for part in text.split(", "))
        return ", ".join(f"{self.column(part[1])}{part[2]}{self.level(part[1], part[3])}" for part in parts if part)

    def arm(self, name: Any) -> Any:
        return self.level(self.arm_column, name) if name in self.arms else name

    def comparison(self, text: Any) -> Any:
        pairs = ((a, b) for a in self.arms for b in self.arms if text == f"{a} vs {b}")
        return next((f"{self.arm(a)} vs {self.arm(b)}" for a, b in pairs), text)

    def visit(self, name: str) -> str:
        return self.level(self.visit_column, name) if self.visit_column else self.column(name)

    def analysis(self, name: Any) -> Any:
        return self.analyses.get(name, name)


def labelled(results: Results) -> Results:
    """What people read is made from this copy."""
    results = with_power_of_claims(turned(results))
    if not results.spec.get("labels") and not results.variable_labels:
        return results
    words = _Words(results)
    tables = {name: _table(name, table, words) for name, table in results.tables.items()}
    shown = replace(results, spec=_spec(results.spec, words), tables=tables, variable_labels={})
    if not isinstance(shown, AnalysisResults):
        return shown
    return replace(
        shown, verdicts={words.analysis(name): _verdict(verdict, words) for name, verdict in shown.verdicts.items()}
    )


def _table(name: str, table: Any, words: _Words) -> Any:
    def mapped(column: str, word: Any) -> Any:
        return table[column].map({value: word(value) for value in table[column].dropna().unique()})

    of = dict.fromkeys(_ARM_COLUMNS, words.arm) | {"analysis": words.analysis, "comparison": words.comparison}
    of |= (
        dict.fromkeys(("stratum", "window", "eligibility"), words.stratum)
        if name in ("populations", "openings")
        else {}
    )
    of |= dict.fromkeys(("factor", "variable"), words.column) | {"visit": words.visit}
    changes = {column: mapped(column, word) for column, word in of.items() if column in table}
    if "left_out" in table:
        changes["left_out"] = [
            "; ".join(words.level(factor, level) for level in levels.split("; ")) if isinstance(levels, str) else None
            for factor, levels in zip(table.factor, table.left_out, strict=True)
        ]
    if "level" in table:
        owners = (
            table.analysis.map(words.outcomes) if name == "distribution" else table.get("factor", table.get("variable"))
        )
        changes["level"] = list(map(words.level, owners, table.level))
    return table if name == "allocations" else table.assign(**changes)


def _spec(spec: dict[str, Any], words: _Words) -> dict[str, Any]:
    shown: dict[str, Any] = deepcopy(spec) | {"labels": {}, "arms": list(map(words.arm, spec["arms"]))}
    shown["hierarchy"] = list(map(words.analysis, spec["hierarchy"]))
    if "graph" in spec:
        graph = GraphSection.model_validate(spec["graph"])
        shown["graph"] = renamed(graph, spec.get("analyses", ()), words.analysis, words.arm).model_dump(mode="json")
    for balanced in (*shown["strata"], *shown["design"].get("continuous", ())):
        balanced["column"] = words.column(balanced["column"])
    if select_on := spec.get("stages", {}).get("select_on"):
        shown["stages"]["select_on"] = words.analysis(select_on)
    shown["data"]["substudy"] = words.column(spec["data"]["substudy"])
    shown["data"]["visits"] = list(map(words.visit, spec["data"]["visits"]))
    for analysis in shown.get("analyses", {}).values():
        outcome = analysis["outcome"]
        model = analysis["working_model"]
        missing = analysis["missing"]
        outcome["levels"] = [words.level(outcome["column"], level) for level in outcome["levels"]]
        if outcome["type"] == "binary":
            column = outcome["column"]
            event = words.level(outcome["column"], outcome.get("event", "1"))
            speaks_for_itself = words.column(column) != column and label_key(event) in _YES
            outcome["event"] = "" if speaks_for_itself else event
        outcome |= _event_labels(outcome, words) if outcome_type_of(analysis).is_censored else {}
        outcome |= {key: words.column(outcome[key]) for key in ("column", "exposure") if key in outcome}
        for section, key in (
            (model, "covariates"),
            (model, "shared"),
            (model, "stratify"),
            (missing, "model_covariates"),
        ):
            section |= {key: list(map(words.column, section[key]))} if key in section else {}
        outcome |= {"at": words.visit(outcome["at"])} if "at" in outcome else {}
        missing["shifts"] = {words.arm(arm): shifts for arm, shifts in missing["shifts"].items()}
        analysis["subset"] = {
            words.column(column): [words.level(column, level) for level in levels]
            for column, levels in analysis["subset"].items()
        }
        for factor in analysis["subgroups"]:
            factor["column"] = words.column(factor["column"])
        if "platform" in analysis:
            analysis["platform"]["comparisons"] = [
                list(map(words.arm, pair)) for pair in analysis["platform"]["comparisons"]
            ]
    if "analyses" in shown:
        shown["analyses"] = {words.analysis(name): analysis for name, analysis in shown["analyses"].items()}
    return shown


def _event_labels(outcome: dict[str, Any], words: _Words) -> dict[str, Any]:
    """Those that there are, of a time to event. A column with competing events is no name for any one of them."""
    labels: dict[str, Any] = {}
    if (time := words.column(outcome["column"])) != outcome["column"]:
        labels["time_label"] = time
    if column := outcome.get("event_column"):
        event = outcome.get("event", "1")
        by_value = {value: words.level(column, value) for value in (event, *outcome["competing"])}
        labels["competing_labels"] = {value: label for value, label in by_value.items() if label != value}
        if by_value[event] != event:
            labels["event_label"] = by_value[event]
        elif label_key(column) in words.given and label_key(event) in _YES and not outcome["competing"]:
            labels["event_label"] = words.column(column)
    return labels


def _verdict(verdict: Verdict, words: _Words) -> Verdict:
    return replace(
        verdict,
        arms=tuple(replace(arm, arm=words.arm(arm.arm), reference=words.arm(arm.reference)) for arm in verdict.arms),
        stopped_at=words.analysis(verdict.stopped_at),
        corrected=verdict.corrected and _verdict(verdict.corrected, words),
    )
