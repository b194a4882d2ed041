"""Allocations and checks as blocks of text and tables."""

from collections.abc import Iterator

from carcli.errors import counted
from carcli.output.blocks import Block, Heading, Paragraph, grid_of
from carcli.output.formats import in_words
from carcli.output.shown import ShownResults
from carcli.output.stored_sections import rebuilt
from carcli.output.summaries.analysis_summary import count_columns, population_blocks
from carcli.output.summaries.balance_summary import arm_sizes, balance_blocks, worst_case_blocks
from carcli.output.summaries.decision_summary import boundary_blocks
from carcli.output.summaries.overview import trial_words
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import design_words, estimand_words, estimator_words
from carcli.output.words.graph_words import multiplicity_blocks
from carcli.output.words.methods_words import testing_words
from carcli.results import Results
from carcli.spec.sections.design import Design


def randomize_blocks(results: Results) -> Iterator[Block]:
    """What `randomize` prints: how many were allocated, their balance and the seed."""
    shown = ShownResults.of(results)
    new = len(results["allocations"])
    everyone = arm_sizes(shown).n.sum()
    earlier = f" The balance includes {counted(everyone - new, 'earlier patient')}." if everyone > new else ""
    allocated = results.provenance["allocated"]
    arms = arm_sizes(shown).arm
    stage = f" to stage {allocated['stage']}, among {in_words(arms)}," if allocated["stage"] > 1 else ""
    design = design_words(shown.spec, rebuilt(Design, allocated["design"]))
    yield Paragraph(f"Allocated {counted(new, 'patient')}{stage} by {design}.{earlier}")
    yield from balance_blocks(shown)
    yield Paragraph(f"The seed was {results.provenance['seeds']['allocation']}.")


def lists_blocks(results: Results) -> Iterator[Block]:
    """What `lists` prints: how many allocations were made, and who must not see them."""
    spec = ShownResults.of(results).spec
    made = f"Made {len(results['lists']):,} allocations to {in_words(spec.arms)} by {design_words(spec)}."
    yield Paragraph(f"{made} Keep the lists, and results.json with its seed, from anyone who enrolls patients.")


def check_blocks(results: ShownResults) -> Iterator[Block]:
    """What `check` prints: the design, each analysis's plan and the boundaries, and never an outcome."""
    spec = results.spec
    yield Heading(spec.title or "Trial")
    has_data = "flow" in results.tables
    if has_data:
        yield Paragraph(trial_words(results))
        yield from balance_blocks(results)
    else:
        yield Paragraph(f"Patients are allocated to {in_words(spec.arms)} by {design_words(spec)}.")
    yield from worst_case_blocks(results)
    for name, plan in results.plans.items():
        yield Heading(f"Analysis {name}", 2)
        estimand = estimand_words(spec, plan, results.is_filtered)
        yield Paragraph(f"{estimand} {estimator_words(plan)} {testing_words(results, name)}")
        if has_data:
            view = AnalysisView(results, name)
            yield from population_blocks(view)
            flow = view.rows("flow")
            planned = view.schedule.cohort_sizes
            stages = [
                f"{row.stage}, with {planned[row.stage - 1]:,} planned" if planned else str(row.stage) for row in flow
            ]
            names = {cohort.capitalize(): stages} if (cohort := view.vocabulary.cohort) else {}
            yield grid_of(names | count_columns(flow), len(names))
    yield from multiplicity_blocks(results)
    for name in results.sharing_analyses or list(results.plans or ["primary"])[:1]:
        yield from boundary_blocks(results, name)
    if simulation := spec.simulation:
        yield Heading("Simulation", 2)
        yield Paragraph(
            f"{simulation.replicates:,} trials for each scenario "
            f"({in_words(simulation.scenarios or ['default'])}), design "
            f"({in_words(design.name for design in simulation.designs)}) and size ({in_words(simulation.n)})."
        )
