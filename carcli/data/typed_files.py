"""Formats that carry their own types: workbooks, SAS, Stata, SPSS, Parquet and DataFrames."""

import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from carcli.data.grid import HEADER_SEARCH, Parsed, check_size, column_names, matches, parse_grid
from carcli.errors import CarcliError, InputError, listed, quoted
from carcli.spec.labels import Text, Value, as_text, find_label, label_of, text_of_cells
from carcli.spec.models import Reading

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
STATISTICAL = {".xpt": "xport", ".sas7bdat": "sas7bdat", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}
PARQUET = (".parquet", ".pq")


def read_workbook(content: bytes, name: str, options: Reading, expected: Collection[str]) -> Parsed:
    from python_calamine import CalamineWorkbook

    with _damage_reported(name, "workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names
        if options.sheet:
            position = find_label(options.sheet, titles)
            if position is None:
                raise InputError(
                    f"{name}: has no sheet {quoted(options.sheet)}. Set data.sheet to one of {listed(titles)}."
                )
            titles = [titles[position]]
        sheets = {}
        for title in titles:
            sheet = book.get_sheet_by_name(title)
            check_size(name, sheet.height, sheet.width)
            if sheet.height:
                sheets[title] = [list(map(label_of, row)) for row in sheet.to_python(skip_empty_area=False)]
    fit = {title: max(matches(row, expected) for row in rows[:HEADER_SEARCH]) for title, rows in sheets.items()}
    best = [title for title in sheets if fit[title] == max(fit.values())]
    if len(best) != 1:
        raise InputError(
            f"{name}: does not have exactly one sheet with the data. Set data.sheet to one of {listed(titles)}."
        )
    rows = sheets[best[0]]
    parsed = parse_grid(rows, list(range(1, len(rows) + 1)), name, "row", expected)
    parsed.detected["sheet"] = best[0]
    return parsed


def read_statistical(path: Path, options: Reading) -> Parsed:
    """Through pyreadstat: pandas' own reader turns a SAS transport file's zeros into 5.4e-79."""
    import pyreadstat

    name, reader = str(path), getattr(pyreadstat, "read_" + STATISTICAL[path.suffix.lower()])
    with _damage_reported(name, f"{path.suffix} file"):
        frame, meta = reader(name, **({"encoding": options.encoding} if options.encoding else {}))
    parsed = read_frame(frame, name)
    for column, labels in meta.variable_value_labels.items():
        meanings = {label_of(code): label_of(label) for code, label in labels.items()}
        codes = as_text(parsed.columns[column])
        used = [code for code, count in zip(codes.labels, codes.counts(), strict=True) if count]
        if all(meanings.get(code) for code in used) and len(set(meanings.values())) == len(meanings):
            parsed.columns[column] = Text(codes.codes, tuple(meanings.get(code, code) for code in codes.labels))
            parsed.value_labels[column] = {label: code for code, label in meanings.items()}
    return parsed


def read_parquet(content: bytes, name: str) -> Parsed:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{name}: reading Parquet needs pyarrow. Install carcli with its parquet extra.") from None
    with _damage_reported(name, "Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        check_size(name, file.metadata.num_rows, file.metadata.num_columns)
        return read_frame(file.read().to_pandas(ignore_metadata=True), name)


def read_frame(frame: Any, name: str) -> Parsed:
    check_size(name, *frame.shape)
    if not len(frame):
        raise InputError(f"{name}: has no rows. Add a row for each patient.")
    names = column_names([label_of(column) for column in frame.columns], name)
    columns = {column: _column(frame.iloc[:, position]) for position, column in enumerate(names)}
    return Parsed(columns, np.arange(1, len(frame) + 1), "row")


def _column(series: Any) -> Value:
    if series.dtype.kind in "fiu":
        numbers = series.to_numpy(float, na_value=np.nan)
        if series.dtype.kind == "f" or not (np.abs(numbers) >= 2**53).any():  # long IDs do not fit a float
            return numbers[None]
    cells = ["" if missing else label_of(cell) for cell, missing in zip(series.tolist(), series.isna(), strict=True)]
    text = text_of_cells(cells)
    return Text(text.codes[None], text.labels)


@contextmanager
def _damage_reported(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except CarcliError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{name}: cannot be read as a {kind} ({error}). Save it again, or set data.encoding."
        ) from None
