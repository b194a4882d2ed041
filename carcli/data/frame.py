"""Named columns of shape (R, n). Real and simulated patients reach the analysis through this one interface."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.errors import InputError, KeyPath, Notices, SpecError, counted, listed, quoted, suggestion
from carcli.spec.expressions.evaluation import Draw, ExpressionError, evaluate
from carcli.spec.expressions.syntax import Node, names_in
from carcli.spec.text.labels import Text, Value, as_text, find_label, is_missing, label_key, label_order


class Frame:
    """Columns that are already typed, as simulated ones are. The subclass `Table` parses the cells of a file."""

    name = "the simulated data"

    def __init__(self, columns: Mapping[str, Value], shape: tuple[int, ...], notices: Notices | None = None) -> None:
        self.columns = dict(columns)
        self.shape = shape
        self.notices = notices or Notices()

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    def indexed(self, index: Any) -> "Frame":
        """A frame with every column indexed by `index`, which selects or reorders replicates or patients."""
        columns: dict[str, Value] = {name: value[index] for name, value in self.columns.items()}
        return Frame(columns, np.broadcast_to(False, self.shape)[index].shape, self.notices)

    def find(self, name: str) -> str | None:
        """The frame's own spelling of a column that the spec names, or None if it has no such column."""
        if name in self.columns:
            return name
        names = list(self.columns)
        position = find_label(name, names)
        return None if position is None else names[position]

    def require(self, name: str, key: KeyPath) -> None:
        """Refuse the spec at `key` if there is no such column, and suggest the nearest name."""
        if name not in self:
            hint = suggestion(name, self.columns) or f" Its columns are {listed(self.columns) or 'none'}."
            raise SpecError(key, f"there is no column {quoted(name)} in {self.name}.{hint}")

    def stored(self, name: str) -> Value:
        """The column as it is held, without parsing or checks."""
        return self.columns[self.find(name) or name]

    def value(self, name: str) -> Value:
        """The column as numbers if it holds numbers, otherwise as text."""
        return self.stored(name)

    def numbers(self, name: str) -> Floats:
        """The column as numbers, with NaN for missing values. Text is refused."""
        value = self.stored(name)
        if isinstance(value, Text):
            self.reject(value.codes >= 0, name, "holds text where numbers are needed.")
        return value

    def dates(self, name: str) -> Floats:
        """The column as days since 1970, with NaN for missing values."""
        return self.numbers(name)

    def categories(self, name: str, declared: Sequence[str] = ()) -> Text:
        """The column as labels. The `declared` ones come first, in their order, and any others follow, sorted.

        Spellings of one label are merged under the most frequent, and markers such as NA become missing values.
        """
        stored = self.stored(name)
        if declared and not isinstance(stored, Text) and not self.has_value_labels(name):
            number_codes = _codes_of_numbers(stored, declared)
            if number_codes is not None:
                return Text(number_codes, tuple(declared))
        text = as_text(stored)
        counts = text.counts()
        used = sorted(np.flatnonzero(counts).tolist(), key=lambda code: (-counts[code], text.labels[code]))
        renumbered = np.full(len(text.labels) + 1, -1)
        others: dict[str, list[int]] = {}
        exact = {} if self.has_value_labels(name) else {label: position for position, label in enumerate(declared)}
        for code in used:
            label = text.labels[code]
            position = exact[label] if label in exact else self._declared_position(name, label, declared)
            if position is not None:
                renumbered[code] = position
            elif not self._is_marker(name, label):
                others.setdefault(self._spelling_key(label), []).append(code)
        spellings = sorted(others.values(), key=lambda codes: label_order(text.labels[codes[0]]))
        for position, codes in enumerate(spellings, len(declared)):
            renumbered[codes] = position
            self._note_spellings(name, [text.labels[code] for code in codes])
        undeclared = [text.labels[codes[0]] for codes in spellings]
        for label in sorted({label + mark for label in undeclared for mark in ".,;"}.intersection(undeclared)):
            message = (
                f"{quoted(label)} and {quoted(label[:-1])} were read as two labels. Correct one if they are the same."
            )
            self.notices.add("similar_labels", f"{self.name}, column {quoted(name)}: {message}")
        return Text(renumbered[text.codes], (*declared, *undeclared))

    def only(self, name: str, allowed: Sequence[str], what: str, remedy: str = "") -> Text:
        """The column as labels, refusing any row that is missing or not `allowed`.

        In the message, `what` describes the allowed labels, and `remedy` offers a further way to put it right.
        """
        text = self.categories(name, allowed)
        if len(text.labels) > len(allowed):
            first = text.codes[text.codes >= len(allowed)][0]
            stray = text.labels[first]
            hint = suggestion(stray, allowed) or " Correct the value, or the spec."
            problem = f"{quoted(stray)} is not one of {what} ({listed(allowed)}).{hint} {remedy}"
            self.reject(text.codes == first, name, problem.strip())
        self.complete(text, name, remedy=f"Fill them in. {remedy}".strip())
        return text

    def has_value_labels(self, name: str) -> bool:
        """Whether the column's codes have labels, as they may in a Stata or SPSS file."""
        return False

    def names_of_codes(self, name: str) -> dict[float, str]:
        """The value labels of the column's numeric codes, in the order of the codes."""
        return {}

    def warn_of_markers(self, name: str) -> None:
        """Warn if a cell such as NA was read as missing, though it could be one of the column's levels."""

    def complete(self, value: Value, name: str, rows: Bools | bool = True, remedy: str = "Fill them in.") -> None:
        """Refuse the column if it has a missing value in any of the `rows`."""
        missing = is_missing(value)
        if missing.any() and (missing := missing & rows).any():
            self.reject(missing, name, f"has {counted(int(missing.sum()), 'missing value')}. {remedy}")

    def add(self, name: str, node: Node, key: KeyPath, draw: Draw | None = None) -> None:
        """Add the column that an expression gives."""
        for used in names_in(node):
            self.require(used, key)
        try:
            self.columns[name] = evaluate(node, self, draw)
        except ExpressionError as error:
            where = "" if error.rows is None else f" ({self.place(np.broadcast_to(error.rows, self.shape))})"
            raise SpecError(key, f"{error}{where}") from None

    def place(self, rows: Bools, name: str | None = None) -> str:
        """Where the marked rows are, for a message. In a file that is its name and their lines."""
        return self.name

    def reject(self, rows: Bools, name: str | None, problem: str) -> NoReturn:
        """Raise an InputError that names the marked rows, the column and the problem."""
        column = f", column {quoted(self.find(name) or name)}" if name else ""
        raise InputError(f"{self.place(rows, name)}{column}: {problem}")

    def reject_cells(self, name: str, rows: Bools, problem: str) -> None:
        """Refuse the marked rows, if there are any, with a message that is the first one's value and then `problem`."""
        self.reject_values(name, rows, lambda cell: f"{cell} {problem}")

    def reject_values(self, name: str, rows: Bools, problem: Callable[[str], str]) -> None:
        """Refuse the marked rows, if there are any. `problem` makes the message from the first one's value."""
        if rows.any():
            text = as_text(self.stored(name))
            code = text.codes[rows][0]
            self.reject(rows, name, problem(quoted(text.labels[code] if code >= 0 else "")))

    def _declared_position(self, name: str, label: str, declared: Sequence[str]) -> int | None:
        return find_label(label, declared)

    def _spelling_key(self, label: str) -> str:
        return label_key(label, case_sensitive=True)

    def _is_marker(self, name: str, label: str) -> bool:
        return False

    def _note_spellings(self, name: str, spellings: list[str]) -> None:
        if len({label_key(label, case_sensitive=True) for label in spellings}) > 1:
            self.notices.add(
                "labels_merged",
                f"{self.name}, column {quoted(name)}: {listed(map(quoted, spellings))} were read as one label. "
                "If they differ, set data.case_sensitive: true.",
            )


def _codes_of_numbers(values: Floats, declared: Sequence[str]) -> Ints | None:
    """A fast path for simulated strata. It gives None unless every value is among a few declared whole numbers."""
    if len(declared) > 12 or not all(re.fullmatch(r"0|-?[1-9][0-9]{0,8}", label) for label in declared):
        return None
    codes = np.full(values.shape, -1, np.int8)
    for position, label in enumerate(declared, 1):
        codes += (values == int(label)) * np.int8(position)
    return codes.astype(np.intp) if codes.min(initial=0) >= 0 else None
