"""Power against the size of the trial."""

from functools import partial
from typing import Any

from carcli.output.plots.figures import Plot, colour, label, panels
from carcli.output.shown import ShownResults
from carcli.output.view import sized_views
from carcli.output.words.protocol_paragraph import count_of


def size_plots(results: ShownResults) -> list[Plot]:
    """The power curve of each analysis that sizes the trial, in one plot."""
    caption = "Power by formula, if the assumptions hold. The dot is the planned size."
    if results["size"].simulated_power.notna().any():
        caption += " The cross is the simulated power there, with two Monte Carlo errors."
    return [Plot("power", caption, partial(_draw, results))]


def _draw(results: ShownResults, figure: Any) -> None:
    views = sized_views(results)
    for axes, view in zip(panels(figure, len(views), 2, 2.9, sharey=True), views, strict=True):
        curve = view.rows("power_curve")
        (size,) = view.rows("size")
        planned = count_of(size, "events") or count_of(size, "n")
        axes.plot([row.count for row in curve], [100 * row.power for row in curve], color=colour(0))
        axes.plot(planned, 100 * size.power, "o", color=colour(0))
        axes.errorbar(planned, 100 * size.simulated_power, 200 * size.power_mc_se, fmt="x", color=colour(1))
        axes.set(
            ylim=(0, 102), xlabel=view.plan.count_unit.capitalize(), title=label(view.name) if len(views) > 1 else ""
        )
        axes.grid()
    figure.supylabel("Power (%)", fontsize=10)
