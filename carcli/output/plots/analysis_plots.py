"""The forest plot, survival curves, an ordinal outcome's distribution, and the chart of a platform's openings."""

from functools import partial
from typing import Any

import numpy as np

from carcli.analysis.tables.curves import round_times
from carcli.output.formats import is_number
from carcli.output.plots.figures import GREY, Plot, colour, count_table, label, panels
from carcli.output.shown import ShownPlan, ShownResults
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import competing_words, event_words, horizon_words
from carcli.spec.text.labels import label_order

_MOST_PANELS = _MOST_BARS = 12
# The ticks in each decade, for an axis whose ends differ by less than each factor.
_LOG_TICKS = {3: (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9), 30: (1, 1.5, 2, 3, 5, 7), 3e4: (1, 2, 5)}


def forest_plot(view: AnalysisView) -> Plot | None:
    """Each comparison's effect and interval, if there are at least two to compare."""
    if sum(is_number(row.estimate) for row in view.rows("effects")) < 2:
        return None
    is_joint = len(view.rows("effects", 1)) > 1 and not view.has_dose_hypotheses
    joint = ", and simultaneous intervals as thin lines" if is_joint else ""
    return Plot("forest", f"Effects with {view.level} intervals{joint}.", partial(_forest, view))


def survival_plot(view: AnalysisView) -> Plot | None:
    """Kaplan-Meier or cumulative incidence curves with the numbers at risk, for a time to event."""
    if not view.rows("curves"):
        return None
    kind = "Cumulative incidence" if view.plan.outcome.competing else "Kaplan-Meier"
    caption = f"{kind} curves for {event_words(view.plan)}, without covariates, with pointwise {view.level} intervals."
    if view.plan.outcome.competing:
        caption += f" The competing event is {competing_words(view.plan)}."
    if view.plan.measure.needs_horizon:
        caption += f" The dashed line is the horizon, {horizon_words(view.plan)}."
    return Plot(view.file_name("survival"), caption, partial(_survival, view))


def distribution_plot(view: AnalysisView) -> Plot | None:
    """The distribution of an ordinal outcome in each arm."""
    if not view.rows("distribution"):
        return None
    caption = f"The distribution of {view.plan.column} in each arm, without covariates."
    return Plot(view.file_name("distribution"), caption, partial(_distribution, view))


def curves_key(view: AnalysisView) -> str:
    """A key that is equal for analyses whose curves are the same."""
    return repr((view.plan.outcome_key, view.level, view.plan.variance))


def openings_plot(results: ShownResults) -> Plot | None:
    """A platform's randomization probabilities, by enrollment window and eligibility."""
    if "openings" not in results.tables:
        return None
    caption = "Which arms were open to whom and when: the probability of each, and the patients who were given it."
    return Plot("openings", caption, partial(_openings, results["openings"]))


def _forest(view: AnalysisView, figure: Any) -> None:
    rows = view.rows("effects")
    names = [label(f"{row.arm} vs {row.reference}" + view.vocabulary.in_cohort(row.stage), 44) for row in rows]
    (axes,) = panels(figure, 1, 1, 0.3 + len(rows) * (0.14 + 0.16 * max(len(name.splitlines()) for name in names)))
    limits = np.array([[row.simultaneous_lower, row.simultaneous_upper, row.ci_lower, row.ci_upper] for row in rows])
    reach = 1.2 * np.abs(limits[np.isfinite(limits)]).max(initial=0)  # where an unbounded interval is cut off
    for y, (row, ends) in enumerate(zip(rows, np.clip(limits, -reach, reach), strict=True)):
        shade = colour(view.results.spec.arms.index(row.arm))
        shown = list(map(view.shown, ends))
        if not view.has_dose_hypotheses:
            axes.plot(shown[:2], [y, y], color=shade, linewidth=1)
        axes.plot(shown[2:], [y, y], color=shade, linewidth=3.5, solid_capstyle="butt")
        axes.plot(view.shown(row.estimate), y, "o", color=shade, markeredgecolor="white", markersize=9)
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    effect_axis(view, axes)


