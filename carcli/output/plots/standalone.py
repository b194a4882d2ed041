"""The plots that are written as files beside the tables."""

from carcli.output.plots.analysis_plots import distribution_plot, openings_plot, survival_plot
from carcli.output.plots.boundary_plot import boundary_plot
from carcli.output.plots.figures import Plot
from carcli.output.plots.graph_plot import graph_plot
from carcli.output.plots.visit_plots import tipping_plot, visit_plot
from carcli.output.shown import ShownResults
from carcli.output.view import views_of


def standalone_plots(results: ShownResults) -> list[Plot]:
    """Every plot of an analysis's results that gets a PNG file."""
    views = views_of(results)
    plots = (
        *map(survival_plot, views),
        *map(boundary_plot, views),
        *map(distribution_plot, views),
        *map(visit_plot, views[:1] if views[0].rows("visit_means") else views),
        *map(tipping_plot, views),
        openings_plot(results),
        graph_plot(results),
    )
    return [plot for plot in plots if plot]
