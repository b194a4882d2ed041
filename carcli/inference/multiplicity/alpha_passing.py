"""How alpha moves through a graph (Bretz, Maurer, Brannath and Posch), in R trials at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, ratio_or_zero
from carcli.spec.graph import Graph


@dataclass(frozen=True)
class Weights:
    """Of H hypotheses. One that has been rejected has no share, and nothing passes to it."""

    shares: Floats  # (R, H)
    passes: Floats  # (R, H, H)

    @classmethod
    def at_start(cls, graph: Graph, replicates: int) -> "Weights":
        return cls(np.tile(graph.shares, (replicates, 1)), np.tile(graph.passes, (replicates, 1, 1)))

    def without(self, j: int, is_rejected: Bools) -> "Weights":
        """Their Algorithm 1, step 3, in the trials (R,) that have rejected hypothesis j."""
        w = self.shares
        g = self.passes
        is_left = np.arange(w.shape[1]) != j
        shares = (w + w[:, j, None] * g[:, j]) * is_left
        looped = 1 - g[:, :, j] * g[:, j]
        passes = ratio_or_zero(g + g[:, :, j, None] * g[:, None, j], np.where(looped > 1e-12, looped, 0)[..., None])
        passes *= is_left & is_left[:, None] & ~np.eye(len(is_left), dtype=bool)
        return Weights(np.where(is_rejected[:, None], shares, w), np.where(is_rejected[:, None, None], passes, g))


def shares_reached(graph: Graph, replicates: int, passes_on: Callable[[int, Floats], Bools]) -> Floats:
    """(R, H): each hypothesis's share when it was rejected, or else at the end.

    `passes_on` says in which trials a hypothesis is rejected, for benefit, with these shares (R,).
    """
    weights = Weights.at_start(graph, replicates)
    reached = np.zeros(weights.shares.shape)
    while (is_new := weights.shares > reached).any():
        j = int(is_new.any(axis=0).argmax())
        reached[:, j] = np.where(is_new[:, j], weights.shares[:, j], reached[:, j])
        is_rejected = is_new[:, j] & passes_on(j, reached[:, j])
        weights = weights.without(j, is_rejected) if is_rejected.any() else weights
    return reached


def adjusted_p_values(graph: Graph, p_of_arms: Sequence[Floats], p_to_pass: Floats) -> list[Floats]:
    """Their Algorithm 2, for one trial, with p-values as shares of alpha.

    A hypothesis may have several arms. Each is rejected by its own p-value, and alpha passes on at `p_to_pass` (H,).
    """
    weights = Weights.at_start(graph, 1)
    adjusted = [np.full(p.shape, np.inf) for p in p_of_arms]
    largest = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in graph.hypotheses:
            (shares,) = weights.shares
            for j in np.flatnonzero(shares).tolist():
                adjusted[j] = np.fmin(adjusted[j], np.maximum(largest, p_of_arms[j] / shares[j]))
            needed = np.where(shares > 0, p_to_pass / shares, np.inf)
            largest = max(largest, needed.min())
            weights = weights.without(int(needed.argmin()), np.ones(1, bool))
    return adjusted
