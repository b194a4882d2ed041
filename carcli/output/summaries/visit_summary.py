"""Visits, missing patterns, and the analyses of how much the missing outcomes matter."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from carcli.errors import counted
from carcli.output.blocks import BLANK, Block, Grid, Heading, Paragraph, finest, fraction, grid_of, number, p_cell
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import ASSUMPTIONS, estimator_of
from carcli.output.words.headline import headline

_MOST_PATTERNS = 12
_MOST_SHIFTS = 9  # of each arm, in a table


def visit_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    means = view.rows("visit_means", stage)
    if not means:
        return
    precision = finest(row.se for row in means)
    columns = {"Visit": list(dict.fromkeys(row.visit for row in means))}
    for row in means:
        cell = f"{number(row.estimate, precision)} ({row.observed:,})"
        columns.setdefault(f"{row.arm}:\nmean (observed)", []).append(cell)
    for row in view.rows("visit_effects", stage):
        cell = "{} ({})".format(*view.cells(row.estimate, row.ci_lower, row.ci_upper))
        columns.setdefault(f"{row.arm} vs {row.reference}\n({view.level} CI)", []).append(cell)
    yield Heading("At each visit" + _in_stage(view, stage), 2)
    yield grid_of(columns)
    yield Paragraph("Means are of all patients, observed or not. These intervals are not adjusted for anything.", True)


def pattern_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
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
    yield Heading("Patterns of missing outcomes" + _in_stage(view, stage), 2)
    yield Grid(
        ["Visits", *arms],
        [[name, *(fraction(by_arm[arm], totals[arm]) for arm in arms)] for name, by_arm in shown.items()],
    )
    yield Paragraph("The visits are in order: ● is observed, and ○ is missing or set aside.", is_note=True)


def _in_stage(view: AnalysisView, stage: int) -> str:
    return f", stage {stage}" if "stages" in view.results.spec else ""


def sensitivity_views(primary: AnalysisView, others: Sequence[AnalysisView]) -> list[AnalysisView]:
    """The primary analysis and those of the same quantity, if any of them treats missing outcomes in another way."""

    def quantity(view: AnalysisView) -> tuple[object, ...]:
        return view.settings["outcome"], view.settings["subset"], view.settings["estimand"]

    alike = [view for view in (primary, *others) if quantity(view) == quantity(primary) and view.verdict]
    has_missing = any(row.missing for view in alike for row in view.rows("flow"))
    return alike if has_missing and len(set(map(handling_words, alike))) > 1 else []


def handling_words(view: AnalysisView) -> str:
    missing = view.settings["missing"]
    words = "failure" if missing["outcome"] == "failure" else "left out"
    if estimator_of(view.settings).accepts_missing_outcomes:
        words = ASSUMPTIONS[missing["assume"]][0]
    return words + (", and later outcomes set aside" if missing["discard"] else "")


def sensitivity_blocks(views: Sequence[AnalysisView]) -> Iterator[Block]:
    if not views:
        return
    rows = []
    for view in views:
        assert view.verdict
        for arm in view.verdict.arms:
            has_p = not (view.verdict.withheld or view.only_describes)
            figures = "{} ({})".format(*headline(view, arm).cells(view))
            rows.append(
                [view.name, handling_words(view), view.comparison(arm), figures, p_cell(arm.p) if has_p else BLANK]
            )
    first = views[0]
    yield Heading("Sensitivity to missing outcomes", 2)
    yield Grid(["Analysis", "Missing outcomes", "Arm", f"{first.heading} ({first.level} CI)", "p"], rows, 3)


def tipping_grids(view: AnalysisView) -> Iterator[list[Any]]:
    """Each comparison's rows, of its latest stage."""
    rows = view.rows("tipping")
    for pair in dict.fromkeys((row.arm, row.reference) for row in rows):
        of_pair = [row for row in rows if (row.arm, row.reference) == pair]
        yield [row for row in of_pair if row.stage == of_pair[-1].stage]


def shift_words(view: AnalysisView, arm: str) -> str:
    return f"Shift in {arm}" if view.settings["missing"]["shifts"] else f"Successes among the missing in {arm}"


def tipping_blocks(view: AnalysisView) -> Iterator[Block]:
    for rows in tipping_grids(view):
        down, across = (
            _spaced(sorted({getattr(row, name) for row in rows})) for name in ("shift_arm", "shift_reference")
        )
        by_shifts = {(row.shift_arm, row.shift_reference): row for row in rows}
        yield Heading(f"Tipping table: {rows[0].arm} vs {rows[0].reference}", 2)
        if len(across) == 1:
            line = [by_shifts[shift, across[0]] for shift in down]
            cells = [[f"{row.shift_arm:g}", view.cell(row.estimate), _p(row)] for row in line]
            yield Grid([shift_words(view, rows[0].arm), view.heading, "p"], cells)
        else:
            cells = [[f"{first:g}", *(_p(by_shifts[first, second]) for second in across)] for first in down]
            yield Grid([shift_words(view, rows[0].arm), *(f"{shift:g}" for shift in across)], cells)
        columns = f"{shift_words(view, rows[0].reference)}: {'across' if len(across) > 1 else format(across[0], 'g')}."
        yield Paragraph(f"{columns} * The plan's test rejects at this p-value.", is_note=True)


def _p(row: Any) -> str:
    return p_cell(row.p).replace(" ", "") + ("*" if row.rejected else "")


def _spaced(values: list[float]) -> list[float]:
    return [
        values[position] for position in np.unique(np.linspace(0, len(values) - 1, _MOST_SHIFTS).round().astype(int))
    ]
