"""What a graph, or a hierarchy, needs of its analyses."""

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import combinations

from carcli import limits
from carcli.errors import KeyPath, Notices, SpecError, listed, quoted
from carcli.spec.graph import Graph, exact_shares, graph_of, written_out
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec

_NEARLY_ALL = Fraction(999, 1000)  # so that thirds written as 0.333 are not warned of


def check_section(spec: Spec) -> None:
    """Refuses a graph whose shares or edges could give a hypothesis more than alpha."""
    if (section := spec.graph) is None:
        return
    if spec.hierarchy:
        raise SpecError(("graph",), "stands in place of hierarchy. Keep one of the two.")
    if bool(section.holm) == bool(section.shares) or (section.holm and section.passes):
        raise SpecError(("graph",), "needs shares, as in {shares: {a: 0.4, b: 0.6}}, or else only holm: [a, b].")
    if len(written_out(section, ()).shares) > limits.HYPOTHESES:
        raise SpecError(("graph",), f"may have at most {limits.HYPOTHESES} hypotheses.")
    _check_total(section.shares, ("graph", "shares"))
    for name, targets in section.passes.items():
        _check_total(targets, ("graph", "passes", name))
        if targets.get(name):
            raise SpecError(("graph", "passes", name), "cannot pass to itself. Remove that.")


def _check_total(row: Mapping[str, float], key: KeyPath) -> None:
    """However slight the excess: where alpha circles between two hypotheses, the graph multiplies it."""
    excess = float(sum(exact_shares(row.values())) - 1)
    if excess > 0:
        total = f"{1 + excess:g}" if excess > 1e-4 else f"1 + {excess:.2g}"
        remedy = "Take the excess from the largest. A third can be written 1/3."
        raise SpecError(key, f"add up to {total}, and may add up to at most 1. {remedy}")


def check_graph(spec: Spec, plans: list[Plan], notices: Notices) -> None:
    """Refuses a graph or a hierarchy that does not suit its analyses, and warns of alpha that is never used."""
    graph = graph_of(spec, plans)
    key = ("graph",) if spec.graph else ("hierarchy",)
    members = [plan for plan in plans if plan.name in graph.analyses]
    primary = f"{quoted(plans[0].name)}, which is primary because it comes first in analyses."
    if spec.hierarchy and spec.hierarchy[0] != plans[0].name:
        raise SpecError(key, f"must start with {primary} List the analyses in the hierarchy's order.")
    if members[0] is not plans[0]:
        raise SpecError(key, f"must hold {primary} Add it, or list one of the graph's analyses first.")
    if len({plan.variance for plan in members}) > 1:
        raise SpecError(key, "needs one deciding variance for all its analyses. Set inference.variance once.")
    if spec.graph and not all(math.isclose(plan.tail, plans[0].tail) for plan in members):
        levels = listed(f"{plan.name} is {plan.sides}-sided at {plan.alpha:g}" for plan in members)
        raise SpecError(key, f"shares one alpha, but {levels}. One-sided 0.025 goes with two-sided 0.05.")
    _check_hypotheses(graph, key)
    _warn_of_unused_alpha(graph, notices)
    for hypothesis, passes in zip(graph.hypotheses, graph.passes, strict=True):
        plan = next(plan for plan in members if plan.name == hypothesis.analysis)
        drops_arms = plan.stages and len(plan.pairs) > (1 if plan.stages.drop_above else min(plan.stages.keep))
        if any(passes) and hypothesis.comparison is None and drops_arms:
            problem = f"goes on from {quoted(plan.name)} only if every arm is rejected, and a dropped arm never is."
            raise SpecError(key, f"{problem} Write a graph of single doses, named as in {plan.name}/{spec.arms[-1]}.")
        if any(passes) and plan.outcome.better is None:
            message = (
                f"no direction is given, so it can claim only a difference, and even a harm opens the {key[0]}. "
                "Set outcome.better."
            )
            notices.add("direction_unclear", f"In analysis {quoted(plan.name)}: {message}")


def _warn_of_unused_alpha(graph: Graph, notices: Notices) -> None:
    """The likely cause is a level, such as 0.02, where a share of alpha belongs."""
    remedy = "Write shares of alpha that add up to 1, and not levels."
    if (total := sum(graph.shares)) < _NEARLY_ALL:
        finding = f"The graph's shares add up to {float(total):g}, so {float(1 - total):.1%} of alpha is never used."
        notices.add("alpha_unused", f"{finding} {remedy}")
    for hypothesis, passes in zip(graph.hypotheses, graph.passes, strict=True):
        if 0 < (total := sum(passes)) < _NEARLY_ALL:
            finding = (
                f"The graph's edges from {quoted(hypothesis.name)} add up to {float(total):g}, so "
                f"{float(1 - total):.1%} of its alpha passes to no hypothesis."
            )
            notices.add("alpha_unused", f"{finding} {remedy}")


def _check_hypotheses(graph: Graph, key: KeyPath) -> None:
    for first, second in combinations(graph.hypotheses, 2):
        comparisons = (first.comparison, second.comparison)
        if first.analysis == second.analysis and (None in comparisons or comparisons[0] == comparisons[1]):
            raise SpecError(key, f"{quoted(first.name)} and {quoted(second.name)} test the same thing. Keep one.")
    reached = newest = {number for number, share in enumerate(graph.shares) if share}
    while newest := {to for number in newest for to, share in enumerate(graph.passes[number]) if share} - reached:
        reached |= newest
    for number, hypothesis in enumerate(graph.hypotheses):
        if number not in reached:
            raise SpecError(
                key, f"{quoted(hypothesis.name)} can never receive alpha. Give it a share, or pass some to it."
            )
