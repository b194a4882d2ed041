"""Results as CSV tables and results.json. Nothing is replaced until everything has been written."""

import contextlib
import csv
import io
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from carcli.data.readers.grid import FORMULA_START
from carcli.errors import InputError
from carcli.results import FORMAT_VERSION, Results

MANIFEST = "results.json"
_HARMLESS = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)?")  # a number, or a lone sign
_IRREPLACEABLE = ("allocations.csv", "lists.csv")  # they may have come from a seed that is recorded nowhere else


def csv_text(columns: Mapping[str, Sequence[Any]], separator: str = ",") -> str:
    """The columns as CSV text that a spreadsheet can open safely."""
    out = io.StringIO()
    writer = csv.writer(out, delimiter=separator, lineterminator="\r\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(map(_cell, values) for values in columns.values()), strict=True))
    return out.getvalue()


def columns_of(table: Any) -> dict[str, list[Any]]:
    """A DataFrame as lists of plain values, with None for what is missing or infinite."""
    columns = {}
    for name, series in table.items():
        absent = ~(series.abs() < float("inf")) if series.dtype.kind == "f" else series.isna()
        columns[str(name)] = series.astype(object).where(~absent, None).tolist()
    return columns


def json_text(results: Results, files: Sequence[str] = ()) -> str:
    """The text of results.json. It is indented, except that each row of a table takes one line."""
    head = {
        "format_version": FORMAT_VERSION,
        "command": results.command,
        "conclusions": results.conclusions,
        "warnings": [{"code": notice.code, "message": notice.message} for notice in results.warnings],
        "spec": results.spec,
        "provenance": results.provenance,
        "files": list(files),
    }
    encode = json.JSONEncoder(allow_nan=False).encode
    tables = []
    for name, table in results.tables.items():
        columns = columns_of(table)
        rows = (encode(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True))
        tables.append(f'    "{name}": [\n      ' + ",\n      ".join(rows) + "\n    ]")
    return json.dumps(head, indent=2).removesuffix("\n}") + ',\n  "tables": {\n' + ",\n".join(tables) + "\n  }\n}\n"


def save_results(results: Results, folder: Path, extras: Mapping[str, bytes]) -> tuple[str, Path | None]:
    """Write each table, the `extras` and results.json in place of an earlier run's files.

    Returns the text of results.json, and the folder to which earlier allocations were copied, if any were.
    """
    contents = {
        f"{name}.csv": csv_text(columns_of(table)).encode(errors="replace") for name, table in results.tables.items()
    }
    contents |= extras
    text = json_text(results, list(contents))
    contents[MANIFEST] = text.encode()
    with _staged(folder, contents) as drafts:
        earlier = _earlier_files(folder)
        archive = None
        if any((folder / name).exists() for name in _IRREPLACEABLE if name in earlier or name in contents):
            if all(_holds(folder / name, content) for name, content in contents.items()):
                return text, None
            archive = next(path for n in itertools.count(1) if not (path := folder / f"earlier-{n}").exists())
            archive.mkdir()
            for name in {*earlier, *contents}:
                if (folder / name).exists():
                    shutil.copy2(folder / name, archive)
        for name in contents:
            (drafts / name).replace(folder / name)
        for name in set(earlier) - {*contents, *_IRREPLACEABLE}:
            (folder / name).unlink(missing_ok=True)
    return text, archive


def save_files(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Write these files into the folder. None is replaced until all are on disk."""
    with _staged(folder, contents) as drafts:
        for name in contents:
            (drafts / name).replace(folder / name)


def check_writable(folder: Path) -> None:
    """Raise an error if the folder cannot be written to, so that a long run fails at its start."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: is not a folder that can be written to. Choose another with --out.")


@contextlib.contextmanager
def _staged(folder: Path, contents: Mapping[str, bytes]) -> Iterator[Path]:
    """A hidden folder with the files in full on disk, from which each can be renamed into place."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".carcli-", dir=folder) as drafts:
            for name, content in contents.items():
                if (folder / name).exists():
                    (folder / name).open("ab").close()  # fails now if, say, a spreadsheet has it open
                with (Path(drafts) / name).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            yield Path(drafts)
    except OSError as error:
        problem = f"{error.filename or folder}: cannot be written ({error.strerror})."
        raise InputError(f"{problem} Close it in other programs, free some space, or choose another place.") from None


def _earlier_files(folder: Path) -> list[str]:
    """What an earlier run wrote here, so that none of its tables is left to pass for one of this run's."""
    try:
        with (folder / MANIFEST).open(encoding="utf-8") as file:
            head = "".join(itertools.takewhile(lambda line: not line.startswith('  "tables"'), file))
        names = json.loads(head.rstrip().removesuffix(",") + "}")["files"]
        return [name for name in names if re.fullmatch(r"[\w-]+\.(csv|png|html|docx|yaml)", name)]
    except (OSError, ValueError, LookupError, TypeError):
        return []


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which carcli's reader takes off again."""
    if isinstance(value, str):
        return f"'{value}" if FORMULA_START.match(value) and not _HARMLESS.fullmatch(value) else value
    return str(value).lower() if isinstance(value, bool) else value
