"""The pieces of a summary, which the terminal, the HTML report and the Word report all render."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from carcli.output.formats import BLANK


@dataclass(frozen=True)
class Heading:
    """A section's title. Level 1 is the higher, and in a report it may start a new page."""

    text: str
    level: int = 1
    starts_page: bool = False


@dataclass(frozen=True)
class Paragraph:
    """A paragraph of text. A note is set smaller, under a table."""

    text: str
    is_note: bool = False


@dataclass(frozen=True)
class Grid:
    """A table whose cells are formatted already."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # leading columns of text; the rest are numbers
    is_dense: bool = False  # it has so many columns that a page sets it smaller, and may break its last one


@dataclass(frozen=True)
class Picture:
    """A plot with its caption. It is drawn only when a report asks for it."""

    rendered: Callable[[str], bytes]  # as "svg" or "png"
    caption: str


@dataclass(frozen=True)
class Box:
    """Paragraphs under a title, set apart from the rest of the page."""

    title: str
    paragraphs: Sequence[str]
    is_warning: bool = False


Block = Heading | Paragraph | Grid | Picture | Box


def grid_of(columns: Mapping[str, Sequence[str]], labels: int = 1) -> Grid:
    """A table from its columns by heading. The first `labels` of them hold text."""
    return Grid(list(columns), list(zip(*columns.values(), strict=True)), labels)


def filled_grid(columns: Mapping[str, Sequence[str]], labels: int = 1) -> Grid:
    """A table of those columns that are not wholly blank."""
    return grid_of({heading: cells for heading, cells in columns.items() if set(cells) != {BLANK}}, labels)


def note(*sentences: str) -> list[Block]:
    """A note under a table, or no block at all if every sentence is empty."""
    text = " ".join(filter(None, sentences))
    return [Paragraph(text, is_note=True)] if text else []
