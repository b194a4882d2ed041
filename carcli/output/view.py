"""One analysis among the results."""

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from carcli.output.blocks import BLANK, finest, is_number, number
from carcli.output.words.estimand_words import (
    effect_name,
    effect_unit,
    estimand_words,
    horizon_words,
    measure_of,
    outcome_type_of,
)
from carcli.output.words.graph_words import hypotheses_of, sharing_analyses
from carcli.results import Results
from carcli.verdicts import AnalysisResults


def is_filtered(results: Results) -> bool:
    """Whether the data hold only some of the patients who were randomized."""
    return any(notice.code == "patients_filtered" for notice in results.warnings)


class AnalysisView:
    """One analysis's rows of the result tables."""

    def __init__(self, results: Results, name: str) -> None:
        self.results = results
        self.name = name
        self._rows: dict[tuple[str, str], list[Any]] = {}
        self.settings = results.spec["analyses"][name]
        inference = self.settings["inference"]
        self.variance = inference["variance"]
        self.level = f"{100 * (1 - 2 * inference['alpha'] / inference['sides']):g}%"
        self.one_sided_level = f"{100 * (1 - inference['alpha'] / inference['sides']):g}%"
        self.outcome_type = outcome_type_of(self.settings)
        self.measure = measure_of(self.settings)
        self.is_ratio = self.measure.is_ratio
        self.verdict = results.verdicts.get(name) if isinstance(results, AnalysisResults) else None
        self.looks = self.settings.get("looks")
        self.stages = sorted({row.stage for row in self.rows("flow")})
        self.in_points = self.measure.is_proportion and not self.is_ratio
        unit = "% points" if self.in_points else (times := effect_unit(self.settings)) and f"in {times}"
        self.heading = effect_name(self.settings).capitalize() + (f", {unit}" if unit else "")

    @cached_property
    def role(self) -> str:
        spec = self.results.spec
        if self.name == next(iter(spec["analyses"])):
            return "primary"
        if self.name in spec["hierarchy"]:
            return f"step {spec['hierarchy'].index(self.name) + 1}"
        return "confirmatory" if self.name in sharing_analyses(spec) else "supporting"

    @property
    def title(self) -> str:
        kind = f"{self.role} of the hierarchy" if self.role.startswith("step") else f"{self.role} analysis"
        return kind.capitalize() + ("" if self.name.casefold() == self.role else f" ({self.name})")

    @property
    def only_describes(self) -> bool:
        """At an interim, only the primary analysis has a say, and those that share its alpha if they can be claimed."""
        verdict = self.verdict
        if verdict is None or self.role == "primary":
            return False
        can_be_claimed = verdict.is_in_graph and (self.looks or "efficacy" in self.results.spec.get("stages", ()))
        return verdict.only_describes or not (verdict.is_last or can_be_claimed)

    @property
    def has_dose_hypotheses(self) -> bool:
        return any(owner == self.name and arm for owner, arm in hypotheses_of(self.results.spec).values())

    @property
    def unit(self) -> str:
        """What its looks count."""
        return "events" if self.outcome_type.is_censored else "patients"

    def counted(self, count: int) -> str:
        """A look's count, which leaves out the patients who have no outcome."""
        lacks_some = self.unit == "patients" and any(row.missing for row in self.rows("flow"))
        return f"{count:,} {self.unit}{' with an outcome' * lacks_some}"

    def with_outcome(self, flow: Any) -> int:
        """The patients in a row of `flow` whose outcome is known, or is taken for a failure."""
        return int(flow.in_subset - (0 if self.settings["missing"]["outcome"] == "failure" else flow.missing))

    @property
    def estimand(self) -> str:
        return estimand_words(self.results.spec, self.settings, is_filtered(self.results))

    @property
    def by_horizon(self) -> str:
        """What follows "events", if only those up to a horizon are counted."""
        return f" by {horizon_words(self.settings)}" if self.measure.needs_horizon else ""

    @property
    def sided(self) -> str:
        return "two-sided" if self.settings["inference"]["sides"] == 2 else "one-sided"

    def stage_title(self, stage: int) -> str:
        planned = self.results.spec["stages"].get("sizes")
        patients = sum(row.randomized for row in self.rows("flow", stage))
        return f"Stage {stage}: {patients:,} patients" + (f", of {planned[stage - 1]:,} planned" if planned else "")

    def rows(self, table: str, stage: int | None = None, variance: str | None = None) -> list[Any]:
        """Under the deciding variance, unless another is named."""
        key = (table, variance or self.variance)
        if key not in self._rows and table in self.results.tables:
            whole = self.results[table]
            is_own = np.ones(len(self.results[table]), bool)
            for column, value in (("analysis", self.name), ("variance", key[1])):
                is_own &= whole[column].to_numpy() == value if column in whole else True
            columns = list(whole)
            cells = whole[is_own].to_numpy(object)  # far quicker than itertuples on a few rows
            self._rows[key] = [SimpleNamespace(**dict(zip(columns, row, strict=True))) for row in cells]
        return [row for row in self._rows.get(key, ()) if stage is None or row.stage == stage]

    def shown(self, effect: float) -> float:
        """A ratio as a ratio, and a difference of proportions in percentage points. It stays within its range."""
        if self.is_ratio:
            return math.exp(min(effect, 700)) if effect < math.inf else effect
        largest = self.measure.largest(self.settings["estimand"].get("horizon"))
        return float(np.clip(effect, -largest, largest)) * (100 if self.in_points else 1)

    @cached_property
    def precision(self) -> float | None:
        """Of every effect of this analysis: as fine as its narrowest interval warrants."""
        return finest(self._precision_of(row.estimate, row.ci_lower, row.ci_upper) for row in self.rows("effects"))

    def _precision_of(self, *figures: float) -> float | None:
        estimate, lower, upper = map(self.shown, figures)
        gaps = (upper - lower, 2 * (estimate - lower), 2 * (upper - estimate))
        width = next(filter(is_number, gaps), None)
        if self.is_ratio:
            return 0.1 if lower < 0.095 else min(estimate if estimate > 1 else 1, 10 * (width or 1))
        return 10 if self.in_points else width and 2.5 * width

    def cell(self, effect: float) -> str:
        shown = self.shown(effect)
        if math.isinf(shown):
            return "infinity" if shown > 0 else "-infinity"
        text = number(shown, self.precision)
        return f"<{text[:-1]}1" if self.is_ratio and shown > 0 and not float(text) else text

    def cells(self, estimate: float, lower: float, upper: float) -> tuple[str, str]:
        """An effect and its interval."""
        has_interval = not (math.isnan(lower) or math.isnan(upper))
        return self.cell(estimate), f"{self.cell(lower)} to {self.cell(upper)}" if has_interval else BLANK

    def threshold(self, row: Any) -> float:
        """That of this row's own p-value, or NaN if only a combination over stages is tested."""
        arms = self.verdict.arms if self.verdict and "stages" not in self.results.spec else ()
        own = (arm.nominal.threshold for arm in arms if (arm.arm, arm.reference) == (row.arm, row.reference))
        return next(own, math.nan)

    def comparison(self, row: Any) -> str:
        return row.arm if row.reference == self.results.spec["arms"][0] else f"{row.arm} vs {row.reference}"

    def file_name(self, plot: str) -> str:
        position = list(self.results.spec["analyses"]).index(self.name)
        return f"{plot}_{position + 1}" if position else plot
