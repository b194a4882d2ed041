"""The body of a simulation's report."""

from collections.abc import Iterator, Mapping

from carcli.output.blocks import Block, Grid, Heading, Paragraph, note
from carcli.output.plots.figures import pictures
from carcli.output.plots.graph_plot import graph_plot
from carcli.output.plots.simulation_plots import simulation_plots
from carcli.output.shown import ShownResults
from carcli.output.summaries import simulation_summary
from carcli.output.words.estimand_words import design_words
from carcli.output.words.methods_words import methods_blocks
from carcli.spec.sections.simulation import Simulation


def simulation_body(results: ShownResults) -> Iterator[Block]:
    """The operating characteristics, the estimates' properties, the designs, the model and the methods."""
    simulation = results.simulation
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
    yield from note(
        "The true effect, and the estimate's bias, standard deviation, mean standard error and interval coverage."
    )
    yield Heading("Designs")
    designs = [[str(design.name), design_words(results.spec, design)] for design in simulation.designs]
    yield Grid(["Design", "Allocation"], designs, 2)
    yield from simulation_summary.design_blocks(results)
    yield from model_blocks(simulation)
    yield from methods_blocks(results)
    if len(results.tables.get("sample_size", ())) > 1 and results.schedule.is_sequential:
        yield Paragraph("The counts here are those of the first design found. The first table has each design's own.")


def model_blocks(simulation: Simulation) -> Iterator[Block]:
    """How each column is drawn, and each scenario's parameters."""
    yield Heading("The simulated model")
    if simulation.baseline_from:
        yield Paragraph(f"Patients are resampled from {simulation.baseline_from}.")
    yield Grid(["Column", "Drawn as"], list((simulation.baseline | simulation.response).items()), 2)
    if scenarios := [[name, _assignments(parameters or {})] for name, parameters in simulation.scenarios.items()]:
        yield Grid(["Scenario", "Parameters"], scenarios, 2)


def _assignments(values: Mapping[str, object]) -> str:
    return "; ".join(f"{key} = {list(value) if isinstance(value, tuple) else value}" for key, value in values.items())
