"""Parses the expression language into a tree. A spec's text is never evaluated as Python."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from carcli import limits
from carcli.errors import counted, quoted, suggestion
from carcli.spec.text.labels import label_key

MANY = 1000
FUNCTIONS = {  # the fewest and the most arguments
    **dict.fromkeys(("abs", "floor", "exp", "log", "sqrt", "expit", "logit", "normal_cdf", "missing", "date"), (1, 1)),
    **dict.fromkeys(("min", "max", "min_known", "max_known", "choose"), (2, MANY)),
    "where": (3, 3),
}
DRAWS = {
    **dict.fromkeys(("bernoulli", "poisson", "exponential"), (1, 1)),
    **dict.fromkeys(("normal", "uniform", "negative_binomial", "gamma", "weibull"), (2, 2)),
    "categorical": (1, MANY),
}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<word>[^\W\d]\w*)|`(?P<name>[^`]+)`
    |(?P<text>"[^"]*"|'[^']*')|(?P<symbol>\*\*|[<>=!]=|[-+*/<>(),]))""",
    re.X,
)
_HINTS = {
    "^": "Write ** for a power.",
    "=": "Write == to compare.",
    "&": "Write and.",
    "|": "Write or.",
    "!": "Write not.",
    ".": "Put a name that holds a dot in backticks.",
}


@dataclass(frozen=True)
class Constant:
    """A number or a piece of quoted text."""

    value: float | str


@dataclass(frozen=True)
class Name:
    """A reference to a column."""

    name: str


@dataclass(frozen=True)
class Call:
    """A function or an operator, applied to its arguments."""

    function: str
    arguments: tuple["Node", ...]
    depth: int = 1


Node = Constant | Name | Call
MISSING = Constant(math.nan)


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    """The tree of an expression. Raises ValueError with a message for the user."""
    parser = _Parser(_tokens(text))
    tree = parser.expression(0, 0)
    if parser.tokens:
        hint = " Put a name that holds a space in backticks." if parser.tokens[-1][0] == "word" else ""
        raise ValueError(f"did not expect {quoted(parser.tokens[-1][1])} in {quoted(text)}.{hint}")
    return tree


def names_in(node: Node) -> list[str]:
    """The column names that an expression uses, in order and with any repeats."""
    if isinstance(node, Call):
        return [name for argument in node.arguments for name in names_in(argument)]
    return [node.name] if isinstance(node, Name) else []


def ancestors(name: str, definitions: Mapping[str, str]) -> set[str]:
    """The keys of a column and of every column that its expression draws on, however indirectly."""
    by_key = {label_key(defined): expression for defined, expression in definitions.items()}
    reached = set[str]()
    waiting = [label_key(name)]
    while waiting:
        key = waiting.pop()
        if key not in reached:
            reached.add(key)
            waiting += map(label_key, names_in(parse(by_key[key]))) if key in by_key else ()
    return reached


def _tokens(text: str) -> list[tuple[str, str]]:
    """Split the text into (kind, text) pairs, in reverse order so that the next can be popped."""
    tokens = []
    position = 0
    end = len(text.rstrip())
    while position < end:
        if not (match := _TOKEN.match(text, position)):
            stray = text[position:].lstrip()[0]
            raise ValueError(f"cannot read {quoted(stray)} in {quoted(text)}. {_HINTS.get(stray, '')}".strip())
        kind = str(match.lastgroup)
        tokens.append(("symbol" if match["word"] in ("and", "or", "not") else kind, match[kind]))
        position = match.end()
    return tokens[::-1]


class _Parser:
    """Precedence climbing, with Python's precedence."""

    def __init__(self, tokens: list[tuple[str, str]]) -> None:
        self.tokens = tokens

    def expression(self, binding: int, depth: int) -> Node:
        _check_depth(depth)
        left = self._operand(depth)
        compared = False
        while self.tokens and self.tokens[-1][0] == "symbol" and _BINDING.get(self.tokens[-1][1], 0) > binding:
            operator = self.tokens.pop()[1]
            if compared and operator in COMPARISONS:
                raise ValueError("comparisons cannot be chained. Write a < b and b < c.")
            compared = operator in COMPARISONS
            left = _call(operator, left, self.expression(_BINDING[operator] - (operator == "**"), depth + 1))
        return left

    def _operand(self, depth: int) -> Node:
        if not self.tokens:
            raise ValueError("the expression ends too early. Complete it.")
        kind, text = self.tokens.pop()
        if kind == "number":
            if not math.isfinite(float(text)):
                raise ValueError(f"{quoted(text)} is too large a number.")
            return Constant(float(text))
        if kind == "text":
            return Constant(text[1:-1])
        if kind == "word" and self._take("("):
            return self._function(text, depth)
        if kind == "word":
            return {"missing": MISSING, "true": Constant(1.0), "false": Constant(0.0)}.get(text, Name(text))
        if kind == "name":
            return Name(text)
        if text == "(":
            inner = self.expression(0, depth + 1)
            self._close()
            return inner
        if text == "not":
            return _call("not", self.expression(3, depth + 1))
        if text in ("-", "+"):
            return _call(text, Constant(0.0), self.expression(7, depth + 1))
        raise ValueError(f"expected a number or a name, not {quoted(text)}.")

    def _function(self, name: str, depth: int) -> Node:
        known = FUNCTIONS | DRAWS
        if name not in known:
            raise ValueError(f"{quoted(name)} is not a function.{suggestion(name, known)}")
        arguments = []
        if not self._take(")"):
            arguments.append(self.expression(0, depth + 1))
            while self._take(","):
                arguments.append(self.expression(0, depth + 1))
            self._close()
        if name == "missing" and not arguments:
            return MISSING
        fewest, most = known[name]
        if not fewest <= len(arguments) <= most:
            needed = counted(fewest, "argument") if fewest == most else f"{fewest} to {most} arguments"
            raise ValueError(f"{name} takes {needed}, not {len(arguments)}.")
        return _call(name, *arguments)

    def _take(self, symbol: str) -> bool:
        is_next = self.tokens[-1:] == [("symbol", symbol)]
        if is_next:
            self.tokens.pop()
        return is_next

    def _close(self) -> None:
        if not self._take(")"):
            raise ValueError('a ")" is missing. Inside YAML\'s { }, quote an expression that holds a comma.')


def _call(function: str, *arguments: Node) -> Call:
    depth = 1 + max(argument.depth if isinstance(argument, Call) else 0 for argument in arguments)
    _check_depth(depth)
    return Call(function, arguments, depth)


def _check_depth(depth: int) -> None:
    if depth > limits.EXPRESSION_DEPTH:
        raise ValueError(f"the expression is nested over {limits.EXPRESSION_DEPTH} deep. Split it into several names.")
