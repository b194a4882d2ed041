"""Blocks and messages on the terminal. Users' text is never read as markup or as control codes."""

import sys
import textwrap
from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from carcli.errors import Notice
from carcli.output.blocks import Block, Grid, Heading, Paragraph
from carcli.spec.text.labels import is_plain_text

WIDTH = 80


def printable(text: str) -> str:
    """The text with control characters written as escapes, so that it cannot act on a terminal."""
    return "".join(c if is_plain_text(c) or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def show(blocks: Iterable[Block]) -> None:
    """Print headings, paragraphs and tables on stdout."""
    console = Console(highlight=False, markup=False, emoji=False)
    console.width = min(console.width, WIDTH)
    for block in blocks:
        if isinstance(block, Heading):
            console.print(Text(printable(block.text), "bold underline" if block.level == 1 else "bold"))
        elif isinstance(block, Paragraph):
            console.print(Text(printable(block.text), "dim" if block.is_note else ""), end="\n\n")
        elif isinstance(block, Grid):
            console.print(_table(block))
            console.print()


def say(message: str) -> None:
    """Print a message on stderr. It is wrapped only on a terminal, so that a log has it on one line."""
    lines = printable(message).split("\n")
    if sys.stderr.isatty():
        lines = [textwrap.fill(line, WIDTH, break_long_words=False, break_on_hyphens=False) for line in lines]
    print("\n".join(lines), file=sys.stderr, flush=True)


def warn(notices: Iterable[Notice]) -> None:
    """Print each warning on stderr, with its code."""
    for notice in notices:
        say(f"Warning [{notice.code}]: {notice.message}")


def _table(grid: Grid) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0), header_style="")
    for position, title in enumerate(grid.header):
        table.add_column(Text(printable(title)), justify="left" if position < grid.labels else "right", overflow="fold")
    for row in grid.rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table