def effect_axis(view: AnalysisView, axes: Any, is_narrow: bool = False) -> None:
    """Make the horizontal axis one of effects, with lines at no effect and the margin. A ratio's is logarithmic."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    axes.axvline(view.shown(0.0), color=GREY, linewidth=0.8)
    if margin := view.plan.inference.margin:
        axes.axvline(view.shown(margin), color=GREY, linewidth=1, linestyle=":")
        axes.text(view.shown(margin), 1.02, "margin", transform=axes.get_xaxis_transform(), ha="center", color=GREY)
    if view.plan.measure.is_ratio:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        span = (high / low) ** (2 if is_narrow else 1)
        ticks = next((multiples for widest, multiples in _LOG_TICKS.items() if span < widest), (1,))
        axes.xaxis.set_major_locator(LogLocator(subs=ticks))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    side = view.plan.better_side
    axes.set_xlabel(label(view.heading + (f" ({side} is better)" if side else ""), 48 if is_narrow else 90))


def _distribution(view: AnalysisView, figure: Any) -> None:
    """Draw stacked bars or, if there are many levels, cumulative curves."""
    from matplotlib import colormaps

    groups: dict[str, dict[str, float]] = {}
    for row in view.rows("distribution"):
        groups.setdefault(row.arm + view.vocabulary.in_cohort(row.stage), {})[row.level] = row.proportion
    levels = list(dict.fromkeys(level for by_level in groups.values() for level in by_level))
    levels = levels if view.plan.outcome.levels else sorted(levels, key=label_order)
    percentages = 100 * np.array([[by_level.get(level, 0) for level in levels] for by_level in groups.values()])
    if len(levels) > _MOST_BARS:
        (axes,) = panels(figure, 1, 1, 2.6)
        lines = [
            axes.step(range(len(levels)), in_group.cumsum(), where="post", color=colour(k))[0]
            for k, in_group in enumerate(percentages)
        ]
        ticks = np.linspace(0, len(levels) - 1, 8).astype(int)
        axes.set_xticks(ticks, [label(levels[tick], 10) for tick in ticks])
        axes.set(xlabel=f"{label(view.plan.column, 60)}, in order", ylabel="Patients at or below (%)")
        axes.legend(lines, map(label, groups))
        return
    (axes,) = panels(figure, 1, 1, 0.7 + 0.4 * len(groups))
    bars = []
    for position, at_level in enumerate(percentages.T):
        tone = position / max(len(levels) - 1, 1)
        shade = colormaps["Blues"](0.1 + 0.85 * tone)
        start = percentages[:, :position].sum(axis=1)
        bars.append(axes.barh(range(len(groups)), at_level, 0.7, start, color=shade, edgecolor="white"))
        texts = [f"{value:.0f}%" if value >= 4 else "" for value in at_level]
        axes.bar_label(bars[-1], texts, label_type="center", color="white" if tone > 0.5 else "black")
    axes.set_yticks(range(len(groups)), map(label, groups))
    axes.set(xlim=(0, 100), ylim=(len(groups) - 0.5, -0.5), xticks=[], frame_on=False)
    axes.tick_params(length=0)
    columns = len(levels) if sum(min(len(level), 16) + 8 for level in levels) <= 110 else 4
    figure.legend(bars, [label(level, 16) for level in levels], loc="outside lower center", ncols=columns)


def _survival(view: AnalysisView, figure: Any) -> None:
    arms = view.results.spec.arms
    names = {arm: label(arm, 24) for arm in arms}
    height = "incidence" if view.plan.outcome.competing else "survival"
    table_height = len(arms) * (0.08 + 0.16 * max(len(name.splitlines()) for name in names.values()))
    figure.set_size_inches(8, (3.1 + table_height) * len(view.stages))
    grid = figure.subplots(2 * len(view.stages), 1, height_ratios=[2.6, table_height] * len(view.stages))
    for stage, axes, below in zip(view.stages, grid[::2], grid[1::2], strict=True):
        rows = view.rows("curves", stage)
        present = list(dict.fromkeys(row.arm for row in rows))
        end = max(row.time for row in rows)
        ticks = round_times(end)
        lines = []
        for y, arm in enumerate(present):
            curve = [row for row in rows if row.arm == arm]
            shade = colour(arms.index(arm))
            times = [row.time for row in curve]
            lines += axes.step(times, [getattr(row, height) for row in curve], where="post", color=shade, linewidth=1.5)
            band = [
                [getattr(row, side if is_number(row.se) else height) for row in curve]
                for side in ("ci_lower", "ci_upper")
            ]
            axes.fill_between(times, *band, step="post", color=shade, alpha=0.13, linewidth=0)
            at_risk = {row.time: row.at_risk for row in curve}
            for tick in ticks:
                below.text(tick, y, f"{at_risk.get(tick, 0):,}", ha="center", va="center", color=shade)
        if horizon := view.plan.horizon:
            axes.axvline(horizon, color=GREY, linewidth=1, linestyle="--")
        limits = (-0.04 * end, 1.03 * end or 1)
        axes.set(xlim=limits, ylim=(0, 1.02), xticks=ticks, xlabel=label(_time_axis(view.plan)))
        axes.set_ylabel("Event-free" if height == "survival" else "Cumulative incidence")
        axes.set_title(view.vocabulary.cohort_name(stage).capitalize(), loc="left")
        axes.grid(axis="y")
        axes.legend(lines, map(label, present))
        count_table(below, "Number at risk", [names[arm] for arm in present], limits, pad=10)


def _time_axis(plan: ShownPlan) -> str:
    if plan.outcome.unit:
        return f"{plan.time_label or 'Time'}, {plan.outcome.unit}"
    return plan.time_label or f"Time, as in the column {plan.column}"


def _openings(openings: Any, figure: Any) -> None:
    windows = list(openings.window.unique())
    arms = list(openings.arm.unique())
    groups = sorted(openings.groupby("eligibility", sort=False), key=lambda group: -group[1].n.sum())
    if len(groups) > _MOST_PANELS:
        figure.suptitle(f"The {_MOST_PANELS} largest of {len(groups)} groups")
    groups = groups[:_MOST_PANELS]
    for axes, (eligibility, cells) in zip(panels(figure, len(groups), 1, 0.55 + 0.3 * len(arms)), groups, strict=True):
        for row in cells.itertuples():
            x = windows.index(row.window)
            y = arms.index(row.arm)
            is_open = row.probability > 0
            shade, opacity = (colour(y), 0.15 + 0.5 * row.probability) if is_open else ("#f1f3f5", 1)
            axes.barh(y, 0.98, 0.85, x - 0.49, color=shade, alpha=opacity)
            text = f"{100 * row.probability:.3g}%" + (f"  (n = {row.n:,})" if len(windows) <= 6 else "")
            text, ink = (text, "black") if is_open else ("closed", GREY)
            axes.text(x, y, text, ha="center", va="center", color=ink, fontsize=8.5)
        axes.set(xlim=(-0.5, len(windows) - 0.5), ylim=(len(arms) - 0.5, -0.5), frame_on=False)
        axes.set_xticks(np.arange(len(windows)), [label(window, max(8, 80 // len(windows))) for window in windows])
        axes.set_yticks(np.arange(len(arms)), map(label, arms))
        axes.set_title(label(eligibility, 80), loc="left", fontweight="bold")
        axes.tick_params(length=0)
