"""The boundaries of a trial's looks, or of its stages if they can stop it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.analysis.stage_result import Row
from carcli.inference.sequential.combination import information_of
from carcli.inference.sequential.group_sequential import GroupSequential
from carcli.inference.sequential.spending import boundaries
from carcli.spec.graph import Graph
from carcli.spec.plan import Plan
from carcli.spec.sections.looks import Looks
from carcli.spec.sections.stages import Stages
from carcli.verdicts import Verdict


def planned_boundary_rows(plan: Plan, graph: Graph, now: tuple[float, ...] = (), count: int = 0) -> list[Row]:
    """Before any estimate, at the share of alpha that the analysis starts with, or all of it if it has none."""
    interims = plan.stages or plan.looks
    if interims is None:
        return []
    taken = (*plan.looks.held_information, *now) if plan.looks else ()
    return list(
        boundary_rows(plan.name, interims, plan.tail, plan.sides, graph.first_share(plan.name) or 1, taken, count)
    )


def reached_boundary_rows(plan: Plan, verdict: Verdict) -> list[Row]:
    """At the level that the analysis has reached."""
    interims = plan.stages or plan.looks
    if interims is None:
        return []
    share = max(arm.alpha for arm in verdict.arms) / plan.alpha if verdict.is_in_graph else 1.0
    if not (look := verdict.look):
        return list(boundary_rows(plan.name, interims, plan.tail, plan.sides, share))
    count = look.count if look.is_due else 0
    return list(boundary_rows(plan.name, interims, plan.tail, plan.sides, share, look.information, count, look.is_last))


def boundary_rows(
    name: str,
    interims: Stages | Looks,
    tail: float,
    sides: int = 1,
    share: float = 1.0,
    taken: tuple[float, ...] = (),
    count: int = 0,
    ends: bool = False,
) -> Iterator[Row]:
    """`taken` is the information at the looks so far, and `count` the present one's."""
    times: Sequence[float] = ()
    if isinstance(interims, Looks):
        rule = GroupSequential(interims, tail)
        schedule = replace(rule, alpha=tail * share).schedule(taken, ends and bool(taken))
        so_far = [tuple(schedule.information[: k + 1].tolist()) for k in range(len(schedule.z))]
        futility = [rule.futility_bound(information, information is so_far[-1]) for information in so_far]
        ahead = len(schedule.z) - len(taken)
        counts: list[int | None] = [
            *(interims.held or [None] * interims.taken),
            *[count] * (len(taken) > interims.taken),
        ]
        counts += interims.planned[interims.count - ahead :] or [None] * ahead
        times = interims.times and (*interims.times[: len(taken)], *interims.times[interims.count - ahead :])
    elif interims.efficacy or interims.harm:
        schedule = boundaries(interims.efficacy, tail * share, information_of(interims))
        futility = [*(-ndtri(interims.futility_after(k) or 1) for k in range(1, interims.count)), -np.inf]
        counts = [sum(interims.sizes[: k + 1]) if interims.sizes else None for k in range(interims.count)]
    else:
        return
    for k, z in enumerate(schedule.z):
        harm = max(ndtri(interims.harm_after(k + 1) or 0), -z if sides == 2 else -np.inf)
        yield {
            "analysis": name,
            "look": k + 1,
            "information": schedule.information[k],
            "alpha_spent": schedule.alpha_spent[k],
            "z_efficacy": z,
            "p_efficacy": ndtr(-z),
            "count": counts[k],
            "p_futility": float(f"{ndtr(-futility[k]):.14g}") if np.isfinite(futility[k]) else math.nan,
            "z_harm": harm if np.isfinite(harm) else math.nan,
            "time": times[k] if times else math.nan,
        }
