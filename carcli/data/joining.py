"""Implements `data.join`, which adds columns from a second file about the same patients."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Ints
from carcli.data.cells import are_one_value
from carcli.data.ids import Key, keys_of, unique_keys, unpadded
from carcli.data.outcome_checks import DTYPE, mark_imputed_rows
from carcli.data.reading import read_table
from carcli.data.table import Table
from carcli.errors import quoted
from carcli.spec.loading import Source
from carcli.spec.sections.data import Join
from carcli.spec.text.labels import Text, as_text, blanked, concatenated, take

_REMEASURED = 0.1  # a column that varies within more than this proportion of patients was remeasured, not mistyped


def read_joined(table: Table, join: Join, source: Source) -> Table:
    """Read the file that `data.join` names, and check that both files have the columns to join by."""
    options = join.model_copy(update={"case_sensitive": table.origin.options.case_sensitive})
    other = read_table(source.path(join.path), "join", options, join.by, table.notices)
    other.declared = table.declared
    mark_imputed_rows(other)
    for name in join.by:
        table.require(name, ("data", "join", "by"))
        other.require(name, ("data", "join", "by"))
    return other


def with_absent_patients(rows: Table, subjects: Table, by: Sequence[str]) -> Table:
    """The long table with one more row for each patient who is only in the joined file."""
    present = set(keys_of(rows, by))
    absent = np.flatnonzero([key not in present for key in keys_of(subjects, by)])[None]
    if not absent.size:
        return rows
    blank = np.full(absent.shape, np.nan)
    columns = {
        name: concatenated([value, take(subjects.stored(name), absent) if name in subjects else blank])
        for name, value in rows.columns.items()
    }
    longer = Table(columns, replace(rows.origin, lines=np.append(rows.origin.lines, 0 * absent)), rows.notices)
    longer.records = rows.records
    longer.declared = rows.declared
    mark_imputed_rows(longer)
    return longer


def add_joined_columns(table: Table, other: Table, by: Sequence[str], needed: Bools, filters: Collection[str]) -> Ints:
    """Add the other file's columns to the table, and return each row's position in that file, or -1 if it has none.

    Only the `needed` rows must have a match. `filters` are the columns of `data.where`.

    If a column is in both files and they disagree, it is refused when it is used. If they agree, the joined file fills
    its blanks, unless a blank has a meaning, as it does in a flag. A column that is remeasured in each of a patient's
    rows cannot be the joined file's column of that name, and is left as it is.
    """
    keys = keys_of(table, by)
    partner = _partners(table, keys, other, by, needed)
    # A patient's rows outside the trial are compared only if there is none inside, since the files may differ on that.
    inside = {key for key, is_needed in zip(keys, needed[0], strict=True) if is_needed}
    is_compared = (partner >= 0) & (needed[0] | np.array([key not in inside for key in keys]))
    aligned = other.take(partner)
    imputed_by = aligned.imputed_by.get(other.find(DTYPE) or DTYPE)
    if imputed_by and DTYPE not in table:
        table.imputed_by = dict.fromkeys(table.columns, imputed_by)
    blank_means_no = {table.find(name) for name in (*filters, DTYPE)}
    for name in other.columns:
        if (own := table.find(name)) is None:
            table.columns[name] = blanked(aligned.columns[name], partner[None] < 0)
            table.joined[name] = aligned.origin
            table.imputed_by |= {name: imputed_by} if imputed_by else {}
        elif own not in map(table.find, by) and not _is_remeasured(table, own, np.where(is_compared, partner, -1)):
            _compare(table, aligned, own, is_compared, may_fill=own not in blank_means_no)
    table.records += other.records
    return partner


def warn_of_unjoined_rows(table: Table, other: Table, partner: Ints) -> None:
    """Warn of patients in the joined file who have no row in the main file."""
    if (unused := ~np.isin(np.arange(len(other)), partner)[None]).any():
        message = f"{other.place(unused)}: not in {table.name}, so not in the trial. If they were randomized, add them."
        table.notices.add("rows_not_joined", message)


def _partners(table: Table, keys: list[Key], other: Table, by: Sequence[str], needed: Bools) -> Ints:
    """Each row's position in the joined file, or -1 if it has none."""
    row_of = unique_keys(other, by, "The joined file needs one row for each patient.")
    for name in by:
        table.complete(as_text(table.stored(name)), name, needed)
    partner = np.array([row_of.get(key, -1) for key in keys])
    if (alone := (partner < 0) & needed).any():
        wanted = list(map(unpadded, keys[alone.argmax()]))
        remedy = "Add it there."
        if near := [row for key, row in row_of.items() if list(map(unpadded, key)) == wanted]:
            match = other.take(np.array(near[:1]))
            cells = " and ".join(quoted(match.cells(name)[0]) for name in by)
            line = f"{match.origin.unit} {match.origin.lines[0]}"
            remedy = f"Its {line} has {cells}. If that is the same patient, write the ID the same way in both."
        table.reject_cells(by[0], alone, f"has no row in {other.name}. {remedy}")
    return partner


def _is_remeasured(table: Table, name: str, patient: Ints) -> bool:
    """Whether the column varies within many patients. Rows whose `patient` is -1 are ignored."""
    if np.bincount(patient + 1)[1:].max(initial=0) < 2:
        return False
    codes, meanings = table.meanings(name)
    is_filled = (patient >= 0) & np.array(list(map(bool, meanings)))[codes]
    values = np.bincount(np.unique((patient * len(meanings) + codes)[is_filled]) // len(meanings))
    return bool((values > 1).sum() > _REMEASURED * (np.bincount(patient[is_filled]) > 1).sum())


def _compare(table: Table, aligned: Table, name: str, is_compared: Bools, may_fill: bool) -> None:
    """Record the rows in which the two files disagree, and fill blanks from the joined file. A blank is no conflict."""
    own_codes, own = table.meanings(name)
    other_codes, other = aligned.meanings(name)
    exact = table.origin.options.case_sensitive
    _, firsts, pair_of_row = np.unique(own_codes * len(other) + other_codes, return_index=True, return_inverse=True)
    pairs = [(own[own_codes[row]], other[other_codes[row]]) for row in firsts]
    differs = [
        bool(first and second) and not any(are_one_value(x, y, exact) for x in first for y in second)
        for first, second in pairs
    ]
    rows = np.flatnonzero(is_compared & np.array(differs)[pair_of_row])
    if len(rows):
        origin = aligned.origin
        said = [f"{quoted(other[other_codes[r]][0])} in {origin.name}, {origin.unit} {origin.lines[r]}" for r in rows]
        codes = np.full(table.shape, -1)
        codes[0, rows] = range(len(rows))
        table.conflicts[name] = Text(codes, tuple(said))
    fills = is_compared & np.array([not first and bool(second) for first, second in pairs])[pair_of_row]
    # Cells cannot be copied across if either file has its own value labels, or dots that may group thousands.
    is_plain = not any(file.has_value_labels(name) for file in (table, aligned)) and not aligned.origin.dots_may_group
    if may_fill and is_plain and fills.any():
        both = concatenated([table.stored(name), aligned.stored(name)])
        table.columns[name] = both[:, np.arange(len(table)) + len(table) * fills]
