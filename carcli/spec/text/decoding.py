"""Reads and decodes files, both specs and data."""

import codecs
from pathlib import Path

from carcli.errors import InputError, suggestion

FALLBACK_ENCODING = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file of at most `limit` bytes, and turn any failure into a message that says what to do."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1) if path.stat().st_size <= limit else None
    except FileNotFoundError:
        siblings = [other.name for other in path.parent.glob("*")]
        raise InputError(f"{path}: there is no such file. Check the path.{suggestion(path.name, siblings)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({reason}). Check the path and its permissions.") from None
    if content is None or len(content) > limit:
        raise InputError(f"{path}: is over the limit of {limit / 1e6:,.0f} MB. Keep only what this trial needs.")
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text and its encoding. Unless one is given, a byte-order mark decides, then UTF-8 is tried, then cp1252."""
    for candidate in [encoding] if encoding else _candidates(content):
        try:
            return content.decode(candidate).removeprefix("\ufeff").rstrip("\x1a"), candidate
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
        except (LookupError, ValueError):
            raise unknown_encoding(candidate) from None
    raise InputError(
        f"{name}, line {line}: is not {encoding or 'UTF-8'} text. "
        "Save the file as UTF-8, or name a data file's encoding in data.encoding."
    )


def unknown_encoding(encoding: str) -> InputError:
    """The error for a `data.encoding` that is not the name of an encoding."""
    return InputError(f'data.encoding: "{encoding}" is not an encoding. Try utf-8 or cp1252.')


def _candidates(content: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    start = content[:200]
    if start.count(0) > len(start) / 4:  # unmarked UTF-16 has a zero in every ASCII character
        return ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    return ["utf-8", FALLBACK_ENCODING]
