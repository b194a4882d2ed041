"""Means and effects over the visits, the tipping plot, and the sensitivity analyses side by side."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from carcli.output.formats import is_number
from carcli.output.plots.analysis_plots import effect_axis
from carcli.output.plots.figures import GREY, Plot, colour, count_table, label, panels
from carcli.output.summaries.visit_summary import shift_words, tipping_grids
from carcli.output.view import AnalysisView

_FILLED = {"marker": "o", "color": colour(0)}
_OPPOSITE = {"marker": "v", "color": colour(1)}
_HOLLOW = {"marker": "o", "color": GREY, "fillstyle": "none"}
_STYLES = {"Rejected": _FILLED, "Higher": _FILLED, "Not rejected": _HOLLOW, "Worse": _OPPOSITE, "Lower": _OPPOSITE}


def visit_plot(view: AnalysisView) -> Plot | None:
    """The estimated means and effects at each visit, if the estimator gives them."""
    if not view.rows("visit_means"):
        return None
    caption = (
        f"The model's means for all patients, and its effects at each visit, with pointwise {view.level} intervals."
    )
    return Plot(view.file_name("visits"), caption, partial(_over_visits, view))


def tipping_plot(view: AnalysisView) -> Plot | None:
    """The verdict at each point of the tipping-point analysis, if there is one."""
    if len(view.rows("tipping")) < 2:
        return None
    caption = "The verdict if the missing outcomes were other than the analysis takes them to be."
    return Plot(view.file_name("tipping"), caption, partial(_tipping, view))


def sensitivity_plot(views: Sequence[AnalysisView]) -> Plot | None:
    """The effects of several analyses of one estimand. A trial with stages has no such plot."""
    if not views or views[0].schedule.has_cohorts:
        return None
    levels = " or ".join(dict.fromkeys(view.level for view in views))
    caption = f"The same effect under each analysis, with its own plain {levels} interval."
    return Plot("sensitivity", caption, partial(_side_by_side, views))


def _over_visits(view: AnalysisView, figure: Any) -> None:
    arms = view.results.spec.arms
    table_height = 0.15 + 0.18 * len(arms)
    figure.set_size_inches(8, (3 + table_height) * len(view.stages))
    grid = figure.subplots(2 * len(view.stages), 2, height_ratios=[2.6, table_height] * len(view.stages))
    for stage, (left, right), (below, spare) in zip(view.stages, grid[::2], grid[1::2], strict=True):
        means = view.rows("visit_means", stage)
        visits = list(dict.fromkeys(row.visit for row in means))
        present = list(dict.fromkeys(row.arm for row in means))
        lines = []
        for y, arm in enumerate(present):
            x = np.arange(len(visits)) + 0.06 * (y - (len(present) - 1) / 2)
            shade = colour(arms.index(arm))
            of_arm = [row for row in means if row.arm == arm]
            lines.append(_with_intervals(left, x, of_arm, shade))
            if effects := [row for row in view.rows("visit_effects", stage) if row.arm == arm]:
                _with_intervals(right, x, effects, shade)
            for place, row in enumerate(of_arm):
                below.text(place, y, f"{row.observed:,}", ha="center", va="center", color=shade, fontsize=8.5)
        right.axhline(0, color=GREY, linewidth=0.8)
        side = view.plan.better_side
        left.set_title(label(f"Estimated mean {view.plan.outcome.column}", 44, 2), loc="left")
        right.set_title(label(f"Against {arms[0]}" + (f" ({side} is better)" if side else ""), 44, 2), loc="left")
        left.set_ylabel(view.vocabulary.cohort_name(stage).capitalize())
        for axes in (left, right):
            axes.set_xticks(range(len(visits)), [label(visit, max(5, 40 // len(visits))) for visit in visits])
            axes.set_xlim(-0.4, len(visits) - 0.6)
            axes.grid(axis="y")
        count_table(below, "Number observed", [label(arm, 14, 1) for arm in present], left.get_xlim())
        spare.set_axis_off()
        spare.legend(lines, [label(arm, 20, 1) for arm in present], loc="center", ncols=2)


def _with_intervals(axes: Any, x: Any, rows: list[Any], shade: str) -> Any:
    axes.vlines(x, [row.ci_lower for row in rows], [row.ci_upper for row in rows], color=shade, linewidth=1)
    return axes.plot(x, [row.estimate for row in rows], "o-", color=shade, markersize=4, linewidth=1.4)[0]


def _tipping(view: AnalysisView, figure: Any) -> None:
    grids = list(tipping_grids(view))
    handles = {}
    for axes, rows in zip(panels(figure, len(grids), 2, 3), grids, strict=True):
        is_line = len({row.shift_reference for row in rows}) == 1
        for name, style in _STYLES.items():
            if chosen := [row for row in rows if _verdict_name(view, row) == name]:
                x = [row.shift_arm for row in chosen]
                y = [view.shown(row.estimate) if is_line else row.shift_reference for row in chosen]
                (handles[name],) = axes.plot(x, y, linestyle="", markersize=min(8, 2 + 90 / len(rows) ** 0.5), **style)
        for point in view.rows("tipping_points") if is_line else ():
            if point.shifted == rows[0].arm and is_number(point.shift):
                handles["Tipping point"] = axes.axvline(point.shift, color="black", linestyle="--", linewidth=1)
        if not view.plan.missing.shifts:
            axes.locator_params(integer=True)
        axes.set_xlabel(label(shift_words(view, rows[0].arm), 44))
        axes.set_ylabel(view.heading if is_line else label(shift_words(view, rows[0].reference), 30))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4)


def _verdict_name(view: AnalysisView, row: Any) -> str:
    if not row.rejected:
        return "Not rejected"
    side = view.plan.better_side
    if side is None:
        return "Higher" if row.is_higher else "Lower"
    return "Rejected" if row.is_higher == (side == "higher") or view.plan.sides == 1 else "Worse"


def _side_by_side(views: Sequence[AnalysisView], figure: Any) -> None:
    arms = views[0].results.spec.arms
    lines = [(view, row) for arm in arms for view in views for row in view.rows("effects") if row.arm == arm]
    (axes,) = panels(figure, 1, 1, 0.3 + 0.28 * len(lines))
    for y, (view, row) in enumerate(lines):
        shade = colour(arms.index(row.arm))
        axes.plot([view.shown(row.ci_lower), view.shown(row.ci_upper)], [y, y], color=shade, linewidth=1.6)
        axes.plot(view.shown(row.estimate), y, "D" if view is views[0] else "s", color=shade, markersize=5)
    names = [view.name + (f", {view.comparison(row)}" if len(arms) > 2 else "") for view, row in lines]
    axes.set_yticks(range(len(lines)), [label(name, 44, 1) for name in names])
    axes.set_ylim(len(lines) - 0.4, -0.6)
    effect_axis(views[0], axes)
