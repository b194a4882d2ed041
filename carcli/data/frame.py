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
    """Columns that are already typed, as simulated ones are. `Table` adds the parsing of cells."""

    name = "the simulated data"

    def __init__(self, columns: Mapping[str, Value], shape: tuple[int, ...], notices: Notices | None = None) -> None:
        self.columns = dict(columns)
        self.shape = shape
        self.notices = notices or Notices()

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    def indexed(self, index: Any) -> "Frame":
        """Some replicates or patients, or the patients in another order."""
        columns: dict[str, Value] = {
            name: Text(value.codes[index], value.labels) if isinstance(value, Text) else value[index]
            for name, value in self.columns.items()
        }
        return Frame(columns, np.broadcast_to(False, self.shape)[index].shape, self.notices)

    def find(self, name: str) -> str | None:
        """The column's own spelling of a name in the spec."""
        if name in self.columns:
            return name
        names = list(self.columns)
        position = find_label(name, names)
        return None if position is None else names[position]

    def require(self, name: str, key: KeyPath) -> None:
        if name not in self:
            hint = suggestion(name, self.columns) or f" Its columns are {listed(self.columns) or 'none'}."
            raise SpecError(key, f"there is no column {quoted(name)} in {self.name}.{hint}")

    def stored(self, name: str) -> Value:
        return self.columns[self.find(name) or name]

    def value(self, name: str) -> Value:
        """The column as numbers if it holds numbers, otherwise as text."""
        return self.stored(name)

    def numbers(self, name: str) -> Floats:
        value = self.stored(name)
        if isinstance(value, Text):
            self.reject(value.codes >= 0, name, "holds text where numbers are needed.")
        return value

    def dates(self, name: str) -> Floats:
        return self.numbers(name)

    def categories(self, name: str, declared: Sequence[str] = ()) -> Text:
        """The column as labels: first those declared, in their order, then any others that occur, sorted."""
        stored = self.stored(name)
        are_plain_numbers = not isinstance(stored, Text) and not self.has_value_labels(name)
        if (
            declared
            and are_plain_numbers
            and (number_codes := _codes_of_numbers(np.asarray(stored), declared)) is not None
        ):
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
                others.setdefault(self._spelling_key(name, label), []).append(code)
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
        """The column as one of the allowed labels in every row. `remedy` is another way out of a refusal."""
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
        return False

    def names_of_codes(self, name: str) -> dict[float, str]:
        """The words that a file gives to a column's numbers, in the numbers' order."""
        return {}

    def warn_of_markers(self, name: str) -> None:
        """For a column whose missing values are passed over, if one of them could be a level."""

    def complete(self, value: Value, name: str, rows: Bools | bool = True, remedy: str = "Fill them in.") -> None:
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
        return self.name

    def reject(self, rows: Bools, name: str | None, problem: str) -> NoReturn:
        column = f", column {quoted(self.find(name) or name)}" if name else ""
        raise InputError(f"{self.place(rows, name)}{column}: {problem}")

    def reject_values(self, name: str, rows: Bools, problem: Callable[[str], str]) -> None:
        """Refuse the rows, if there are any, showing the first one's value."""
        if rows.any():
            text = as_text(self.stored(name))
            code = text.codes[rows][0]
            self.reject(rows, name, problem(quoted(text.labels[code] if code >= 0 else "")))

    def _declared_position(self, name: str, label: str, declared: Sequence[str]) -> int | None:
        return find_label(label, declared)

    def _spelling_key(self, name: str, label: str) -> str:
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
    """The quick way, for simulated strata: a few whole numbers, every one of them declared."""
    if len(declared) > 12 or not all(re.fullmatch(r"0|-?[1-9][0-9]{0,8}", label) for label in declared):
        return None
    codes = np.full(values.shape, -1, np.int8)
    for position, label in enumerate(declared, 1):
        codes += (values == int(label)) * np.int8(position)
    return codes.astype(np.intp) if codes.min(initial=0) >= 0 else None
