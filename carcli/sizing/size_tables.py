"""The rows of the tables `size`, `pilot`, `boundaries`, `power_curve` and `sensitivity`."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from carcli.analysis.stage_result import Row
from carcli.analysis.tables.boundary_tables import planned_boundary_rows
from carcli.errors import Notices, SpecError, listed, quoted
from carcli.inference.sequential.timing import Path
from carcli.sizing.assumed import Assumed
from carcli.sizing.fixed_design import critical_z
from carcli.sizing.formula import USUAL_POWER, Size, effect_at, inflation, power_of, size_of, time_of
from carcli.sizing.written_spec import most_patients
from carcli.spec.graph import Graph
from carcli.spec.plan import Plan
from carcli.spec.schedule import Schedule
from carcli.spec.sections.assume import Dropout
from carcli.spec.sections.stopping import at_interim

_NEAR = 0.1  # of the trial's duration
_ON_CURVE = np.linspace(0.3, 1.6, 14)  # the multiples of the size at which the power is given


def size_row(assumed: Assumed, size: Size, method: str) -> Row:
    """One analysis's row of `size`, before any simulation. Its unadjusted size is the one with the same power."""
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
        "alpha": assumed.alpha,
        "inflation": inflation(assumed, assumed.given.power or USUAL_POWER),
        "method": method,
        **dict.fromkeys(("n_least", "n_expected", "n_greatest")),
    }


def size_range(assumed: Assumed, schedule: Schedule, mean_patients: float | None) -> Row:
    """The least, expected and greatest size of a trial whose last stage may grow. `schedule` has the sizes found."""
    if not schedule.adaptation.resize:
        return {}
    rule, path = assumed.rule, Path.as_planned(schedule)

    def may_stop(until: Path) -> bool:
        has_boundary = np.isfinite([rule.efficacy(until), rule.futility(until), rule.harm(until)]).any()
        return bool(has_boundary or at_interim(schedule.adaptation.drop_above, until.length))

    return {
        "n_least": next(n for stage, n in enumerate(schedule.planned_counts, 1) if may_stop(path.first(stage))),
        "n_expected": mean_patients and round(mean_patients),
        "n_greatest": most_patients(schedule),
    }


def _aiming(assumed: Assumed, size: Size) -> Assumed:
    """The assumptions with the size left open, aiming at the power that a given size has or that a search found."""
    given = assumed.given
    if given.power and assumed.efficiency == 1:
        return assumed
    keeps_patients = assumed.is_timed and not given.follow_up
    power = min(max(size.power, 0.2), 0.9999)
    return assumed.changed(power=power, events=None, patients=given.patients if keeps_patients else None)


def _resized(assumed: Assumed) -> Size | None:
    """The size under other assumptions, or None if no size has the power."""
    with suppress(SpecError):
        if assumed.is_possible and assumed.shows_benefit:
            return size_of(assumed)
    return None


def pilot_row(assumed: Assumed, size: Size, summary: Row) -> Row:
    """One analysis's row of `pilot`, with the size at each confidence limit of `explained`."""
    row = {"analysis": assumed.plan.name, **summary}
    for name, limit in (("lower", "explained_upper"), ("upper", "explained_lower")):
        resized = _resized(_aiming(assumed, size).changed(explained=summary[limit]))
        row |= {f"n_{name}": resized and resized.n, f"events_{name}": resized and resized.events}
    return row


def sized_boundary_rows(plan: Plan, graph: Graph, assumed: Assumed, size: Size) -> Iterator[Row]:
    """The planned boundaries, each with its expected time and the estimate that would just cross it.

    `plan` is that of the written spec, which has the counts. A trial without interims has one row.
    """
    rows = planned_boundary_rows(plan, graph)
    has_cohorts = plan.schedule.has_cohorts
    if not plan.schedule.is_sequential:
        # A graph of single doses allows for the other arms itself, so the first arm is tested alone at its own level.
        weights = zip(graph.hypotheses, graph.shares, strict=True)
        dose = [float(weight or 1) for one, weight in weights if (one.analysis, one.comparison) == (plan.name, 0)]
        tested = replace(assumed, ratio=assumed.ratio[:2], weight=dose[0]) if dose else assumed
        z = critical_z(tested.ratio, tested.alpha, plan.sides)
        spent = {"alpha_spent": tested.tail, "z_efficacy": z, "p_efficacy": ndtr(-z)}
        blank = dict.fromkeys(("p_futility", "z_harm", "time", "z_mirrored"), math.nan)
        rows = [{"analysis": plan.name, "look": 1, "information": 1.0, **spent, "count": round(size.units), **blank}]
    for row in rows:
        fraction = row["information"]
        has_effect = not (has_cohorts or plan.horizon or plan.inference.exact)
        effect = effect_at(assumed, row["z_efficacy"], fraction * size.units) if has_effect else math.nan
        yield row | {
            "time": math.nan if has_cohorts else time_of(assumed, size, fraction),
            "effect_efficacy": effect,
            "ratio_efficacy": math.exp(effect) if plan.measure.is_ratio else math.nan,
        }


def warn_of_other_days(boundaries: Sequence[Row], accrual: float, notices: Notices) -> None:
    """Warns of a hypothesis whose planned counts are expected far from the days on which the trial has its looks."""
    # Without a time of follow-up, an outcome is known as soon as its patient has entered.
    times = [row["information"] * accrual if math.isnan(row["time"]) else row["time"] for row in boundaries]
    days: dict[int, float] = {}
    for row, time in zip(boundaries, times, strict=True):
        days.setdefault(row["look"], time)  # each look is timed by the first analysis that has so many
    near = _NEAR * max(days.values())
    strays = [
        row["analysis"]
        for row, time in zip(boundaries, times, strict=True)
        if min(abs(time - day) for day in days.values()) > near
    ]
    for name in dict.fromkeys(strays):
        message = (
            f"The looks are expected at the times {listed(f'{day:.3g}' for day in days.values())}, which is not when "
            f"{quoted(name)} reaches its planned counts. Its boundaries will follow the counts that it has by then, "
            "and so differ from those shown. The simulated power allows for that."
        )
        notices.add("look_differs", message)


def curve_rows(assumed: Assumed, size: Size) -> Iterator[Row]:
    """The power by formula at a range of sizes around the planned one."""
    for count in dict.fromkeys(max(round(factor * (size.events or size.n or 0)), 4) for factor in _ON_CURVE):
        power = power_of(assumed, count if assumed.is_timed else count * assumed.with_outcome)
        yield {"analysis": assumed.plan.name, "count": count, "power": power}


def sensitivity_rows(assumed: Assumed, size: Size) -> Iterator[Row]:
    """Changes one assumption at a time, and gives the size that keeps the power and the power of the planned size."""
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
        if moved.under_null.is_possible:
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
