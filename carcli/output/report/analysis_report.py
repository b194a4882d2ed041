"""The body of an analysis's report. Its first page stands alone."""

from collections.abc import Iterator

from carcli.output.blocks import Block, Box, Heading, Paragraph
from carcli.output.plots import analysis_plots
from carcli.output.plots.boundary_plot import boundary_plot
from carcli.output.plots.figures import pictures
from carcli.output.plots.graph_plot import graph_plot
from carcli.output.plots.visit_plots import sensitivity_plot, tipping_plot, visit_plot
from carcli.output.shown import ShownResults
from carcli.output.summaries.analysis_summary import arm_blocks, description_blocks, effect_blocks
from carcli.output.summaries.baseline_summary import baseline_blocks
from carcli.output.summaries.decision_summary import boundary_blocks, decision_blocks
from carcli.output.summaries.overview import enrollment_blocks, overview_blocks
from carcli.output.summaries.subgroup_summary import subgroup_plots
from carcli.output.summaries.visit_summary import (
    pattern_blocks,
    sensitivity_blocks,
    sensitivity_views,
    tipping_blocks,
    visit_blocks,
)
from carcli.output.view import AnalysisView, views_of
from carcli.output.words.conclusions import conclusion, harm_words
from carcli.output.words.methods_words import methods_blocks
from carcli.output.words.missing_words import missing_words
from carcli.output.words.reader_warnings import for_readers
from carcli.output.words.trial_decision import trial_decision


def report_kind(results: ShownResults) -> str:
    """The report's subtitle, which says whether it is an interim's and whether the arms are masked."""
    verdict = results.verdicts.get(results.primary.name)
    is_masked = results.provenance.get("masked")
    if verdict is None or verdict.is_last:
        return "Analysis report" + (", arms masked" if is_masked else "")
    return f"Interim analysis: {'arms masked' if is_masked else 'unblinded results'}"


def analysis_body(results: ShownResults) -> Iterator[Block]:
    """The conclusion and overview, then each analysis in detail, the baseline table and the methods."""
    views = views_of(results)
    primary, *others = views
    is_interim = primary.verdict is not None and not primary.verdict.is_last
    drawn = set[str]()
    if harms := [f"{view.title}. {words}" for view in views if view.verdict and (words := harm_words(view))]:
        yield Box("Signs of harm", harms, is_warning=True)
    if decision := trial_decision(results):
        yield Box("The trial's decision", [decision])
    paragraphs = (conclusion(primary), missing_words(primary), primary.estimand)
    yield Box("Primary result" if others else "Conclusion", list(filter(None, paragraphs)))
    if warnings := for_readers(results.warnings):
        yield Box("What to bear in mind", warnings, is_warning=True)
    yield from (*overview_blocks(results), *enrollment_blocks(results))
    yield from pictures(graph_plot(results))
    if is_interim and not decision:
        yield from _decision(primary)
    elif not others and not is_interim and len(primary.stages) == 1:
        yield from (Heading("Outcomes", 2), *arm_blocks(primary, 1))
    yield Heading(primary.title if others else "Results", starts_page=bool(others) and not is_interim and not decision)
    yield from _details(primary, drawn, with_arms=bool(others) or is_interim or len(primary.stages) > 1)
    yield from () if is_interim and not decision else _decision(primary)
    alike = sensitivity_views(primary, others)
    yield from (*sensitivity_blocks(alike), *pictures(sensitivity_plot(alike)))
    for view in others:
        yield Heading(view.title)
        yield Paragraph(f"{conclusion(view)} {missing_words(view)}".strip())
        yield from _details(view, drawn)
        has_own_boundaries = view.schedule.is_monitored and view.role != "supporting"
        yield from _decision(view) if has_own_boundaries else decision_blocks(view)
    yield from baseline_blocks(results)
    if openings := analysis_plots.openings_plot(results):
        yield Heading("Randomization")
        yield from pictures(openings)
    yield from methods_blocks(results)


def _decision(view: AnalysisView) -> Iterator[Block]:
    yield from (*decision_blocks(view), *boundary_blocks(view.results, view.name), *pictures(boundary_plot(view)))


def _details(view: AnalysisView, drawn: set[str], with_arms: bool = True) -> Iterator[Block]:
    """An analysis's tables and plots. `drawn` has the keys of those that an earlier analysis has shown."""
    yield from description_blocks(view)
    for stage in view.stages:
        yield from view.stage_heading(stage)
        yield from arm_blocks(view, stage) if with_arms else ()
        yield from effect_blocks(view, stage)
        yield from pictures(*subgroup_plots(view, stage))
    # Analyses of the same outcome share one account of its visits.
    if view.rows("visit_means") and (key := view.plan.outcome_key) not in drawn:
        drawn.add(key)
        for stage in view.stages:
            yield from (*visit_blocks(view, stage), *pattern_blocks(view, stage))
        yield from pictures(visit_plot(view))
    yield from (*tipping_blocks(view), *pictures(tipping_plot(view)))
    if view.role == "primary":
        yield from pictures(analysis_plots.forest_plot(view))
    if (key := analysis_plots.curves_key(view)) not in drawn and view.stages:
        drawn.add(key)
        yield from pictures(analysis_plots.survival_plot(view), analysis_plots.distribution_plot(view))
