"""The rows of size, boundaries, power_curve and sensitivity."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import ndtr

from carcli.analysis.tables.boundary_tables import planned_boundary_rows
from carcli.errors import SpecError
from carcli.sizing.assumed import Assumed
from carcli.sizing.fixed_design import critical_value
from carcli.sizing.formula import Size, effect_at, inflation, power_of, size_of, time_of
from carcli.spec.graph import Graph
from carcli.spec.plan import Plan
from carcli.spec.sections.assume import Dropout

Row = dict[str, Any]
_ON_CURVE = np.linspace(0.3, 1.6, 14)  # times the size


def size_row(assumed: Assumed, size: Size, method: str) -> Row:
    """The unadjusted size has the same power."""
    plain = _resized(_aiming(assumed, size).changed(explained=None)) if assumed.given.explained else size
    return {
        "analysis": assumed.plan.name,
        "n": size.n,
        "events": size.events,
        "duration": size.duration,
        "power": size.power,
        "n_unadjusted": plain and plain.n,
        "simulated_power": math.nan,
        "simulated_type_one_error": math.nan,
        "events_unadjusted": plain and plain.events,
        "power_mc_se": math.nan,
        "type_one_error_mc_se": math.nan,
        "alpha": assumed.plan.alpha,
        "inflation": inflation(assumed.plan, assumed.given.power or 0.9),
        "method": method,
    }


def _aiming(assumed: Assumed, size: Size) -> Assumed:
    """At the power that a given size has, or that a search found."""
    given = assumed.given
    if given.power and assumed.efficiency == 1:
        return assumed
    keeps_patients = assumed.is_timed and not given.follow_up
    power = min(max(size.power, 0.2), 0.9999)
    return assumed.changed(power=power, events=None, patients=given.patients if keeps_patients else None)


def _resized(assumed: Assumed) -> Size | None:
    with suppress(SpecError):
        if assumed.is_possible and max(assumed.side * (effect - assumed.margin) for effect in assumed.effects) > 0:
            return size_of(assumed)
    return None


def pilot_row(assumed: Assumed, size: Size, summary: Row) -> Row:
    """With the size at each limit of the share that is explained."""
    row = {"analysis": assumed.plan.name, **summary}
    for name, limit in (("lower", "explained_upper"), ("upper", "explained_lower")):
        resized = _resized(_aiming(assumed, size).changed(explained=summary[limit]))
        row |= {f"n_{name}": resized and resized.n, f"events_{name}": resized and resized.events}
    return row


def sized_boundary_rows(plan: Plan, graph: Graph, assumed: Assumed, size: Size) -> Iterator[Row]:
    """`plan` has its counts. A trial without interims has one row."""
    rows = planned_boundary_rows(plan, graph)
    if not (plan.stages or plan.looks):
        z = critical_value(assumed.ratio, assumed.plan.alpha, plan.sides)
        spent = {"alpha_spent": assumed.plan.tail, "z_efficacy": z, "p_efficacy": ndtr(-z)}
        blank = dict.fromkeys(("p_futility", "z_harm", "time"), math.nan)
        rows = [{"analysis": plan.name, "look": 1, "information": 1.0, **spent, "count": round(size.units), **blank}]
    for row in rows:
        share = row["information"]
        has_effect = not (plan.stages or plan.horizon or plan.inference.exact)
        effect = effect_at(assumed, row["z_efficacy"], share * size.units) if has_effect else math.nan
        yield row | {
            "time": math.nan if plan.stages else time_of(assumed, size, share),
            "effect_efficacy": effect,
            "ratio_efficacy": math.exp(effect) if plan.measure.is_ratio else math.nan,
        }


def curve_rows(assumed: Assumed, size: Size) -> Iterator[Row]:
    for count in dict.fromkeys(max(round(factor * (size.events or size.n or 0)), 4) for factor in _ON_CURVE):
        power = power_of(assumed, count if assumed.is_timed else count * assumed.with_outcome)
        yield {"analysis": assumed.plan.name, "count": count, "power": power}


def sensitivity_rows(assumed: Assumed, size: Size) -> Iterator[Row]:
    """One assumption is off at a time: the size that keeps the power, and the power of the planned size."""
    for key, other in _alternatives(assumed):
        if not other.is_possible:
            continue
        resized = _resized(_aiming(other, size))
        value = getattr(other.given, key)
        values = value if isinstance(value, tuple) else (value.share if isinstance(value, Dropout) else value,)
        yield {
            "analysis": assumed.plan.name,
            "assumption": key,
            "value": " ".join(f"{part:.4g}" for part in values),
            "n": resized and resized.n,
            "events": resized and resized.events,
            "duration": resized.duration if resized else math.nan,
            "power": power_of(other, size.events or (size.n or 0) * other.with_outcome),
        }


def _alternatives(assumed: Assumed) -> Iterator[tuple[str, Assumed]]:
    given = assumed.given
    kind = assumed.kind
    for factor in (0.8, 0.9, 1.1):
        yield (
            kind,
            assumed.with_effects([assumed.margin + factor * (effect - assumed.margin) for effect in assumed.effects]),
        )
    for factor in (0.8, 1.2) if kind in ("proportions", "rates") else ():
        values = getattr(given, kind)
        shift = (factor - 1) * (min(values[0], 1 - values[0]) if kind == "proportions" else values[0])
        moved = assumed.changed(**{kind: (values[0] + shift, *values[1:])})
        if moved.with_effects([assumed.margin] * len(assumed.effects)).is_possible:
            yield kind, moved.with_effects(assumed.effects)
    for key, factors in (
        ("sd", (0.9, 1.1, 1.2)),
        ("dispersion", (1.5,)),
        ("median", (0.8, 1.25)),
        ("explained", (0.5,)),
    ):
        for factor in factors if getattr(given, key) else ():
            yield key, assumed.changed(**{key: factor * getattr(given, key)})
    dropout = given.dropout
    if isinstance(dropout, Dropout):
        yield "dropout", assumed.changed(dropout=dropout.model_copy(update={"share": 1 - (1 - dropout.share) ** 2}))
    elif not assumed.is_timed:
        yield "dropout", assumed.changed(dropout=1 - 0.9 * (1 - assumed.lost))
