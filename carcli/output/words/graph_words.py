"""A graph or a hierarchy, as the plan has it."""

from carcli.output.blocks import in_words
from carcli.output.words.estimand_words import Section
from carcli.output.words.interim_words import schedule_of
from carcli.spec.graph import split_name, written_out
from carcli.spec.sections.graph import GraphSection


def graph_section(spec: Section) -> GraphSection:
    return written_out(GraphSection.model_validate(spec["graph"]) if "graph" in spec else None, spec["hierarchy"])


def hypotheses_of(spec: Section) -> dict[str, tuple[str, str | None]]:
    """By name: each one's analysis, and its arm if it is of one dose."""
    return {name: split_name(name, spec.get("analyses", ())) for name in graph_section(spec).shares}


def sharing_analyses(spec: Section) -> list[str]:
    """Those whose claims rest on more than their own test."""
    if "graph" not in spec and len(spec["hierarchy"]) < 2:
        return []
    return list(dict.fromkeys(analysis for analysis, _ in hypotheses_of(spec).values()))


def share_text(share: float) -> str:
    return f"{100 * share:.3g}%"


def edge_text(share: float) -> str:
    """Beside a tiny edge, the other must not read as 100%."""
    return f"{100 * share:.15g}%" if 0.999 < share < 1 else share_text(share)


def without_direction(spec: Section) -> list[str]:
    """The analyses of the graph that do not say which way is better. They can claim only a difference."""
    return [name for name in sharing_analyses(spec) if "better" not in spec["analyses"][name]["outcome"]]


def graph_words(spec: Section) -> str:
    if not sharing_analyses(spec):
        return ""
    if not (names := without_direction(spec)):
        return _sharing_words(spec, "a benefit")
    caveat = f"No direction is given for {in_words(names)}, so there a difference either way counts, even a harm."
    has_none = len(names) == len(sharing_analyses(spec))
    return f"{_sharing_words(spec, 'a difference' if has_none else 'a benefit')} {caveat}"


def _sharing_words(spec: Section, success: str) -> str:
    graph = graph_section(spec)
    if "graph" not in spec:
        order = in_words(graph.shares)
        return f"{order} are tested in that order, each only if every comparison before it shows {success}."
    if spec["graph"]["holm"]:
        return f"{in_words(graph.shares)} share alpha by Holm's procedure."
    starts = in_words(f"{name} has {edge_text(share)}" for name, share in graph.shares.items() if share)
    passes = "; ".join(
        f"{name} passes {in_words(f'{edge_text(share)} to {to}' for to, share in targets.items() if share)}"
        for name, targets in graph.passes.items()
        if any(targets.values())
    )
    return f"Alpha is shared through a graph. At the start, {starts} of it." + (
        f" On showing {success}, {passes}." if passes else ""
    )


def ending_words(spec: Section) -> str:
    """Of a graph with looks."""
    names = sharing_analyses(spec)
    if not names or "looks" not in spec:
        return ""
    counts = {
        name: len(schedule_of(analysis["looks"])[1]) for name, analysis in spec["analyses"].items() if name in names
    }
    primary = next(iter(counts))
    stop = spec["looks"].get("stop") or ("primary" if counts[primary] == max(counts.values()) else "all")
    ending = f"ends once {primary} is decided" if stop == "primary" else "goes on until every hypothesis is decided"
    return (
        "Each hypothesis's boundaries are those of the level that it has reached, at all its looks so far "
        f"(Maurer and Bretz). The trial {ending}."
    )
