"""Evaluates a parsed expression on columns. A missing input gives a missing result; an undefined one is an error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.errors import Notices, listed, quoted
from carcli.seam import with_kernel
from carcli.spec.expressions.syntax import COMPARISONS, DRAWS, MISSING, Call, Constant, Name, Node
from carcli.spec.text.dates import parse_date
from carcli.spec.text.labels import Text, Value, as_text, find_label, is_missing, trimmed, with_same_labels


class ExpressionError(Exception):
    """An expression cannot be evaluated. `rows` marks the patients for whom it fails, unless it fails for all."""

    def __init__(self, problem: str, rows: Bools | None = None) -> None:
        super().__init__(problem)
        self.rows = rows


class Columns(Protocol):
    """What evaluation needs of a table. `data.frame.Frame` provides it."""

    shape: tuple[int, ...]
    notices: Notices

    def value(self, name: str) -> Value:
        """The column as numbers if it holds numbers, and otherwise as labels."""

    def numbers(self, name: str) -> Floats:
        """The column as numbers."""

    def dates(self, name: str) -> Floats:
        """The column as days since 1970."""

    def categories(self, name: str, declared: tuple[str, ...] = ()) -> Text:
        """The column as labels, with the `declared` ones first."""


Draw = Callable[[str, list[Floats], Bools], Floats]  # takes a distribution, its parameters and the rows in use


@with_kernel("glm")
def _expit(x: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def _normal_cdf(x: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(x)


def _logical(a: Floats, b: Floats, is_or: bool) -> Floats:
    """Three-valued logic, as in R: one true side decides `or` and one false side `and`, even if the other is NaN."""
    is_decided = (np.abs(a) > 0) | (np.abs(b) > 0) if is_or else (a == 0) | (b == 0)
    return np.where(is_decided, float(is_or), np.where(np.isnan(a + b), np.nan, float(not is_or)))


def _comparison(compare: Callable[..., Bools]) -> Callable[..., Floats]:
    def compared(a: Floats, b: Floats) -> Floats:
        missing = np.isnan(a) | np.isnan(b)
        return np.where(missing, np.nan, compare(a, b)) if missing.any() else np.asarray(compare(a, b), float)

    return compared


_ORDERINGS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_ARITHMETIC: dict[str, Callable[..., Floats]] = {
    **dict(zip(COMPARISONS, map(_comparison, _ORDERINGS), strict=True)),
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": lambda a, b: a**b + 0.0 * a + 0.0 * b,
    "and": lambda a, b: _logical(a, b, is_or=False),
    "or": lambda a, b: _logical(a, b, is_or=True),
    "not": lambda a: (a == 0) + 0.0 * a,
    "abs": np.abs,
    "floor": np.floor,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "expit": _expit,
    "logit": lambda p: np.log(p / (1 - p)),
    "normal_cdf": _normal_cdf,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "min_known": lambda *values: reduce(np.fmin, values),
    "max_known": lambda *values: reduce(np.fmax, values),
}


def evaluate(node: Node, columns: Columns, draw: Draw | None = None) -> Value:
    """The expression's value for every row. Random draws are refused unless `draw` is given."""
    value = _Evaluator(columns, draw, np.array(True)).value(node)
    if isinstance(value, Text):
        return Text(np.broadcast_to(value.codes, columns.shape), value.labels)
    return value if value.shape == columns.shape else np.full(columns.shape, value)


