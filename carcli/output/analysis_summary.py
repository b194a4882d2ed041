"""An analysis as blocks of text and tables."""

import math
from collections.abc import Iterator
from typing import Any

from carcli.output import wording
from carcli.output.blocks import BLANK, Block, Grid, Heading, Paragraph, in_words, interval, is_number, number, p_text
from carcli.results import Results
from carcli.spec.sections.analysis import VARIANCES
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


def summary_blocks(results: Results) -> Iterator[Block]:
    """Everything but the conclusions."""
    yield Heading(results.spec.get("title", "Trial analysis"))
    yield Paragraph(trial_words(results))
    for name in results.spec["analyses"]:
        view = AnalysisView(results, name)
        if len(results.spec["analyses"]) > 1:
            yield Heading(f"Analysis {name}")
        yield Paragraph(
            f"{wording.estimand_words(results.spec, view.settings)} {wording.estimator_words(view.settings)}"
        )
        yield from (Paragraph(f"It could not be computed. {row.message}") for row in view.rows("errors"))
        yield from population_blocks(view)
        for stage in view.stages:
            if "stages" in results.spec:
                yield Heading(view.stage_title(stage), 2)
            yield from (*flow_blocks(view, stage), *effect_blocks(view, stage), *gain_blocks(view, stage))
        yield from decision_blocks(view)


def conclusion_blocks(results: Results) -> Iterator[Block]:
    names = list(results.spec.get("analyses", ())) if results.command == "analyze" else []
    for index, sentence in enumerate(results.conclusions):
        yield Paragraph(f"{names[index]}: {sentence}" if len(names) > 1 else sentence)


def trial_words(results: Results) -> str:
    overall = results.balance[results.balance.scope == "overall"]
    design = wording.design_words(results.spec, assumed=results.provenance.get("assumed", ()))
    return f"{overall.n.sum():,} patients were randomized by {design}."


def population_blocks(view: AnalysisView) -> Iterator[Block]:
    rows = view.rows("populations")
    for pair in dict.fromkeys((row.arm, row.reference) for row in rows):
        own = [row for row in rows if (row.arm, row.reference) == pair and row.n]
        parts = []
        for reason in dict.fromkeys(row.reason for row in sorted(own, key=lambda row: not row.included)):
            group = [row for row in own if row.reason == reason]
            strata = "; ".join(row.stratum for row in group[:8]) + ("; ..." if len(group) > 8 else "")
            verb = "are in its population" if group[0].included else "are left out"
            parts.append(f"{sum(row.n for row in group):,} patients {verb}, because {reason} to them ({strata}).")
        yield Paragraph(f"{pair[0]} vs {pair[1]}: {' '.join(parts)}")


def flow_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    flow, means = view.rows("flow", stage), view.rows("means", stage)
    columns = {"Arm": [row.arm for row in flow]}
    columns |= {
        name.capitalize(): [f"{getattr(row, name):,}" for row in flow]
        for name in ("randomized", "analysed", "missing", "imputed")
    }
    is_censored, title = view.outcome_type.is_censored, view.measure.mean_heading
    if view.outcome_type.counts_events:
        columns["Events"] = [f"{row.events:,}" for row in flow]
    if is_censored:
        columns["Median time seen"] = [number(row.median_time) for row in flow]
    cells = [f"{number(row.estimate, row.se)} ({number(row.se)})" for row in means]
    in_one = means and not is_censored and "platform" not in view.settings
    if in_one:
        columns[f"{title} (SE)"] = cells
    yield Grid(list(columns), list(zip(*columns.values(), strict=True)))
    if means and not in_one:
        labels = [[row.arm] if is_censored else [row.comparison, row.arm] for row in means]
        header = ["Population", "Arm"][-len(labels[0]) :]
        yield Grid(
            [*header, "Outcomes", f"{title} (SE)"],
            [[*own, f"{row.n:,}", cell] for own, row, cell in zip(labels, means, cells, strict=True)],
            len(header),
        )


