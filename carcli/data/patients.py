"""The spec's `data` and `derive` sections: from a file to one row for each patient."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Ints
from carcli.data.filters import rows_where, selected, warn_of_lost_patients
from carcli.data.frame import Frame
from carcli.data.long_data import LongData, long_data
from carcli.data.reading import DataLike, read_table
from carcli.data.table import Table
from carcli.errors import Notices, SpecError, quoted
from carcli.spec.expressions.syntax import names_in, parse
from carcli.spec.loading import Source
from carcli.spec.sections.data import Join, Reading
from carcli.spec.sections.fields import required
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import as_text, blanked, concatenated, label_key, take

_PATIENT_ID = re.compile(
    r"(u?subj(ect)?|pat(ient)?|participant|pt|person)(id|no|nr|num|number|code)?|(p|study|record|case)?id(no|num)?"
)


def load_patients(spec: Spec, source: Source, data: DataLike | None, notices: Notices) -> Table:
    """The spec's data, or `data` in its place: joined, filtered and with its IDs checked."""
    if is_long(spec):
        return load_long_data(spec, source, data, notices).patients()
    every_row = _read(spec, source, data, notices)
    # Filtering first spares rows outside the trial from needing a partner in the join.
    early = {name: values for name, values in spec.data.where.items() if name in every_row or not spec.data.join}
    table = rows_where(every_row, early)
    if spec.data.join:
        _join(table, _read_joined(table, spec.data.join, source), spec.data.join.by, bool(spec.data.where))
        table = rows_where(table, {name: values for name, values in spec.data.where.items() if name not in early})
    if spec.data.id:
        table.require(spec.data.id, ("data", "id"))
        unique_keys(
            table, [spec.data.id], "Keep one row for each patient with data.where, or name the visit in data.visit."
        )
    else:
        warn_of_repeated_ids(table)
    names = [spec.data.id] if spec.data.id else _named_like_ids(table)
    for name in names if early else ():
        # Without data.id, a column is taken for the patient only if the filter has left one row for each.
        if name in every_row and as_text(table.stored(name)).counts().max(initial=0) == 1:
            warn_of_lost_patients(every_row, early, name)
    return table


def is_long(spec: Spec) -> bool:
    analyses = filter(None, (spec, *spec.analyses.values()))
    return bool(spec.data.id and (spec.data.visit or any(analysis.outcome.where for analysis in analyses)))


def load_long_data(spec: Spec, source: Source, data: DataLike | None, notices: Notices) -> LongData:
    """A joined file that has the arm also supplies the patients who have no row."""
    rows = _read(spec, source, data, notices)
    in_file = len(rows)
    if join := spec.data.join:
        subjects = _read_joined(rows, join, source)
        early = {name: values for name, values in spec.data.where.items() if name in rows}
        if spec.data.arm in subjects and str(spec.data.id) in subjects:
            rows = _with_absent_patients(rows, subjects, join.by)
        _join(rows, subjects, join.by, is_filtered=False, needed=selected(rows, early, ("data", "where"), True))
    return long_data(rows, spec.data, np.arange(len(rows)) >= in_file)


def _with_absent_patients(rows: Table, subjects: Table, by: Sequence[str]) -> Table:
    present = set(_keys(rows, by))
    absent = np.array([[row for row, key in enumerate(_keys(subjects, by)) if key not in present]], np.intp)
    if not absent.size:
        return rows
    columns = {
        name: concatenated(
            [value, take(subjects.stored(name), absent) if name in subjects else np.full(absent.shape, np.nan)]
        )
        for name, value in rows.columns.items()
    }
    longer = Table(columns, replace(rows.origin, lines=np.append(rows.origin.lines, 0 * absent)), rows.notices)
    longer.records = rows.records
    return longer


def _read(spec: Spec, source: Source, data: DataLike | None, notices: Notices) -> Table:
    if data is None:
        data = source.path(required(spec.data.path, ("data", "path"), "data: {path: trial.csv}"))
    return read_table(data, "data", spec.data, expected_columns(spec), notices)


def _plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _named_like_ids(table: Table) -> list[str]:
    names = [name for name in table.columns if _PATIENT_ID.fullmatch(_plain_name(name))]
    # In CDISC data USUBJID is the patient, and SUBJID may start again at each site.
    return [name for name in names if _plain_name(name) == "usubjid"] or names


