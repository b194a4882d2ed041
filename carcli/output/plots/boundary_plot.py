"""The stopping boundaries, with the trial's path."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from carcli.output.plots.figures import GREY, Plot, colour, label, panels
from carcli.output.view import AnalysisView


def boundary_plot(view: AnalysisView) -> Plot | None:
    """The boundaries against the information fraction, with each arm's z so far, if any alpha is spent."""
    if not any(row.alpha_spent for row in view.rows("boundaries")) or view.verdict is None:
        return None
    path = "the trial's z so far" if view.verdict.look else "the smallest z among each arm's intersection hypotheses"
    return Plot(view.file_name("boundaries"), f"The stopping boundaries, and {path}.", partial(_draw, view))


def _paths(view: AnalysisView) -> dict[str, list[float]]:
    verdict = view.verdict
    if verdict is None or verdict.withheld:
        return {}
    return {arm.arm: list(arm.z_by_stage) for arm in verdict.arms}


def _draw(view: AnalysisView, figure: Any) -> None:
    rows = view.rows("boundaries")
    looks = view.schedule.is_monitored
    (axes,) = panels(figure, 1, 1, 2.7)
    x = [row.information for row in rows]
    efficacy = [row.z_efficacy if row.z_efficacy < np.inf else np.nan for row in rows]
    lines = axes.plot(x, efficacy, "^-", color="black", linewidth=1.2)
    names = ["Efficacy above"]
    futility = -ndtri([row.p_futility for row in rows])
    if np.isfinite(futility).any():
        lines += axes.plot(x, futility, "v--", color=GREY, linewidth=1.2)
        names.append("Futile below" if looks else "Futile if the best is below")
    if np.isfinite(harm := [row.z_harm for row in rows]).any():
        lines += axes.plot(x, harm, "x:", color=colour(3), linewidth=1.2)
        names.append("Harm below")
    for arm, path in _paths(view).items():
        lines += axes.plot(x[: len(path)], path, "o-", color=colour(view.results.spec.arms.index(arm)), markersize=7)
        names.append(label(arm))
    axes.axhline(0, color=GREY, linewidth=0.5)
    ticks = [f"{row.look}\n{row.count:,}" if isinstance(row.count, int) else str(row.look) for row in rows]
    axes.set_xticks(x, ticks)
    axes.set(xlim=(0, 1.05 * max(x)), ylabel="z, positive for benefit")
    axes.set_xlabel(f"Look, and its {view.plan.count_unit}" if looks else "Stage, and the patients planned by then")
    axes.grid(axis="y")
    figure.legend(lines, names, loc="outside right upper")
