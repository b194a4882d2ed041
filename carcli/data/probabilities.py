"""A platform trial's table of assignment probabilities, which are its known propensities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from carcli.arrays import Bools, Floats, Ints, first_marked, ratio_or_zero
from carcli.data.frame import Frame
from carcli.data.origin import Origin
from carcli.data.reading import read_table, table_of_rows
from carcli.data.strata import Strata
from carcli.data.table import Table
from carcli.errors import InputError, KeyPath, Notices, SpecError, listed, not_an_arm, quoted
from carcli.spec.loading import Source
from carcli.spec.sections.data import Reading
from carcli.spec.sections.fields import required
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label

ANY = "any"  # in a stratum's column, stands for every level
_KEY = ("design", "probabilities")


@dataclass(frozen=True)
class Probabilities:
    """The probability of each sub-study and arm, for a patient in each stratum."""

    strata: Strata
    substudies: tuple[str, ...]
    joint: Floats  # (strata, sub-studies or 1, arms); all 0 for a stratum that the table lacks

    @property
    def by_arm(self) -> Floats:
        """The propensity (strata, arms) of each arm, through whichever sub-study."""
        return self.joint.sum(axis=1)

    def positions(self, names: Sequence[str], key: KeyPath) -> list[int]:
        """Finds these sub-studies by name, and blames `key` for one that does not exist."""
        positions = [find_label(name, self.substudies) for name in names]
        if None in positions:
            stray = names[positions.index(None)]
            raise SpecError(key, f"{quoted(stray)} is not one of the sub-studies ({listed(self.substudies)}).")
        return [position for position in positions if position is not None]

    def given(self, substudies: Sequence[int]) -> "Probabilities":
        """Conditions the probabilities on the patient's being in one of these sub-studies."""
        joint = self.joint * np.isin(np.arange(len(self.substudies)), substudies)[:, None]
        return replace(self, joint=ratio_or_zero(joint, joint.sum(axis=(1, 2), keepdims=True)))

    def check_covered(self, frame: Frame, stratum: Ints) -> None:
        """Refuses the data if a patient is in a stratum for which the table has no row."""
        lacking = self.by_arm.sum(axis=1) == 0
        if lacking.any() and (rows := lacking[stratum]).any():
            first = stratum[rows][0]
            problem = f"design.probabilities has no row for {self.strata.describe(first)}."
            frame.reject(stratum == first, None, f"{problem} Add one, or correct the data.")


@dataclass(frozen=True)
class ProbabilityTable:
    """The table as the user wrote it, in which one row may cover several strata."""

    table: Table
    substudies: tuple[str, ...]
    joint: Floats  # (rows, sub-studies or 1, arms)

    def for_strata(self, strata: Strata) -> Probabilities:
        """Finds the row that applies to each stratum, and refuses a stratum that has two."""
        applies = np.ones((len(self.table), len(strata)), bool)
        for position, factor in enumerate(strata.factors):
            level = strata.members[:, position]
            for row, cell in enumerate(self.table.cells(factor.name)):
                code = find_label(cell, factor.levels)
                if code is not None or cell.lower() != ANY:
                    applies[row] &= level == (-1 if code is None else code)
        if (is_repeated := applies.sum(axis=0) > 1).any():
            (stratum,) = first_marked(is_repeated)
            self.table.reject(
                applies[None, :, stratum], None, f"{strata.describe(stratum)} is given twice. Keep one row."
            )
        joint = self.joint[applies.argmax(axis=0)] * applies.sum(axis=0)[:, None, None]
        return Probabilities(strata, self.substudies, joint)

    def rows(self) -> list[dict[str, Any]]:
        """Returns the table as the rows that a spec would list inline."""
        cells = {name: self.table.cells(name) for name in self.table.columns}
        return [{name: column[row] for name, column in cells.items() if column[row]} for row in range(len(self.table))]