def effect_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    effects, tests = view.rows("effects", stage), view.rows("tests", stage)
    if effects:
        rows = []
        for row in effects:
            precision = view.shown(row.estimate) if view.is_ratio else 10 * row.se
            plain, joint = (
                interval(view.shown(low), view.shown(high), precision)
                for low, high in ((row.ci_lower, row.ci_upper), (row.simultaneous_lower, row.simultaneous_upper))
            )
            rows.append(
                [
                    view.comparison(row),
                    number(view.shown(row.estimate), precision),
                    plain,
                    _p(row.p_wald),
                    joint,
                    _p(row.p_dunnett),
                ]
            )
        header = [
            f"vs {view.results.spec['arms'][0]}",
            view.measure.heading,
            f"{view.level} CI",
            "p" if view.settings["inference"]["sides"] == 2 else "One-sided p",
            "Simultaneous CI",
            "Dunnett p",
        ]
        width = 6 if len(rows) > 1 else 4
        yield Grid(header[:width], [row[:width] for row in rows])
    if tests:
        names = {
            view.settings["estimator"]: wording.estimator_of(view.settings).test_name,
            "rerandomization": "Re-randomization",
        }
        rows = [
            [
                names[row.test],
                view.comparison(row),
                number(row.z, 1),
                _p(row.p, row.p_mc_se),
                _p(row.p_dunnett, row.p_dunnett_mc_se),
            ]
            for row in tests
        ]
        yield Grid(["Test", "Arm", "z", "p", "Adjusted p"], rows, 2)
        if view.settings["inference"]["margin"]:
            yield Paragraph(
                "The log-rank test is of no effect at all. The hazard ratio's p-value is against the margin.",
                is_note=True,
            )


def gain_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    gains = view.rows("gains", stage)
    if not gains:
        return
    errors = zip(*(view.rows("effects", stage, variance) for variance in VARIANCES), strict=True)
    rows = [
        [
            view.comparison(row),
            *(number(own.se) for own in each),
            _gain(row.covariate_percent, row.covariate_patients),
            _gain(row.design_percent, row.design_patients),
        ]
        for row, each in zip(gains, errors, strict=True)
    ]
    yield Grid(
        [
            "Arm",
            *(f"SE\n{name}{'*' if name == view.variance else ''}" for name in VARIANCES),
            "Saved by\ncovariates",
            "Saved by\nthe design",
        ],
        rows,
    )
    if stage == view.stages[-1]:
        scale = " Standard errors are of the log ratio." if view.is_ratio else ""
        note = "Savings are shares of the unadjusted variance, and the extra patients that they are worth."
        yield Paragraph(f"* The variance that decides.{scale} {note}", is_note=True)


def decision_blocks(view: AnalysisView) -> Iterator[Block]:
    verdict = view.verdict
    if "stages" not in view.results.spec or verdict is None or verdict.withheld:
        return
    selected = [arm.arm for arm in verdict.arms if arm.selected]
    if verdict.is_final:
        side = "lower" if wording.better_side(view.settings) == "higher" else "upper"
        level = f"{100 * (1 - view.settings['inference']['alpha']):g}%"
        stages = [f"Stage {stage} p" for stage in view.stages]
        cells = [
            [
                arm.arm,
                *map(_p, arm.p_by_stage),
                _p(arm.p) if arm.selected else "dropped",
                "yes" if arm.rejected else "no",
                number(view.shown(arm.bound)),
            ]
            for arm in verdict.arms
        ]
        yield Heading("Closed combination test", 2)
        yield Grid(["Arm", *stages, "Combined p", "Rejected", f"Simultaneous\n{level} {side} bound"], cells)
    else:
        cells = [
            [arm.arm, "yes" if arm.selected else "no", _p(arm.p_by_stage[0]), _p(arm.last_p_needed)]
            for arm in verdict.arms
        ]
        needed = "Stage 2 p needed" if len(selected) == 1 else "Adjusted stage 2 p\nthat is enough"
        yield Heading("Interim decision", 2)
        yield Grid(["Arm", "Selected", "Adjusted stage 1 p", needed], cells)
    if view.outcome_type.is_censored:
        yield Paragraph(
            "This test is valid only if stage 1 follow-up was cut at a time fixed in advance.", is_note=True
        )
    if len(selected) < len(verdict.arms):
        biased = f"Selection biases the stage 1 estimate of {in_words(selected)} towards benefit."
        yield Paragraph(f"{biased} Stage 2 estimates are unbiased.", is_note=True)


def _p(p: float, error: float = math.nan) -> str:
    return BLANK if not is_number(p) else p_text(p) + (f" (±{error:.2g})" if is_number(error) else "")


def _gain(share: float, patients: float) -> str:
    return f"{round(share, 1) + 0.0:.1f}% ({round(patients):+,})" if is_number(share) and is_number(patients) else BLANK
