"""Reads the usual spellings of a date as days since 1970."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

_EPOCH = date(1970, 1, 1)
_MONTH_NAMES = "january february march april may june july august september october november december"
_TIME = re.compile(r"[T :]\s*(\d{1,2}):(\d{2})(?::(\d{2}(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|[+-]\d{2}:?\d{2})?$", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})|(\d{4})(\d{2})(\d{2})")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})")
_DAY_MONTH = re.compile(
    r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4}|\d{2})"
)
_MONTH_DAY = re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d{1,2})(?:st|nd|rd|th)?,? (?P<year>\d{4})")


def parse_date(text: str, order: str | None = None) -> float | None:
    """The days since 1970, with any time as a fraction, or None. A date like 03/04/2022 needs an `order`."""
    day_text, fraction = _split_time(text)
    parts = _year_month_day(day_text.lower(), order)
    if parts is None:
        return None
    year, month, day = parts
    if year < 100:
        year += 2000 if year < 69 else 1900  # the POSIX convention
    try:
        return (date(year, month, day) - _EPOCH).days + fraction
    except ValueError:
        return None


def possible_orders(texts: Iterable[str]) -> list[str]:
    """The orders, among dmy and mdy, that can read all the dates. If both give the same days, only dmy is returned."""
    dependent = [text for text in texts if _YEAR_LAST.fullmatch(_split_time(text)[0])]
    if all(parse_date(text, "dmy") == parse_date(text, "mdy") for text in dependent):
        return ["dmy"]
    return [order for order in ("dmy", "mdy") if all(parse_date(text, order) is not None for text in dependent)]


def format_date(days: float) -> str:
    """Write a number of days since 1970 as an ISO date."""
    return (_EPOCH + timedelta(days=days // 1)).isoformat()


def _split_time(text: str) -> tuple[str, float]:
    """Split off a time of day, as a fraction of a day. A time zone is ignored, so times are taken as written."""
    if not (match := _TIME.search(text)):
        return text, 0.0
    hour = int(match[1])
    if match[4]:
        hour = hour % 12 + (12 if match[4].lower() == "pm" else 0)
    return text[: match.start()].rstrip(", "), (hour * 3600 + int(match[2]) * 60 + float(match[3] or 0)) / 86400


def _year_month_day(text: str, order: str | None) -> tuple[int, int, int] | None:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
        return year, month, day
    if (match := _YEAR_LAST.fullmatch(text)) and order:
        first, second, year = map(int, match.group(1, 3, 4))
        return (year, second, first) if order == "dmy" else (year, first, second)
    if match := _DAY_MONTH.fullmatch(text) or _MONTH_DAY.fullmatch(text):
        for month, name in enumerate(_MONTH_NAMES.split(), 1):
            if name.startswith(match["month"]):
                return int(match["year"]), month, int(match["day"])
    return None
