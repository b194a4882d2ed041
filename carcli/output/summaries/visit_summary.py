"""Visits, missing patterns, and the analyses of how much the missing outcomes matter."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from carcli.errors import counted
from carcli.output.blocks import Block, Grid, Heading, grid_of, note
from carcli.output.footnotes import Footnotes
from carcli.output.formats import finest, fraction, number, p_beside
from carcli.output.summaries.comparison_columns import Comparison, effect_column, nominal_column
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import conditioned_on
from carcli.output.words.headline import headline
from carcli.output.words.missing_words import handling_words

_MOST_PATTERNS = 12
_MOST_SHIFTS = 9  # of each arm, in a table


def visit_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    """The estimated means and effects at each visit of one stage."""
    means = view.rows("visit_means", stage)
    if not means:
        return
    precision = finest(row.se for row in means)
    effects = {(row.visit, row.arm): row for row in view.rows("visit_effects", stage)}
    rows = []
    for row in means:
        effect = effects.get((row.visit, row.arm))
        figures = "{} ({})".format(*view.cells(effect.estimate, effect.ci_lower, effect.ci_upper)) if effect else ""
        visit = row.visit if row.arm == means[0].arm else ""
        rows.append([visit, row.arm, f"{row.observed:,}", number(row.estimate, precision), figures])
    versus = f"Difference from {means[0].arm}\n({view.level} CI)"
    yield Heading("At each visit" + view.vocabulary.in_cohort(stage), 2)
    yield Grid(["Visit", "Arm", "Patients\nobserved", "Estimated\nmean", versus], rows, 2)
    yield from note(
        "Means are the model's, for all patients, observed or not. Intervals are not adjusted for multiplicity."
    )


def pattern_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    """The commonest patterns of observed and missing visits, by arm."""
    counts: dict[str, dict[str, int]] = defaultdict(dict)
    for row in view.rows("patterns", stage):
        counts[row.pattern][row.arm] = row.n
    if not counts:
        return
    arms = list(next(iter(counts.values())))
    commonest = sorted(counts, key=lambda pattern: -sum(counts[pattern].values()))[:_MOST_PATTERNS]
    shown = {
        " ".join(pattern.replace("X", "●").replace(".", "○")): counts[pattern]
        for pattern in counts
        if pattern in commonest
    }
    if others := [counts[pattern] for pattern in counts if pattern not in commonest]:
        shown[counted(len(others), "other pattern")] = {arm: sum(by_arm[arm] for by_arm in others) for arm in arms}
    totals = {arm: sum(by_arm[arm] for by_arm in counts.values()) for arm in arms}
    yield Heading("Patterns of missing outcomes" + view.vocabulary.in_cohort(stage), 2)
    rows = [[name, *(fraction(by_arm[arm], totals[arm]) for arm in arms)] for name, by_arm in shown.items()]
    yield Grid(["Visits", *arms], rows)
    yield from note("The visits are in order: ● is observed, and ○ is missing or set aside.")


def sensitivity_views(primary: AnalysisView, others: Sequence[AnalysisView]) -> list[AnalysisView]:
    """The analyses of the primary's estimand, or none unless they treat missing outcomes in different ways."""

    def quantity(view: AnalysisView) -> tuple[object, ...]:
        given = sorted(conditioned_on(view.plan)) if view.plan.measure.is_ratio else []
        return view.plan.outcome_key, view.plan.measure, view.plan.horizon, given

    alike = [view for view in (primary, *others) if quantity(view) == quantity(primary) and view.verdict]
    has_missing = any(row.missing for view in alike for row in view.rows("flow"))
    return alike if has_missing and len({handling_words(view.plan) for view in alike}) > 1 else []