@dataclass(frozen=True)
class _Evaluator:
    columns: Columns
    draw: Draw | None
    active: Bools  # the rows for which `where` and `choose` will use this branch

    def value(self, node: Node) -> Value:
        if isinstance(node, Constant):
            return Text(np.array(0), (trimmed(node.value),)) if isinstance(node.value, str) else np.array(node.value)
        if isinstance(node, Name):
            return self.columns.value(node.name)
        if node.function in ("where", "choose"):
            return self._branch(node)
        if node.function == "missing":
            return np.asarray(is_missing(self.value(node.arguments[0])), float)
        if node.function == "date":
            return self._date(node.arguments[0])
        if node.function in ("==", "!=") and (equal := self._equal_labels(*node.arguments)) is not None:
            return equal if node.function == "==" else 1 - equal
        arguments = [self._numbers(argument) for argument in node.arguments]
        if node.function not in DRAWS:
            return self._arithmetic(node.function, arguments)
        if self.draw is None:
            raise ExpressionError(f"{node.function} is a random draw, which only the simulation section may use.")
        return self.draw(node.function, arguments, self.active)

    def _numbers(self, node: Node) -> Floats:
        value = self.columns.numbers(node.name) if isinstance(node, Name) else self.value(node)
        if isinstance(value, Text):
            raise ExpressionError('text can only be compared with == or !=. For a date, write date("2022-01-14").')
        return value

    def _arithmetic(self, function: str, arguments: list[Floats]) -> Floats:
        operation = _ARITHMETIC[function]
        try:
            with np.errstate(all="raise", under="ignore"):
                return np.asarray(operation(*arguments))
        except FloatingPointError:
            with np.errstate(all="ignore"):
                result = np.asarray(operation(*arguments))
        undefined = reduce(np.logical_and, map(np.isfinite, arguments), ~np.isfinite(result))
        if (undefined & self.active).any():
            problem = f"{quoted(function)} has no finite result. Guard it with where(condition, value, otherwise)."
            raise ExpressionError(problem, undefined & self.active)
        return np.where(undefined, np.nan, result)

    def _date(self, node: Node) -> Floats:
        if isinstance(node, Name):
            return self.columns.dates(node.name)
        days = parse_date(node.value) if isinstance(node, Constant) and isinstance(node.value, str) else None
        if days is None:
            raise ExpressionError('date takes a column, or text such as "2022-01-14".')
        return np.array(days)

    def _equal_labels(self, left: Node, right: Node) -> Floats | None:
        """Equality as labels, or None if the two sides are to be compared as numbers."""
        if _is_text(left):
            left, right = right, left
        if isinstance(left, Name) and isinstance(right, Constant) and isinstance(right.value, str):
            text = self.columns.categories(left.name, (trimmed(right.value),))
            if not (text.codes == 0).any():
                message = (
                    f"No row of column {quoted(left.name)} is {quoted(right.value)}. "
                    f"It holds {listed(text.labels[1:])}."
                )
                self.columns.notices.add("value_not_found", message)
            return np.where(text.codes < 0, np.nan, text.codes == 0)
        if MISSING in (left, right):
            raise ExpressionError("nothing equals missing. Write missing(x) to test for it.")
        if any(isinstance(side, Constant) and not _is_text(side) for side in (left, right)):
            return None
        first = self.value(left)
        second = self.value(right)
        if not isinstance(first, Text) and not isinstance(second, Text):
            return self._arithmetic("==", [first, second])
        first = as_text(first)
        second = as_text(second)
        positions = [find_label(label, second.labels) for label in first.labels]
        equal = first.lookup([-2 if place is None else place for place in positions], -1) == second.codes
        return np.where((first.codes < 0) | (second.codes < 0), np.nan, equal)

    def _branch(self, node: Call) -> Value:
        selector = self._numbers(node.arguments[0])
        options = node.arguments[1:]
        if node.function == "where":
            masks = [np.abs(selector) > 0, selector == 0]
        else:
            masks = [selector == position for position in range(len(options))]
            stray = ~reduce(np.logical_or, masks, np.isnan(selector)) & self.active
            if stray.any():
                raise ExpressionError(f"choose needs a whole number from 0 to {len(options) - 1} first.", stray)
        branches = [
            (mask, replace(self, active=self.active & mask).value(option))
            for mask, option in zip(masks, options, strict=True)
        ]
        if not any(isinstance(value, Text) for _, value in branches):
            return _chosen([(mask, np.asarray(value)) for mask, value in branches])
        texts = with_same_labels([value for _, value in branches])
        return Text(np.select(masks, [text.codes for text in texts], -1), texts[0].labels)


def _chosen(branches: list[tuple[Bools, Floats]]) -> Floats:
    if all(np.isfinite(value).all() for _, value in branches) and reduce(np.logical_or, (m for m, _ in branches)).all():
        return np.asarray(reduce(np.add, (mask * value for mask, value in branches)))  # far faster than np.where
    return reduce(lambda chosen, branch: np.where(branch[0], branch[1], chosen), branches, np.array(np.nan))


def _is_text(node: Node) -> bool:
    return isinstance(node, Constant) and isinstance(node.value, str)
