"""Reads CSV and TSV files, detecting the encoding, the separator and the decimal mark."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from typing import Any

from carcli import limits
from carcli.data.readers.grid import HEADER_SEARCH, Parsed, check_size, count_expected, parse_grid
from carcli.errors import InputError
from carcli.spec.sections.data import Reading
from carcli.spec.text.decoding import decode
from carcli.spec.text.labels import Text

_SEPARATORS = ("\t", ";", "|", ",")  # on a tie the rarer character wins, as commas also mark decimals
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_POINT_NUMBER = re.compile(r"[+-]?\d*\.\d+([eE][+-]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_delimited(content: bytes, name: str, options: Reading, expected: Collection[str]) -> Parsed:
    """Read a delimited text file, and record the encoding, separator and decimal mark that were used."""
    text, encoding = decode(content, name, options.encoding)
    if "\0" in text:
        raise InputError(f"{name}: is not a text file. Give it the ending of its format, or set data.encoding.")
    declared = re.match(r'"?sep=([^\r\n"])"?(?=[\r\n])', text)  # Excel's hint
    text = text[declared.end() :] if declared else text
    separator = options.separator or (declared[1] if declared else _separator(text, expected))
    parsed = parse_grid(*_rows(text, name, separator), name, "line", expected)
    texts = [value for value in parsed.columns.values() if isinstance(value, Text)]
    decimal = options.decimal or ("." if separator == "," else _decimal_mark(texts))
    parsed.dots_may_group = decimal is None and separator == ";"
    parsed.detected |= {"encoding": encoding, "separator": separator, "decimal": decimal or "."}
    return parsed


def _rows(text: str, name: str, separator: str) -> tuple[list[list[str]], list[int]]:
    """The records, and the line on which each starts."""
    if '" ' in text and separator != " ":
        # Spaces after a closing quote are padding. Whole fields are matched, so that text inside one is left alone.
        edge = rf"{re.escape(separator)}\r\n"
        text = re.sub(rf'(?<![^{edge}]) *("(?:[^"]++|"")*+") *(?![^{edge}])', r"\1", text)
    if max(text.count("\n"), text.count("\r")) > limits.ROWS + 1:  # counting records is far quicker than keeping them
        with suppress(csv.Error):
            records = islice(filter(None, _reader(text, separator)), limits.ROWS + 2)
            check_size(name, sum(1 for _ in records) - 1, 0)
    reader = _reader(text, separator)
    rows = []
    lines = [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except (csv.Error, ValueError) as error:
        raise InputError(
            f"{name}, line {lines[-1]}: cannot be split into fields ({error}). Check its quotes."
        ) from None
    return rows, lines[:-1]


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)


def _separator(text: str, expected: Collection[str]) -> str:
    """The separator that reveals the most expected columns, and then that gives the most lines of one width."""
    start = list(islice(filter(str.strip, text[:1_000_000].splitlines()), 2 * HEADER_SEARCH))

    def score(separator: str) -> tuple[int, int]:
        try:
            rows = list(csv.reader(start, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max((count_expected(row, expected) for row in rows), default=0), max(widths.values(), default=0)

    best = max(_SEPARATORS, key=score)
    return best if score(best)[1] else ","


def _decimal_mark(columns: Collection[Text]) -> str | None:
    """The decimal mark of most numbers, leaving out those in which it could be a thousands separator."""
    votes: Counter[str] = Counter()
    for column in columns:
        for label in column.labels:
            if not _MAY_BE_THOUSANDS.fullmatch(label):
                votes["."] += bool(_POINT_NUMBER.fullmatch(label))
                votes[","] += bool(_COMMA_NUMBER.fullmatch(label))
    return max(".,", key=votes.__getitem__) if votes.total() else None


def read_decimal_commas(parsed: Parsed) -> None:
    """Rewrite the decimal commas of every text column as points, in place."""
    for column, value in parsed.columns.items():
        if isinstance(value, Text):
            parsed.columns[column] = Text(value.codes, tuple(map(_with_point, value.labels)))
    parsed.dots_may_group = parsed.unit == "line"  # a workbook's own numbers are unambiguous


def _with_point(label: str) -> str:
    if not _COMMA_NUMBER.fullmatch(label):
        return label
    # A fourth decimal tells 1,234 apart from a 1.234 that was already in the file, which is refused.
    return label.replace(",", ".") + ("0" if _MAY_BE_THOUSANDS.fullmatch(label) else "")
