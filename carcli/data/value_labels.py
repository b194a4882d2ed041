"""Decides which numbers a column with value labels stands for: its codes, or labels that are numbers themselves.

In each function, `cells` are the distinct cells that the column holds, without the markers of missing values.
"""

import re

from carcli.data.cells import NUMBER, to_number
from carcli.data.frame import Frame
from carcli.data.readers.grid import ValueLabels
from carcli.errors import quoted
from carcli.spec.text.labels import as_text

_MEANS_MISSING = re.compile(
    r"missing|unknown|refused|no (answer|data|response)|(don'?t|do not) know|lost to|^n[/.]?[ad]\.?$"
    r"|not (done|applicable|assessed|available|evaluable|known|measured|recorded|reported)",
    re.I,
)


def are_numbers(labels: ValueLabels, cells: list[str]) -> bool:
    """Whether every cell has a number for its label."""
    return all(NUMBER.fullmatch(labels.label(cell) or "") for cell in cells)


def numeric_codes(labels: ValueLabels, cells: list[str]) -> dict[str, float]:
    """The code of each cell whose code is a number."""
    return {cell: code for cell in cells if (code := to_number(labels.code(cell))) is not None}


def numbers_meant(frame: Frame, name: str, labels: ValueLabels, cells: list[str], has_markers: bool) -> dict[str, str]:
    """The number that each cell stands for, as text. That is its code, unless the labels are other numbers.

    A code such as 99 "Not done" would be averaged with real values, so it gets a warning. It is refused if it lies far
    from the other codes, unless the spec `has_markers` of its own for missing values.
    """
    text = as_text(frame.stored(name))
    column = f"{frame.name}, column {quoted(name)}"
    shown = {cell: label for cell in cells if (label := labels.label(cell))}
    for cell, label in shown.items():
        if to_number(label) not in (None, to_number(labels.code(cell))):
            example = f"code {labels.code(cell)} has the label {quoted(label)}"
            if not are_numbers(labels, cells):
                problem = (
                    f"{example}, but not every value has a number for its label, so it is unclear which are meant. "
                    'Use it as a category, or make the numbers under derive, as in where(x == "0", 0, 1).'
                )
                frame.reject(text.codes == text.labels.index(cell), name, problem)
            message = f"{column}: {example}. The labels were used as numbers, not the codes."
            frame.notices.add("labels_as_numbers", message)
            return shown
    for cell, is_far_out in _missing_codes(labels, cells).items():
        example = f"code {labels.code(cell)} has the label {quoted(labels.label(cell))}"
        remedy = "If it marks a missing value, add it to data.missing_values."
        if is_far_out and not has_markers:
            problem = f"{example}. {remedy} If it is a real value, set data.missing_values: []."
            frame.reject(text.codes == text.labels.index(cell), name, problem)
        frame.notices.add("labelled_as_missing", f"{column}: {example}, and was used as a number. {remedy}")
    return {cell: labels.code(cell) for cell in cells}


def _missing_codes(labels: ValueLabels, cells: list[str]) -> dict[str, bool]:
    """The cells whose labels suggest a missing value, and whether the code of each lies far from the other codes."""
    codes = numeric_codes(labels, cells)
    suspects = {cell: code for cell, code in codes.items() if _MEANS_MISSING.search(labels.label(cell) or "")}
    others = [code for cell, code in codes.items() if cell not in suspects]
    low = min(others, default=0)
    high = max(others, default=0)
    reach = max((high - low) / 2, 1)
    return {cell: code < 0 <= low or max(low - code, code - high) > reach for cell, code in suspects.items()}
