"""The changes of formula or logic that can be made in the code under test, and a seeded draw from them."""

import ast
import hashlib
from collections import Counter
from copy import copy, deepcopy
from dataclasses import dataclass
from pathlib import Path

PACKAGES = ("carcli/estimation", "carcli/inference", "carcli/analysis/deciding")

SWAPPED = {
    ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.Pow: ast.Mult,
    ast.BitAnd: ast.BitOr, ast.BitOr: ast.BitAnd, ast.And: ast.Or, ast.Or: ast.And,
}  # fmt: skip
# Between floats, < and <= are the same test, so a comparison is turned round instead.
REVERSED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE, ast.Eq: ast.NotEq, ast.NotEq: ast.Eq}
PAIRS = (("maximum", "minimum"), ("max", "min"), ("argmax", "argmin"), ("any", "all"), ("sum", "mean"))
OPPOSITES = dict(PAIRS) | {second: first for first, second in PAIRS}
DROPPED_CALLS = {"sqrt", "exp", "log", "abs"}
SMALLEST_CONSTANT = 1e-3  # a smaller one is a tolerance, and doubling it changes no result


@dataclass(frozen=True)
class Mutant:
    path: str
    function: str
    operator: str
    original: ast.AST
    changed: ast.AST
    name: str  # holds no line number, so that it outlasts edits elsewhere

    @property
    def lines(self):
        return range(self.original.lineno, self.original.end_lineno + 1)

    def __str__(self):
        change = f"{ast.unparse(self.original)}  ->  {ast.unparse(self.changed)}"
        return f"{self.path}:{self.original.lineno} {self.function}: {change}"

    def module(self, source):
        """The syntax tree of its module, with the change made."""
        mutant = self

        class Replacement(ast.NodeTransformer):
            def visit(self, node):
                is_target = type(node) is type(mutant.original) and _span(node) == _span(mutant.original)
                return ast.copy_location(deepcopy(mutant.changed), node) if is_target else self.generic_visit(node)

        return ast.fix_missing_locations(Replacement().visit(ast.parse(source)))


def draw(seed, count, root=Path()):
    """Each mutant's rank depends on its own name alone, so an edit changes the draw only where it changes the code."""
    paths = [path.relative_to(root) for package in PACKAGES for path in sorted((root / package).rglob("*.py"))]
    candidates = [mutant for path in paths for mutant in mutants_of(path.as_posix(), (root / path).read_text())]
    return sorted(candidates, key=lambda mutant: hashlib.sha256(f"{seed} {mutant.name}".encode()).digest())[:count]


def mutants_of(path, source):
    seen = Counter()
    for name, function in functions_in(ast.parse(source)):
        for node in (node for statement in function.body for node in _formulas(statement)):
            for original, operator, changed in [*((node, *change) for change in _changes(node)), *_negation(node)]:
                text = f"{path} {name} {operator} {ast.unparse(original)}"
                seen[text] += 1
                yield Mutant(path, name, operator, original, changed, f"{text} {seen[text]}")


def functions_in(tree, prefix=""):
    """Functions and methods, with their qualified names. An inner function is part of its outer one."""
    for node in tree.body:
        if isinstance(node, ast.FunctionDef):
            yield prefix + node.name, node
        elif isinstance(node, ast.ClassDef):
            yield from functions_in(node, f"{prefix}{node.name}.")


def _span(node):
    return node.lineno, node.col_offset, node.end_lineno, node.end_col_offset


def _formulas(node):
    """A node and those below it, but for messages and annotations."""
    if isinstance(node, ast.JoinedStr | ast.Raise | ast.Assert):
        return
    yield node
    for field, value in ast.iter_fields(node):
        if field not in ("annotation", "returns"):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from _formulas(child)


def _changes(node):
    """Each operator that applies to the node, with what it puts in the node's place."""
    match node:
        case ast.BinOp() if _is_text(node.left) or _is_text(node.right):
            return
        case ast.BinOp(op=operation) if type(operation) in SWAPPED:
            yield "operator", _with(node, op=SWAPPED[type(operation)]())
            # The factor that is dropped from 2 * x, or the term from 1 - x, is the constant.
            yield "dropped term", node.left if _number(node.left) is None else node.right
            for side in ("left", "right"):
                if (other := _other_constant(getattr(node, side))) is not None:
                    yield f"{side} constant", _with(node, **{side: other})
        case ast.AugAssign(op=operation) if type(operation) in SWAPPED and not _is_text(node.value):
            yield "operator", _with(node, op=SWAPPED[type(operation)]())
        case ast.BoolOp(op=operation):
            yield "operator", _with(node, op=SWAPPED[type(operation)]())
        case ast.UnaryOp(op=ast.USub() | ast.Invert() | ast.Not()) if _number(node.operand) is None:
            yield "dropped sign", node.operand
        case ast.Compare(ops=[comparison], comparators=[right]) if type(comparison) in REVERSED:
            yield "comparison", _with(node, ops=[REVERSED[type(comparison)]()])
            if (other := _other_constant(right)) is not None:
                yield "right constant", _with(node, comparators=[other])
        case ast.Call(func=ast.Attribute(attr=name) | ast.Name(id=name)):
            if name in DROPPED_CALLS and len(node.args) == 1:
                yield "dropped function", node.args[0]
            elif name in OPPOSITES and isinstance(node.func, ast.Attribute):
                yield "function", _with(node, func=_with(node.func, attr=OPPOSITES[name]))
            elif name in ("max", "min", "any", "all"):
                yield "function", _with(node, func=_with(node.func, id=OPPOSITES[name]))


def _negation(node):
    """The test of an if, and its negation, unless turning its comparison or dropping its sign does the same."""
    if isinstance(node, ast.If | ast.IfExp):
        test = node.test
        is_turned = isinstance(test, ast.Compare) and len(test.ops) == 1 and type(test.ops[0]) in REVERSED
        if not is_turned and not isinstance(test, ast.UnaryOp):
            yield test, "negation", ast.UnaryOp(ast.Not(), test)


def _with(node, **fields):
    changed = copy(node)
    for field, value in fields.items():
        setattr(changed, field, value)
    return changed


def _number(node):
    return node.value if isinstance(node, ast.Constant) and type(node.value) in (int, float) else None


def _other_constant(node):
    value = _number(node)
    if value is None or 0 < value < SMALLEST_CONSTANT:
        return None
    return ast.Constant(value + 1 if value == int(value) else 2 * value)


def _is_text(node):
    if isinstance(node, ast.BinOp):
        return _is_text(node.left) or _is_text(node.right)
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str))
