"""Selects rows by their values, for `data.where` and `subset`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from carcli.arrays import Bools
from carcli.data.frame import Frame
from carcli.data.table import Table
from carcli.errors import KeyPath, SpecError, counted, listed, quoted, suggestion
from carcli.spec.text.labels import as_text, label_key

_CONDITION = re.compile(r"(<=?|>=?|!=|==?|[≤≥])\s*(.+)")
RECORD_FLAG = re.compile(r"anl\d\dfl", re.I)  # ADaM's ANLzzFL, which selects records and never a population


def selected(frame: Frame, filters: Mapping[str, Sequence[str]], key: KeyPath, allow_missing: bool) -> Bools:
    """Which rows (R, n) hold one of the listed values in every column.

    A listed value that no row holds gives a warning. It is an error if no row is selected.
    """
    rows = np.ones(frame.shape, bool)
    for name, values in filters.items():
        frame.require(name, (*key, name))
        text = frame.categories(name, values)
        if not allow_missing:
            frame.complete(text, name)
        others = text.labels[len(values) :]
        absent = [value for value, count in zip(values, text.counts(), strict=False) if not count]
        for value in absent:
            problem = f"no row of {frame.name} has {quoted(value)} in column {quoted(name)}."
            hint = _condition_hint(name, value) or suggestion(value, others) or f" It holds {listed(others)}."
            if len(absent) == len(values):
                raise SpecError((*key, name), problem + hint)
            frame.notices.add("value_not_found", f"{key[-1]}: {problem}{hint}")
        rows &= (text.codes >= 0) & (text.codes < len(values))
    if not rows.any():
        raise SpecError(key, f"no row of {frame.name} meets all these conditions. Loosen them.")
    return rows


def _condition_hint(name: str, value: str) -> str:
    if not (condition := _CONDITION.fullmatch(value)):
        return ""
    operator = {"≤": "<=", "≥": ">=", "=": "=="}.get(condition[1], condition[1])
    return (
        f" Values are listed here, not conditions. Add derive: {{chosen: {name} {operator} {condition[2]}}}, "
        "and then subset: {chosen: true}."
    )


def rows_where(table: Table, filters: Mapping[str, Sequence[str]]) -> Table:
    """The table with only the rows that pass `data.where`."""
    if not filters:
        return table
    rows = selected(table, filters, ("data", "where"), True)
    warn_of_blanks(table, filters)
    return table.take(np.flatnonzero(rows))


def warn_of_blanks(table: Table, filters: Mapping[str, Sequence[str]], among: Bools | bool = True) -> None:
    """Warn of rows that `data.where` left out only because a column was blank."""
    columns = {name: table.categories(name, values) for name, values in filters.items()}
    not_ruled_out = np.all([text.codes < len(filters[name]) for name, text in columns.items()], axis=0)
    for name, text in columns.items():
        blank = among & not_ruled_out & (text.codes < 0)
        is_flag = all(label_key(value) in ("y", "yes", "1") for value in filters[name])  # where blank means no
        if blank.any() and not is_flag:
            table.notices.add(
                "blank_in_filter",
                f"{table.place(blank, name)}: data.where left out {counted(int(blank.sum()), 'row')} with no value "
                f"in column {quoted(name)}. If they belong to the trial, fill that in.",
            )


def warn_of_lost_patients(table: Table, filters: Mapping[str, Sequence[str]], id_column: str) -> None:
    """Warn of patients who have no row left after a filter on a record flag or a column that varies within patients."""
    ids = as_text(table.stored(id_column))
    patient = ids.codes[0]
    in_trial = patient >= 0
    is_kept = patient >= 0
    varying = []
    for name, values in filters.items():
        codes = table.categories(name, values).codes[0]
        passes = (codes >= 0) & (codes < len(values))
        is_kept &= passes
        if RECORD_FLAG.fullmatch(name) or len(np.unique([patient, codes], axis=1).T) > len(np.unique(patient)):
            varying.append(name)
        else:
            in_trial &= passes
    everyone = np.unique(patient[in_trial])
    if len(lost := np.setdiff1d(everyone, patient[is_kept])):
        table.notices.add(
            "patients_filtered",
            f"{len(lost):,} of the {len(everyone):,} patients in {table.name} have no row left after data.where on "
            f"{listed(map(quoted, varying))}, and are not counted as randomized or as missing: "
            f"{listed((ids.labels[code] for code in lost), 5)}. Use outcome.where, or data.visit and outcome.at.",
        )
