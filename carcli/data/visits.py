"""Reads an outcome at every visit, and the time of each patient's intercurrent event."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.data.frame import Frame
from carcli.errors import listed, quoted
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text, label_order


@dataclass(frozen=True)
class Visits:
    """The outcomes at every visit, for a longitudinal model."""

    outcomes: Floats  # (R, n, visits); 0 where it is not `seen`
    seen: Bools  # (R, n, visits): observed, and not set aside
    first_after: Ints  # (R, n): the first visit after the intercurrent event, or the number of visits if there is none
    shared_columns: int  # how many of the covariates, at their end, have one slope for all visits


def read_visits(frame: Frame, plan: Plan, rows: Bools, shared_columns: int) -> Visits:
    """Read the outcome at each visit. Without `missing.from`, the event follows the last visit that was observed."""
    for name in plan.visit_columns:
        frame.require(name, plan.key("outcome", "earlier"))
    outcomes = np.stack([frame.numbers(name) for name in plan.visit_columns], axis=2)
    seen = ~np.isnan(outcomes) & rows[..., None]
    position = np.arange(len(plan.visits))
    first_after = (
        first_visits_after(frame, plan) if plan.missing.first_visit_after else (seen * (position + 1)).max(axis=2)
    )
    if plan.missing.discard:
        seen &= position < first_after[..., None]
    return Visits(np.where(seen, outcomes, 0.0), seen, first_after, shared_columns)


def first_visits_after(frame: Frame, plan: Plan) -> Ints:
    """The position (R, n) of each patient's first visit after their intercurrent event, from `missing.from`.

    That column holds a visit's name or, where the visits are columns, may hold its number, counting from 1. A patient
    with no such event gets the number of visits.
    """
    name = str(plan.missing.first_visit_after)
    frame.require(name, plan.key("missing", "from"))
    are_columns = plan.visit_columns == (*plan.outcome.earlier, plan.outcome.column)
    numbers = np.arange(1, len(plan.visits) + 1) if are_columns else _as_numbers(plan.visits)
    stored = frame.stored(name)
    if are_columns and not isinstance(stored, Text):
        return np.searchsorted(np.asarray(numbers), stored)  # NaN sorts last
    text = frame.categories(name, plan.visits)
    positions = list(range(len(plan.visits)))
    for code, label in enumerate(text.labels[len(positions) :], len(positions)):
        if numbers is None or (number := _as_numbers([label])) is None:
            problem = (
                f"{quoted(label)} is not one of the visits ({listed(plan.visits)}). Correct it, or leave it blank."
            )
            frame.reject(text.codes == code, name, problem)
        positions.append(int(np.searchsorted(numbers, number[0])))
    return text.lookup(positions, len(plan.visits)).astype(np.intp)


def _as_numbers(labels: Sequence[str]) -> Floats | None:
    """The labels as numbers, or None unless they are all numbers and in increasing order."""
    orders = list(map(label_order, labels))
    if any(order.is_word for order in orders) or orders != sorted(orders):
        return None
    return np.array([order.number for order in orders])
