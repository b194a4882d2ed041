"""The file that says which code stands for which arm. Once written it is used again, so codes last across interims."""

import secrets
import string
from collections.abc import Mapping, Sequence
from pathlib import Path

from carcli.data.readers.data_frames import PARQUET
from carcli.data.readers.statistical import STATISTICAL
from carcli.data.readers.workbooks import WORKBOOKS
from carcli.data.reading import read_table
from carcli.data.table import Table
from carcli.errors import InputError, Notices, listed
from carcli.output.files.result_files import csv_text, save_files
from carcli.spec.sections.data import Reading
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label, label_key, label_order

NAME = "key.csv"


def codes_for(spec: Spec, path: Path, notices: Notices) -> dict[str, str]:
    """Each arm's code, read from the key file if that exists and otherwise drawn at random."""
    arms = spec.arms
    if not path.exists():
        if path.suffix.lower() in (*WORKBOOKS, *STATISTICAL, *PARQUET):
            raise InputError(f"--key: a new key is written as text, so it cannot be {path.name}. End its name in .csv.")
        letters = secrets.SystemRandom().sample(string.ascii_uppercase[: len(arms)], len(arms))
        return {arm: f"Group {letter}" for arm, letter in zip(arms, letters, strict=True)}
    for encoding in dict.fromkeys((None, spec.data.encoding)):  # whoever saved the data may have saved the key alike
        about_file = Notices()
        try:
            codes = _codes_in(read_table(path, "key", Reading(encoding=encoding), ("arm", "code"), about_file), arms)
        except InputError:
            if encoding == spec.data.encoding:
                raise
            continue
        if codes:
            for notice in about_file:
                notices.add(notice.code, notice.message.replace("Set data.encoding", "Save it as UTF-8"))
            return codes
    problem = f"must have the columns arm and code, with a code of its own for each of {listed(arms)}."
    raise InputError(f"{path}: {problem} Correct it and save it as UTF-8, or name a new file with --key.")


def _codes_in(table: Table, arms: Sequence[str]) -> dict[str, str] | None:
    if "arm" not in table or "code" not in table:
        return None
    codes = {_arm_meant(cell, arms): code for cell, code in zip(table.cells("arm"), table.cells("code"), strict=True)}
    is_whole = set(codes) == set(arms) and len(table) == len(set(filter(None, codes.values()))) == len(arms)
    return codes if is_whole else None


def _arm_meant(cell: str, arms: Sequence[str]) -> str:
    """The arm that a cell names, allowing for a spreadsheet that saved 0.50 as 0.5, or 01 as 1."""
    if (position := find_label(cell, arms)) is not None:
        return arms[position]
    is_word, number, _ = label_order(label_key(cell))
    same = [arm for arm in arms if not is_word and label_order(label_key(arm))[:2] == (0, number)]
    return same[0] if len(same) == 1 else cell


def save(codes: Mapping[str, str], path: Path) -> None:
    """Write the key so that only its owner can read it. An existing key is left as it is."""
    if path.exists():
        return
    text = csv_text({"arm": list(codes), "code": list(codes.values())}, "\t" if path.suffix.lower() == ".tsv" else ",")
    # Without the mark, Excel reads UTF-8 as the local code page, and saves the names garbled.
    save_files(path.parent, {path.name: text.encode("utf-8" if text.isascii() else "utf-8-sig")})
    path.chmod(0o600)
