"""The look that all plots share, and their conversion to bytes."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from carcli.output.blocks import Picture
from carcli.output.plots.fonts import use_fallback_fonts
from carcli.output.terminal import printable

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")  # colour-blind safe
GREY = "#5f6b76"
_STYLE: Any = {
    "text.parse_math": False,  # a label with dollar signs stays text
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "grid.color": "#e3e7eb",
    "legend.frameon": False,
    "svg.hashsalt": "carcli",  # the same bytes on every run
}


@dataclass(frozen=True)
class Plot:
    """A plot that has yet to be drawn. Its name is that of its file."""

    name: str
    caption: str
    draw: Callable[[Any], None]  # on an empty Figure

    def rendered(self, kind: str, undrawn: set[str] | None = None) -> bytes:
        """Draw the plot as "png" or "svg".

        Characters that no font has are added to `undrawn`. In an SVG they are left for the browser to draw.
        """
        import matplotlib
        from matplotlib.figure import Figure

        out = io.BytesIO()
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a missing glyph or a crowded layout is no reason to stop
            figure = Figure(layout="constrained")
            self.draw(figure)
            if lacking := use_fallback_fonts(figure):
                matplotlib.rcParams["svg.fonttype"] = "none"
                if undrawn is not None:
                    undrawn |= lacking
            figure.savefig(out, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else {})
        return out.getvalue()


def pictures(*plots: Plot | None) -> Iterator[Picture]:
    """A report's block for each of these plots that exists."""
    return (Picture(plot.rendered, plot.caption) for plot in plots if plot)


def colour(index: int) -> str:
    """The colour of the arm or design at this position."""
    return COLOURS[index % len(COLOURS)]


def label(text: object, width: int = 32, lines: int = 3) -> str:
    """A user's text, wrapped or cut to fit in this many characters and lines."""
    shown = printable(str(text))
    if lines == 1:
        return shown if len(shown) <= width else f"{shown[: width - 1]}…"
    return textwrap.fill(shown, width, max_lines=lines)


def panels(figure: Any, count: int, columns: int, height: float, **shared: Any) -> list[Any]:
    """Lay out `count` axes in rows of this `height`, on a figure 8 inches wide."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure.set_size_inches(8, 0.5 + height * rows)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.set_visible(False)
    return axes[:count]


def count_table(axes: Any, title: str, arms: list[str], limits: tuple[float, float], pad: float = 3.5) -> None:
    """Lay out the axes under a plot that hold a row of counts for each arm. `limits` are the plot's own, across."""
    axes.set(xlim=limits, ylim=(len(arms) - 0.5, -0.5), xticks=[], frame_on=False)
    axes.set_yticks(range(len(arms)), arms)
    axes.tick_params(length=0, pad=pad)
    axes.set_title(title, loc="left", fontsize=9, color=GREY)
