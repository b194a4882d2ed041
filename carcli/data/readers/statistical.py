"""Reads SAS, Stata and SPSS files with pyreadstat, since pandas turns a transport file's zeros into 5.4e-79."""

import codecs
import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from carcli.arrays import Floats
from carcli.data.readers.data_frames import read_frame, widened
from carcli.data.readers.grid import Parsed, ValueLabels, check_size, damage_reported
from carcli.errors import InputError
from carcli.spec.sections.data import Reading
from carcli.spec.text.decoding import FALLBACK_ENCODING, unknown_encoding
from carcli.spec.text.labels import Text, Value, as_text, label_of

STATISTICAL = {".xpt": "xport", ".sas7bdat": "sas7bdat", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}
_DAY = 86_400
_SAS_DATES = {
    r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|(IS|E|B)8601D[TZN]": 1.0,
    r"DATE|WEEKDAT|WORDDAT|MMDDYY|DDMMYY|YYMMDD|MONYY|NLDATE|EURDFD[DE]|(IS|E|B)8601DA": _DAY,
}
_SPSS_DATES = {r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": 1.0}
# The day that a program counts from, and the seconds in one unit under each of its date formats.
_CALENDARS: dict[str, tuple[datetime, dict[str, float]]] = {
    "xport": (datetime(1960, 1, 1), _SAS_DATES),
    "sas7bdat": (datetime(1960, 1, 1), _SAS_DATES),
    "dta": (datetime(1960, 1, 1), {r"%-?tc": 0.001, r"%-?t?d": _DAY}),
    "sav": (datetime(1582, 10, 14), _SPSS_DATES),
    "por": (datetime(1582, 10, 14), _SPSS_DATES),
}
_CARD = 80  # a transport file is written in records of this many bytes


def read_statistical(path: Path, content: bytes, options: Reading) -> Parsed:
    """Read a SAS, Stata or SPSS file, with its dates, value labels and variable labels."""
    name = str(path)
    kind = STATISTICAL[path.suffix.lower()]
    with damage_reported(name, f"{path.suffix} file"):
        frame, meta, encoding = _read(name, content, kind, options.encoding)
    parsed = read_frame(frame, name)
    if encoding:
        parsed.detected["encoding"] = encoding
    for variable, (column, value) in zip(frame.columns, list(parsed.columns.items()), strict=True):
        if not isinstance(value, Text):
            value = _as_typed(value, kind, meta, variable)
            value = _dated(value, kind, meta.original_variable_types.get(variable) or "")
        if labels := meta.variable_value_labels.get(variable):
            value, parsed.value_labels[column] = _labelled(value, labels)
        if label := " ".join((meta.column_names_to_labels.get(variable) or "").split()):
            parsed.variable_labels[column] = label
        parsed.columns[column] = value
    return parsed


def _read(name: str, content: bytes, kind: str, encoding: str | None) -> tuple[Any, Any, str | None]:
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": _iconv_name(encoding)} if encoding and kind != "por" else {}
    try:
        _, meta = reader(name, metadataonly=True, **options)
        rows = _transport_rows(content, name, meta) if kind == "xport" else meta.number_rows
        check_size(name, rows or 0, meta.number_columns)
        # pyreadstat's own conversion knows few date formats, and fails over one bad value in any column.
        frame, meta = reader(name, disable_datetime_conversion=True, **options)
    except UnicodeDecodeError:
        if encoding:
            raise
        return _read(name, content, kind, FALLBACK_ENCODING)  # a transport file does not record its encoding
    return frame, meta, encoding


def _iconv_name(encoding: str) -> str:
    """pyreadstat takes the C library's names for encodings, where the spec takes Python's."""
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        if re.fullmatch(r"[\w-]+", encoding):
            return encoding
        raise unknown_encoding(encoding) from None
    return name.removesuffix("-sig").replace("iso8859", "iso-8859").replace("euc_", "euc-").upper()


def _transport_rows(content: bytes, name: str, meta: Any) -> int:
    """The approximate number of rows. It refuses a truncated file or several data sets, which pyreadstat misreads."""
    headers = [
        header for header in re.finditer(rb"HEADER RECORD\*{7}(MEMB|OBS)", content) if header.start() % _CARD == 0
    ]
    if (data_sets := sum(header[1] == b"MEMB" for header in headers)) > 1:
        raise InputError(f"{name}: holds {data_sets} data sets. Export each to a transport file of its own.")
    start = headers[-1].start() + _CARD
    rows, left_over = divmod(len(content) - start, sum(meta.variable_storage_width.values()))
    stated = content[start - 32 : start].strip() if content[start - 60 : start].startswith(b"OBSV8") else b""
    ends_within_a_row = left_over >= _CARD or content[len(content) - left_over :].strip(b" \0")
    if len(content) % _CARD or ends_within_a_row or (stated.isdigit() and rows < int(stated)):
        raise InputError(f"{name}: is cut short, after about {rows:,} rows. Copy or export it again.")
    return rows


def _as_typed(values: Floats, kind: str, meta: Any, variable: str) -> Floats:
    """Recover the decimals that were typed from numbers that were stored in fewer than eight bytes."""
    if meta.readstat_variable_types.get(variable) == "float":
        return widened(values, 4)
    width = meta.variable_storage_width.get(variable, 8)
    if kind not in ("xport", "sas7bdat") or not 0 < width < 8:
        return values
    # SAS cuts off the last bytes, so the number typed is at most one step further from 0.
    distinct, positions = np.unique(values, return_inverse=True)
    exponent = np.frexp(distinct)[1]
    last_bit = -4 * (-exponent // 4) - 8 * (width - 1) if kind == "xport" else exponent - (8 * width - 11)
    typed = [_shortest_decimal(value, step) for value, step in zip(distinct, 2.0**last_bit, strict=True)]
    return np.array(typed)[positions].reshape(values.shape)


def _shortest_decimal(value: float, step: float) -> float:
    if value % 1 == 0:
        return value
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((number for number in rounded if 0 <= abs(number) - abs(value) < step), value)


def _dated(values: Floats, kind: str, display_format: str) -> Value:
    """Convert a column with a date format to text. A time of day or a duration stays a number of seconds."""
    epoch, formats = _CALENDARS[kind]
    seconds = next((unit for pattern, unit in formats.items() if re.match(pattern, display_format, re.I)), None)
    if seconds is None:
        return values

    def date(number: str) -> str:
        try:
            return label_of(epoch + timedelta(seconds=float(number) * seconds))
        except OverflowError:  # it is refused if the column is used as a date
            return number

    numbers = as_text(values)
    return Text(numbers.codes, tuple(map(date, numbers.labels)))


def _labelled(value: Value, labels: dict[Any, Any]) -> tuple[Value, ValueLabels]:
    """A column in which every code has a label of its own shows the labels. Any other keeps its codes."""
    label_by_code = {label_of(code): label_of(label) for code, label in labels.items() if label_of(label)}
    codes = as_text(value)
    used = codes.occurring()
    if all(code in label_by_code for code in used) and len(set(label_by_code.values())) == len(label_by_code):
        shown = Text(codes.codes, tuple(label_by_code.get(code, "") for code in codes.labels))
        return shown, ValueLabels(label_by_code, are_shown=True)
    return value, ValueLabels(label_by_code, are_shown=False)
