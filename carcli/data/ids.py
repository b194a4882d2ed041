"""The columns that identify a patient: their keys, their repeats, and spellings that may be one ID."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from carcli.data.table import Table
from carcli.errors import quoted
from carcli.spec.text.labels import as_text, label_key

Key = tuple[str, ...]

_PATIENT_ID = re.compile(
    r"(u?subj(ect)?|pat(ient)?|participant|pt|person)(id|no|nr|num|number|code)?|(p|study|record|case)?id(no|num)?"
)
# A number without its leading zeros, or a word. The zero in 1.01 is no padding.
_PART = re.compile(r"0*(\d+(?:\.\d+)?|[^\W\d_]+)")
_WITHOUT_DIGITS = str.maketrans("123456789", "0" * 9)


def keys_of(table: Table, names: Sequence[str]) -> list[Key]:
    """Each row's values in these columns, in a form under which different spellings are equal."""
    exact = table.origin.options.case_sensitive
    return list(zip(*([label_key(cell, exact) for cell in table.cells(name)] for name in names), strict=True))


def unique_keys(table: Table, names: Sequence[str], remedy: str) -> dict[Key, int]:
    """The row number of each key. The columns must have no missing value, and no key may repeat."""
    for name in names:
        table.complete(as_text(table.stored(name)), name)
    keys = keys_of(table, names)
    rows = {key: row for row, key in enumerate(keys)}
    if len(rows) < len(keys):
        twice = next(key for row, key in enumerate(keys) if rows[key] != row)
        repeated = np.array([[key == twice for key in keys]])
        table.reject_cells(names[0], repeated, f"appears more than once. {remedy}")
    return rows


def unpadded(key: str) -> Key:
    """An ID's parts without zeros or punctuation, so that 001 matches 1 and P-01 matches P1, but 1-11 is not 11-1."""
    return tuple(_PART.findall(key)) or (key,)


def warn_of_similar_ids(tables: Sequence[Table], name: str) -> None:
    """Warn of IDs that differ only in leading zeros or punctuation, as when a spreadsheet has dropped the zeros."""
    if _are_laid_out_alike([label for table in tables for label in as_text(table.stored(name)).labels]):
        return
    spellings: dict[Key, dict[str, tuple[str, Table]]] = defaultdict(dict)
    for table in tables:
        for label in as_text(table.stored(name)).occurring():
            key = label_key(label, table.origin.options.case_sensitive)
            spellings[unpadded(key)].setdefault(key, (label, table))
    similar = [list(by_key.values()) for by_key in spellings.values() if len(by_key) > 1]
    if not similar:
        return
    (first, earlier), (second, table), *_ = similar[0]
    place = table.place(np.array([table.cells(name)]) == second, name)
    elsewhere = "" if earlier is table else f" in {earlier.name}"
    in_all = f" There are {len(similar):,} such IDs." if similar[1:] else ""
    table.notices.add(
        "similar_ids",
        f"{place}, column {quoted(name)}: {quoted(second)} and {quoted(first)}{elsewhere} are taken for two patients, "
        f"though they differ only in leading zeros or punctuation.{in_all} "
        "If they are one patient, write the ID the same way throughout.",
    )


def _are_laid_out_alike(ids: list[str]) -> bool:
    """Whether the IDs are all plain numbers or all follow one pattern. Most are, and then need no closer look."""
    if all(label.isdecimal() and label[0] != "0" for label in ids):
        return True
    return len(set("\0".join(ids).translate(_WITHOUT_DIGITS).split("\0"))) == 1


def named_like_ids(table: Table) -> list[str]:
    """The columns whose names suggest that they identify patients."""
    names = [name for name in table.columns if _PATIENT_ID.fullmatch(_plain_name(name))]
    # In CDISC data USUBJID is the patient, and SUBJID may start again at each site.
    return [name for name in names if _plain_name(name) == "usubjid"] or names


def _plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def warn_of_repeated_ids(table: Table) -> None:
    """Warn if a column that is named like an ID has repeats, since the rows may then be visits and not patients."""
    for name in named_like_ids(table):
        counts = as_text(table.stored(name)).counts()
        patients = int((counts > 0).sum())
        rows = int(counts.sum())
        names_studies = _plain_name(name) == "studyid" and rows > 20 * patients
        if 1 < patients < rows and not names_studies:
            table.notices.add(
                "repeated_ids",
                f"{table.name}, column {quoted(name)}: {rows:,} rows hold only {patients:,} different values, yet "
                "each row is taken for a patient. If the rows are visits, name their column in data.visit. "
                "Name the column that identifies a patient in data.id.",
            )
