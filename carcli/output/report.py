"""One self-contained HTML file, for an analysis or a simulation."""

import base64
from collections.abc import Iterator
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from carcli.output import analysis_plots, analysis_summary, simulation_summary, wording
from carcli.output.allocation_summary import balance_blocks, worst_case_blocks
from carcli.output.blocks import BLANK, Block, Grid, Heading, Paragraph, Picture, number, percent
from carcli.output.boundary_plot import boundary_plot
from carcli.output.decision_summary import boundary_blocks, decision_blocks
from carcli.output.figures import Plot
from carcli.output.simulation_plots import simulation_plots
from carcli.output.terminal import printable
from carcli.output.view import AnalysisView
from carcli.results import Results


def report_html(results: Results) -> bytes:
    is_analysis = results.command == "analyze"
    kind = "Simulation report"
    if is_analysis:
        first = AnalysisView(results, next(iter(results.spec["analyses"]))).verdict
        is_interim = first is not None and not first.is_last
        kind = "Interim analysis: unblinded results" if is_interim else "Analysis report"
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "base64": lambda data: base64.b64encode(data).decode(),
    }
    html = environment.from_string(files("carcli.output").joinpath("report.html").read_text(encoding="utf-8")).render(
        title=results.spec.get("title", "Trial"),
        kind=kind,
        lead=analysis_summary.trial_words(results) if is_analysis else simulation_summary.run_words(results),
        conclusions=list(analysis_summary.conclusion_blocks(results)),
        warnings=results.warnings,
        blocks=list(_analysis(results) if is_analysis else _simulation(results)),
        references=wording.references(results.spec),
        provenance=results.provenance,
    )
    return html.encode()


def _pictures(*plots: Plot | None) -> Iterator[Block]:
    return (Picture(plot.rendered("svg"), plot.caption) for plot in plots if plot)


def _analysis(results: Results) -> Iterator[Block]:
    spec = results.spec
    for name in spec["analyses"]:
        view = AnalysisView(results, name)
        yield Heading(f"Results: {name}" if len(spec["analyses"]) > 1 else "Results")
        yield Paragraph(f"{wording.estimand_words(spec, view.settings)} {wording.estimator_words(view.settings)}")
        yield from (Paragraph(f"It could not be computed. {row.message}") for row in view.rows("errors"))
        yield from analysis_summary.population_blocks(view)
        yield from _pictures(analysis_plots.forest_plot(view))
        yield from (*decision_blocks(view), *boundary_blocks(results, name), *_pictures(boundary_plot(view)))
        parts = {
            "Effects": analysis_summary.effect_blocks,
            "Patient flow": analysis_summary.flow_blocks,
            "Variance gained": analysis_summary.gain_blocks,
        }
        for title, make in parts.items():
            for stage in view.stages:
                if blocks := list(make(view, stage)):
                    yield from (
                        Heading(f"{title}. {view.stage_title(stage)}" if "stages" in spec else title, 2),
                        *blocks,
                    )
        yield from _pictures(analysis_plots.survival_plot(view))
    yield Heading("Patients at baseline")
    yield from _baseline(results)
    yield Heading("Randomization")
    yield from _pictures(analysis_plots.openings_plot(results))
    yield from (*balance_blocks(results), *worst_case_blocks(results))
    yield from _methods(results)


def _baseline(results: Results) -> Iterator[Block]:
    if "baseline" not in results.tables:
        yield Paragraph("The spec names no strata or covariates.")
        return
    baseline = results.baseline.fillna({"comparison": "", "arm": "All", "level": ""})
    for (stage, comparison), own in baseline.groupby(["stage", "comparison"], sort=False):
        if comparison or "stages" in results.spec:
            yield Heading(f"Population of {comparison}" if comparison else f"Stage {stage}", 2)
        groups = own.groupby(["arm", "weighted"], sort=False).n.max()
        header = [f"{arm}\n{'weighted' if weighted else f'n = {n:,}'}" for (arm, weighted), n in groups.items()]
        rows, previous = [], None
        for (variable, level), values in own.groupby(["variable", "level"], sort=False):
            cells = {
                (row.arm, row.weighted): percent(row.mean)
                if level
                else f"{number(row.mean, row.sd)} ({number(row.sd)})"
                for row in values.itertuples()
            }
            rows.append(
                [
                    "" if variable == previous else variable,
                    level or "mean (SD)",
                    *(cells.get(group, BLANK) for group in groups.index),
                ]
            )
            previous = variable
        yield Grid(["Variable", "", *header], rows, 2)


def _simulation(results: Results) -> Iterator[Block]:
    simulation = results.spec["simulation"]
    yield Heading("Type I error and power")
    yield from simulation_summary.size_blocks(results)
    yield from _pictures(*simulation_plots(results))
    yield from simulation_summary.rejection_blocks(results)
    yield from simulation_summary.stopping_blocks(results)
    yield from simulation_summary.failure_blocks(results)
    yield Heading("Estimation")
    yield from simulation_summary.arm_blocks(results)
    yield Paragraph(
        "The true effect, and the estimate's bias, standard deviation, mean standard error and "
        "interval coverage, on the estimand's scale.",
        is_note=True,
    )
    yield Heading("Designs")
    yield Grid(
        ["Design", "Allocation"],
        [[own["name"], wording.design_words(results.spec, own)] for own in simulation["designs"]],
        2,
    )
    yield from simulation_summary.design_blocks(results)
    yield Heading("The simulated model")
    if "baseline_from" in simulation:
        yield Paragraph(f"Patients are resampled from {simulation['baseline_from']}.")
    yield Grid(["Column", "Drawn as"], list((simulation["baseline"] | simulation["response"]).items()), 2)
    if scenarios := [
        [name, "; ".join(f"{key} = {value}" for key, value in (own or {}).items())]
        for name, own in simulation["scenarios"].items()
    ]:
        yield Grid(["Scenario", "Parameters"], scenarios, 2)
    yield from _methods(results)


def _methods(results: Results) -> Iterator[Block]:
    yield Heading("Methods")
    for name, analysis in results.spec["analyses"].items():
        if len(results.spec["analyses"]) > 1:
            yield Heading(name, 2)
        yield Paragraph(wording.methods_paragraph(results.spec, analysis, results.provenance.get("assumed", ())))
