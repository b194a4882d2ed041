"""Subgroups as a table and as a forest plot. No level has a verdict or a p-value of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from carcli.data.subgroup_levels import LevelNotice, LevelPosition
from carcli.errors import listed
from carcli.output.blocks import Block, Grid, Heading, note
from carcli.output.footnotes import Footnotes
from carcli.output.formats import BLANK, is_number, p_words
from carcli.output.plots.analysis_plots import effect_axis
from carcli.output.plots.figures import GREY, Plot, colour, label
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import visit_words

_OF_SMALL_SAMPLE = (  # this warning has several causes, and only its message says which
    "there are few patients, or a few of them dominate the estimate",
    "the estimate is skewed",
    "there are few events",
)
_CAUSES = {  # of a level's other warnings
    "few_events": "an arm has no events, and the exact test shows no difference",
    "many_covariates": "there are many covariates for the patients",
    "variance_matters": "the interval is probably too narrow",
    "aliased_covariate": "a covariate was dropped",
    "separation": "the model predicts some outcomes with certainty",
    "effect_undefined": "a ratio is undefined",
    "variance_not_positive": "a variance is not positive",
    "infinite_coefficient": "a covariate's coefficient is infinite",
    "cox_diverges": "a covariate's coefficient is infinite",
    "arm_without_visit": "an arm has no outcome at some visit",
    "uneven_subset": "the arms' proportions are far from the design's",
}
_MOST_LINES = 42  # in one plot, which then fills a page
_COUNTS_AT = (0.68, 1)  # the right edges of the two arms' columns, far enough apart for a full line of a name


@dataclass(frozen=True)
class _Line:
    name: str
    counts: tuple[str, str] = ("", "")  # in the arm, and in its reference
    text: str = ""
    effect: tuple[float, float, float] = (np.nan, np.nan, np.nan)
    is_heading: bool = False
    marks: str = ""  # they follow the name, even where a plot cuts that short


def _lines(view: AnalysisView, stage: int, overall: Any) -> tuple[list[_Line], str]:
    """One comparison's lines, and the note that explains their marks."""

    def line(name: str, levels: list[Any], row: Any, reason: object = None) -> _Line:
        counts = [_counts(view, levels, side) for side in ("arm", "reference")]
        effect = (row.estimate, row.ci_lower, row.ci_upper)
        estimate, interval = view.cells(*effect)
        if estimate == BLANK:  # an arm without events may still have a limit
            estimate = "no estimate"
        text = estimate if interval == BLANK else f"{estimate} ({interval})"
        text = reason if isinstance(reason, str) else text
        return _Line(name, (counts[0], counts[1]), text, effect)

    levels = view.rows_like(overall, "subgroups", stage)
    tests = view.rows_like(overall, "interactions", stage)
    notes = Footnotes()
    reasons = [_reasons(view, stage, position, level) for position, level in enumerate(levels)]
    _, *marks = notes.marked([""] * (1 + len(levels)), [[], *reasons])  # the first is the overall effect's
    lines = [line("Overall", [level for level in levels if level.factor == tests[0].factor], overall)]
    for test in tests:
        left_out = test.left_out.split("; ") if isinstance(test.left_out, str) and is_number(test.p) else []
        text = p_words("interaction p", test.p) if is_number(test.p) else "no interaction test"
        text += f", without {listed(left_out, 2)}" if left_out else ""
        lines.append(_Line(test.factor, text=text, is_heading=True))
        for level, mark in zip(levels, marks, strict=True):
            if level.factor == test.factor:
                lines.append(replace(line(f"  {level.level}", [level], level, level.reason), marks=mark and f" {mark}"))
    if any(marks) and len(view.plan.pairs) > 1:
        notes.sentences.append("The reason for a mark may lie in another arm of the same level.")
    return lines, " ".join(["Levels are descriptive, and have no verdict of their own.", *notes.sentences])


def _reasons(view: AnalysisView, stage: int, position: int, level: Any) -> list[str]:
    """A note for each of a level's warnings."""
    place = LevelPosition(list(view.results.plans).index(view.name), stage, position)
    causes = [
        _cause(notice)
        for notice in view.results.warnings
        if isinstance(notice, LevelNotice) and place in notice.levels
        if not (notice.code == "effect_undefined" and is_number(level.estimate))  # that is another arm's ratio
    ]
    return [f"levels need care, because {cause}" for cause in dict.fromkeys(causes)]


def _cause(notice: LevelNotice) -> str:
    if notice.code == "small_sample":
        return next((cause for cause in _OF_SMALL_SAMPLE if cause in notice.message), "the sample is small")
    return _CAUSES.get(notice.code, f"they have the warning {notice.code}")


def _lacks_outcomes(view: AnalysisView) -> bool:
    """Whether the estimate uses patients who have no outcome."""
    rows = view.rows("subgroups")
    return any(row.analysed_arm > row.n_arm or row.analysed_reference > row.n_reference for row in rows)


