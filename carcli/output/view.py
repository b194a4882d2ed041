"""One analysis among the results."""

import math
from typing import Any

from carcli.output import wording
from carcli.results import Results
from carcli.verdicts import AnalysisResults


class AnalysisView:
    """One analysis's rows of the result tables."""

    def __init__(self, results: Results, name: str) -> None:
        self.results, self.name = results, name
        self.settings = results.spec["analyses"][name]
        inference = self.settings["inference"]
        self.variance = inference["variance"]
        self.level = f"{100 * (1 - 2 * inference['alpha'] / inference['sides']):g}%"
        self.outcome_type, self.measure = wording.outcome_type_of(self.settings), wording.measure_of(self.settings)
        self.is_ratio = self.measure.is_ratio
        self.verdict = results.verdicts.get(name) if isinstance(results, AnalysisResults) else None
        self.stages = sorted({row.stage for row in self.rows("flow")})

    def stage_title(self, stage: int) -> str:
        planned = self.results.spec["stages"].get("sizes")
        patients = sum(row.randomized for row in self.rows("flow", stage))
        return f"Stage {stage}: {patients:,} patients" + (f", of {planned[stage - 1]:,} planned" if planned else "")

    def rows(self, table: str, stage: int | None = None, variance: str | None = None) -> list[Any]:
        """Under the deciding variance, unless another is named."""
        if table not in self.results.tables:
            return []
        rows = self.results[table]
        for column, value in (("analysis", self.name), ("stage", stage), ("variance", variance or self.variance)):
            rows = rows[rows[column] == value] if column in rows and value is not None else rows
        return list(rows.itertuples())

    def shown(self, effect: float) -> float:
        return math.exp(min(effect, 700)) if self.is_ratio and effect < math.inf else effect

    def comparison(self, row: Any) -> str:
        return row.arm if row.reference == self.results.spec["arms"][0] else f"{row.arm} vs {row.reference}"

    def file_name(self, plot: str) -> str:
        position = list(self.results.spec["analyses"]).index(self.name)
        return f"{plot}_{position + 1}" if position else plot
