"""Columns of labels, and the rules that say when two spellings are the same label."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats, Ints

_DECIMAL = re.compile(r"([+-]?\d+)[.,](\d+)")
_FIRST_NUMBER = re.compile(
    r"(?P<start>\D*?)\s*(?:(?P<below><=?|≤|under|below|less than|up to)|(?P<above>>=?|≥|over|above|more than))?"
    r"\s*[\[(]?(?P<number>(?:(?<!\w)-)?\d+(?:\.\d+)?)"
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


@dataclass(frozen=True)
class Text:
    """A column of labels: `codes` index `labels`, and -1 is missing."""

    codes: Ints
    labels: tuple[str, ...]

    def __getitem__(self, index: Ints | Bools | slice | tuple[Ints | Bools | slice, ...]) -> "Text":
        """Index the rows as those of a numeric column are indexed."""
        return Text(self.codes[index], self.labels)

    def lookup(self, per_label: Sequence[object], if_missing: object) -> Floats:
        """Give each row the value of its label."""
        return np.array([*per_label, if_missing])[self.codes]

    def marks(self, per_label: Sequence[bool]) -> Bools:
        """Which rows have a label for which `per_label` is true."""
        return np.array([*per_label, False])[self.codes]

    def counts(self) -> Ints:
        """How many rows hold each label."""
        return np.bincount(self.codes.ravel() + 1, minlength=len(self.labels) + 1)[1:]

    def occurring(self) -> list[str]:
        """The labels that at least one row holds."""
        return [label for label, count in zip(self.labels, self.counts(), strict=True) if count]


Value = Floats | Text  # numbers use NaN for missing


def trimmed(text: str) -> str:
    """The text in Unicode's composed form, without invisible characters or spaces at its ends."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def is_plain_text(text: str) -> bool:
    """Whether text is free of control codes. Any space is allowed, as are the joiners that Persian and Hindi need."""
    return text.isprintable() or all(
        c.isprintable() or c in "\u200c\u200d" or unicodedata.category(c) == "Zs" for c in text
    )


def label_of(value: object) -> str:
    """The text that a typed value stands for: 1.0 is "1", True is "true", NaN is blank."""
    if isinstance(value, str):
        return trimmed(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        number = float(value)
        return "" if number != number else repr(number + 0.0).removesuffix(".0")
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def label_key(label: str, case_sensitive: bool = False) -> str:
    """A key that is equal for all spellings of one label.

    "1.0" matches "1", "TRUE" matches "1", and "Low  dose" matches "low dose", but "01" does not match "1".
    """
    label = label if label.isascii() else unicodedata.normalize("NFKC", label)
    if decimal := _DECIMAL.fullmatch(label):
        whole, fraction = decimal.groups()
        return f"{whole}.{fraction}" if fraction.strip("0") else whole
    key = " ".join(label.split())
    return {"true": "1", "false": "0"}.get(key.casefold(), key if case_sensitive else key.casefold())


def find_label(label: str, options: Sequence[str]) -> int | None:
    """The position of the option written the same way, or else of the only one that is another spelling of it."""
    if label in options:
        return options.index(label)
    key = label_key(label)
    matches = [index for index, option in enumerate(options) if label_key(option) == key]
    return matches[0] if len(matches) == 1 else None


class LabelOrder(NamedTuple):
    """A sort key that puts numbers first, by value, and then words."""

    is_word: bool
    number: float
    text: str


def label_order(label: str) -> LabelOrder:
    """The label's sort key, which also says whether it is a number."""
    if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?", label):
        return LabelOrder(False, float(label), label)
    return LabelOrder(True, 0.0, label.casefold())


def in_natural_order(text: Text, first: Sequence[str] = ()) -> Text:
    """Reorder the labels as a reader expects, after any listed `first`: <65, 65-80, >80, and Week 2 before Week 10."""
    places = [(first.index(label) if label in first else len(first), _natural_place(label)) for label in text.labels]
    order = sorted(range(len(places)), key=places.__getitem__)
    new_codes = np.append(np.argsort(order), -1).astype(np.intp)
    return Text(new_codes[text.codes], tuple(text.labels[code] for code in order))


def _natural_place(label: str) -> tuple[str, float, int, str]:
    parts = _FIRST_NUMBER.match(label.casefold())
    if not parts:
        return label.casefold(), -math.inf, 0, label
    side = -1 if parts["below"] else 1 if parts["above"] else 0
    return parts["start"], float(parts["number"]), side, label


def text_of_cells(cells: Sequence[str]) -> Text:
    """A column (1, n) of the cells, trimmed. A blank cell is missing."""
    position = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    raw = np.fromiter(map(position.__getitem__, cells), np.intp, len(cells))
    labels = [trimmed(cell) for cell in position]
    kept = {label: index for index, label in enumerate(dict.fromkeys(filter(None, labels)))}
    return Text(np.array([kept.get(label, -1) for label in labels], np.intp)[raw[None]], tuple(kept))


def as_text(value: Value) -> Text:
    """The column as labels. A number becomes its shortest decimal, and NaN is missing."""
    if isinstance(value, Text):
        return value
    low, high = (value.min(), value.max()) if value.size else (np.nan, np.nan)
    if abs(low) < 1e9 and high - low < 1000:  # small whole numbers need no sort
        whole = value.astype(np.intp)
        if (whole == value).all():
            labels = tuple(map(str, range(int(low), int(high) + 1)))
            return Text(whole - int(low), labels)
    present = ~np.isnan(value)
    levels = np.unique(value[present])
    return Text(np.where(present, np.searchsorted(levels, value), -1), tuple(map(label_of, levels)))


def is_missing(value: Value) -> Bools:
    """Which rows of a column of either kind are missing."""
    return value.codes < 0 if isinstance(value, Text) else np.isnan(value)


def take(value: Value, index: Ints) -> Value:
    """The elements at `index` of the flattened column."""
    return Text(value.codes.take(index), value.labels) if isinstance(value, Text) else value.take(index)


def concatenated(values: Sequence[Value]) -> Value:
    """Join columns (R, n) end to end. The result holds labels if any of them does."""
    if not any(isinstance(value, Text) for value in values):
        return np.hstack([np.asarray(value) for value in values])
    texts = with_same_labels(values)
    return Text(np.hstack([text.codes for text in texts]), texts[0].labels)


def with_same_labels(values: Sequence[Value]) -> list[Text]:
    """The columns as labels, recoded so that a code means the same in all of them."""
    texts = list(map(as_text, values))
    labels = tuple(dict.fromkeys(label for text in texts for label in text.labels))
    position = {label: code for code, label in enumerate(labels)}
    return [Text(text.lookup([position[label] for label in text.labels], -1).astype(np.intp), labels) for text in texts]


def blanked(value: Value, rows: Bools) -> Value:
    """A copy of the column in which the marked rows are missing."""
    if isinstance(value, Text):
        return Text(np.where(rows, -1, value.codes), value.labels)
    return np.where(rows, np.nan, value)
