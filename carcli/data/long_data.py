"""Reshapes long data, such as an ADaM BDS file, to one row for each patient in each analysis."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carcli import limits
from carcli.arrays import Bools, Ints
from carcli.data.filters import RECORD_FLAG, selected, warn_of_blanks
from carcli.data.table import Table
from carcli.errors import SpecError, counted, listed, quoted
from carcli.spec.plan import Plan
from carcli.spec.sections.data import Data
from carcli.spec.text.labels import Text, as_text, blanked, label_key, label_order, take

_PARAMETER = re.compile(r"par(am|cat)", re.I)  # ADaM's columns that say what a row measures
_NO_VISIT = re.compile(r"99+(\.\d+)?")  # the usual numbers of an unscheduled or early last visit


@dataclass(frozen=True)
class LongData:
    """A trial's data with several rows for each patient."""

    rows: Table  # every row of the trial's patients
    settings: Data
    patient: Ints  # of each row, numbered in order of their first rows
    conditions: dict[str, Bools]  # the rows that pass data.where, for each column that selects records

    @cached_property
    def is_kept(self) -> Bools:
        """Which rows pass every condition of `data.where`."""
        return self._passing(self.conditions.values())

    def _passing(self, conditions: Iterable[Bools]) -> Bools:
        return np.logical_and.reduce([np.ones(len(self.rows), bool), *conditions])

    @cached_property
    def first_rows(self) -> Ints:
        """The position of each patient's first row."""
        return np.unique(self.patient, return_index=True)[1]

    def patients(self, of_outcome: Mapping[str, Bools] | None = None) -> Table:
        """A table with a row for each patient, and the columns that have one value for each.

        `of_outcome` adds the conditions of an analysis's `outcome.where`.
        """
        conditions = [*self.conditions.items(), *(of_outcome or {}).items()]
        table = self.rows.take(self.first_rows)
        table.varying = {}
        for name in self.rows.columns:
            source, conflict = self._source_of(name, conditions)
            if conflict:
                table.varying[name] = self._changes(name, conflict)
                del table.columns[name]
            else:
                self._copy(name, source, table, name)
        return table

    def _source_of(self, name: str, conditions: list[tuple[str, Bools]]) -> tuple[Ints, tuple[int, int] | None]:
        """The row from which each patient's value of this column is read, and two rows that conflict if any do.

        A column that differs between a patient's rows, as BASE does between parameters, is read from the rows that pass
        the conditions. A condition such as ANL01FL is waived if that brings no conflict, since a patient may have no
        row that passes it.
        """
        is_filled = ~self.rows.is_blank(name)[0]

        def among(kept: Iterable[tuple[str, Bools]]) -> tuple[Ints, tuple[int, int] | None]:
            return _one_row_each(self.rows, name, self.patient, is_filled & self._passing(rows for _, rows in kept))

        source, conflict = among([])
        if not conflict or not conditions:
            return source, conflict
        source, conflict = among(conditions)
        for lifted in [] if conflict else [column for column, _ in conditions if not _PARAMETER.match(column)]:
            fewer = [(column, rows) for column, rows in conditions if column != lifted]
            wider, differs = among(fewer)
            if not differs:
                conditions, source = fewer, np.where(source < 0, wider, source)
        return source, conflict

    def visits(self) -> tuple[str, ...]:
        """The visits in order: those in `data.visits`, or else the numbers that the visit column holds."""
        name = self.settings.visit
        if name is None:
            return ()
        text = self.rows.categories(name, self.settings.visits)
        held = text[:, self.is_kept].occurring()
        if self.settings.visits:
            spellings = {_letters(visit): visit for visit in self.settings.visits}
            for code, label in enumerate(text.labels):
                if code >= len(spellings) and label in held and (meant := spellings.get(_letters(label))):
                    problem = f"{quoted(label)} would not be used as the visit {quoted(meant)}. Correct its spelling."
                    self.rows.reject(text.codes == code, name, problem)
            return self.settings.visits
        if any(label_order(label).is_word for label in held) or len(held) > limits.VISITS:
            problem = f"are needed, because column {quoted(name)} holds {listed(held)}. List those to use, in order."
            raise SpecError(("data", "visits"), problem)
        return tuple(held)

    def for_analysis(self, plan: Plan) -> tuple[Plan, Table]:
        """The plan with its visits filled in, and a table of the patients with a column for the outcome at each."""
        key = plan.key("outcome", "where")
        chosen = self.is_kept & selected(self.rows, plan.outcome.where, key, True)[0]
        for name in plan.outcome_columns:
            self.rows.require(name, plan.key("outcome"))
        table = self.patients(
            {name: selected(self.rows, {name: values}, key, True)[0] for name, values in plan.outcome.where.items()}
        )
        if self._is_at_visits(plan, chosen):
            is_named = plan.outcome.at is not None
            plan = self._with_visits(plan)
            self._add_visits(plan, chosen, table, is_named)
        elif plan.estimator.uses_visits or plan.outcome.at or plan.missing.discard:
            problem = f"{quoted(plan.column)} is not measured at visits. Check it, or clear the keys that need them."
            raise SpecError(plan.key("outcome"), problem)
        elif plan.outcome.where:
            source = self._only_rows(chosen, "this outcome")
            for name in plan.outcome_columns:
                self._copy(name, source, table, name)
        return plan, table

    def _is_at_visits(self, plan: Plan, chosen: Bools) -> bool:
        """Whether the outcome is measured at visits. A time to event is not, nor is a column of the joined file."""
        if not self.settings.visit or plan.outcome_type.is_censored or self.rows.find(plan.column) in self.rows.joined:
            return False
        self.rows.require(self.settings.visit, ("data", "visit"))
        return bool((chosen & ~self.rows.is_blank(self.settings.visit)).any())

    def _with_visits(self, plan: Plan) -> Plan:
        visits = self.visits()
        if plan.estimator.uses_visits and len(visits) < 2:
            raise SpecError(plan.key("estimator"), f"{plan.estimator.name} needs two visits or more. Use standardized.")
        at = plan.at_visits(visits, visits).at
        columns = tuple(plan.column if v == at else f"{plan.column} at {visit}" for v, visit in enumerate(visits))
        return replace(plan.at_visits(visits, columns), outcome=plan.outcome.model_copy(update={"at": visits[at]}))

    def _add_visits(self, plan: Plan, chosen: Bools, table: Table, is_named: bool) -> None:
        """Add the outcome's column for each visit that is used. `is_named` says that the spec chose the visit."""
        name = str(self.settings.visit)
        (visit,) = self.rows.categories(name, plan.visits).codes
        unplaced = chosen & (visit < 0) & ~self.rows.is_blank(plan.column)
        if unplaced.any() and not self.settings.visits:
            self.rows.reject(unplaced, name, "has an outcome but no visit. Fill it in, or list data.visits.")
        used = range(len(plan.visits)) if plan.estimator.uses_visits else [plan.at]
        for v in used:
            if not (chosen & (visit == v)).any():
                problem = f"no row of {self.rows.name} holds {quoted(plan.column)} at {quoted(plan.visits[v])}."
                raise SpecError(("data", "visits"), f"{problem} List the visits that it has.")
            source = self._only_rows(chosen & (visit == v), f"the visit {quoted(plan.visits[v])}")
            self._copy(plan.column, source, table, plan.visit_columns[v])
            for other in plan.outcome_columns[1:]:
                self._copy(other, source, table, other)
        observed = chosen & ~self.rows.is_blank(plan.column)[0]
        rare = [v for v in self._rare_visits(plan, visit[observed]) if not (is_named and v == plan.at)]
        table.rare_visits = tuple(plan.visits[v] for v in rare if v in used)
        self._warn_of_rare_visits(plan, observed, visit, [v for v in rare if v in used])
        expected = [v for v in range(len(plan.visits)) if v in used or v not in rare]
        self._warn_of_stray_visits(observed, visit, expected, used)

    def _only_rows(self, rows: Bools, what: str) -> Ints:
        """Each patient's only row among these, or -1 if there is none. A patient with several is refused."""
        counts = np.bincount(self.patient[rows], minlength=len(self.first_rows))
        if (counts > 1).any():
            repeated = rows & (self.patient == (counts > 1).argmax())
            remedy = "Keep one with data.where or outcome.where, as in {ANL01FL: Y} or {PARAMCD: ...}."
            problem = f"patient {self._id(repeated.argmax())} has {repeated.sum()} rows for {what}."
            self.rows.reject(repeated[None], None, f"{problem} {remedy}")
        source = np.full(len(counts), -1)
        source[self.patient[rows]] = np.flatnonzero(rows)
        return source

    def _copy(self, name: str, source: Ints, table: Table, new_name: str) -> None:
        """Copy a column from each patient's `source` row, keeping that row's line number for error messages."""
        name = self.rows.find(name) or name
        new_name = name if label_key(new_name) == label_key(name) else new_name
        origin = self.rows.origin_of(name)
        rows = np.where(source < 0, self.first_rows, source)
        labels = {new_name: origin.value_labels[name]} if name in origin.value_labels else {}
        table.columns[new_name] = blanked(take(self.rows.columns[name], rows[None]), source[None] < 0)
        table.joined[new_name] = replace(origin, lines=origin.lines[rows], value_labels=labels)
        for of_rows, of_patients in ((self.rows.conflicts, table.conflicts), (self.rows.imputed_by, table.imputed_by)):
            if text := of_rows.get(name):
                of_patients[new_name] = Text(np.where(source < 0, -1, text.codes[:, rows]), text.labels)

    def _changes(self, name: str, conflict: tuple[int, int]) -> str:
        cells = map(quoted, self.rows.take(np.array(conflict)).cells(name))
        place = self.rows.place(np.isin(np.arange(len(self.rows)), conflict)[None], name)
        return (
            f"{place}, column {quoted(name)}: patient {self._id(conflict[0])} has both {' and '.join(cells)}, and this "
            "column must have one value for each patient."
        )

    def _id(self, row: int | np.intp) -> str:
        return quoted(self.rows.take(np.array([row])).cells(str(self.settings.id))[0])

    def _rare_visits(self, plan: Plan, visit_of_outcomes: Ints) -> list[int]:
        """The visits that may be unscheduled or mistyped. Only without `data.visits` can such a one be used."""
        if self.settings.visits:
            return []
        outcomes = np.bincount(visit_of_outcomes, minlength=len(plan.visits))
        return [
            v for v, visit in enumerate(plan.visits) if outcomes[v] < outcomes.max() / 2 or _NO_VISIT.fullmatch(visit)
        ]

    def _warn_of_rare_visits(self, plan: Plan, observed: Bools, visit: Ints, rare: Sequence[int]) -> None:
        if not rare:
            return
        name = str(self.settings.visit)
        held = (f"{quoted(plan.visits[v])} ({(observed & (visit == v)).sum():,} patients)" for v in rare)
        role = "are in the model"
        if plan.at in rare:
            role = f"are used, and {quoted(plan.visits[plan.at])} is the visit that is analysed because it is the last"
        message = (
            f"{self.rows.place((observed & np.isin(visit, rare))[None], name)}, column {quoted(name)}: outcomes at "
            f"{listed(held, 5)} {role}. That may be no scheduled visit, in a trial of {len(self.first_rows):,} "
            "patients. List the scheduled ones in data.visits."
        )
        self.rows.notices.add("stray_visit", message)

    def _warn_of_stray_visits(self, observed: Bools, visit: Ints, in_plan: Sequence[int], used: Sequence[int]) -> None:
        """Warn of an outcome at a rare, unlisted visit if its patient lacks a listed one, as it may be that one."""
        outcomes_at = Counter(visit[observed].tolist())
        most = max(outcomes_at[v] for v in in_plan)
        routine = [v for v, outcomes in outcomes_at.items() if outcomes >= most / 2]  # such as screening
        attended = np.bincount(self.patient[observed & np.isin(visit, used)], minlength=len(self.first_rows))
        lacks_a_visit = attended[self.patient] < len(used)
        stray = observed & lacks_a_visit & ~np.isin(visit, [*in_plan, *routine])
        if stray.any():
            name = str(self.settings.visit)
            cells = dict.fromkeys(self.rows.take(np.flatnonzero(stray)).cells(name))
            message = (
                f"{self.rows.place(stray[None], name)}, column {quoted(name)}: outcomes at "
                f"{listed(map(quoted, cells), 5)} are not used, and their patients lack a visit that is. "
                "If one stands for that visit, correct it."
            )
            self.rows.notices.add("stray_visit", message)


