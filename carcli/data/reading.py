"""The entry point through which every command reads data."""

import hashlib
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from carcli import limits
from carcli.data.origin import Origin
from carcli.data.readers.data_frames import PARQUET, read_frame, read_parquet
from carcli.data.readers.delimited import read_decimal_commas, read_delimited
from carcli.data.readers.grid import Parsed
from carcli.data.readers.statistical import STATISTICAL, read_statistical
from carcli.data.readers.workbooks import WORKBOOKS, read_workbook
from carcli.data.table import Table
from carcli.errors import InputError, Notices, listed
from carcli.spec.sections.data import Reading
from carcli.spec.text.decoding import FALLBACK_ENCODING, read_bytes
from carcli.spec.text.labels import Text, text_of_cells

DataLike = Any  # a path or a DataFrame; pandas is not imported just to say so


def read_table(data: DataLike, role: str, options: Reading, expected: Collection[str], notices: Notices) -> Table:
    """Read a file or a DataFrame, and record its provenance under `role`.

    The `expected` column names help to find the header, the separator and the sheet.
    """
    if isinstance(data, str | os.PathLike):
        path = Path(data)
        content = read_bytes(path, limits.FILE_BYTES)
        name = str(path)
        short_name = path.name
        digest = hashlib.sha256(content).hexdigest()
        parsed = _parse_file(path, content, options, expected)
    elif hasattr(data, "iloc") and hasattr(data, "columns"):
        name = short_name = f"the {role} DataFrame"
        parsed = read_frame(data, name)
        digest = _digest(parsed)
    else:
        raise InputError(f"The {role} must be a path or a pandas DataFrame, not {type(data).__name__}.")
    if parsed.detected.get("encoding") == FALLBACK_ENCODING and not options.encoding:
        notices.add(
            "encoding_guessed", f"{name} is not UTF-8 and was read as cp1252. Set data.encoding to settle this."
        )
    if parsed.detected.get("decimal", options.decimal) == ",":
        read_decimal_commas(parsed)
    if parsed.full_rows_skipped:
        place = f"{name}, {parsed.unit} {listed(parsed.full_rows_skipped, 5)}"
        notices.add("rows_above_header", f"{place}: skipped, being above the header. Move any patients below it.")
    origin = Origin(
        name, parsed.lines, parsed.unit, options, parsed.dots_may_group, parsed.value_labels, parsed.variable_labels
    )
    table = Table(parsed.columns, origin, notices)
    table.records.append(
        {"role": role, "name": short_name, "sha256": digest, "rows": len(table), "detected": parsed.detected}
    )
    return table


def table_of_rows(rows: Sequence[Mapping[str, str]], origin: Origin, notices: Notices) -> Table:
    """Make a table of rows that were written in a spec, on the command line or in a ledger."""
    names = dict.fromkeys(name for row in rows for name in row)
    return Table({name: text_of_cells([row.get(name, "") for row in rows]) for name in names}, origin, notices)


def _parse_file(path: Path, content: bytes, options: Reading, expected: Collection[str]) -> Parsed:
    suffix = path.suffix.lower()
    if suffix in WORKBOOKS:
        parsed = read_workbook(content, str(path), options, expected)
    elif suffix in STATISTICAL:
        parsed = read_statistical(path, content, options)
    elif suffix in PARQUET:
        parsed = read_parquet(content, str(path))
    else:
        parsed = read_delimited(content, str(path), options, expected)
        suffix = ".text"
    parsed.detected["format"] = suffix[1:]
    return parsed


def _digest(parsed: Parsed) -> str:
    digest = hashlib.sha256()
    for name, value in parsed.columns.items():
        labels = value.labels if isinstance(value, Text) else ()
        digest.update(ascii((name, labels)).encode())
        digest.update(np.asarray(value.codes if isinstance(value, Text) else value, "<f8").tobytes())
    return digest.hexdigest()
