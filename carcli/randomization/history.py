"""Reads earlier allocations back, so that a design can continue from them."""

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.data.table import Table
from carcli.errors import InputError, Notices, quoted
from carcli.randomization.rule import Rule, allocate
from carcli.spec.sections.whole import Spec

ARM = "assigned_arm"
SLOT = "design_slot"


def has_hidden_draws(rule: Rule) -> bool:
    """Whether later allocations depend on a virtual arm or a block size, which the assigned arm does not reveal."""
    return rule.scheme.adaptive and len(rule.arm_of_slot) > rule.arms


def earlier_slots(
    earlier: list[Table],
    spec: Spec,
    rule: Rule,
    arms: tuple[str, ...],
    stratum: Ints,
    uniforms: Floats,
    features: Ints | None,
    notices: Notices,
) -> Ints | None:
    """The slot (n,) of each earlier patient, or None if there are no such patients.

    A slot is the arm together with any virtual arm or block size. It is read from the history's own column, or else
    recovered by replaying the allocation with this seed. Failing both, patients are spread evenly over virtual arms.
    """
    if not earlier:
        return None
    arm = np.concatenate(
        [past.only(arm_column(past, spec), arms, "the arms of this stage").codes[0] for past in earlier]
    )
    if not has_hidden_draws(rule):
        return arm
    if all(SLOT in past for past in earlier):
        slots = [
            past.only(SLOT, [str(slot) for slot in range(len(rule.arm_of_slot))], "this design's slots").codes
            for past in earlier
        ]
        slot = np.concatenate(slots, axis=1)[0]
        check_possible(earlier, rule.arm_of_slot[slot] == arm)
        return slot
    replayed = allocate(rule, stratum, uniforms, features)
    if (replayed.arm[0] == arm).all():  # the same seed made them
        return replayed.slot[0]
    if rule.scheme.method == "strpb":
        raise InputError(
            f"The history does not show its block sizes. Give its column {SLOT}, or the --seed that made it."
        )
    notices.add(
        "history_approximated",
        f"The history has no column {SLOT}, so each arm's patients were shared evenly among its virtual arms.",
    )
    slot = np.empty_like(arm)
    for position in range(rule.arms):
        rows = np.flatnonzero(arm == position)
        slot[rows[np.argsort(stratum[0, rows], kind="stable")]] = np.resize(
            np.flatnonzero(rule.arm_of_slot == position), len(rows)
        )
    return slot


def arm_column(past: Table, spec: Spec) -> str:
    """The name of the column in which a history holds each patient's arm."""
    name = ARM if ARM in past else spec.data.arm
    if name not in past:
        raise InputError(
            f"{past.name}: a history needs each patient's arm, in a column {ARM} or {quoted(spec.data.arm)}."
        )
    return name


def check_possible(earlier: list[Table], probability: Floats) -> None:
    """Refuse the first earlier allocation whose `probability` (n,) under this design was 0."""
    start = 0
    for past in earlier:
        impossible = ~(probability[None, start : start + len(past)] > 0)
        if impossible.any():
            problem = "this design could not have made this allocation. Check the design, the strata and the row order."
            past.reject(impossible & (impossible.cumsum(axis=1) == 1), None, problem)
        start += len(past)