def _counts(view: AnalysisView, levels: list[Any], side: str) -> str:
    """One arm's counts over these levels, in the form that `_counted` describes."""

    def total(count: str) -> str:
        return f"{sum(getattr(level, f'{count}_{side}') for level in levels):,}"

    events = f"{total('events_counted')}/" if view.plan.outcome_type.counts_events else ""
    if _lacks_outcomes(view):
        return f"{events}{total('n')} of {total('analysed')}" if events else f"{total('analysed')} ({total('n')})"
    return f"{events}{total('analysed')}" + (f" ({total('competing')})" if view.plan.outcome.competing else "")


def _counted(view: AnalysisView) -> str:
    events = f"events{view.by_horizon}/" if view.plan.outcome_type.counts_events else ""
    if _lacks_outcomes(view):
        outcome = f"an outcome{visit_words(view.plan)}"
        return f"{events}patients with {outcome}, of all" if events else f"patients (those with {outcome})"
    patients = "patients in the comparison's population" if view.plan.in_platform else "patients"
    return events + patients + (" (competing events)" if view.plan.outcome.competing else "")


def subgroup_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    """For each comparison, a table of the effect in each level, with each factor's interaction test."""
    for overall in view.rows("effects", stage) if view.rows("subgroups", stage) else ():
        header = ["Subgroup", overall.arm, overall.reference, f"{view.heading} ({view.level} CI)"]
        yield Heading(f"Subgroups: {overall.arm} vs {overall.reference}", 2)
        lines, explanation = _lines(view, stage, overall)
        yield Grid(header, [[line.name + line.marks, *line.counts, line.text] for line in lines])
        yield from note(f"Counts are {_counted(view)}. {explanation}")


def subgroup_plots(view: AnalysisView, stage: int) -> Iterator[Plot]:
    """For each comparison, a forest plot of the subgroups, split into pages if it is long."""
    for overall in view.rows("effects", stage) if view.rows("subgroups", stage) else ():
        lines, explanation = _lines(view, stage, overall)
        caption = (
            f"Subgroups: {overall.arm} against {overall.reference}. Counts are {_counted(view)}, "
            "and the dashed line is the overall effect."
        )
        for start in range(0, len(lines), _MOST_LINES):
            page = lines[start : start + _MOST_LINES]
            yield Plot("subgroups", f"{caption} {explanation}", partial(_forest, view, overall, page))


def _forest(view: AnalysisView, overall: Any, lines: list[_Line], figure: Any) -> None:
    figure.set_size_inches(8, 1 + 0.19 * len(lines))
    left, axes, right = figure.subplots(1, 3, width_ratios=[3.7, 2.3, 1.9], sharey=True)
    shade = colour(view.results.spec.arms.index(overall.arm))
    effects = np.array([line.effect for line in lines])
    low, high = _extent(effects, overall)
    for y, (line, (estimate, lower, upper)) in enumerate(zip(lines, effects, strict=True)):
        weight = "bold" if line.is_heading or line.name == "Overall" else "normal"
        name = label(line.name, 52 if line.is_heading else 26 - len(line.marks), 1) + line.marks
        left.text(0, y, name, va="center", fontweight=weight, fontsize=8.5)
        for x, count in zip(_COUNTS_AT, line.counts, strict=True):
            left.text(x, y, count, va="center", ha="right", fontsize=8.5)
        right.text(
            1, y, line.text, va="center", ha="right", fontsize=8.5, color="black" if is_number(estimate) else GREY
        )
        axes.plot([view.shown(max(lower, low)), view.shown(min(upper, high))], [y, y], color=shade, linewidth=1.3)
        axes.plot(view.shown(estimate), y, "D" if line.name == "Overall" else "s", color=shade, markersize=4.5)
        for limit, end, marker in ((lower, low, "<"), (upper, high, ">")):
            if limit < low or limit > high:
                axes.plot(view.shown(end), y, marker, color=shade, markersize=4)
    for x, arm in zip(_COUNTS_AT, (overall.arm, overall.reference), strict=True):
        left.text(x, -0.8, label(arm, 14), ha="right", va="bottom", fontweight="bold", fontsize=8.5)
    right.text(1, -0.8, f"Effect ({view.level} CI)", ha="right", va="bottom", fontweight="bold", fontsize=8.5)
    axes.axvline(view.shown(overall.estimate), color=shade, linewidth=0.8, linestyle="--")
    axes.set(ylim=(len(lines) - 0.4, -0.6), yticks=[])
    effect_axis(view, axes, is_narrow=True)
    left.set_axis_off()
    right.set_axis_off()


def _extent(effects: Any, overall: Any) -> tuple[float, float]:
    """The ends of the axis. A very wide interval is cut off, so that the others stay legible."""
    finite = np.append(effects[np.isfinite(effects)], 0)
    reach = 4 * (overall.ci_upper - overall.ci_lower)
    low, high = (np.nan_to_num(overall.estimate + side * reach, nan=side * np.inf) for side in (-1, 1))
    estimates = np.append(effects[:, 0], 0)
    return min(max(finite.min(), low), np.nanmin(estimates)), max(min(finite.max(), high), np.nanmax(estimates))
