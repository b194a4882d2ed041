"""Which arms go on after an interim."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats


@dataclass(frozen=True)
class Selection:
    selected: Bools  # (R, K)
    tied: Bools  # (R, K): the arms between which only `priority` chose


def select(merit: Floats, keep: int, priority: Floats) -> Selection:
    """The `keep` arms of the highest merit, where an arm that is out has minus infinity."""
    last_kept = np.sort(merit, axis=1)[:, -keep, None]
    with np.errstate(invalid="ignore"):
        is_level = np.abs(merit - last_kept) <= 1e-9 * np.maximum(np.abs(last_kept), 1e-3)
    is_level &= np.isfinite(merit) & np.isfinite(last_kept)
    ranking = np.lexsort((-np.broadcast_to(priority, merit.shape), -np.where(is_level, last_kept, merit)), axis=1)
    selected = (np.argsort(ranking, axis=1) < keep) & (merit > -np.inf)
    return Selection(selected, is_level & (is_level & ~selected).any(axis=1, keepdims=True))
