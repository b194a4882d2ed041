"""How alpha moves through a graph (Bretz, Maurer, Brannath and Posch), in exact fractions.

Their update divides by 1 - g_lj g_jl. With an edge of 1e-12, floating point would leave four digits of that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.spec.graph import Graph

# A row of the graph as H + 1 whole numbers, each standing for its share of their sum. The last is what nobody gets.
Parts = tuple[int, ...]


@dataclass(frozen=True)
class Weights:
    """The graph of H hypotheses that is left in one trial. Nothing passes to or from one that has been rejected."""

    held: Parts  # of alpha
    passes: tuple[Parts, ...]  # from each hypothesis

    @classmethod
    def at_start(cls, graph: Graph) -> "Weights":
        """The graph before any hypothesis is rejected."""
        return cls(_parts_of(graph.shares), tuple(map(_parts_of, graph.passes)))

    @property
    def as_floats(self) -> Floats:
        """(H,): the alpha weights. Each is the float nearest to the exact one, so none exceeds 1."""
        total = sum(self.held)
        return np.array([part / total for part in self.held[:-1]])


def _parts_of(row: Sequence[Fraction]) -> Parts:
    denominator = math.lcm(*(share.denominator for share in row))
    parts = [share.numerator * (denominator // share.denominator) for share in row]
    return (*parts, denominator - sum(parts))


@lru_cache(2048)
def _without(weights: Weights, j: int) -> Weights:
    """The graph once hypothesis j is rejected, by step 3 of their Algorithm 1.

    Leaving out what would return to a hypothesis itself is the same as their division by 1 - g_lj g_jl.
    """
    from_j = weights.passes[j]
    total = sum(from_j)
    to_nobody = (0,) * len(weights.passes) + (1,)

    def rerouted(row: Parts, owner: int) -> Parts:
        if not row[j]:
            return row
        parts = [part * total + row[j] * passed for part, passed in zip(row, from_j, strict=True)]
        parts[j] = parts[owner] = 0
        divisor = math.gcd(*parts)
        return tuple(part // divisor for part in parts) if divisor else to_nobody

    passes = (to_nobody if owner == j else rerouted(row, owner) for owner, row in enumerate(weights.passes))
    return Weights(rerouted(weights.held, j), tuple(passes))


def weights_reached(graph: Graph, replicates: int, by_analysis: Sequence[Callable[[int, Floats], Bools]]) -> Floats:
    """(R, H): each hypothesis's alpha weight when it was rejected, or else after the latest analysis.

    Each function of `by_analysis` says in which trials a hypothesis is rejected for benefit by then, with these weights
    (R,). Trials that have rejected the same hypotheses have the same graph left, so each update is worked out once.
    """
    graphs = [Weights.at_start(graph)]
    numbers: dict[Weights, int] = {}
    left = np.zeros(replicates, np.intp)  # which of `graphs` each trial has
    weights = np.tile(graphs[0].as_floats, (replicates, 1))
    reached = np.zeros(weights.shape)
    for passes_on in by_analysis:
        tested = np.zeros(weights.shape)
        while (is_new := weights > tested).any():
            j = int(is_new.any(axis=0).argmax())
            tested[:, j] = np.maximum(tested[:, j], weights[:, j])
            is_rejected = is_new[:, j] & passes_on(j, weights[:, j] * is_new[:, j])
            before = np.where(is_rejected, left, -1)
            for number in np.unique(before[is_rejected]):
                after = _without(graphs[number], j)
                if after not in numbers:
                    numbers[after] = len(graphs)
                    graphs.append(after)
                trials = np.flatnonzero(before == number)
                left[trials] = numbers[after]
                weights[trials] = after.as_floats
        reached = np.maximum(reached, tested)
    return reached


def adjusted_p_values(graph: Graph, p_of_arms: Sequence[Floats], p_to_pass: Floats) -> list[Floats]:
    """Their Algorithm 2, for one trial, with p-values as fractions of alpha.

    A hypothesis may have several arms. Each is rejected by its own p-value, and alpha passes on at `p_to_pass` (H,).
    """
    weights = Weights.at_start(graph)
    adjusted = [np.full(p.shape, np.inf) for p in p_of_arms]
    largest = 0.0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        while largest < np.inf:
            held = weights.as_floats
            for j in np.flatnonzero(held).tolist():
                adjusted[j] = np.fmin(adjusted[j], np.maximum(largest, p_of_arms[j] / held[j]))
            needed = np.fmin(np.where(held > 0, p_to_pass / held, np.inf), np.inf)
            largest = max(largest, needed.min())
            weights = _without(weights, int(needed.argmin()))
    return adjusted
