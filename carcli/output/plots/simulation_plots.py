"""Power curves and type I error, in the manner of Yi and Xia's Figure 1."""

from functools import partial
from typing import Any

import numpy as np

from carcli.output.plots.figures import GREY, Plot, colour, label, panels
from carcli.output.shown import ShownResults
from carcli.output.summaries.simulation_summary import SETTING, deciding_rows, null_scenarios
from carcli.output.words.estimand_words import effect_name
from carcli.spec.sections.analysis import VARIANCES

_MARKERS = {"conventional": "o", "robust": "s", "corrected": "^"}
_MOST_PANELS = 24


def simulation_plots(results: ShownResults) -> list[Plot]:
    """The type I error, and the power against the size or the effect if either varies enough for a curve."""
    operating = results["operating"]
    nulls = null_scenarios(results)
    rates = operating[(operating.arm == "any") & (operating.metric == "reject")]
    null = rates[rates.scenario.isin(nulls)]
    plots = []
    bars = "Bars are two Monte Carlo errors, and the dashed line is the nominal level."
    if len(null):
        draw = partial(_dots, results, null, "Type I error (%)")
        plots.append(Plot("type_one_error", f"Type I error under each variance. {bars}", draw))
    if len(null) == len(rates):
        return plots
    effective = rates[~rates.scenario.isin(nulls)]
    by_effect = _with_best_effect(results, rates)
    has_sizes = rates.n.nunique() > 1
    has_effects = by_effect is not None and by_effect.scenario.nunique() >= 3
    caption = (
        "Power to reject for at least one arm. Solid lines use the deciding variance, and "
        "dotted lines the conventional one."
    )
    if "sample_size" in results.tables or not (has_sizes or has_effects):
        caption = f"Power under each variance. {bars}"
        draw = partial(_dots, results, effective, "Power (%)")
    elif has_sizes:
        draw = partial(_curves, results, effective, "n", "Patients")
    else:
        draw = partial(_curves, results, by_effect, "effect", "True {effect} of the best arm")
    return [*plots, Plot("power", caption, draw)]


def _with_best_effect(results: ShownResults, rates: Any) -> Any:
    """Adds each setting's true effect that lies furthest from the null, if all are known."""
    truths = results["operating"][results["operating"].metric == "true_value"]
    if truths.value.isna().any():
        return None
    margins = truths.analysis.map({name: plan.inference.margin for name, plan in results.plans.items()})
    is_ratio = truths.analysis.map({name: plan.measure.is_ratio for name, plan in results.plans.items()})
    shown = truths.assign(
        gap=(truths.value - margins).abs(), value=truths.value.mask(is_ratio, np.exp(truths.value * is_ratio))
    )
    furthest = shown.sort_values("gap").groupby(SETTING).value.last()
    return rates.join(furthest.rename("effect"), on=SETTING)


def _panels(figure: Any, rates: Any, by: list[str]) -> list[tuple[Any, Any]]:
    by = [column for column in by if column == "analysis" or rates[column].nunique() > 1]
    groups = list(rates.groupby(by, sort=False))
    if len(groups) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(groups)} settings")
    groups = groups[:_MOST_PANELS]
    axes = panels(figure, len(groups), 2 if len(groups) == 4 else 3, 2.9, sharey=True)
    for panel, (key, _) in zip(axes, groups, strict=True):
        parts = (f"n = {part}" if column == "n" else str(part) for column, part in zip(by, key, strict=True))
        panel.set_title(label(", ".join(parts)))
        panel.grid(axis="y")
    return [(panel, rows) for panel, (_, rows) in zip(axes, groups, strict=True)]


def _nominal(results: ShownResults, axes: Any, rows: Any) -> None:
    axes.axhline(100 * results.plans[rows.analysis.iloc[0]].alpha, color=GREY, linestyle="--", linewidth=1)


def _dots(results: ShownResults, rates: Any, title: str, figure: Any) -> None:
    handles = {}
    designs = list(rates.design.unique())
    split = ["scenario", "analysis"] if "sample_size" in results.tables else ["scenario", "n", "analysis"]
    for axes, rows in _panels(figure, rates, split):
        for v, variance in enumerate(VARIANCES):
            under = rows[rows.variance == variance]
            x = under.design.map(designs.index) + 0.22 * (v - 1)
            handles[variance] = axes.errorbar(
                x, 100 * under.value, 200 * under.mc_se, fmt=_MARKERS[variance], color=colour(v), markersize=5
            )
        _nominal(results, axes, rows)
        axes.set_xticks(np.arange(len(designs)), [label(design, 10) for design in designs])
        highest = max(1.15 * (100 * rates.value + 200 * rates.mc_se).max(), axes.get_ylim()[1])
        axes.set(xlim=(-0.6, len(designs) - 0.4), ylim=(0, highest))
    figure.supylabel(title, fontsize=10)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3)


def _curves(results: ShownResults, rates: Any, x: str, title: str, figure: Any) -> None:
    handles = {}
    designs = list(rates.design.unique())
    for axes, rows in _panels(figure, rates, ["scenario", "analysis"] if x == "n" else ["analysis"]):
        for design, of_design in rows.sort_values(x).groupby("design"):
            shade = colour(designs.index(design))
            deciding = deciding_rows(results, of_design)
            conventional = of_design[of_design.variance == "conventional"]
            axes.plot(conventional[x], 100 * conventional.value, ":", color=shade, linewidth=1.3)
            style = {"marker": "osD^v"[designs.index(design) % 5], "fillstyle": "none", "linewidth": 1.2}
            (handles[design],) = axes.plot(deciding[x], 100 * deciding.value, color=shade, **style)
        _nominal(results, axes, rows)
        plan = results.plans[rows.analysis.iloc[0]]
        axes.set(ylim=(0, 102), xlabel=title.format(effect=effect_name(plan)))
    (dotted,) = axes.plot([], [], ":", color=GREY)
    names = [*map(label, designs), "conventional variance"]
    figure.supylabel("Power (%)", fontsize=10)
    figure.legend([*map(handles.get, designs), dotted], names, loc="outside lower center", ncols=min(len(names), 6))
