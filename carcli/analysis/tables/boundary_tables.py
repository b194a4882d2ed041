"""The table of a hypothesis's boundaries, read from its stopping rule."""

import math
from collections.abc import Iterable
from dataclasses import asdict

from scipy.special import ndtr

from carcli.analysis.stage_result import Row
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.inference.sequential.timing import Path, Timing
from carcli.spec.graph import Graph
from carcli.spec.plan import Plan
from carcli.verdicts import Boundary


def boundaries_of(
    rule: StoppingRule, timing: Timing | None = None, count: int | None = None, has_two_z: bool = False
) -> tuple[Boundary, ...]:
    """The boundaries at the analyses so far, and then at those of the plan that lie ahead.

    `timing` includes the present look, which has this `count`. Without it, only the looks that were held are behind.
    With `has_two_z`, the key `harm` reads another statistic than the mirrored boundary does.
    """
    schedule = rule.schedule
    if not (schedule.tests_at_interims or schedule.harm):
        return ()
    held = tuple(look.information_fraction for look in schedule.held)
    behind = timing.path() if timing else Path(held, held)
    path = rule.completed(behind)
    first_ahead = schedule.count - (path.length - behind.length)
    counts = [*(look.count for look in schedule.held), count][: behind.length]
    counts += schedule.planned_counts[first_ahead:]
    times = (*schedule.times[: behind.length], *schedule.times[first_ahead:])
    rows = []
    for k, alpha_spent in enumerate(rule.spending(path).alpha_spent.tolist()):
        until = path.first(k + 1)
        efficacy, futility = rule.efficacy(until), rule.futility(until)
        mirrored = rule.mirrored(until)
        harm = rule.harm(until) if has_two_z else max(rule.harm(until), mirrored)
        rows.append(
            Boundary(
                look=k + 1,
                information=path.information[k],
                alpha_spent=alpha_spent,
                z_efficacy=efficacy,
                p_efficacy=float(ndtr(-efficacy)),
                count=counts[k] if k < len(counts) else None,
                p_futility=float(f"{ndtr(-futility):.14g}") if math.isfinite(futility) else math.nan,
                z_harm=harm if math.isfinite(harm) else math.nan,
                time=times[k] if times else math.nan,
                z_mirrored=mirrored if math.isfinite(mirrored) else math.nan,
            )
        )
    return tuple(rows)


def boundary_rows(name: str, boundaries: Iterable[Boundary]) -> list[Row]:
    """The rows of the table `boundaries` for one plan."""
    return [{"analysis": name, **asdict(boundary)} for boundary in boundaries]


def planned_boundary_rows(
    plan: Plan, graph: Graph, timing: Timing | None = None, count: int | None = None
) -> list[Row]:
    """The rows before any estimate: at the alpha that the plan starts with, or the whole of it if it has none."""
    rule = ClosedTest.of(plan).at(graph.initial_weight(plan.name) or 1).rule
    return boundary_rows(plan.name, boundaries_of(rule, timing, count, plan.harm_reads_another_z))