def sensitivity_blocks(views: Sequence[AnalysisView]) -> Iterator[Block]:
    """A table of these analyses' effects and nominal p-values.

    No row is adjusted for the arms, the looks or a graph, because only some of the analyses could be.
    """
    if not views:
        return
    rows = [
        Comparison(view, arm, headline(view, arm, is_plain=True))
        for view in views
        if view.verdict
        for arm in view.verdict.arms
    ]
    columns = {
        "Analysis": [row.view.name for row in rows],
        "Missing outcomes": [handling_words(row.view.plan) for row in rows],
        "Arm": [row.view.comparison(row.arm) for row in rows],
    }
    has_one_measure = len({row.measure for row in rows}) == 1
    columns |= {} if has_one_measure else {"Measure": [row.measure for row in rows]}
    notes = Footnotes()
    figures = effect_column(rows, notes, rows[0].measure if has_one_measure else "Effect") | nominal_column(rows, notes)
    yield Heading("Sensitivity to missing outcomes", 2)
    yield grid_of(columns | figures, len(columns))
    yield from note(*notes.sentences)


def tipping_grids(view: AnalysisView) -> Iterator[list[Any]]:
    """For each comparison, the rows of the tipping table that belong to its latest stage."""
    for rows in view.rows_by_comparison("tipping"):
        yield [row for row in rows if row.stage == rows[-1].stage]


def shift_words(view: AnalysisView, arm: str) -> str:
    """What the tipping-point analysis varies in this arm."""
    return f"Shift in {arm}" if view.plan.missing.shifts else f"Successes among the missing in {arm}"


def tipping_blocks(view: AnalysisView) -> Iterator[Block]:
    """For each comparison, the p-value under each assumption about the missing outcomes."""
    for rows in tipping_grids(view):
        down = _spaced({row.shift_arm for row in rows})
        across = _spaced({row.shift_reference for row in rows})
        by_shifts = {(row.shift_arm, row.shift_reference): row for row in rows}
        yield Heading(f"Tipping table: {rows[0].arm} vs {rows[0].reference}", 2)
        p_name, column, limit = _tested_by(view, rows[0])
        p = {
            shifts: p_beside(getattr(row, column), limit)[0].replace(" ", "") + ("*" if row.rejected else "")
            for shifts, row in by_shifts.items()
        }
        if len(across) == 1:
            line = [(shift, across[0]) for shift in down]
            cells = [[f"{shifts[0]:g}", view.cell(by_shifts[shifts].estimate), p[shifts]] for shifts in line]
            effect = view.heading + view.vocabulary.in_cohort(rows[0].stage)
            yield Grid([shift_words(view, rows[0].arm), effect, p_name.capitalize()], cells)
        else:
            cells = [[f"{first:g}", *(p[first, second] for second in across)] for first in down]
            yield Grid([shift_words(view, rows[0].arm), *(f"{shift:g}" for shift in across)], cells)
        columns = f"{shift_words(view, rows[0].reference)}: {'across' if len(across) > 1 else format(across[0], 'g')}."
        rule = f", at a {p_name} of at most {limit:.3g}" if limit > 0 else ""
        yield from note(f"{columns} * The plan's test rejects{rule}.")


def _tested_by(view: AnalysisView, row: Any) -> tuple[str, str, float]:
    """The name and the column of the p-value that the plan's test reads, and its threshold."""
    arm = view.arm_verdict(row)
    assert view.verdict and arm
    level = arm.alpha if view.verdict.is_in_graph else view.plan.alpha
    if name := view.vocabulary.p_name:
        return name, "p", level
    if len(view.verdict.arms) > 1 and not view.has_dose_hypotheses:
        return f"{view.plan.arms_adjustment} p", "p", level
    return "nominal p", "p_nominal", math.nan if view.verdict.is_update else arm.nominal.threshold


def _spaced(shifts: set[float]) -> list[float]:
    """As many of the shifts as a table has room for, in order and evenly spread."""
    positions = np.unique(np.linspace(0, len(shifts) - 1, _MOST_SHIFTS).round().astype(int))
    return [shift for position, shift in enumerate(sorted(shifts)) if position in positions]
