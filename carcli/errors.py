"""Errors, warnings, and the phrases that their messages share."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

KeyPath = tuple[str | int, ...]


class CarcliError(Exception):
    """A failure that the user can act on. The message says how."""

    exit_code = 1


class InputError(CarcliError):
    """A bad spec, data file or flag."""

    exit_code = 2


class SpecError(InputError):
    """A fault at a key of the spec. `Source.locating` adds the file and the line."""

    def __init__(self, key: KeyPath, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.problem}"


class AnalysisError(CarcliError):
    """An analysis cannot be computed from these data. If others could, `results` holds them."""

    exit_code = 3
    results: Any = None


class VerificationError(CarcliError):
    """A ledger does not replay."""

    exit_code = 4


class CarcliWarning(UserWarning):
    """The category under which the Python API issues warnings."""


@dataclass(frozen=True)
class Notice:
    """A warning. Programs may rely on `code`; `message` is for people."""

    code: str
    message: str


class SubgroupNotice(Notice):
    """A warning about the levels of a subgroup, which does not bear on the trial's main result."""


class Notices:
    """The warnings of one run, in order and without repeats."""

    def __init__(self) -> None:
        self._seen: dict[Notice, None] = {}

    def add(self, code: str, message: str, kind: Callable[[str, str], Notice] = Notice) -> None:
        """Record a warning, unless the same one has been recorded already."""
        self._seen[kind(code, message)] = None

    def __iter__(self) -> Iterator[Notice]:
        return iter(self._seen)


def dotted(key: KeyPath) -> str:
    """A key's path as messages write it, such as `strata[0].cuts`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")


def quoted(text: object) -> str:
    """A value in double quotes for a message, on one line and cut short if it is long."""
    shown = str(text).replace("\n", "\\n")
    return f'"{shown}"' if len(shown) <= 80 else f'"{shown[:77]}..."'


def listed(items: Iterable[object], most: int = 12) -> str:
    """The items with commas between them. Any beyond the first `most` are only counted."""
    shown = [str(item)[:80] for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    """A count with its noun in the singular or the plural, such as "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, options: Iterable[str]) -> str:
    """The sentence " Did you mean ...?" with the nearest option, or an empty string if none is near."""
    by_lower_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(word.lower()[:200], by_lower_case, n=1)
    return f" Did you mean {quoted(by_lower_case[nearest[0]])}?" if nearest else ""


def not_an_arm(name: str, arms: Sequence[str]) -> str:
    """The message for a name that is not one of the arms, with a suggestion if it is near one."""
    return f"{quoted(name)} is not one of the arms ({listed(arms)}).{suggestion(name, arms)}"
