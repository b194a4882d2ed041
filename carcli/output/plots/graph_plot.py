"""The graph of hypotheses: each one's alpha weight, where it passes, and which are claimed."""

from functools import partial
from typing import Any

import numpy as np

from carcli.output.plots.figures import GREY, Plot, label, panels
from carcli.output.shown import ShownResults
from carcli.output.view import AnalysisView
from carcli.output.words.graph_words import weight_text
from carcli.output.words.trial_decision import is_worse
from carcli.spec.text.labels import label_key

_MOST_DRAWN = 8
_FILLS = {"claimed": "#bfe3d3", "pending": "#fdf0c9", "not claimed": "#eceff2", "": "white"}


def graph_plot(results: ShownResults) -> Plot | None:
    """A diagram of the graph, unless it has only one hypothesis or too many to draw."""
    if not results.spec.graph or not 1 < len(results.hypotheses) <= _MOST_DRAWN:
        return None
    arrows = " and, on the arrows, the part that it passes on" if results.graph.passes else ""
    caption = f"Each hypothesis's share of alpha at the start{arrows}."
    return Plot("graph", caption, partial(_draw, results))


def _status(results: ShownResults, analysis: str, dose: str | None) -> str:
    view = AnalysisView(results, analysis)
    if view.verdict is None or view.verdict.withheld:
        return ""
    arms = [arm for arm in view.verdict.arms if dose is None or label_key(arm.arm) == label_key(dose)]
    if all(arm.rejected and not is_worse(view.plan, arm) for arm in arms):
        return "claimed"
    return "pending" if any(arm.goes_on for arm in arms) else "not claimed"


def _draw(results: ShownResults, figure: Any) -> None:
    graph = results.graph
    count = len(graph.shares)
    (axes,) = panels(figure, 1, 1, 0.9 if count == 2 else 2.2 + count / 5)
    angles = np.pi * (1 if count == 2 else 1 / 2 + 1 / count) - 2 * np.pi * np.arange(count) / count
    places = dict(zip(graph.shares, np.column_stack([2 * np.cos(angles), np.sin(angles)]), strict=True))
    boxes = {}
    for name, (analysis, dose) in results.hypotheses.items():
        status = _status(results, analysis, dose)
        text = f"{label(name, 22)}\n{weight_text(graph.shares[name])}{', ' if status else ''}{status}"
        box = {"boxstyle": "round,pad=0.5", "facecolor": _FILLS[status], "edgecolor": GREY}
        boxes[name] = axes.text(*places[name], text, ha="center", va="center", bbox=box).get_bbox_patch()
    for name, targets in graph.passes.items():
        for to in [to for to, weight in targets.items() if weight]:
            bend = 0.08 if graph.passes.get(to, {}).get(name) else 0
            arrow = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "color": GREY}
            ends = {"patchA": boxes[name], "patchB": boxes[to]}
            axes.annotate("", places[to], places[name], arrowprops=arrow | ends, zorder=4)
            step = places[to] - places[name]
            on_arc = places[name] + 0.4 * step + 0.48 * bend * np.array([step[1], -step[0]])
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            axes.text(*on_arc, weight_text(targets[to]), ha="center", va="center", bbox=backing, size=8.5, zorder=5)
    reach = 0.45 if count == 2 else 1.3
    axes.set(xlim=(-2.9, 2.9), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
