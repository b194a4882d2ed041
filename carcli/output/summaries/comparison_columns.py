"""The columns of a table whose rows are comparisons from several analyses. Each holds one kind of figure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from carcli.output.footnotes import Footnotes
from carcli.output.formats import BLANK, in_words, p_beside
from carcli.output.view import AnalysisView
from carcli.output.words.headline import Headline
from carcli.verdicts import ArmVerdict

Columns = dict[str, list[str]]


@dataclass(frozen=True)
class Comparison:
    """One row of a table: an arm against its reference in one analysis, with the effect to quote."""

    view: AnalysisView
    arm: ArmVerdict | None  # None if the analysis could not be computed
    effect: Headline

    @property
    def tested(self) -> ArmVerdict | None:
        """The arm's verdict, or None if no p-value may be shown for it."""
        verdict = self.view.verdict
        if not (verdict and self.arm) or verdict.withheld or self.view.only_describes or self.arm.action == "drop":
            return None
        return self.arm

    @property
    def measure(self) -> str:
        """The name of the effect, with the kind of estimate if that is not the plain one."""
        return f"{self.effect.estimate_kind}{self.view.heading}".capitalize() if self.arm else BLANK


def effect_column(rows: Sequence[Comparison], notes: Footnotes, heading: str = "Effect") -> Columns:
    """A column of estimates with their intervals. The level is in the heading if all have the same one."""
    levels = {row.view.level for row in rows}
    cells = []
    for row in rows:
        estimate, interval = row.effect.cells(row.view)
        level = f"{row.view.level}: " if len(levels) > 1 and not row.effect.is_bound else ""
        cells.append(f"{estimate} ({level}{interval})" if interval != BLANK else estimate)
    limits = "CI" if len(levels) > 1 else f"{rows[0].view.level} CI"
    if bounds := [row for row in rows if row.effect.is_bound]:
        limits = "bound" if len(bounds) == len(rows) else f"{limits} or bound"
    return {f"{heading} ({limits})": notes.marked(cells, [_interval_notes(row) for row in rows])}


def _interval_notes(row: Comparison) -> Iterator[str]:
    view = row.view
    effect = row.effect
    if effect.cells(view)[1] == BLANK:
        return
    if effect.is_bound:
        yield f"bounds are one-sided, at {view.one_sided_level}, and allow for selection and stopping"
    elif effect.is_simultaneous:
        yield "intervals allow for the several arms"
    elif effect.allows_for_looks:
        yield "intervals allow for the looks"
    elif ignored := view.results.vocabulary.ignored_by_intervals:
        yield f"intervals take no account of {ignored}"


def p_columns(rows: Sequence[Comparison], notes: Footnotes) -> Columns:
    """The nominal p-values and, if any analysis adjusts them, their thresholds and the adjusted p-values."""
    adjustments = [_adjustments(row.view) for row in rows]
    columns = nominal_column(rows, notes, is_only_kind=not any(adjustments))
    if not any(adjustments):
        return columns
    columns["Threshold"] = [_nominal_cells(row)[1] for row in rows]
    name = next(iter(columns)).lower()
    notes.sentences.append(f"A test rejects if its {name} is at most its threshold.")
    adjusted = [
        p_beside(arm.p, row.view.plan.alpha)[0] if (arm := row.tested) and own else BLANK
        for row, own in zip(rows, adjustments, strict=True)
    ]
    if set(adjusted) != {BLANK}:
        notes.sentences.append("An adjusted p is held against the whole of alpha instead.")
        allowances = [[f"adjusted p-values allow for {in_words(own)}"] for own in adjustments]
        columns["Adjusted p"] = notes.marked(adjusted, allowances)
    return columns


def nominal_column(rows: Sequence[Comparison], notes: Footnotes, is_only_kind: bool = False) -> Columns:
    """The p-values that are held against a threshold. With stages they are the closed test's combined ones."""
    heading = rows[0].view.vocabulary.p_name.capitalize() or ("p" if is_only_kind else "Nominal p")
    return {heading: notes.marked([_nominal_cells(row)[0] for row in rows], [_p_notes(row) for row in rows])}


def _nominal_cells(row: Comparison) -> tuple[str, str]:
    return p_beside(arm.nominal.p, arm.nominal.threshold) if (arm := row.tested) else (BLANK, BLANK)


def _p_notes(row: Comparison) -> Iterator[str]:
    view = row.view
    if view.vocabulary.p_note:
        yield view.vocabulary.p_note
    if view.plan.sides == 1:
        yield "p-values are one-sided, for benefit"
    if view.plan.inference.margin:
        yield "p-values are against the analysis's margin"
    if row.arm and view.verdict and (number := row.arm.nominal.analysis_number):
        look = view.verdict.look
        if number < (len(look.information) + (not look.is_due) if look else view.verdict.stage):
            yield f"p-values and thresholds are as they stood {view.vocabulary.own_interim.format(number)}"


def _adjustments(view: AnalysisView) -> list[str]:
    """What an analysis's adjusted p-value allows for, or nothing if it equals the nominal or the combined one."""
    if view.verdict is None:
        return []
    applies = {
        "the several arms": len(view.verdict.arms) > 1 and not view.has_dose_hypotheses,
        view.vocabulary.interims: view.schedule.tests_at_interims,
        "the graph" if view.results.spec.graph else "the hierarchy": view.verdict.is_in_graph,
    }
    allowed_for = [words for words, does in applies.items() if does]
    return [] if view.schedule.has_cohorts and allowed_for == ["the several arms"] else allowed_for
