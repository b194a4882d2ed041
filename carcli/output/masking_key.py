"""The file that says which code stands for which arm. Once written it is used again, so codes last across interims."""

import secrets
import string
from collections.abc import Mapping, Sequence
from pathlib import Path

from carcli.data.reading import read_table
from carcli.errors import InputError, Notices, listed
from carcli.output.files import csv_text, save_files
from carcli.spec.sections.data import Reading

NAME = "key.csv"


def codes_for(arms: Sequence[str], path: Path) -> dict[str, str]:
    """From the file if it exists, and otherwise drawn at random."""
    if not path.exists():
        letters = secrets.SystemRandom().sample(string.ascii_uppercase[: len(arms)], len(arms))
        return {arm: f"Group {letter}" for arm, letter in zip(arms, letters, strict=True)}
    table = read_table(path, "key", Reading(), ("arm", "code"), Notices())
    if "arm" in table and "code" in table:
        codes = dict(zip(table.cells("arm"), table.cells("code"), strict=True))
        if set(codes) == set(arms) and len(table) == len(set(filter(None, codes.values()))) == len(arms):
            return codes
    problem = f"must have the columns arm and code, with a code of its own for each of {listed(arms)}."
    raise InputError(f"{path}: {problem} Correct it, or name a new file with --key.")


def save(codes: Mapping[str, str], path: Path) -> None:
    if not path.exists():
        save_files(path.parent, {path.name: csv_text({"arm": list(codes), "code": list(codes.values())}).encode()})
        path.chmod(0o600)
