"""The cells of a data file, parsed on demand, with errors that name the line."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.data.cells import GROUPED, LOOKS_NUMERIC, MARKERS, NUMBER_MARKERS, number_remedy, to_number
from carcli.data.frame import Frame
from carcli.data.origin import Origin
from carcli.data.readers.grid import ValueLabels
from carcli.data.value_labels import are_numbers, numbers_meant, numeric_codes
from carcli.errors import InputError, KeyPath, Notices, counted, listed, quoted
from carcli.spec.sections.data import Stratum
from carcli.spec.text.dates import parse_date, possible_orders
from carcli.spec.text.labels import Text, Value, as_text, find_label, label_key, take

_ADAM_VALUES = {
    "AVAL": "{}",
    "AVALC": "{}",
    "BASE": "baseline {}",
    "CHG": "change from baseline in {}",
    "PCHG": "percent change from baseline in {}",
}
_OF_BASELINE = {"strata", "subset", "subgroups", "working_model", "baseline"}  # the keys that name baseline columns
_LARGEST = 1e100  # its square, summed over any trial, is still finite

Parsed = TypeVar("Parsed")


def _once_for_each_column(parse: Callable[["Table", str], Parsed]) -> Callable[["Table", str], Parsed]:
    """Cache a parsed column, since every analysis and subgroup reads it. One that is replaced is parsed again."""

    @wraps(parse)
    def remembered(table: "Table", name: str) -> Parsed:
        key = (parse, name)
        cells = table.stored(name)
        if key not in table.parsed or table.parsed[key][0] is not cells:
            table.parsed[key] = cells, parse(table, name)
        return table.parsed[key][1]

    return remembered


class Table(Frame):
    """The rows of one real trial, held as a batch of one replicate."""

    def __init__(self, columns: Mapping[str, Value], origin: Origin, notices: Notices) -> None:
        super().__init__(columns, (1, len(origin.lines)), notices)
        self.origin = origin
        self.name = origin.name
        self.joined: dict[str, Origin] = {}
        self.records: list[dict[str, Any]] = []  # for the provenance
        self.varying: dict[str, str] = {}  # the error for each column of long data that varies within a patient
        self.conflicts: dict[str, Text] = {}  # by column: the joined file's value, in rows where it disagrees
        self.imputed_by: dict[str, Text] = {}  # by column: ADaM's DTYPE of the row that each value came from
        self.rare_visits: tuple[str, ...] = ()  # visits of long data that are used, though few patients have them
        self.declared: set[tuple[str, str]] = set()  # the keys of each column and level that the spec lists
        self.parsed: dict[tuple[object, str], tuple[Value, Any]] = {}  # the cells that were parsed, and the result

    def __len__(self) -> int:
        return self.shape[1]

    def take(self, rows: Ints) -> "Table":
        """A table of the rows at these positions, which keep their line numbers."""
        columns = {name: take(value, rows[None]) for name, value in self.columns.items()}
        table = Table(columns, replace(self.origin, lines=self.origin.lines[rows]), self.notices)
        table.joined = {name: replace(origin, lines=origin.lines[rows]) for name, origin in self.joined.items()}
        table.records = self.records
        table.declared = self.declared
        table.varying = self.varying
        table.conflicts = _of_rows(self.conflicts, rows)
        table.imputed_by = _of_rows(self.imputed_by, rows)
        table.rare_visits = self.rare_visits
        return table

    def require(self, name: str, key: KeyPath) -> None:
        """Refuse a column that is absent, that varies within a patient, or that the joined file contradicts."""
        if name not in self and (position := find_label(name, list(self.varying))) is not None:
            remedy = "Use a column that holds its baseline value, correct" if _OF_BASELINE & set(key) else "Correct"
            problem = list(self.varying.values())[position]
            raise InputError(f"{problem} {remedy} it, or choose among the rows with outcome.where.")
        super().require(name, key)
        if (conflicts := self.conflicts.get(self.find(name) or name)) and (rows := conflicts.codes >= 0).any():
            other = conflicts.labels[conflicts.codes[rows][0]]
            remedy = "Correct the wrong one. If the two columns mean different things, rename one."
            self.reject_cells(name, rows, f"differs from {other}. {remedy}")

    def is_blank(self, name: str) -> Bools:
        """Which rows (1, n) are empty, or hold a marker of a missing value."""
        stored = self.stored(name)
        if not isinstance(stored, Text):
            return np.isnan(stored)
        return (stored.codes < 0) | stored.marks([self._is_marker(name, label) for label in stored.labels])

    def meanings(self, name: str) -> tuple[Ints, list[tuple[str, ...]]]:
        """Each row's code (n,), and the spellings of each code: the cell, or else its value label and its number.

        A missing value has no spellings. The list ends with such an entry, so that the code -1 finds it.
        """
        text = as_text(self.stored(name))
        labels = self._value_labels(name)
        spelled = [(labels.label(cell) or cell, labels.code(cell)) if labels else (cell,) for cell in text.labels]
        among_numbers = all(to_number(cell) is not None for cell in self._cells_in_use(name))
        is_marker = [self._is_marker(name, cell, among_numbers) for cell in text.labels]
        return text.codes[0], [*(() if marker else both for marker, both in zip(is_marker, spelled, strict=True)), ()]

    def variable_labels(self) -> dict[str, str]:
        """The descriptions that a SAS, Stata or SPSS file gives its columns."""
        labels = {name: label for name in self.columns if (label := self.origin_of(name).variable_labels.get(name))}
        # ADaM labels every measurement "Analysis Value", and says what it is in PARAM.
        parameters = self.categories("PARAM").labels if "PARAM" in self.columns else ()
        for name in labels.keys() & _ADAM_VALUES:
            labels[name] = _ADAM_VALUES[name].format(parameters[0]) if len(parameters) == 1 else name
        return labels

    def cells(self, name: str) -> list[str]:
        """The column's cells as text, with an empty string for a blank."""
        text = as_text(self.stored(name))
        return np.array([*text.labels, ""], object)[text.codes[0]].tolist()

    @_once_for_each_column
    def value(self, name: str) -> Value:
        """The column as numbers or as categories, whichever its cells are. A mixture of the two is refused."""
        stored = self.stored(name)
        if not isinstance(stored, Text):
            return self.numbers(name)
        numbers = [to_number(label) for label in stored.labels]
        if (labels := self._value_labels(name)) and not are_numbers(labels, self._cells_in_use(name)):
            return self.categories(name)
        counts = stored.counts()
        is_number = np.array([number is not None for number in numbers], bool)
        is_word = ~is_number & ~np.array([self._is_marker(name, label, True) for label in stored.labels], bool)
        if not counts[is_word].any():
            return self.numbers(name)
        if not counts[is_number].any():
            words = [label for label, count in zip(stored.labels, counts * is_word, strict=True) if count]
            numeric_looking = sum(bool(LOOKS_NUMERIC.fullmatch(word)) for word in words)
            if numeric_looking > 10 or numeric_looking == len(words):
                return self.numbers(name)  # refuses: these are numbers in a spelling that cannot be read
            return self.categories(name)
        stray = is_word if counts[is_word].sum() <= counts[is_number].sum() else is_number
        what = "not a number, unlike most of" if stray is is_word else "a number in"
        problem = f"is {what} a column that mixes numbers and text."
        remedy = "For categories, list it in working_model.categorical."
        rows = stored.marks(list(stray))
        self.reject_values(name, rows, lambda cell: f"{cell} {problem} {number_remedy(cell)} {remedy}")
        return stored

    @_once_for_each_column
    def numbers(self, name: str) -> Floats:
        """The column as numbers, with NaN for blanks and markers. Any other cell that is no number is refused."""
        stored = self.stored(name)
        origin = self.origin_of(name)
        if isinstance(stored, Text) or self._value_labels(name):
            stored = self._parsed_numbers(name, as_text(stored))
        elif origin.options.missing_values:
            markers = [number for marker in origin.options.missing_values if (number := to_number(marker)) is not None]
            stored = np.where(np.isin(stored, markers), np.nan, stored)
        self.reject_cells(name, np.abs(stored) > _LARGEST, "is too large a number. Correct it.")
        return stored

    def _parsed_numbers(self, name: str, text: Text) -> Floats:
        spelled = {}
        if labels := self._value_labels(name):
            has_markers = self.origin_of(name).options.missing_values is not None
            spelled = numbers_meant(self, name, labels, self._cells_in_use(name), has_markers)
        parsed = [
            np.nan if self._is_marker(name, cell, True) else to_number(spelled.get(cell, cell)) for cell in text.labels
        ]
        unread = text.marks([number is None for number in parsed])
        self.reject_values(name, unread, lambda cell: f"{cell} is not a number. {number_remedy(cell)}")
        if self.origin_of(name).dots_may_group:
            unclear = text.marks([bool(GROUPED.fullmatch(label)) for label in text.labels])
            problem = "could mark decimals or thousands."
            remedy = 'Set data.decimal: "." if it marks decimals; otherwise save without thousands separators.'
            self.reject_values(name, unclear, lambda cell: f"the point in {cell} {problem} {remedy}")
        return text.lookup([np.nan if number is None else number for number in parsed], np.nan)

    def _cells_in_use(self, name: str) -> list[str]:
        return [cell for cell in as_text(self.stored(name)).occurring() if not self._is_marker(name, cell, True)]

    def has_value_labels(self, name: str) -> bool:
        """Whether the file gives labels to the column's codes."""
        return self._value_labels(name) is not None

    def names_of_codes(self, name: str) -> dict[float, str]:
        """The value labels of the codes that occur, in the codes' order, unless the labels are themselves numbers."""
        labels = self._value_labels(name)
        if labels is None or are_numbers(labels, cells := self._cells_in_use(name)):
            return {}
        return dict(sorted((code, labels.label(cell) or cell) for cell, code in numeric_codes(labels, cells).items()))

    def warn_of_markers(self, name: str) -> None:
        """Warn if a word such as NA was read as missing in a column of categories, where it could be a level."""
        stored = self.stored(name)
        if not isinstance(stored, Text) or self.origin_of(name).options.missing_values is not None:
            return
        counts = {label: count for label, count in zip(stored.labels, stored.counts(), strict=True) if count}
        markers = [label for label in counts if self._is_marker(name, label) and any(map(str.isalpha, label))]
        if markers and any(to_number(label) is None for label in self._cells_in_use(name)):
            rows = counted(int(sum(counts[label] for label in markers)), "row")
            self.notices.add(
                "marker_in_levels",
                f"{self.name}, column {quoted(name)}: {listed(map(quoted, markers))} was read as missing, in {rows}. "
                "If it is a level, list the column's levels under subgroups or strata, or set data.missing_values.",
            )

    def declare(self, factors: Iterable[Stratum]) -> None:
        """Record the levels that the spec lists, so that one such as NA is never read as a missing value."""
        self.parsed.clear()
        for factor in factors:
            self.declared |= {(label_key(factor.column), label_key(level)) for level in factor.levels}

    def _value_labels(self, name: str) -> ValueLabels | None:
        labelled = self.origin_of(name).value_labels
        return labelled.get(self.find(name) or name) if labelled else None

    def dates(self, name: str) -> Floats:
        """The column as days since 1970. It is refused if the order of day and month matters and is unknown."""
        text = as_text(self.stored(name))
        present = [label for label in text.labels if not self._is_marker(name, label, True)]
        given = self.origin_of(name).options.date_order
        orders = [given] if given else possible_orders(present)
        order = orders[0] if orders else "dmy"
        days = {label: parse_date(label, order) for label in present}
        unread = text.marks([days.get(label, 0) is None for label in text.labels])
        self.reject_cells(name, unread, "is not a date that fits the rest. Write dates as 2022-01-14.")
        if len(orders) > 1:
            differs = [label in days and days[label] != parse_date(label, "mdy") for label in text.labels]
            problem = "could be day/month or month/day. Set data.date_order to dmy or mdy."
            self.reject_cells(name, text.marks(differs), problem)
        if days and any(parse_date(label) is None for label in present) and self.records:
            self.records[0]["detected"].setdefault("date_order", {})[name] = order
        return text.lookup([np.nan if days.get(label) is None else days[label] for label in text.labels], np.nan)

    def place(self, rows: Bools, name: str | None = None) -> str:
        """The file and the lines of the marked rows, for a message. A joined column names its own file."""
        origin = self.origin_of(name)
        if not origin.unit:
            return origin.name
        lines = np.unique(origin.lines[rows[0]])
        lines = lines[lines > 0]  # 0 is a patient whom only a joined file has
        if not len(lines):
            return f"{origin.name}, patients who have no row"
        return f"{origin.name}, {origin.unit}{'s' if len(lines) > 1 else ''} {listed(lines, 5)}"

    def origin_of(self, name: str | None) -> Origin:
        """The file that the column came from."""
        return self.joined.get(self.find(name or "") or "", self.origin) if self.joined else self.origin

    def _declared_position(self, name: str, label: str, declared: Sequence[str]) -> int | None:
        """A cell's position among the `declared` values, which are matched to value labels first and then to codes."""
        labels = self._value_labels(name)
        if labels is None:
            return self._same_spelling(label, declared)
        position = self._same_spelling(labels.label(label) or "", declared)
        code = labels.code(label)
        if position is None and find_label(code, list(labels.label_by_code.values())) is None:
            return self._same_spelling(code, declared)
        return position

    def _same_spelling(self, label: str, declared: Sequence[str]) -> int | None:
        position = find_label(label, declared) if declared else None
        is_same = position is not None and self._spelling_key(label) == self._spelling_key(declared[position])
        return position if is_same else None

    def _spelling_key(self, label: str) -> str:
        return label_key(label, self.origin.options.case_sensitive)

    def _is_marker(self, name: str, label: str, among_numbers: bool = False) -> bool:
        given = self.origin_of(name).options.missing_values
        labels = self._value_labels(name)
        if given is not None:
            if labels:
                return self._declared_position(name, label, given) is not None
            return label_key(label) in map(label_key, given)
        if labels and labels.label(label):  # someone chose this label, so "None" is an answer
            return False
        is_marker = label.lower() in (NUMBER_MARKERS if among_numbers else MARKERS)
        return is_marker and (label_key(name), label_key(label)) not in self.declared


def _of_rows(by_column: Mapping[str, Text], rows: Ints) -> dict[str, Text]:
    """Take the rows of each column. Columns that share one object go on sharing one, which saves time and memory."""
    distinct = {id(text): text for text in by_column.values()}
    taken = {key: text[:, rows] for key, text in distinct.items()}
    return {name: taken[id(text)] for name, text in by_column.items()}
