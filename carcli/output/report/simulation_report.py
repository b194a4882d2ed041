"""The body of a simulation's report."""

from collections.abc import Iterator
from typing import Any

from carcli.output.blocks import Block, Grid, Heading, Paragraph
from carcli.output.plots.figures import pictures
from carcli.output.plots.graph_plot import graph_plot
from carcli.output.plots.simulation_plots import simulation_plots
from carcli.output.summaries import simulation_summary
from carcli.output.words.estimand_words import design_words
from carcli.output.words.methods_words import methods_blocks
from carcli.results import Results


def simulation_body(results: Results) -> Iterator[Block]:
    simulation = results.spec["simulation"]
    yield Heading("Type I error and power")
    yield from simulation_summary.size_blocks(results)
    yield from pictures(*simulation_plots(results))
    yield from simulation_summary.rejection_blocks(results)
    yield from (*simulation_summary.graph_blocks(results), *pictures(graph_plot(results)))
    yield from simulation_summary.selection_blocks(results)
    yield from simulation_summary.stopping_blocks(results)
    yield from simulation_summary.failure_blocks(results)
    yield Heading("Estimation")
    yield from simulation_summary.arm_blocks(results)
    yield Paragraph(
        "The true effect, and the estimate's bias, standard deviation, mean standard error and interval coverage.",
        is_note=True,
    )
    yield Heading("Designs")
    yield Grid(
        ["Design", "Allocation"],
        [[design["name"], design_words(results.spec, design)] for design in simulation["designs"]],
        2,
    )
    yield from simulation_summary.design_blocks(results)
    yield from model_blocks(simulation)
    yield from methods_blocks(results)
    if len(results.specs) > 1 and results.spec.keys() & {"stages", "looks"}:
        yield Paragraph("The counts here are those of the first design found. The first table has each design's own.")


def model_blocks(simulation: dict[str, Any]) -> Iterator[Block]:
    yield Heading("The simulated model")
    if "baseline_from" in simulation:
        yield Paragraph(f"Patients are resampled from {simulation['baseline_from']}.")
    yield Grid(["Column", "Drawn as"], list((simulation.get("baseline", {}) | simulation["response"]).items()), 2)
    if scenarios := [
        [name, "; ".join(f"{key} = {value}" for key, value in (parameters or {}).items())]
        for name, parameters in simulation["scenarios"].items()
    ]:
        yield Grid(["Scenario", "Parameters"], scenarios, 2)
