"""Turns rows of cells, from a text file or a worksheet, into named columns."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from carcli import limits
from carcli.arrays import Ints
from carcli.errors import CarcliError, InputError, quoted
from carcli.spec.text.labels import Text, Value, label_key, text_of_cells, trimmed

HEADER_SEARCH = 50  # rows
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True)
class ValueLabels:
    """The labels that a Stata or SPSS file gives a column's codes."""

    label_by_code: Mapping[str, str]
    are_shown: bool  # whether the column's cells hold the labels, or still the codes

    @cached_property
    def _code_by_label(self) -> dict[str, str]:
        return {label: code for code, label in self.label_by_code.items()}

    def code(self, cell: str) -> str:
        """The code that a cell stands for."""
        return self._code_by_label.get(cell, cell) if self.are_shown else cell

    def label(self, cell: str) -> str | None:
        """The label that a cell stands for, or None if its code has no label."""
        return cell if self.are_shown else self.label_by_code.get(cell)


@dataclass
class Parsed:
    """The columns that a reader found, and what it detected about the file."""

    columns: dict[str, Value]  # each of shape (1, n)
    lines: Ints
    unit: str
    detected: dict[str, Any] = field(default_factory=dict)
    dots_may_group: bool = False
    full_rows_skipped: list[int] = field(default_factory=list)  # above the header, and too full to be a title
    value_labels: dict[str, ValueLabels] = field(default_factory=dict)
    variable_labels: dict[str, str] = field(default_factory=dict)


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a file that has more rows or columns than carcli's limits allow."""
    for count, limit, what in ((rows, limits.ROWS, "rows"), (columns, limits.COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{name}: has over {limit:,} {what}, the limit. Keep only what this trial needs.")


@contextmanager
def damage_reported(name: str, kind: str) -> Iterator[None]:
    """Turn any error that a library raises inside the block into a message that the file cannot be read."""
    try:
        yield
    except CarcliError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{name}: cannot be read as a {kind} ({error}). Save it again, or set data.encoding."
        ) from None


def column_names(header: Sequence[str], place: str) -> list[str]:
    """The header's names, trimmed. A blank one is named by its position, and a repeated one is refused."""
    names = [unescaped(trimmed(cell)) or f"column {position}" for position, cell in enumerate(header, 1)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{place}: two columns are named {quoted(twice[0])}. Rename one.")
    return names


def unescaped(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a label as a formula."""
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def count_expected(row: Sequence[str], expected: Collection[str]) -> int:
    """How many of the expected column names appear in the row."""
    return len({label_key(trimmed(cell)) for cell in row} & {label_key(name) for name in expected})


def parse_grid(rows: list[list[str]], lines: list[int], name: str, unit: str, expected: Collection[str]) -> Parsed:
    """Find the header below any title, and leave out empty rows and columns."""
    top = header_row(rows, name, expected)
    filled = list(_filled(rows))
    header = rows[top]
    check_size(name, len(rows) - top - 1, len(header))
    # With one column, an empty row is a patient with a missing value.
    body = [index for index in filled if index > top] if len(header) > 1 else list(range(top + 1, filled[-1] + 1))
    if not body:
        raise InputError(f"{name}: has a header but no rows. Add a row for each patient.")
    named = max(position for position, cell in enumerate(header, 1) if cell.strip())
    for index in body:
        row = rows[index]
        if len(row) != len(header):
            if (len(row) < named and named > 1) or "".join(row[len(header) :]).strip():
                raise InputError(
                    f"{name}, {unit} {lines[index]}: has {len(row)} fields, but the header on {unit} {lines[top]} has "
                    f"{len(header)}. Fill in what is missing, quote text that holds the "
                    "separator, or set data.separator."
                )
            rows[index] = (row + [""] * len(header))[: len(header)]
    columns: dict[str, Value] = {}
    kept = [rows[index] for index in body]
    for position, column in enumerate(column_names(header, f"{name}, {unit} {lines[top]}")):
        text = text_of_cells([row[position] for row in kept])
        if header[position].strip() or text.labels:
            columns[column] = Text(text.codes, tuple(map(unescaped, text.labels)))
    detected = {f"header_{unit}": lines[top], "empty_rows": filled[-1] - top - len(body)}
    skipped = [lines[index] for index in filled if index < top and _width(rows[index]) > max(2, _width(header) / 2)]
    return Parsed(columns, np.array(lines)[body], unit, detected, full_rows_skipped=skipped)


def _width(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _filled(rows: list[list[str]]) -> Iterator[int]:
    return (index for index, row in enumerate(rows) if "".join(row).strip())


def header_row(rows: list[list[str]], name: str, expected: Collection[str]) -> int:
    """The index of the first row that names the most expected columns, or else of the first that is over half full."""
    candidates = list(islice(_filled(rows), HEADER_SEARCH))
    if not candidates:
        raise InputError(f"{name}: is empty. It needs a header and a row for each patient.")
    best = max(candidates, key=lambda index: count_expected(rows[index], expected))
    if count_expected(rows[best], expected):
        return best
    widths = [_width(rows[index]) for index in candidates]
    return next(index for index, width in zip(candidates, widths, strict=True) if width > max(widths) / 2)
