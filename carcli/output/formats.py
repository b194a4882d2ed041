"""Numbers, p-values and lists as text, for tables and sentences alike."""

import math
from collections.abc import Iterable

BLANK = "-"


def is_number(value: object) -> bool:
    """Whether the value is a finite number, and so neither blank nor infinite."""
    return isinstance(value, int | float) and math.isfinite(value)


def number(value: float, precision: float | None = None) -> str:
    """Format a value to the third significant digit of `precision`, such as a standard error, or else of itself."""
    if not is_number(value):
        return BLANK
    scale = abs(precision if precision and is_number(precision) else value) or 1
    decimals = max(0, 2 - math.floor(math.log10(scale)))
    return f"{value:.3g}" if decimals > 6 or abs(value) >= 1e9 else f"{round(value, decimals) + 0.0:.{decimals}f}"


def finest(precisions: Iterable[float | None]) -> float | None:
    """The smallest of these precisions, so that a whole column can have the same decimals."""
    return min((abs(precision) for precision in precisions if precision and is_number(precision)), default=None)


def percent(value: float, decimals: int = 1) -> str:
    """Format a proportion as a percentage. One strictly between 0 and 1 is never rounded to 0% or 100%."""
    if not is_number(value):
        return BLANK
    least = 10.0 ** -(decimals + 2)
    rounded = round(value, decimals + 2) + 0.0
    if 1e-7 < value < 1 - 1e-7 and rounded in (0, 1):
        return f">{1 - least:.{decimals}%}" if rounded else f"<{least:.{decimals}%}"
    return f"{rounded:.{decimals}%}"


def p_text(p: float) -> str:
    """Format a p-value to three decimals, or four if it is small or would otherwise equal a usual level."""
    if p < 0.001 or p > 0.999:
        return "< 0.001" if p < 0.001 else "> 0.999"
    return f"{p:.4f}" if p < 0.00995 or f"{p:.3f}" in ("0.010", "0.025", "0.050") else f"{p:.3f}"


def p_beside(p: float, limit: float) -> tuple[str, str]:
    """A p-value and its threshold, with as many digits as it takes to show which is the larger."""
    if not is_number(p) or not limit > 0:
        return p_cell(p), "none" if is_number(p) and limit == 0 else BLANK
    least = min(0.001, 10.0 ** (math.floor(math.log10(limit)) - 1))
    if p < least or p > 0.999:
        return f"< {_significant(least, 1)}" if p < least else "> 0.999", _without_zeros(_significant(limit, 3))
    for digits in range(2, 18):
        p_shown = p_text(p) if digits == 2 and p >= 0.001 else _significant(p, digits)
        limit_shown = _significant(limit, max(digits, 3))
        if (float(p_shown) < float(limit_shown), float(p_shown) > float(limit_shown)) == (p < limit, p > limit):
            break
    return p_shown, _without_zeros(limit_shown)


def _significant(p: float, digits: int) -> str:
    return f"{p:.{digits - 1 - math.floor(math.log10(p))}f}" if p >= 1e-6 else f"{p:.{digits}g}"


def _without_zeros(text: str) -> str:
    return text if "e" in text else text.rstrip("0")


def p_words(name: str, p: float, limit: float = math.nan) -> str:
    """A phrase such as "adjusted p = 0.012", with enough digits to compare it with `limit` if that is given."""
    text = p_beside(p, limit)[0]
    return f"{name} {'' if text[0] in '<>' else '= '}{text}"


def threshold(p: float) -> str:
    """Format a p-value that has to be reached. A small one keeps its digits, and never reads "< 0.001"."""
    return BLANK if not is_number(p) else f"{p:.3f}" if p >= 0.00995 else f"{p:.2g}"


def fraction(count: float, total: float) -> str:
    """Format a count with its total and its percentage, as in "12/40 (30.0%)"."""
    return f"{count:,.0f}/{total:,.0f} ({percent(count / total)})" if total else BLANK


def p_cell(p: float, error: float = math.nan) -> str:
    """Format a p-value for a table, with its Monte Carlo error if it has one."""
    return BLANK if not is_number(p) else p_text(p) + (f" (±{error:.2g})" if is_number(error) else "")


def in_words(items: Iterable[object]) -> str:
    """Join items as in "a, b and c". No items give "none"."""
    *others, last = [str(item) for item in items] or ["none"]
    return f"{', '.join(others)} and {last}" if others else last
