"""An analysis as blocks of text and tables."""

from collections.abc import Iterator

from carcli.output import wording
from carcli.output.blocks import BLANK, Block, Grid, Heading, Paragraph, interval, is_number, number, p_cell
from carcli.output.decision_summary import boundary_blocks, decision_blocks
from carcli.output.view import AnalysisView
from carcli.results import Results
from carcli.spec.sections.analysis import VARIANCES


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
        yield from (*boundary_blocks(results, name), *decision_blocks(view))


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
                    p_cell(row.p_wald),
                    joint,
                    p_cell(row.p_dunnett),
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
                p_cell(row.p, row.p_mc_se),
                p_cell(row.p_dunnett, row.p_dunnett_mc_se),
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


def _gain(share: float, patients: float) -> str:
    return f"{round(share, 1) + 0.0:.1f}% ({round(patients):+,})" if is_number(share) and is_number(patients) else BLANK