def read_probabilities(spec: Spec, source: Source, notices: Notices) -> ProbabilityTable:
    """Reads design.probabilities from a file or from the spec itself, and checks that each row sums to 1."""
    given = required(spec.design.probabilities, _KEY, "probabilities: table.csv")
    substudies = tuple(spec.design.substudies)
    factors = [stratum.column for stratum in spec.strata]
    options = substudies or spec.arms
    if isinstance(given, str):
        table = read_table(source.path(given), "probabilities", Reading(), [*factors, *options], notices)
    else:
        lines = np.array([source.lines.get((*_KEY, row), row + 1) for row in range(len(given))])
        origin = Origin(source.name, lines) if source.lines else Origin("design.probabilities", lines, "row")
        table = table_of_rows(given, origin, notices)
    for name in (*factors, *options):
        table.require(name, _KEY)
    used = [table.find(name) for name in (*factors, *options)]
    for name in [name for name in table.columns if name not in used]:
        kind = "a sub-study" if substudies else "an arm"
        problem = f"{quoted(name)} is neither a stratum nor {kind}, and was ignored."
        notices.add("unused_setting", f"design.probabilities: {problem}")
        del table.columns[name]
    for name in factors:
        table.reject_values(name, np.array([table.cells(name)]) == "", lambda _: f"is blank. Write a level, or {ANY}.")
    probabilities = np.column_stack([_probabilities(table, name) for name in options])
    totals = probabilities.sum(axis=1)
    if (is_off := np.abs(totals - 1) > 1e-6).any():
        (row,) = first_marked(is_off)
        problem = f"the probabilities sum to {totals[row]:.7g}, not 1. Correct them; a third can be written 1/3."
        table.reject(np.arange(len(table))[None] == row, None, problem)
    probabilities /= totals[:, None]
    joint = probabilities[:, :, None] * _allocation_proportions(spec) if substudies else probabilities[:, None]
    return ProbabilityTable(table, substudies, joint)


def read_substudies(frame: Frame, spec: Spec, probabilities: Probabilities, stratum: Ints, arm: Ints) -> Ints | None:
    """Checks that every assignment was possible, and returns each patient's sub-study if the data have it."""
    probabilities.check_covered(frame, stratum)

    def refuse(impossible: Bools, column: str) -> None:
        if impossible.any():
            where = probabilities.strata.describe(stratum[impossible][0])
            remedy = "Correct the data, or design.probabilities."
            frame.reject_values(
                column, impossible, lambda cell: f"{cell} had probability 0 for this patient ({where}). {remedy}"
            )

    refuse(probabilities.by_arm[stratum, arm] == 0, spec.data.arm)
    if not probabilities.substudies or spec.data.substudy not in frame:
        return None
    frame.require(spec.data.substudy, ("data", "substudy"))
    substudy = frame.only(spec.data.substudy, probabilities.substudies, "the sub-studies").codes
    refuse(probabilities.joint[stratum, substudy, arm] == 0, spec.data.substudy)
    return substudy


def _probabilities(table: Table, name: str) -> Floats:
    def parsed(cell: str) -> float:
        try:
            return float(Fraction(cell) if "/" in cell else cell or 0)
        except (ValueError, ArithmeticError):
            return np.nan

    values = np.array([parsed(cell) for cell in table.cells(name)])
    table.reject_values(
        name, ~((values >= 0) & (values <= 1))[None], lambda cell: f"{cell} is not from 0 to 1. Correct it."
    )
    return values


def _allocation_proportions(spec: Spec) -> Floats:
    """Computes the probability (sub-studies, arms) of each arm within each sub-study."""
    ratios = np.zeros((len(spec.design.substudies), len(spec.arms)))
    for row, (name, arms) in enumerate(spec.design.substudies.items()):
        for arm, ratio in arms.items():
            position = find_label(arm, spec.arms)
            if position is None:
                raise SpecError(("design", "substudies", name), not_an_arm(arm, spec.arms))
            ratios[row, position] = ratio
    if not ratios.any(axis=0).all():
        raise InputError(
            f"The arm {quoted(spec.arms[int(ratios.any(axis=0).argmin())])} is in no sub-study. Add it to one."
        )
    return ratios / ratios.sum(axis=1, keepdims=True)
