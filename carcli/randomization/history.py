"""Earlier allocations, read back as the slots that allocation continues from."""

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.data.table import Table
from carcli.errors import InputError, Notices, quoted
from carcli.randomization.rule import Rule, allocate
from carcli.spec.sections.whole import Spec

ARM = "assigned_arm"
SLOT = "design_slot"


def has_hidden_draws(rule: Rule) -> bool:
    """Whether later allocations depend on a virtual arm or a block size, which the arm alone does not tell."""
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
    name = ARM if ARM in past else spec.data.arm
    if name not in past:
        raise InputError(
            f"{past.name}: a history needs each patient's arm, in a column {ARM} or {quoted(spec.data.arm)}."
        )
    return name


def check_possible(earlier: list[Table], chance: Floats) -> None:
    start = 0
    for past in earlier:
        impossible = ~(chance[None, start : start + len(past)] > 0)
        if impossible.any():
            problem = "this design could not have made this allocation. Check the design, the strata and the row order."
            past.reject(impossible & (impossible.cumsum(axis=1) == 1), None, problem)
        start += len(past)
