"""The sections that say where the patients are: `data` and `strata`."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from carcli import limits
from carcli.spec.sections.fields import KeyProblem, Label, Labels, Scalar, Section, one_or_more, shorthand
from carcli.spec.text.dates import parse_date


def _without_blanks(given: object) -> object:
    """Refuse a filter that asks for blank cells, and say how to select them."""
    for column, values in given.items() if isinstance(given, Mapping) else ():
        listed = values if isinstance(values, list | tuple) else [values]
        if any(value is None or (isinstance(value, str) and not value.strip()) for value in listed):
            name = column if str(column).isidentifier() else f"`{column}`"
            raise KeyProblem(
                column,
                f"must not be empty. To select blank cells, add derive: {{blank: missing({name})}}, "
                "and put {blank: true} in outcome.where or subset.",
            )
    return given


Filter = Annotated[dict[Label, Annotated[Labels, Field(min_length=1)]], BeforeValidator(_without_blanks)]


def _one_character(given: str) -> str:
    character = "\t" if given in ("tab", "\\t") else given
    if len(character) != 1 or character in '"\r\n\0':
        raise ValueError('must be one character, such as ";", or the word tab.')
    return character


class Reading(Section):
    """How to read a data file. Whatever is left out is detected."""

    path: Label | None = None
    """The data file, relative to the spec."""
    sheet: Label | None = None
    """The worksheet of a workbook."""
    encoding: Label | None = None
    """The text encoding, such as utf-8 or cp1252."""
    separator: Annotated[str, AfterValidator(_one_character)] | None = None
    """The character between fields, or tab."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    missing_values: Annotated[tuple[Literal[""] | Label, ...], one_or_more(Scalar)] | None = None
    """What marks a missing value, in place of the usual markers. A blank cell always does."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 03/04/2022."""
    case_sensitive: bool = False
    """Whether labels that differ only in case are different labels."""


class Join(Reading):
    path: Label
    """The file whose other columns are added."""
    by: Annotated[Labels, Field(min_length=1)]
    """The column or columns that identify a patient in both files."""


class Data(Reading):
    arm: Label = "arm"
    """The column that holds the arm."""
    id: Label | None = None
    """The column that identifies a patient. It must be unique after `where`, unless the data are long."""
    visit: Label | None = None
    """The column that holds the visit, in a file with a row for each patient and visit. It needs `id`."""
    visits: Annotated[Labels, Field(max_length=limits.VISITS)] = ()
    """The visits to use, in order. They must be listed unless they are numbers."""
    order: Label | None = None
    """A number or date column that gives the order of enrollment. Without it, row order does."""
    substudy: Label = "substudy"
    """The column that holds the sub-study, in a platform trial that has them."""
    join: Join | None = None
    """A second file with more columns for the same patients."""
    where: Filter = {}
    """The rows that make up the trial: a value or a list for each column."""


class Stratum(Section):
    column: Label
    """The column to stratify by."""
    cuts: Annotated[Labels, Field(max_length=limits.CUTS)] = ()
    """Increasing numbers or dates at which to cut the column. A value equal to a cut is in the upper interval."""
    levels: Labels = ()
    """The allowed values. With `cuts`, the names of the intervals."""
    categorical: bool = False
    """Declares that the column's many numbers are codes, such as site numbers, and not a measurement."""

    @property
    def cuts_are_dates(self) -> bool:
        """Whether the column is cut at dates, and not at numbers."""
        return bool(self.cuts) and _number(self.cuts[0]) is None

    @property
    def cut_points(self) -> list[float]:
        """The cuts as numbers. A date is its days since 1970."""
        points = map(parse_date if self.cuts_are_dates else _number, self.cuts)
        return [point for point in points if point is not None]

    @model_validator(mode="after")
    def _check_cuts(self) -> Self:
        points = self.cut_points
        if len(points) < len(self.cuts):
            raise KeyProblem("cuts", "must be all numbers, or all dates such as 2022-01-14.")
        if points != sorted(set(points)):
            raise KeyProblem("cuts", "must increase.")
        if self.cuts and self.levels and len(self.levels) != len(points) + 1:
            raise KeyProblem("levels", f"must name the {len(points) + 1} intervals that the cuts make.")
        return self


Factors = Annotated[
    tuple[Annotated[Stratum, shorthand("column", Stratum)], ...],
    Field(max_length=limits.STRATIFICATION_FACTORS),
    one_or_more(str | Stratum),
]


def _number(text: str) -> float | None:
    try:
        return float(text) if abs(float(text)) < float("inf") else None
    except ValueError:
        return None
