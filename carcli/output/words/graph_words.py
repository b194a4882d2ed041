"""Sentences that describe a planned graph or hierarchy."""

from collections.abc import Iterator

from carcli.output.blocks import Block, Paragraph
from carcli.output.formats import in_words
from carcli.output.shown import ShownResults
from carcli.spec.schedule import stops_with_primary


def level_text(level: float) -> str:
    """A significance level as a percentage with three significant digits."""
    return f"{100 * level:.3g}%"


def weight_text(weight: float) -> str:
    """An alpha weight or a transition weight as a percentage. One just short of 1 is not rounded to 100%."""
    return f"{100 * weight:.15g}%" if 0.999 < weight < 1 else level_text(weight)


def graph_words(results: ShownResults) -> str:
    """How the analyses share alpha, or nothing if they do not."""
    analyses = results.sharing_analyses
    if not analyses:
        return ""
    undirected = [name for name in analyses if not results.plans[name].better_side]
    words = _sharing_words(results, "a difference" if undirected == analyses else "a benefit")
    caveat = f" No direction is given for {in_words(undirected)}, so there a difference either way counts, even a harm."
    return words + (caveat if undirected else "")


def _sharing_words(results: ShownResults, success: str) -> str:
    graph = results.graph
    if not results.spec.graph:
        order = in_words(graph.shares)
        return f"{order} are tested in that order, each only if every comparison before it shows {success}."
    if results.spec.graph.holm:
        return f"{in_words(graph.shares)} share alpha by Holm's procedure."
    starts = in_words(f"{name} has {weight_text(weight)}" for name, weight in graph.shares.items() if weight)
    passes = "; ".join(
        f"{name} passes {in_words(f'{weight_text(weight)} to {to}' for to, weight in targets.items() if weight)}"
        for name, targets in graph.passes.items()
        if any(targets.values())
    )
    return f"Alpha is shared through a graph. At the start, {starts} of it." + (
        f" On showing {success}, {passes}." if passes else ""
    )


def multiplicity_blocks(results: ShownResults) -> Iterator[Block]:
    """A paragraph on how alpha is shared and when the trial ends, if it is shared."""
    if words := graph_words(results):
        yield Paragraph(f"{words} {ending_words(results)}".strip())


def ending_words(results: ShownResults) -> str:
    """How a graph's levels set the boundaries of its looks, and when the trial ends. Nothing without both."""
    members = [plan for name, plan in results.plans.items() if name in results.sharing_analyses]
    if not (members and results.schedule.is_monitored):
        return ""
    ending = "goes on until every hypothesis is decided"
    if stops_with_primary([plan.schedule for plan in members]):
        ending = f"ends once {members[0].name} is decided"
    return (
        "Each hypothesis's boundaries are those of the level that it has reached, at all its looks so far "
        f"(Maurer and Bretz). The trial {ending}."
    )
