"""The hypotheses that share a trial's alpha. A hierarchy is a chain, and a single analysis a graph of one."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import compress, pairwise

from carcli.errors import KeyPath, SpecError, listed, quoted, suggestion
from carcli.spec.plan import Plan
from carcli.spec.sections.graph import GraphSection
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label

_ROUNDING = Fraction(5, 10**16)  # of a share that is written to 15 digits, as R and spreadsheets print it


@dataclass(frozen=True)
class Hypothesis:
    name: str
    analysis: str
    comparison: int | None = None  # None for all of the analysis's

    @property
    def arms(self) -> slice:
        """The positions of its comparisons among the analysis's."""
        return slice(None) if self.comparison is None else slice(self.comparison, self.comparison + 1)


@dataclass(frozen=True)
class Graph:
    hypotheses: tuple[Hypothesis, ...]
    shares: tuple[Fraction, ...]
    passes: tuple[tuple[Fraction, ...], ...]  # from each, to each

    @property
    def analyses(self) -> list[str]:
        """The names of the analyses that its hypotheses belong to."""
        return list(dict.fromkeys(hypothesis.analysis for hypothesis in self.hypotheses))

    @property
    def is_shared(self) -> bool:
        """Whether some analysis has less than the whole of alpha for all its arms together."""
        return len(self.hypotheses) > 1 or self.shares[0] < 1 or self.hypotheses[0].comparison is not None

    def initial_weight(self, analysis: str) -> float:
        """The largest part of alpha that a comparison of the analysis starts with, or 1 if it is outside the graph."""
        shares = zip(self.hypotheses, self.shares, strict=True)
        return float(max((share for hypothesis, share in shares if hypothesis.analysis == analysis), default=1))


def graph_of_one(analysis: str) -> Graph:
    """The graph in which one analysis has the whole of alpha."""
    return Graph((Hypothesis(analysis, analysis),), (Fraction(1),), ((Fraction(0),),))


def exact_shares(written: Iterable[float]) -> tuple[Fraction, ...]:
    """One row of a graph as the decimals that were written, and not as their binary approximations.

    A share with 15 digits or more is taken to be rounded, as a third must be. If the row misses 1 by no more than
    that rounding, those shares are scaled so that it adds up to 1 exactly.
    """
    values = [float(share) for share in written]
    shares = [Fraction(repr(share)) for share in values]
    is_rounded = [float(f"{share:.14g}") != share for share in values]
    of_rounded = sum(compress(shares, is_rounded), Fraction(0))
    excess = sum(shares, Fraction(-1))
    if abs(excess) > _ROUNDING * sum(is_rounded) or excess >= of_rounded:
        return tuple(shares)
    scale = 1 - excess / of_rounded
    return tuple(share * scale if rounded else share for share, rounded in zip(shares, is_rounded, strict=True))


def written_out(section: GraphSection | None, hierarchy: Sequence[str]) -> GraphSection:
    """The graph with a share for every hypothesis, in place of a short form. It is empty if the spec has none."""
    if section is None:
        passes = {name: {following: 1.0} for name, following in pairwise(hierarchy)}
        return GraphSection(shares={name: float(name == hierarchy[0]) for name in hierarchy}, passes=passes)
    if names := section.holm:
        passes = {name: {other: 1 / (len(names) - 1) for other in names if other != name} for name in names}
        # Validating every edge again would be most of the work of a large graph.
        return GraphSection.model_construct(shares=dict.fromkeys(names, 1 / len(names)), passes=passes)
    named = [*section.shares, *section.passes, *(name for targets in section.passes.values() for name in targets)]
    return GraphSection(shares={name: section.shares.get(name, 0.0) for name in named}, passes=section.passes)


def split_name(name: str, analyses: Collection[str]) -> tuple[str, str | None]:
    """Splits a hypothesis's name into its analysis and, if it names one, its arm. Either may hold a slash."""
    matching = [analysis for analysis in analyses if name.startswith(f"{analysis}/")]
    if name in analyses or not matching:
        return name, None
    analysis = max(matching, key=len)
    return analysis, name[len(analysis) + 1 :]


def analyses_in_graph(spec: Spec) -> list[str]:
    """The analyses that the graph or the hierarchy names, and always the first. An unknown name is passed over."""
    analyses = list(spec.analyses or ["primary"])
    names = [split_name(name, analyses)[0] for name in written_out(spec.graph, spec.hierarchy).shares]
    return [analysis for analysis in analyses if analysis in (*names, analyses[0])]


def graph_of(spec: Spec, plans: Sequence[Plan]) -> Graph:
    """Resolves the spec's graph or hierarchy. With neither, the primary analysis has the whole of alpha."""
    section = written_out(spec.graph, spec.hierarchy)
    if not section.shares:
        return graph_of_one(plans[0].name)
    hypotheses = tuple(_hypothesis(name, spec, plans) for name in section.shares)
    rows = (section.passes.get(name, {}) for name in section.shares)
    passes = tuple(exact_shares(row.get(to, 0.0) for to in section.shares) for row in rows)
    return Graph(hypotheses, exact_shares(section.shares.values()), passes)


def _hypothesis(name: str, spec: Spec, plans: Sequence[Plan]) -> Hypothesis:
    by_name = {plan.name: plan for plan in plans}
    analysis, arm = split_name(name, by_name) if spec.graph else (name, None)
    key: KeyPath = ("graph", "shares", name) if spec.graph else ("hierarchy", spec.hierarchy.index(name))
    if analysis not in by_name:
        raise SpecError(
            key, f"{quoted(name)} is not one of the analyses ({listed(by_name)}).{suggestion(name, by_name)}"
        )
    if arm is None:
        return Hypothesis(name, analysis)
    compared = [spec.arms[pair[0]] for pair in by_name[analysis].pairs]
    if (position := find_label(arm, compared)) is None or compared.count(compared[position]) > 1:
        problem = f"{quoted(arm)} must be the arm of exactly one comparison ({listed(compared)})."
        raise SpecError(key, problem + suggestion(arm, compared))
    return Hypothesis(name, analysis, position if len(compared) > 1 else None)


def renamed(
    section: GraphSection, analyses: Collection[str], of_analysis: Callable[[str], str], of_arm: Callable[[str], str]
) -> GraphSection:
    """The same graph, with other names for its analyses and arms."""

    def new(name: str) -> str:
        analysis, arm = split_name(name, analyses)
        return of_analysis(analysis) + ("" if arm is None else f"/{of_arm(arm)}")

    return GraphSection(
        shares={new(name): share for name, share in section.shares.items()},
        passes={
            new(name): {new(to): share for to, share in targets.items()} for name, targets in section.passes.items()
        },
        holm=tuple(map(new, section.holm)),
    )