def long_data(rows: Table, settings: Data, is_absent: Bools) -> LongData:
    """Apply `data.where` to long data.

    A record flag, or a condition that varies within patients, removes rows but never a patient. Any other condition
    removes whole patients, with a warning.

    `is_absent` marks the rows that stand for patients who are only in the joined file.
    """
    patient = _numbered(rows, str(settings.id))
    conditions = {}
    is_in_trial = np.ones(len(rows), bool)
    for name, values in settings.where.items():
        (passes,) = selected(rows, {name: values}, ("data", "where"), True)
        if RECORD_FLAG.fullmatch(name) or (passes != passes[np.unique(patient, return_index=True)[1]][patient]).any():
            conditions[name] = passes
        else:
            warn_of_blanks(rows, {name: values}, ~is_absent[None])
            is_in_trial &= passes | (is_absent & (rows.find(name) not in rows.joined) & rows.is_blank(name)[0])
    if not np.logical_and.reduce([is_in_trial, *conditions.values()]).any():
        raise SpecError(("data", "where"), f"no row of {rows.name} meets all these conditions. Loosen them.")
    if (is_left_out := ~is_in_trial & ~is_absent).any():
        _warn_of_patients_left_out(
            rows, settings, is_left_out, [name for name in settings.where if name not in conditions]
        )
    patient = np.unique(patient[is_in_trial], return_inverse=True)[1]
    conditions = {name: passes[is_in_trial] for name, passes in conditions.items()}
    return LongData(rows.take(np.flatnonzero(is_in_trial)), settings, patient, conditions)


