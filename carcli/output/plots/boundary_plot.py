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
    caption = f"The stopping boundaries, and {view.vocabulary.path}."
    return Plot(view.file_name("boundaries"), caption, partial(_draw, view))


def _draw(view: AnalysisView, figure: Any) -> None:
    rows = view.rows("boundaries")
    (axes,) = panels(figure, 1, 1, 2.7)
    x = [row.information for row in rows]
    efficacy = [row.z_efficacy if row.z_efficacy < np.inf else np.nan for row in rows]
    lines = axes.plot(x, efficacy, "^-", color="black", linewidth=1.2)
    names = ["Efficacy above"]
    futility = -ndtri([row.p_futility for row in rows])
    if np.isfinite(futility).any():
        lines += axes.plot(x, futility, "v--", color=GREY, linewidth=1.2)
        names.append(view.vocabulary.futile_below)
    # A boundary for harm is drawn only if it is for the z that is plotted. A closed test has another z on that side.
    harm = [row.z_mirrored if view.plan.harm_reads_another_z else row.z_harm for row in rows]
    if np.isfinite(harm).any() and len(view.plan.pairs) == 1:
        lines += axes.plot(x, harm, "x:", color=colour(3), linewidth=1.2)
        names.append("Harm below")
    for arm in view.verdict.arms if view.verdict and not view.verdict.withheld else ():
        shade = colour(view.results.spec.arms.index(arm.arm))
        lines += axes.plot(x[: len(arm.z_by_stage)], arm.z_by_stage, "o-", color=shade, markersize=7)
        names.append(label(arm.arm))
    axes.axhline(0, color=GREY, linewidth=0.5)
    ticks = [f"{row.look}\n{row.count:,}" if isinstance(row.count, int) else str(row.look) for row in rows]
    axes.set_xticks(x, ticks)
    axes.set(xlim=(0, 1.05 * max(x)), ylabel="z, positive for benefit")
    axes.set_xlabel(view.vocabulary.axis.format(unit=view.plan.count_unit))
    axes.grid(axis="y")
    figure.legend(lines, names, loc="outside right upper")
