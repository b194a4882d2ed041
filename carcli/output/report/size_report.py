"""The body of a size's report, after its paragraphs for the protocol."""

from collections.abc import Iterator

from carcli.output.blocks import Block, Heading
from carcli.output.plots.figures import pictures
from carcli.output.plots.graph_plot import graph_plot
from carcli.output.plots.size_plot import size_plots
from carcli.output.report.simulation_report import model_blocks
from carcli.output.shown import ShownResults
from carcli.output.summaries.size_summary import sensitivity_blocks, size_table, success_blocks
from carcli.output.view import sized_views
from carcli.output.words.methods_words import methods_blocks


def size_body(results: ShownResults) -> Iterator[Block]:
    """The sizes, the boundaries, the sensitivity to the assumptions and the methods."""
    yield Heading("Size and power")
    yield from (*size_table(results), *pictures(*size_plots(results), graph_plot(results)))
    for view in sized_views(results):
        yield from (*success_blocks(view), *sensitivity_blocks(view))
    if results["size"].simulated_power.notna().any():
        yield from model_blocks(results.simulation)
    yield from methods_blocks(results)
