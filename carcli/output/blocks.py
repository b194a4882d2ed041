"""The pieces of a summary, which the terminal and the HTML report both render, and their number formats."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 1
    starts_page: bool = False


@dataclass(frozen=True)
class Paragraph:
    text: str
    is_note: bool = False


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # leading columns of text; the rest are numbers


@dataclass(frozen=True)
class Picture:
    svg: bytes
    caption: str


@dataclass(frozen=True)
class Box:
    """Set apart on the page."""

    title: str
    paragraphs: Sequence[str]
    is_warning: bool = False


Block = Heading | Paragraph | Grid | Picture | Box
BLANK = "-"
_INFINITE = {math.inf: "infinity", -math.inf: "-infinity"}


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def number(value: float, precision: float | None = None) -> str:
    """To the third significant digit of `precision`, such as a standard error, or else of the value itself."""
    if not is_number(value):
        return BLANK
    scale = abs(precision if precision and is_number(precision) else value) or 1
    decimals = max(0, 2 - math.floor(math.log10(scale)))
    return f"{value:.3g}" if decimals > 6 or abs(value) >= 1e9 else f"{round(value, decimals) + 0.0:.{decimals}f}"


def interval(low: float, high: float, precision: float | None = None) -> str:
    if math.isnan(low) or math.isnan(high):
        return BLANK
    return " to ".join(_INFINITE.get(limit) or number(limit, precision) for limit in (low, high))


def percent(value: float, decimals: int = 1) -> str:
    return f"{round(value, decimals + 2) + 0.0:.{decimals}%}" if is_number(value) else BLANK


def p_text(p: float) -> str:
    """With a fourth decimal where three would not show which side of a usual level it is on."""
    if p < 0.001:
        return "< 0.001"
    return f"{p:.4f}" if p < 0.00995 or f"{p:.3f}" in ("0.010", "0.025", "0.050") else f"{p:.3f}"


def p_words(name: str, p: float) -> str:
    return f"{name} {'' if p < 0.001 else '= '}{p_text(p)}"


def threshold(p: float) -> str:
    """A p-value that is to be reached keeps its digits."""
    return BLANK if not is_number(p) else f"{p:.3f}" if p >= 0.00995 else f"{p:.2g}"


def fraction(count: float, total: float) -> str:
    return f"{count:,.0f}/{total:,.0f} ({percent(count / total)})" if total else BLANK


def grid_of(columns: Mapping[str, Sequence[str]], labels: int = 1) -> Grid:
    return Grid(list(columns), list(zip(*columns.values(), strict=True)), labels)


def p_cell(p: float, error: float = math.nan) -> str:
    return BLANK if not is_number(p) else p_text(p) + (f" (±{error:.2g})" if is_number(error) else "")


def in_words(items: Iterable[object]) -> str:
    *others, last = [str(item) for item in items] or ["none"]
    return f"{', '.join(others)} and {last}" if others else last