def warn_of_repeated_ids(table: Table) -> None:
    """Without `data.id` nothing else shows that the rows are visits or events, and not patients."""
    for name in _named_like_ids(table):
        counts = as_text(table.stored(name)).counts()
        patients = int((counts > 0).sum())
        rows = int(counts.sum())
        names_studies = _plain_name(name) == "studyid" and rows > 20 * patients
        if 1 < patients < rows and not names_studies:
            table.notices.add(
                "repeated_ids",
                f"{table.name}, column {quoted(name)}: {rows:,} rows hold only {patients:,} different values, yet "
                "each row is taken for a patient. If the rows are visits, name their column in data.visit. "
                "Name the column that identifies a patient in data.id.",
            )


def read_other_patients(data: DataLike, role: str, spec: Spec, options: Reading, notices: Notices) -> Table:
    """Patients from outside the spec's data, with the derived columns that the strata need."""
    table = read_table(data, role, options, expected_columns(spec), notices)
    derive_strata(table, spec)
    return table


def expected_columns(spec: Spec) -> list[str]:
    names = [spec.data.arm, spec.data.id, spec.outcome.column, *spec.balanced_columns]
    return [name for name in (*names, *spec.working_model.covariates, *spec.data.where) if name]


def derive_all(table: Table, spec: Spec) -> None:
    for name, expression in spec.derive.items():
        if name in table.columns:
            raise SpecError(("derive", name), f"{table.name} already has this column. Give the new one another name.")
        table.add(name, parse(expression), ("derive", name))


def derive_strata(frame: Frame, spec: Spec) -> None:
    """Only what the strata need: at allocation there are no outcomes yet."""
    for name, expression in strata_derivations(spec).items():
        if name not in frame.columns:
            frame.add(name, parse(expression), ("derive", name))


def strata_derivations(spec: Spec) -> dict[str, str]:
    needed = set(map(label_key, spec.balanced_columns))
    for name, expression in reversed(spec.derive.items()):
        if label_key(name) in needed:
            needed.update(map(label_key, names_in(parse(expression))))
    return {name: expression for name, expression in spec.derive.items() if label_key(name) in needed}


def enrollment_order(table: Table, spec: Spec) -> Ints:
    """Row numbers in order of enrollment. Ties keep their row order."""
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


def unique_keys(table: Table, names: Sequence[str], remedy: str) -> dict[tuple[str, ...], int]:
    """The row of each combination of the columns, which must not repeat."""
    keys = _keys(table, names)
    rows = {key: row for row, key in enumerate(keys)}
    if len(rows) < len(keys):
        twice = next(key for row, key in enumerate(keys) if rows[key] != row)
        repeated = np.array([[key == twice for key in keys]])
        table.reject_values(names[0], repeated, lambda cell: f"{cell} appears more than once. {remedy}")
    return rows


def _keys(table: Table, names: Sequence[str]) -> list[tuple[str, ...]]:
    for name in names:
        table.complete(as_text(table.stored(name)), name)
    exact = table.origin.options.case_sensitive
    return list(zip(*([label_key(cell, exact) for cell in table.cells(name)] for name in names), strict=True))


def _read_joined(table: Table, join: Join, source: Source) -> Table:
    options = join.model_copy(update={"case_sensitive": table.origin.options.case_sensitive})
    other = read_table(source.path(join.path), "join", options, join.by, table.notices)
    for name in join.by:
        table.require(name, ("data", "join", "by"))
        other.require(name, ("data", "join", "by"))
    return other


def _join(table: Table, other: Table, by: Sequence[str], is_filtered: bool, needed: Bools | bool = True) -> None:
    """Only the `needed` rows must have a partner."""
    row_of = unique_keys(other, by, "The joined file needs one row for each patient.")
    rows = np.array([[row_of.get(key, -1) for key in _keys(table, by)]])
    table.reject_values(by[0], (rows < 0) & needed, lambda cell: f"{cell} has no row in {other.name}. Add it there.")
    unused = ~np.isin(np.arange(len(other)), rows)[None]
    if unused.any() and not is_filtered:
        message = f"{other.place(unused)}: not in {table.name}, so not in the trial. If they were randomized, add them."
        table.notices.add("rows_not_joined", message)
    origin = replace(other.origin, lines=other.origin.lines[rows[0]])
    for name in [name for name in other.columns if name not in table]:
        table.columns[name] = blanked(take(other.columns[name], rows), rows < 0)
        table.joined[name] = origin
    table.records += other.records