def _warn_of_patients_left_out(rows: Table, settings: Data, is_left_out: Bools, columns: Sequence[str]) -> None:
    ids = dict.fromkeys(rows.take(np.flatnonzero(is_left_out)).cells(str(settings.id)))
    message = (
        f"{rows.name}: data.where on {listed(map(quoted, columns))} leaves out every row of "
        f"{counted(len(ids), 'patient')} ({listed(ids, 5)}). They are not counted as randomized or as missing. "
        "If they were randomized, move the condition to subset or outcome.where."
    )
    rows.notices.add("patients_left_out", message)


def _numbered(rows: Table, name: str) -> Ints:
    rows.require(name, ("data", "id"))
    ids = as_text(rows.stored(name))
    rows.complete(ids, name)
    keys = [label_key(label, rows.origin.options.case_sensitive) for label in ids.labels]
    key_of_row = np.unique(keys, return_inverse=True)[1][ids.codes[0]]
    _, first_rows, patient = np.unique(key_of_row, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[patient]


def _one_row_each(rows: Table, name: str, patient: Ints, candidates: Bools) -> tuple[Ints, tuple[int, int] | None]:
    """Each patient's first candidate row, or -1, and two rows of one patient that differ in this column if any do."""
    positions = np.flatnonzero(candidates)
    present, firsts = np.unique(patient[positions], return_index=True)
    source = np.full(patient.max() + 1, -1)
    source[present] = positions[firsts]
    stored = rows.stored(name)
    (cells,) = stored.codes if isinstance(stored, Text) else stored
    for row in positions[cells[positions] != cells[source[patient[positions]]]]:
        first = source[patient[row]]
        if not isinstance(stored, Text) or len({label_key(stored.labels[cells[r]]) for r in (first, row)}) > 1:
            return source, (int(first), int(row))
    return source, None


def _letters(label: str) -> str:
    return re.sub(r"[\s_]", "", label.casefold())
