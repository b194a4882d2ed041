"""Applies the spec's `data` and `derive` sections, to get from a file to one row for each patient."""

from pathlib import Path

import numpy as np

from carcli.arrays import Ints
from carcli.data.filters import rows_where, selected, warn_of_lost_patients
from carcli.data.frame import Frame
from carcli.data.ids import named_like_ids, unique_keys, warn_of_repeated_ids, warn_of_similar_ids
from carcli.data.joining import add_joined_columns, read_joined, warn_of_unjoined_rows, with_absent_patients
from carcli.data.long_data import LongData, long_data
from carcli.data.outcome_checks import mark_imputed_rows
from carcli.data.reading import DataLike, read_table
from carcli.data.table import Table
from carcli.errors import Notices, SpecError, quoted
from carcli.spec.expressions.syntax import names_in, parse
from carcli.spec.loading import Source
from carcli.spec.sections.analysis import Analysis
from carcli.spec.sections.data import Reading
from carcli.spec.sections.fields import required
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import as_text, label_key


def load_patients(spec: Spec, source: Source, data: DataLike | None, notices: Notices) -> Table:
    """Read the spec's data, or `data` in its place, then join and filter it and check its IDs."""
    if is_long(spec):
        return load_long_data(spec, source, data, notices).patients()
    every_row = read_main_file(spec, source, data, notices)
    early = {name: values for name, values in spec.data.where.items() if name in every_row}
    if join := spec.data.join:
        subjects = read_joined(every_row, join, source)
        needed = selected(every_row, early, ("data", "where"), True)  # rows outside the trial need no partner
        partner = add_joined_columns(every_row, subjects, join.by, needed, spec.data.where)
        if not spec.data.where:
            warn_of_unjoined_rows(every_row, subjects, partner)
    table = rows_where(every_row, spec.data.where)
    if spec.data.id:
        table.require(spec.data.id, ("data", "id"))
        unique_keys(
            table, [spec.data.id], "Keep one row for each patient with data.where, or name the visit in data.visit."
        )
    else:
        warn_of_repeated_ids(table)
    for name in [spec.data.id] if spec.data.id else named_like_ids(table):
        warn_of_similar_ids([table], name)
        # Without data.id, a column is taken for the patient only if the filter has left one row for each.
        if early and as_text(table.stored(name)).counts().max(initial=0) == 1:
            warn_of_lost_patients(every_row, early, name)
    return table


def is_long(spec: Spec) -> bool:
    """Whether the spec describes data with several rows for each patient."""
    return bool(spec.data.id and (spec.data.visit or any(analysis.outcome.where for analysis in _analyses(spec))))


def _analyses(spec: Spec) -> list[Analysis]:
    return [spec, *filter(None, spec.analyses.values())]


def load_long_data(spec: Spec, source: Source, data: DataLike | None, notices: Notices) -> LongData:
    """Read, join and filter long data. A joined file that has the arm also supplies patients who have no row."""
    rows = read_main_file(spec, source, data, notices)
    in_file = len(rows)
    if join := spec.data.join:
        subjects = read_joined(rows, join, source)
        early = {name: values for name, values in spec.data.where.items() if name in rows}
        if spec.data.arm in subjects and str(spec.data.id) in subjects:
            rows = with_absent_patients(rows, subjects, join.by)
        needed = selected(rows, early, ("data", "where"), True)
        warn_of_unjoined_rows(rows, subjects, add_joined_columns(rows, subjects, join.by, needed, spec.data.where))
    long = long_data(rows, spec.data, np.arange(len(rows)) >= in_file)
    warn_of_similar_ids([long.rows], str(spec.data.id))
    return long


def read_main_file(spec: Spec, source: Source, data: DataLike | None, notices: Notices) -> Table:
    """Read every row, without joining or filtering. If `data` is a table that was read already, it is returned."""
    if isinstance(data, Table):
        return data
    if data is None:
        data = source.path(required(spec.data.path, ("data", "path"), "data: {path: trial.csv}"))
    table = read_table(data, "data", spec.data, expected_columns(spec), notices)
    table.declare([*spec.strata, *(factor for analysis in _analyses(spec) for factor in analysis.subgroups)])
    mark_imputed_rows(table)
    return table


def read_other_patients(data: DataLike, role: str, spec: Spec, options: Reading, notices: Notices) -> Table:
    """Read patients from outside the spec's data, and add the derived columns that the strata need."""
    table = read_table(data, role, options, expected_columns(spec), notices)
    derive_strata(table, spec)
    return table


def read_resampled_patients(path: Path, spec: Spec, notices: Notices) -> Table:
    """Read `simulation.baseline_from`, applying `data.where` on those of its columns that this file has."""
    options = Reading(**spec.data.model_dump(include={"missing_values", "date_order", "case_sensitive"}))
    table = read_table(path, "pilot", options, expected_columns(spec), notices)
    return rows_where(table, {name: values for name, values in spec.data.where.items() if name in table})


def expected_columns(spec: Spec) -> list[str]:
    """The columns that the spec names, by which a reader recognizes the header, the separator and the sheet."""
    names = [spec.data.arm, spec.data.id, spec.outcome.column, *spec.balanced_columns]
    return [name for name in (*names, *spec.working_model.covariates, *spec.data.where) if name]


def derive_all(table: Table, spec: Spec) -> None:
    """Add every column under `derive`. One that is derived from imputed values counts as imputed too."""
    for name, expression in spec.derive.items():
        if name in table.columns:
            raise SpecError(("derive", name), f"{table.name} already has this column. Give the new one another name.")
        table.add(name, parse(expression), ("derive", name))
        sources = filter(None, map(table.find, names_in(parse(expression))))
        if marked := next((source for source in sources if source in table.imputed_by), None):
            table.imputed_by[name] = table.imputed_by[marked]


def derive_strata(frame: Frame, spec: Spec) -> None:
    """Add only the derived columns that allocation needs, since there are no outcomes yet."""
    for name, expression in strata_derivations(spec).items():
        if name not in frame.columns:
            frame.add(name, parse(expression), ("derive", name))


def strata_derivations(spec: Spec) -> dict[str, str]:
    """The entries of `derive` that the balanced columns depend on, in their original order."""
    needed = set(map(label_key, spec.balanced_columns))
    for name, expression in reversed(spec.derive.items()):
        if label_key(name) in needed:
            needed.update(map(label_key, names_in(parse(expression))))
    return {name: expression for name, expression in spec.derive.items() if label_key(name) in needed}


def enrollment_order(table: Table, spec: Spec) -> Ints:
    """The row numbers in order of enrollment. Tied rows keep the order of the file."""
    name = spec.data.order
    if name is None:
        return np.arange(len(table))
    table.require(name, ("data", "order"))
    labels = table.categories(name).labels
    is_number = all(label.removeprefix("-").replace(".", "", 1).isdecimal() for label in labels)
    values = table.numbers(name) if is_number else table.dates(name)
    table.complete(values, name)
    if len(np.unique(values)) < len(table):
        table.notices.add("tied_order", f"Column {quoted(name)} has ties. Tied patients are taken in row order.")
    return np.argsort(values[0], kind="stable")
