"""How numbers and missing values are spelled in a cell, and when two cells hold one value."""

import math
import re

from carcli.spec.text.dates import parse_date
from carcli.spec.text.labels import label_key

MARKERS = ("na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", ".", "\\n")
NUMBER_MARKERS = (
    *MARKERS,
    "none",
    "missing",
    "-",
    "--",
    "–",
    "—",
    "?",
)  # the added ones may be levels in a text column
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
LOOKS_NUMERIC = re.compile(r"[-+$€£]?\d[\d,.' \u00a0\u202f]*%?")


def to_number(label: str) -> float | None:
    """The number that a cell spells, with true as 1 and false as 0, or None if it spells no number."""
    label = label.replace("−", "-")
    return float(label) if NUMBER.fullmatch(label) else {"true": 1.0, "false": 0.0}.get(label.lower())


def number_remedy(cell: str) -> str:
    """Advice on a cell, given in quotes, that could not be read as a number."""
    if re.fullmatch(r'"[+-]?\d*,\d+"', cell):
        return 'If the comma marks decimals throughout, set data.decimal: ","; otherwise remove it.'
    if LOOKS_NUMERIC.fullmatch(cell.strip('"')):
        return "Save numbers without thousands separators or units."
    return "Correct it, or add it to data.missing_values."


def are_one_value(first: str, second: str, case_sensitive: bool) -> bool:
    """Whether two cells spell one value, as do 1.50 and 1.5, 007 and 7, or 14JAN2022 and 2022-01-14."""
    if first == second or label_key(first, case_sensitive) == label_key(second, case_sensitive):
        return True
    x, y = to_number(first), to_number(second)
    if x is not None and y is not None:  # a fraction may have been stored in four bytes
        return x == y or bool(x % 1 and y % 1 and math.isclose(x, y, rel_tol=2e-7))
    days = ((parse_date(first, order), parse_date(second, order)) for order in ("dmy", "mdy"))
    return any(day is not None and day == other for day, other in days)
