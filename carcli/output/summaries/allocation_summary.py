"""Allocations and checks as blocks of text and tables."""

from collections.abc import Iterator

from carcli.errors import counted
from carcli.output.blocks import Block, Heading, Paragraph, grid_of, in_words
from carcli.output.summaries.analysis_summary import count_columns, population_blocks
from carcli.output.summaries.balance_summary import balance_blocks, worst_case_blocks
from carcli.output.summaries.decision_summary import boundary_blocks
from carcli.output.summaries.overview import trial_words
from carcli.output.view import AnalysisView, is_filtered
from carcli.output.words.estimand_words import design_words, estimand_words, estimator_words
from carcli.output.words.graph_words import ending_words, graph_words, sharing_analyses
from carcli.output.words.methods_words import testing_words
from carcli.results import Results


def randomize_blocks(results: Results) -> Iterator[Block]:
    new = len(results.allocations)
    everyone = results.balance[results.balance.scope == "overall"].n.sum()
    earlier = f" The balance includes {counted(everyone - new, 'earlier patient')}." if everyone > new else ""
    allocated = results.provenance["allocated"]
    arms = results.balance[results.balance.scope == "overall"].arm
    stage = f" to stage {allocated['stage']}, among {in_words(arms)}," if allocated["stage"] > 1 else ""
    design = design_words(results.spec, allocated["design"])
    yield Paragraph(f"Allocated {counted(new, 'patient')}{stage} by {design}.{earlier}")
    yield from balance_blocks(results)
    yield Paragraph(f"The seed was {results.provenance['seeds']['allocation']}.")


def lists_blocks(results: Results) -> Iterator[Block]:
    made = (
        f"Made {len(results.lists):,} allocations to {in_words(results.spec['arms'])} by {design_words(results.spec)}."
    )
    yield Paragraph(f"{made} Keep the lists, and results.json with its seed, from anyone who enrolls patients.")


def check_blocks(results: Results) -> Iterator[Block]:
    spec = results.spec
    yield Heading(spec.get("title", "Trial"))
    has_data = "flow" in results.tables
    yield Paragraph(
        trial_words(results)
        if has_data
        else f"Patients are allocated to {in_words(spec['arms'])} by {design_words(spec)}."
    )
    if has_data:
        yield from balance_blocks(results)
    yield from worst_case_blocks(results)
    for name, analysis in spec.get("analyses", {}).items():
        yield Heading(f"Analysis {name}", 2)
        estimand = estimand_words(spec, analysis, is_filtered(results))
        yield Paragraph(f"{estimand} {estimator_words(analysis)} {testing_words(spec, name)}")
        if has_data:
            view = AnalysisView(results, name)
            yield from population_blocks(view)
            flow = view.rows("flow")
            planned = spec.get("stages", {}).get("sizes")
            stages = [
                f"{row.stage}, with {planned[row.stage - 1]:,} planned" if planned else str(row.stage) for row in flow
            ]
            yield grid_of(({"Stage": stages} if "stages" in spec else {}) | count_columns(flow), "stages" in spec)
    if words := graph_words(spec):
        yield Paragraph(f"{words} {ending_words(spec)}".strip())
    for name in sharing_analyses(spec) or list(spec.get("analyses") or ["primary"])[:1]:
        yield from boundary_blocks(results, name)
    if simulation := spec.get("simulation"):
        yield Heading("Simulation", 2)
        yield Paragraph(
            f"{simulation['replicates']:,} trials for each scenario "
            f"({in_words(simulation['scenarios'] or ['default'])}), design "
            f"({in_words(design['name'] for design in simulation['designs'])}) and size ({in_words(simulation['n'])})."
        )
