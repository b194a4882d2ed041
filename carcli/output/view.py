"""The part of the results that belongs to one analysis."""

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from carcli.output.blocks import Block, Heading
from carcli.output.formats import BLANK, finest, is_number, number
from carcli.output.shown import ShownResults
from carcli.output.words.estimand_words import effect_name, effect_unit, estimand_words, horizon_words
from carcli.output.words.vocabulary import vocabulary_of
from carcli.verdicts import ArmVerdict


class AnalysisView:
    """One analysis's plan, verdict and rows of the result tables, with the formats of its effects."""

    def __init__(self, results: ShownResults, name: str) -> None:
        self.results = results
        self.name = name
        self._rows: dict[tuple[str, str], list[Any]] = {}
        self.plan = plan = results.plans[name]
        self.schedule = plan.schedule
        self.vocabulary = vocabulary_of(plan.schedule)
        self.verdict = results.verdicts.get(name)
        self.level = f"{100 * (1 - 2 * plan.tail):g}%"
        self.one_sided_level = f"{100 * (1 - plan.tail):g}%"
        self.stages = sorted({row.stage for row in self.rows("flow")})
        self.in_points = plan.measure.is_proportion and not plan.measure.is_ratio
        unit = "% points" if self.in_points else (times := effect_unit(plan)) and f"in {times}"
        self.heading = effect_name(plan).capitalize() + (f", {unit}" if unit else "")

    @cached_property
    def role(self) -> str:
        """Its place in the trial: "primary", a step of the hierarchy, "confirmatory" in a graph, or "supporting"."""
        hierarchy = self.results.spec.hierarchy
        if self.plan is self.results.primary:
            return "primary"
        if self.name in hierarchy:
            return f"step {hierarchy.index(self.name) + 1}"
        return "confirmatory" if self.name in self.results.sharing_analyses else "supporting"

    @property
    def title(self) -> str:
        """Its heading, which gives its role and its name."""
        kind = f"{self.role} of the hierarchy" if self.role.startswith("step") else f"{self.role} analysis"
        return kind.capitalize() + ("" if self.name.casefold() == self.role else f" ({self.name})")

    @property
    def only_describes(self) -> bool:
        """Whether it decides nothing here.

        At an interim only the primary analysis decides, with any that share its alpha and can be claimed early.
        """
        verdict = self.verdict
        if verdict is None or self.role == "primary":
            return False
        can_be_claimed = verdict.is_in_graph and self.schedule.tests_at_interims
        return verdict.only_describes or not (verdict.is_last or can_be_claimed)

    @property
    def has_dose_hypotheses(self) -> bool:
        """Whether the graph has hypotheses for single arms of it, in place of Dunnett's test."""
        return any(owner == self.name and arm for owner, arm in self.results.hypotheses.values())

    @property
    def chooses_arms(self) -> bool:
        """Whether the spec names this analysis as the one on which the arms are ranked."""
        return self.schedule.adaptation.select_on == self.name

    def counted(self, count: int) -> str:
        """A look's count with its unit. It says "with an outcome" if some patients have none."""
        unit = self.plan.count_unit
        lacks_some = unit == "patients" and any(row.missing for row in self.rows("flow"))
        return f"{count:,} {unit}{' with an outcome' * lacks_some}"

    def with_outcome(self, flow: Any) -> int:
        """The number of patients in a row of `flow` whose outcome is known or counts as a failure."""
        return int(flow.in_subset - (0 if self.plan.missing.outcome == "failure" else flow.missing))

    @property
    def estimand(self) -> str:
        """The sentences that state its estimand."""
        return estimand_words(self.results.spec, self.plan, self.results.is_filtered)

    @property
    def by_horizon(self) -> str:
        """A suffix such as " by 12 months", if only the events up to a horizon are counted."""
        return f" by {horizon_words(self.plan)}" if self.plan.measure.needs_horizon else ""

    def stage_heading(self, stage: int) -> list[Block]:
        """A heading with the stage's actual and planned size, or no block if the trial has one cohort."""
        patients = sum(row.randomized for row in self.rows("flow", stage))
        planned = f", of {sizes[stage - 1]:,} planned" if (sizes := self.results.cohort_sizes) else ""
        name = self.vocabulary.cohort_name(stage).capitalize()
        return [Heading(f"{name}: {patients:,} patients{planned}", 2)] if name else []

    def rows(self, table: str, stage: int | None = None, variance: str | None = None) -> list[Any]:
        """Its rows of a table, in one stage or all. They are under the deciding variance unless another is named."""
        key = (table, variance or self.plan.variance)
        if key not in self._rows and table in self.results.tables:
            whole = self.results[table]
            is_own = np.ones(len(self.results[table]), bool)
            for column, value in (("analysis", self.name), ("variance", key[1])):
                is_own &= whole[column].to_numpy() == value if column in whole else True
            columns = list(whole)
            cells = whole[is_own].to_numpy(object)  # far quicker than itertuples on a few rows
            self._rows[key] = [SimpleNamespace(**dict(zip(columns, row, strict=True))) for row in cells]
        return [row for row in self._rows.get(key, ()) if stage is None or row.stage == stage]

    def rows_like(self, comparison: Any, table: str, stage: int | None = None) -> list[Any]:
        """The rows that have the same arm and reference as this row or verdict."""
        pair = (comparison.arm, comparison.reference)
        return [row for row in self.rows(table, stage) if (row.arm, row.reference) == pair]

    def rows_by_comparison(self, table: str) -> list[list[Any]]:
        """The rows of each pair of an arm and its reference."""
        examples = {(row.arm, row.reference): row for row in self.rows(table)}
        return [self.rows_like(row, table) for row in examples.values()]

    def arm_verdict(self, row: Any) -> ArmVerdict | None:
        """The verdict on this row's comparison, if there is one."""
        arms = self.verdict.arms if self.verdict else ()
        return next((arm for arm in arms if (arm.arm, arm.reference) == (row.arm, row.reference)), None)

    def shown(self, effect: float) -> float:
        """An effect on the reader's scale: a ratio for a log ratio, and percentage points for proportions.

        A difference is clipped to its possible range.
        """
        if self.plan.measure.is_ratio:
            return math.exp(min(effect, 700)) if effect < math.inf else effect
        largest = self.plan.measure.largest(self.plan.horizon)
        return float(np.clip(effect, -largest, largest)) * (100 if self.in_points else 1)

    @cached_property
    def precision(self) -> float | None:
        """The precision to which all its effects are shown, which its narrowest interval sets."""
        return finest(self._precision_of(row.estimate, row.ci_lower, row.ci_upper) for row in self.rows("effects"))

    def _precision_of(self, *figures: float) -> float | None:
        estimate, lower, upper = map(self.shown, figures)
        gaps = (upper - lower, 2 * (estimate - lower), 2 * (upper - estimate))
        width = next(filter(is_number, gaps), None)
        if self.plan.measure.is_ratio:
            return 0.1 if lower < 0.095 else min(estimate if estimate > 1 else 1, 10 * (width or 1))
        return 10 if self.in_points else width and 2.5 * width

    def cell(self, effect: float) -> str:
        """Format an effect on the reader's scale. A tiny ratio never reads as 0."""
        shown = self.shown(effect)
        if math.isinf(shown):
            return "infinity" if shown > 0 else "-infinity"
        text = number(shown, self.precision)
        return f"<{text[:-1]}1" if self.plan.measure.is_ratio and shown > 0 and not float(text) else text

    def cells(self, estimate: float, lower: float, upper: float) -> tuple[str, str]:
        """Format an estimate and its interval as two cells."""
        has_interval = not (math.isnan(lower) or math.isnan(upper))
        return self.cell(estimate), f"{self.cell(lower)} to {self.cell(upper)}" if has_interval else BLANK

    def comparison(self, row: Any) -> str:
        """The row's arm, followed by its reference if that is not the control."""
        return row.arm if row.reference == self.results.spec.arms[0] else f"{row.arm} vs {row.reference}"

    def file_name(self, plot: str) -> str:
        """The name of a plot's file, which is numbered for each analysis after the first."""
        position = list(self.results.plans).index(self.name)
        return f"{plot}_{position + 1}" if position else plot


def views_of(results: ShownResults) -> list[AnalysisView]:
    """A view of each analysis, the primary first."""
    return [AnalysisView(results, name) for name in results.plans]


def sized_views(results: ShownResults) -> list[AnalysisView]:
    """A view of each analysis that sizes the trial, in the results of `size`."""
    return [AnalysisView(results, name) for name in dict.fromkeys(results["power_curve"].analysis)]
